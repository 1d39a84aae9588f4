"""The parts of a PyMC model's density. They are evaluated seldom, so nothing is compiled."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor.random.op import RandomVariable

from arviz_nksd.adapters.models.interface import Structure
from arviz_nksd.adapters.models.pymc_model import graphs
from arviz_nksd.adapters.models.pymc_model.cache import cached
from arviz_nksd.adapters.models.pymc_model.effect_families import EFFECT_FAMILIES, family_name
from arviz_nksd.adapters.models.pymc_model.spelling import spelled_arguments
from arviz_nksd.adapters.models.pymc_model.summing_out import summed_likelihood
from arviz_nksd.adapters.models.pymc_model.variables import FreeVariable, has_named_dims
from arviz_nksd.adapters.models.pymc_model.versions import ancestors
from arviz_nksd.core.draws.sample import Evaluation
from arviz_nksd.runtime.arrays import Floats


def structure(
    model: pm.Model, free: Sequence[FreeVariable], split: Callable[[Floats], dict[str, Floats]]
) -> Structure:
    """Offer the parts. Each function is built when it is first called."""

    def call(build: Callable[..., graphs.BatchFunction], points: Floats, *more: Floats) -> Any:
        with np.errstate(all="ignore"):
            function = cached(model, build, partial(build, model, free))
            return function([*split(points).values(), *more])

    def priors(points: Floats, weights: Floats) -> Evaluation:
        return Evaluation(*call(_priors, points, weights))

    def terms(points: Floats) -> dict[str, Floats]:
        names = [part.name for part in _parts(model)]
        return dict(zip(names, call(terms_function, points), strict=True))

    def why_zero(point: Floats) -> Literal["parameter", "support"] | None:
        try:
            values = call(_terms_that_raise, point[None])
        except ParameterValueError:
            return "parameter"
        return "support" if -np.inf in np.ravel(values) else None

    families = {variable.name: family_name(variable.rv) for variable in free}
    parameters = partial(call, _observation_parameters)
    traits = {family.name: family.traits for family in EFFECT_FAMILIES.values()}
    arguments = partial(spelled_arguments, model)
    summed = partial(summed_likelihood, model)
    observed = frozenset(rv.name for rv in model.observed_RVs)
    return Structure(
        families, priors, terms, parameters, arguments, traits, summed, observed, why_zero
    )


def _parts(model: pm.Model) -> list[Any]:
    return [*dict.fromkeys(model.basic_RVs), *model.potentials]


def _priors(model: pm.Model, free: Sequence[FreeVariable]) -> graphs.BatchFunction:
    """Build a function that gives a weighted sum of the log priors, and its gradient."""
    terms = [graphs.tensor(term).sum() for term in model.logp([v.rv for v in free], sum=False)]
    terms, jacobians, values = graphs.on_tested_values(model, free, terms)
    weights = pt.vector(dtype="float64", shape=(len(free),))
    total = sum(weights[i] * (terms[i] + jacobians.get(v.name, 0)) for i, v in enumerate(free))
    gradient = tested_gradient(total, free, values)
    return graphs.on_batches([*values, weights], [total, gradient], graphs.AS_IT_IS)


def tested_gradient(total: Any, free: Sequence[FreeVariable], values: Sequence[Any]) -> Any:
    """Write the gradient of an expression of `values` as one vector, for the tested variables."""
    tested = [value for variable, value in zip(free, values, strict=True) if not variable.left_out]
    # PyTensor cannot write the zero gradient of a value with named dimensions that goes unused.
    total += sum(0 * graphs.tensor(value).sum() for value in tested if has_named_dims(value))
    if any(map(has_named_dims, ancestors([total]))):
        total = rewrite_graph(total, include=("lower_xtensor",))
    parts = pt.grad(total, tested, disconnected_inputs="ignore")
    return pt.concatenate([graphs.tensor(part).ravel() for part in parts])


def terms_function(model: pm.Model, free: Sequence[FreeVariable]) -> graphs.BatchFunction:
    """Build a function that gives each term of the log density."""
    # Unlike PyTensor, PyMC turns the check of a parameter into a density of zero.
    function = graphs.interpret(*_terms(model, free), build=pm.compile)
    return graphs.BatchFunction(function, vectorised=False)


def _terms_that_raise(model: pm.Model, free: Sequence[FreeVariable]) -> graphs.BatchFunction:
    """Build the same function, but one that raises an error at an invalid parameter."""
    return graphs.BatchFunction(graphs.interpret(*_terms(model, free)), vectorised=False)


def _terms(model: pm.Model, free: Sequence[FreeVariable]) -> tuple[list[Any], list[Any]]:
    """Give the values of the variables, and each term of the log density as a graph of those."""
    terms = [graphs.tensor(term).sum() for term in model.logp(_parts(model), sum=False)]
    terms, jacobians, values = graphs.on_tested_values(model, free, terms)
    parts = zip(terms, _parts(model), strict=True)
    return values, [term + jacobians.get(part.name, 0) for term, part in parts]


def _observation_parameters(model: pm.Model, free: Sequence[FreeVariable]) -> graphs.BatchFunction:
    """Build a function that gives the parameters of the observed variables."""
    observed = dict.fromkeys(model.observed_RVs)
    parameters = [value for rv in observed for value in _parameters_of(model, rv)]
    parameters = model.replace_rvs_by_values(parameters)
    outputs, _, values = graphs.on_tested_values(model, free, parameters)
    return graphs.BatchFunction(graphs.interpret(values, outputs), vectorised=False)


def _parameters_of(model: pm.Model, rv: pt.TensorVariable) -> Iterator[pt.TensorVariable]:
    """List the parameters of a variable that are computed arrays of real numbers."""
    for value in rv.owner.inputs:
        if value.owner is None:
            continue
        is_random = isinstance(value.owner.op, RandomVariable | SymbolicRandomVariable)
        if is_random and value not in model.basic_RVs:  # As in a censored variable.
            yield from _parameters_of(model, value)
        elif getattr(value, "ndim", 0) and value.dtype.startswith("float"):
            yield graphs.tensor(value).ravel()
