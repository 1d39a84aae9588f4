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
from arviz_nksd.adapters.models.pymc_model.variables import FreeVariable
from arviz_nksd.core.draws.sample import Evaluation
from arviz_nksd.runtime.arrays import Floats

FAMILIES = {
    "NormalRV": "normal",
    "LogNormalRV": "log-normal",
    "MvNormalRV": "multivariate normal",
    "RandomWalkRV": "random walk",
    "AutoRegressiveRV": "autoregression",
}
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
        return dict(zip((v.name for v in _parts(model)), call(terms_function, points), strict=True))

    families = {variable.name: family_of(variable.rv) for variable in free}
    parameters = partial(call, _observation_parameters)
    return Structure(families, priors, terms, parameters, partial(_arguments, model))


def family_of(rv: Any) -> str:
    """Name a prior as `Structure.families` does."""
    op = getattr(rv.owner.op, "core_op", rv.owner.op)  # As for pymc.dims.
    family = FAMILIES.get(type(op).__name__, "")
    is_normal = family != "random walk" or family_of(rv.owner.inputs[1]) == "normal"
    return family if is_normal else ""


def _arguments(model: pm.Model, name: str) -> dict[str, tuple[str, ...]]:
    """Spell a prior's arguments. One that is more than simple arithmetic is left empty."""
    node, family, facts = model[name].owner, family_of(model[name]), {}

    def of_normal(rv: Any, prefix: str = "") -> dict[str, Any]:
        is_normal = type(rv.owner.op).__name__ == "NormalRV"
        values = rv.owner.op.dist_params(rv.owner) if is_normal else (None, None)
        return dict(zip((f"{prefix}mean", f"{prefix}sd"), values, strict=True))

    if family == "random walk":
        values = of_normal(node.inputs[1]) | of_normal(node.inputs[0], "start_")
    elif family == "autoregression":
        values = {"rho": node.inputs[0], "sd": node.inputs[1]} | of_normal(node.inputs[2], "start_")
        facts = {"order": (str(node.op.ar_order),), "constant": (str(int(node.op.constant_term)),)}
    elif family == "multivariate normal":
        values = {"mean": node.inputs[2], "chol": None}
    else:
        values = of_normal(model[name])
    return {key: _spelled(model, value) for key, value in values.items()} | facts


def _spelled(model: pm.Model, value: Any, is_operand: bool = False) -> tuple[str, ...]:
    """Give code with a pair of braces for each of the model's variables, and then their names."""
    if value is None or model.named_vars.get(value.name) is value:
        return () if value is None else ("{}", value.name)
    if isinstance(value, Constant):
        data = np.ravel(value.data).tolist()
        return (str(data[0]),) if len({*data}) == 1 and data[0] >= 0 else ()
    op = value.owner and value.owner.op
    is_padding = getattr(op, "is_left_expand_dims", False) or isinstance(op, Alloc)
    kind = "Cast" if is_padding else type(getattr(op, "scalar_op", None)).__name__
    if kind in ("Cast", "Second"):  # The second is how PyTensor broadcasts.
        return _spelled(model, value.owner.inputs[kind == "Second"], is_operand)
    parts = [_spelled(model, part, True) for part in value.owner.inputs] if kind in OPS else [()]
    if not all(parts):
        return ()
    code = OPS[kind].join(part[0] for part in parts) if len(parts) > 1 else parts[0][0] + OPS[kind]
    code = code if kind == "Mul" and not is_operand else f"({code})"
    return (code, *(name for part in parts for name in part[1:]))


def _parts(model: pm.Model) -> list[Any]:
    return [*dict.fromkeys(model.basic_RVs), *model.potentials]


def _priors(model: pm.Model, free: Sequence[FreeVariable]) -> graphs.BatchFunction:
    terms = [graphs.tensor(term).sum() for term in model.logp([v.rv for v in free], sum=False)]
    terms, jacobians, values = graphs.on_tested_values(model, free, terms)
    weights = pt.vector(dtype="float64", shape=(len(free),))
    total = sum(weights[i] * (terms[i] + jacobians.get(v.name, 0)) for i, v in enumerate(free))
    if not all(isinstance(value, pt.TensorVariable) for value in values):
        total = rewrite_graph(total, include=("lower_xtensor",))
    tested = [value for variable, value in zip(free, values, strict=True) if not variable.left_out]
    parts = pt.grad(total, tested, disconnected_inputs="ignore")
    gradient = pt.concatenate([graphs.tensor(part).ravel() for part in parts])
    return graphs.on_batches([*values, weights], [total, gradient], graphs.AS_IT_IS)


def terms_function(model: pm.Model, free: Sequence[FreeVariable]) -> graphs.BatchFunction:
    """Build a function that gives each term of the log density."""
    terms = [graphs.tensor(term).sum() for term in model.logp(_parts(model), sum=False)]
    terms, jacobians, values = graphs.on_tested_values(model, free, terms)
    terms = [term + jacobians.get(v.name, 0) for term, v in zip(terms, _parts(model), strict=True)]
    # Unlike PyTensor, PyMC turns the check of a parameter into a density of zero.
    return graphs.BatchFunction(graphs.interpret(values, terms, build=pm.compile), vectorised=False)


def _observation_parameters(model: pm.Model, free: Sequence[FreeVariable]) -> graphs.BatchFunction:
    def of(rv: Any) -> Iterator[Any]:
        for value in rv.owner.inputs:
            is_random = isinstance(
                value.owner and value.owner.op, RandomVariable | SymbolicRandomVariable
            )
            if is_random and value not in model.basic_RVs:  # As in a censored variable.
                yield from of(value)
            elif getattr(value, "ndim", 0) and value.owner and value.dtype.startswith("float"):
                yield graphs.tensor(value).ravel()

    found = [value for rv in dict.fromkeys(model.observed_RVs) for value in of(rv)]
    outputs, _, values = graphs.on_tested_values(model, free, model.replace_rvs_by_values(found))
    return graphs.BatchFunction(graphs.interpret(values, outputs), vectorised=False)
