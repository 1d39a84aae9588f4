"""The parts of a PyMC model's density. They are evaluated seldom, so nothing is compiled."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor.basic import Alloc
from pytensor.tensor.random.op import RandomVariable

from arviz_nksd.adapters.models.interface import Structure
from arviz_nksd.adapters.models.pymc_model import graphs
from arviz_nksd.adapters.models.pymc_model.cache import cached
from arviz_nksd.adapters.models.pymc_model.effect_families import (
    EFFECT_FAMILIES,
    family_name,
    family_of,
)
from arviz_nksd.adapters.models.pymc_model.variables import FreeVariable, has_named_dims
from arviz_nksd.adapters.models.pymc_model.versions import ancestors
from arviz_nksd.core.draws.sample import Evaluation
from arviz_nksd.runtime.arrays import Floats

OPS = {"Add": " + ", "Sub": " - ", "Mul": " * ", "TrueDiv": " / ", "Pow": " ** ", "Sqrt": " ** 0.5"}
"""The arithmetic that printed code may hold."""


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

    families = {variable.name: family_name(variable.rv) for variable in free}
    parameters = partial(call, _observation_parameters)
    traits = {family.name: family.traits for family in EFFECT_FAMILIES.values()}
    return Structure(families, priors, terms, parameters, partial(_arguments, model), traits)


def _arguments(model: pm.Model, name: str) -> dict[str, tuple[str, ...]]:
    """Spell a prior's arguments. One that is more than simple arithmetic is left empty."""
    family = family_of(model[name])
    arguments = family.arguments(model[name]) if family else {}
    return {key: _spelled(model, value) for key, value in arguments.items()}


def _spelled(model: pm.Model, value: Any, is_operand: bool = False) -> tuple[str, ...]:
    """Give code with a pair of braces for each of the model's variables, and then their names."""
    if value is None:
        return ()
    if isinstance(value, int):
        return (str(value),)
    if model.named_vars.get(value.name) is value:
        return ("{}", value.name)
    if isinstance(value, Constant):
        numbers = np.ravel(value.data).tolist()
        is_one_number = len(set(numbers)) == 1 and numbers[0] >= 0
        return (str(numbers[0]),) if is_one_number else ()
    if value.owner is None:
        return ()

    op = value.owner.op
    kind = type(getattr(op, "scalar_op", None)).__name__
    if kind == "Cast" or isinstance(op, Alloc) or getattr(op, "is_left_expand_dims", False):
        return _spelled(model, value.owner.inputs[0], is_operand)
    if kind == "Second":  # This is how PyTensor broadcasts.
        return _spelled(model, value.owner.inputs[1], is_operand)
    if kind not in OPS:
        return ()

    operands = [_spelled(model, operand, is_operand=True) for operand in value.owner.inputs]
    if not all(operands):
        return ()
    codes = [operand[0] for operand in operands]
    code = OPS[kind].join(codes) if len(codes) > 1 else codes[0] + OPS[kind]
    if kind != "Mul" or is_operand:
        code = f"({code})"
    return (code, *(name for operand in operands for name in operand[1:]))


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
    terms = [graphs.tensor(term).sum() for term in model.logp(_parts(model), sum=False)]
    terms, jacobians, values = graphs.on_tested_values(model, free, terms)
    terms = [term + jacobians.get(v.name, 0) for term, v in zip(terms, _parts(model), strict=True)]
    # Unlike PyTensor, PyMC turns the check of a parameter into a density of zero.
    return graphs.BatchFunction(graphs.interpret(values, terms, build=pm.compile), vectorised=False)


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
