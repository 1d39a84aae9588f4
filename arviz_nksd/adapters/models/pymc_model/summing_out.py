"""The likelihood that is left once an effect with a conjugate prior is summed out of a model."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from arviz_nksd.adapters.models.interface import SummedLikelihood
from arviz_nksd.adapters.models.pymc_model import graphs
from arviz_nksd.adapters.models.pymc_model.cache import pytensor_lock
from arviz_nksd.adapters.models.pymc_model.effect_families import family_of
from arviz_nksd.adapters.models.pymc_model.shapes import shapes_of
from arviz_nksd.adapters.models.pymc_model.spelling import spelled
from arviz_nksd.adapters.models.pymc_model.versions import ancestors

EXPOSURE = "{exposure} * "
"""A family's summed-out arguments have this if the counts may see a multiple of the effect."""


def summed_likelihood(model: pm.Model, name: str) -> SummedLikelihood | None:
    """Spell that likelihood, if each element has one count of its own, and no other use."""
    effect = model[name]
    family = family_of(effect)
    conjugate = family.traits.summed_out if family else None
    if family is None or conjugate is None:
        return None
    users = [rv for rv in model.observed_RVs if effect in ancestors([rv])]
    if not users or type(users[0].owner.op).__name__ != conjugate.counts:
        return None
    counts = users[0]

    *trials, parameter = counts.owner.op.dist_params(counts.owner)
    factors = _factors(model, parameter)
    exposures = [factor for factor in factors if factor is not effect]
    if len(factors) != len(exposures) + 1 or (exposures and EXPOSURE not in conjugate.arguments):
        return None
    parts = [*model.basic_RVs, *model.potentials, *model.deterministics]
    others = [part for part in parts if part is not effect and part is not counts]
    if effect in ancestors([*others, *trials, *exposures], blockers=[counts]):
        return None
    data = model.rvs_to_values[counts]
    with pytensor_lock:
        [shape] = graphs.interpret([], [data.shape])()
    if tuple(shape) != shapes_of(model)[name]:
        return None

    values = {**family.arguments(effect), "observed": data}
    template = conjugate.arguments
    if trials:
        [values["n"]] = trials
    if exposures:
        values["exposure"] = pt.mul(*exposures) if len(exposures) > 1 else exposures[0]
    else:
        template = template.replace(EXPOSURE, "")
    divisors = [key for key in values if f"/ {{{key}}}" in template]
    arguments = {
        key: spelled(model, value, is_operand=key in divisors, keeps_shape=True)
        for key, value in values.items()
    }
    dims = tuple(model.named_vars_to_dims.get(counts.name, ()))
    return SummedLikelihood(
        counts.name, dims if all(dims) else (), f"{template}, observed={{observed}}", arguments
    )


def _factors(model: pm.Model, value: Any) -> list[Any]:
    """Take a product apart, as far as the variables that have names."""
    scalar_op = getattr(value.owner.op, "scalar_op", None) if value.owner else None
    if type(scalar_op).__name__ != "Mul" or value.name in model.named_vars:
        return [value]
    return [factor for operand in value.owner.inputs for factor in _factors(model, operand)]
