"""A copy of a PyMC model with new forms for its effects, checked against the old density."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.model.fgraph import clone_model
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace

from arviz_nksd.adapters.models.interface import Model, Reparametrized
from arviz_nksd.adapters.models.pymc_model import informed, structure
from arviz_nksd.adapters.models.pymc_model.effects import constant
from arviz_nksd.adapters.models.pymc_model.pilot import Pilot
from arviz_nksd.adapters.models.pymc_model.plans import Plan, make_plans
from arviz_nksd.adapters.models.pymc_model.variables import copyable, free_variables
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import NKSDError

VERIFIED_DRAWS, VERIFIED_ERROR = 3, 1e-3
"""The densities are compared at this many draws, and may differ by this much beyond rounding."""


def reparametrized(
    old: Model, model: pm.Model, points: Floats, names: Sequence[str], rng: np.random.Generator
) -> Reparametrized:
    """Rewrite the effects among `names`, by some points of `model`, which `old` has compiled."""
    pilot = Pilot(old, new := clone_model(copyable(model)), points)
    plans, left_alone = make_plans(pilot, names, rng)
    for effect, transform, given in plans:
        informed.carry(effect, given)
        # change_value_transforms would give the value of a zero sum the length of the variable.
        del new.values_to_rvs[new.rvs_to_values[effect.rv]]
        new.create_value_var(effect.rv, default_transform=None, transform=transform)
    if plans:
        new = clone_model(new)  # This lists each variable after those that it is now given.
        _verify(pilot, new, plans)
    _restore_settings(model, new)
    return Reparametrized(new, [plan.effect.rv.name for plan in plans], left_alone)


def _restore_settings(model: pm.Model, new: pm.Model) -> None:
    """Give a copy what ``clone_model`` leaves out: the name, `check_bounds` and initial values."""
    new.name = model.name
    new.check_bounds = model.check_bounds
    # An initial value may be an expression of the data, of which the copy has its own.
    copies = {old: new.named_vars[name] for name, old in model.named_vars.items()}
    copies |= {old: new.dim_lengths[dim] for dim, old in model.dim_lengths.items()}
    for rv, start in model.rvs_to_initial_values.items():
        if isinstance(start, Variable):
            new.set_initval(copies[rv], clone_replace(start, copies))
        else:
            new.set_initval(copies[rv], start)


def _verify(pilot: Pilot, new: pm.Model, plans: Sequence[Plan]) -> None:
    """Compare the densities at some draws, with a Jacobian that is measured and not derived."""
    points, outputs = pilot.points[:VERIFIED_DRAWS], []
    for (rv, *_), transform, _ in plans:
        value = transform.forward(rv, *rv.owner.inputs)
        back, rows = transform.backward(value, *rv.owner.inputs), transform.coefficients
        slopes = pt.zeros_like(rows(rv))
        # Each map is linear in its own column, so a step of one measures the Jacobian's diagonal.
        for column in constant(np.eye(transform.width) if transform.width > 1 else [1]):
            step = column[..., None] if transform.is_transposed else column
            moved = transform.backward(value + step, *rv.owner.inputs)
            slopes += (rows(moved) - rows(back)) * column
        outputs += [value, abs(back - rv).max() / abs(rv).max(), pt.log(slopes).sum()]
    found, names = pilot.at_draws(outputs, len(points)), [plan.effect.rv.name for plan in plans]
    values = pilot.old.split(points) | dict(zip(names, found[::3], strict=True))
    expected, free = pilot.old.evaluate(points).log_density + sum(found[2::3]), free_variables(new)
    terms = structure.terms_function(new, free)([values[variable.name] for variable in free])
    errors = abs(sum(terms) - expected)
    is_same = (errors < VERIFIED_ERROR + 1000 * pilot.old.epsilon * abs(expected)).all()
    if not (is_same and np.max(found[1::3]) < VERIFIED_ERROR):
        raise NKSDError(
            f"The model was not rewritten. With {', '.join(names)} in another form, its log "
            f"density differs by up to {errors.max():.3g} at the draws. advise() has lines to type."
        )
