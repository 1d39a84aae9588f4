"""The priors that can make a variable an effect. Each family is one entry of `EFFECT_FAMILIES`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import pytensor
import pytensor.tensor as pt
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable

Inputs = Sequence[TensorVariable]
"""The inputs of a random variable's node. They are all that PyMC shows to a transform."""
Arguments = Mapping[str, TensorVariable | int | None]
"""The arguments of a prior that a printed line needs, with None for one that has no expression."""


class Parameters(NamedTuple):
    """A prior's location and scale on its unconstrained space, as `Effect` describes them.

    If it is not normal there, a rough centre and spread will do.
    """

    location: TensorVariable
    scale: TensorVariable
    lags: tuple[TensorVariable | float, ...] = (1.0,)


class Slot(NamedTuple):
    """A place among a node's inputs, to which a transform can attach what else it needs."""

    inputs: Any
    position: int


class EffectFamily(NamedTuple):
    """A kind of prior. The defaults suit one whose last two inputs are its location and scale."""

    name: str
    parameters: Callable[[Op, Inputs], Parameters] = lambda op, inputs: Parameters(*inputs[-2:])
    slot: Callable[[Inputs], Slot] = lambda inputs: Slot(inputs, -1)
    arguments: Callable[[TensorVariable], Arguments] = lambda rv: {}
    has_covariance: bool = False
    """Whether its scale is a covariance matrix."""
    includes: Callable[[TensorVariable], bool] = lambda rv: True
    """Tells whether a variable that has the family's operation does belong to it."""

    def parameters_as_floats(self, op: Op, inputs: Inputs) -> Parameters:
        """Give the parameters, with at least the precision of the model."""
        location, scale, lags = self.parameters(op, inputs)
        return Parameters(_as_float(location), _as_float(scale), lags)


def _as_float(value: TensorVariable) -> TensorVariable:
    """PyTensor stores a number in the smallest type that holds it, where its square may not fit."""
    return value if value.dtype == "float64" else value.astype(pytensor.config.floatX)


def _normal_arguments(rv: TensorVariable, prefix: str = "") -> dict[str, TensorVariable | None]:
    names = (f"{prefix}mean", f"{prefix}sd")
    if type(rv.owner.op).__name__ != "NormalRV":
        return dict.fromkeys(names)
    return dict(zip(names, rv.owner.op.dist_params(rv.owner), strict=True))


def _walk_parameters(op: Op, inputs: Inputs) -> Parameters:
    mean, sd = inputs[1].owner.inputs[-2:]  # These have a first axis for the steps.
    return Parameters(mean[0][..., None], sd[0][..., None], (1.0, -1.0))


def _walk_arguments(rv: TensorVariable) -> Arguments:
    start, steps = rv.owner.inputs[:2]
    return _normal_arguments(steps) | _normal_arguments(start, "start_")


def _has_normal_steps(rv: TensorVariable) -> bool:
    return family_name(rv.owner.inputs[1]) == "normal"


def _autoregression_parameters(op: Any, inputs: Inputs) -> Parameters:
    rho = _as_float(inputs[0])
    coefficients = [rho[..., i, None] for i in range(op.constant_term + op.ar_order)]
    mean = coefficients.pop(0) if op.constant_term else pt.constant(0.0)
    return Parameters(mean, inputs[1][..., None], (1.0, *(-slope for slope in coefficients)))


def _autoregression_arguments(rv: TensorVariable) -> Arguments:
    rho, sd, start = rv.owner.inputs[:3]
    return {
        "rho": rho,
        "sd": sd,
        **_normal_arguments(start, "start_"),
        "order": rv.owner.op.ar_order,
        "constant": int(rv.owner.op.constant_term),
    }


EFFECT_FAMILIES = {
    "NormalRV": EffectFamily("normal", arguments=_normal_arguments),
    "LogNormalRV": EffectFamily("log-normal"),
    "ZeroSumNormalRV": EffectFamily(
        "zero sum",
        parameters=lambda op, inputs: Parameters(pt.constant(0.0), inputs[2]),
        slot=lambda inputs: Slot(inputs, 2),
    ),
    "MvNormalRV": EffectFamily(
        "multivariate normal",
        slot=lambda inputs: Slot(inputs, -2),
        arguments=lambda rv: {"mean": rv.owner.inputs[2], "chol": None},
        has_covariance=True,
    ),
    "RandomWalkRV": EffectFamily(
        "random walk",
        parameters=_walk_parameters,
        slot=lambda inputs: Slot(inputs[1].owner.inputs, -1),
        arguments=_walk_arguments,
        includes=_has_normal_steps,
    ),
    "AutoRegressiveRV": EffectFamily(
        "autoregression",
        parameters=_autoregression_parameters,
        slot=lambda inputs: Slot(inputs, 1),
        arguments=_autoregression_arguments,
    ),
}
"""Each family, by the name of the class of its PyTensor operation."""


def family_of(rv: TensorVariable) -> EffectFamily | None:
    """Find the family of a variable's prior, if it has one."""
    op = getattr(rv.owner.op, "core_op", rv.owner.op)  # As for pymc.dims.
    family = EFFECT_FAMILIES.get(type(op).__name__)
    return family if family and family.includes(rv) else None


def family_name(rv: TensorVariable) -> str:
    """Name a variable's prior as `Structure.families` does."""
    family = family_of(rv)
    return family.name if family else ""
