"""The priors that can make a variable an effect. Each family is one entry of `EFFECT_FAMILIES`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import pytensor
import pytensor.tensor as pt
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable

from arviz_nksd.adapters.models.effects import Conjugate, FamilyTraits

Inputs = Sequence[TensorVariable]
"""The inputs of a random variable's node. They are all that PyMC shows to a transform."""
Arguments = Mapping[str, TensorVariable | int | None]
"""The arguments of a prior that a printed line needs, with None for one that has no expression.
A location is called "mean" and a scale "sd", and the others have the names that PyMC gives them."""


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
    transform: str = ""
    """The name of the transform that takes it to its unconstrained space."""
    is_normal: bool = False
    """Whether it is exactly normal there."""
    traits: FamilyTraits = FamilyTraits()
    has_covariance: bool = False
    """Whether its scale is a covariance matrix."""
    includes: Callable[[TensorVariable], bool] = lambda rv: True
    """Tells whether a variable that has the family's operation does belong to it."""

    @property
    def is_bounded(self) -> bool:
        """Whether its values have bounds."""
        return self.transform not in ("", "zerosum")

    def parameters_as_floats(self, op: Op, inputs: Inputs) -> Parameters:
        """Give the parameters, with at least the precision of the model."""
        location, scale, lags = self.parameters(op, inputs)
        return Parameters(_as_float(location), _as_float(scale), lags)


def _as_float(value: TensorVariable) -> TensorVariable:
    """PyTensor stores a number in the smallest type that holds it, where its square may not fit."""
    return value if value.dtype == "float64" else value.astype(pytensor.config.floatX)


def prior_node(rv: Any) -> Any:
    """Give the node that draws a variable. In ``pymc.dims`` a transpose may follow it."""
    node = rv.owner
    while type(node.op).__name__ == "Transpose":
        node = node.inputs[0].owner
    return node


def _last_inputs(*names: str) -> Callable[[TensorVariable], Arguments]:
    """Name the arguments of a prior whose node takes them last, just as the user gave them."""
    return lambda rv: dict(zip(names, prior_node(rv).inputs[-len(names) :], strict=True))


def _rate(scale: Any) -> Any:
    """Give the rate that the user wrote, of which PyMC passes on the reciprocal."""
    while scale.owner and getattr(scale.owner.op, "is_left_expand_dims", False):
        [scale] = scale.owner.inputs
    scalar_op = getattr(scale.owner.op, "scalar_op", None) if scale.owner else None
    return scale.owner.inputs[0] if type(scalar_op).__name__ == "Reciprocal" else 1 / scale


def _normal_arguments(rv: TensorVariable, prefix: str = "") -> dict[str, TensorVariable | None]:
    names = (f"{prefix}mean", f"{prefix}sd")
    if family_name(rv) != "normal":
        return dict.fromkeys(names)
    return dict(_last_inputs(*names)(rv))


def _laplace_parameters(op: Op, inputs: Inputs) -> Parameters:
    return Parameters(inputs[-2], 2**0.5 * _as_float(inputs[-1]))


def _logistic_parameters(op: Op, inputs: Inputs) -> Parameters:
    return Parameters(inputs[-2], 1.8 * _as_float(inputs[-1]))


def _half_normal_parameters(op: Op, inputs: Inputs) -> Parameters:
    return Parameters(pt.log(_as_float(inputs[-1])), pt.constant(0.5**0.5))


def _exponential_parameters(op: Op, inputs: Inputs) -> Parameters:
    return Parameters(pt.log(_as_float(inputs[-1])), pt.constant(1.0))


def _truncated_parameters(op: Op, inputs: Inputs) -> Parameters:
    """Take the mode and the curvature that each bound alone would give to the log distance from it.

    With an sd of one, and the mean at d from the bound, that mode is ``arcsinh(d / 2)``.
    """
    mean, sd, lower, upper = map(_as_float, inputs[-4:])
    log_distances = []
    nearness = 0
    for bound, inward in ((lower, 1), (upper, -1)):
        is_absent = pt.isinf(bound)
        mode = pt.arcsinh(inward * (mean - pt.switch(is_absent, 0, bound)) / (2 * sd))
        log_distances.append(pt.switch(is_absent, 0, pt.log(sd) + mode))
        nearness += pt.switch(is_absent, 0, pt.exp(-mode))
    from_lower, from_upper = log_distances
    location = pt.switch(pt.isinf(lower), from_upper, from_lower - from_upper)
    return Parameters(location, nearness * pt.exp(-pt.log1p(pt.square(nearness)) / 2))


def _gamma_parameters(op: Op, inputs: Inputs) -> Parameters:
    shape, scale = map(_as_float, inputs[-2:])
    return Parameters(pt.log(shape * scale), shape**-0.5)


def _gamma_arguments(rv: TensorVariable) -> Arguments:
    shape, scale = prior_node(rv).inputs[-2:]
    return {"alpha": shape, "beta": _rate(scale)}


def _inverse_gamma_parameters(op: Op, inputs: Inputs) -> Parameters:
    shape, scale = map(_as_float, inputs[-2:])
    return Parameters(pt.log(scale / shape), shape**-0.5)


def _beta_parameters(op: Op, inputs: Inputs) -> Parameters:
    alpha, beta = map(_as_float, inputs[-2:])
    return Parameters(pt.log(alpha / beta), pt.sqrt(1 / alpha + 1 / beta))


def _dirichlet_parameters(op: Op, inputs: Inputs) -> Parameters:
    """Take the mode, and the curvature as each share moves against the last."""
    weights = _as_float(inputs[-1])
    logs = pt.log(weights)
    others = weights[..., :-1]
    last = weights[..., -1:]
    curvature = others + last - pt.square(others - last) / weights.sum(axis=-1, keepdims=True)
    return Parameters(logs[..., :-1] - logs.mean(axis=-1, keepdims=True), curvature**-0.5)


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
    "NormalRV": EffectFamily("normal", arguments=_normal_arguments, is_normal=True),
    "StudentTRV": EffectFamily(
        "Student-t",
        arguments=_last_inputs("nu", "mean", "sd"),
        traits=FamilyTraits("StudentT({name}, nu={nu}{size})"),
    ),
    "CauchyRV": EffectFamily(
        "Cauchy",
        arguments=_last_inputs("mean", "sd"),
        traits=FamilyTraits("Cauchy({name}, 0, 1{size})"),
    ),
    "LaplaceRV": EffectFamily(
        "Laplace",
        parameters=_laplace_parameters,
        arguments=_last_inputs("mean", "sd"),
        traits=FamilyTraits("Laplace({name}, 0, 1{size})"),
    ),
    "LogisticRV": EffectFamily(
        "logistic",
        parameters=_logistic_parameters,
        arguments=_last_inputs("mean", "sd"),
        traits=FamilyTraits("Logistic({name}, 0, 1{size})"),
    ),
    "LogNormalRV": EffectFamily(
        "log-normal",
        arguments=_last_inputs("mean", "sd"),
        transform="log",
        is_normal=True,
        traits=FamilyTraits("Normal({name}{size})", link="exp"),
    ),
    "LogitNormal": EffectFamily(
        "logit-normal",
        parameters=lambda op, inputs: Parameters(*inputs[-3:-1]),
        slot=lambda inputs: Slot(inputs, -2),
        arguments=lambda rv: {"mean": rv.owner.inputs[-3], "sd": rv.owner.inputs[-2]},
        transform="logodds",
        is_normal=True,
        traits=FamilyTraits("Normal({name}{size})", link="sigmoid"),
    ),
    "HalfNormalRV": EffectFamily(
        "half-normal",
        parameters=_half_normal_parameters,
        arguments=_last_inputs("sd"),
        transform="log",
        traits=FamilyTraits("HalfNormal({name}, 1{size})", has_scale_in_location=True),
    ),
    "TruncatedNormalRV": EffectFamily(
        "truncated normal",
        parameters=_truncated_parameters,
        slot=lambda inputs: Slot(inputs, -3),
        arguments=_last_inputs("mean", "sd", "lower", "upper"),
        transform="interval",
        traits=FamilyTraits(has_scale_in_location=True),
    ),
    "ExponentialRV": EffectFamily(
        "exponential",
        parameters=_exponential_parameters,
        arguments=_last_inputs("sd"),
        transform="log",
        traits=FamilyTraits("Exponential({name}, 1{size})", has_scale_in_location=True),
    ),
    "GammaRV": EffectFamily(
        "gamma",
        parameters=_gamma_parameters,
        arguments=_gamma_arguments,
        transform="log",
        traits=FamilyTraits(
            has_scale_in_location=True,
            has_concentration=True,
            summed_out=Conjugate(
                "PoissonRV", "NegativeBinomial", "mu={exposure} * {alpha} / {beta}, alpha={alpha}"
            ),
        ),
    ),
    "InvGammaRV": EffectFamily(
        "inverse gamma",
        parameters=_inverse_gamma_parameters,
        arguments=_last_inputs("alpha", "beta"),
        transform="log",
        traits=FamilyTraits(has_scale_in_location=True, has_concentration=True),
    ),
    "BetaRV": EffectFamily(
        "beta",
        parameters=_beta_parameters,
        arguments=_last_inputs("alpha", "beta"),
        transform="logodds",
        traits=FamilyTraits(
            has_concentration=True,
            summed_out=Conjugate("BinomialRV", "BetaBinomial", "n={n}, alpha={alpha}, beta={beta}"),
        ),
    ),
    "DirichletRV": EffectFamily(
        "Dirichlet",
        parameters=_dirichlet_parameters,
        arguments=_last_inputs("a"),
        transform="simplex",
        traits=FamilyTraits(
            has_concentration=True,
            summed_out=Conjugate("MultinomialRV", "DirichletMultinomial", "n={n}, a={a}"),
        ),
    ),
    "ZeroSumNormalRV": EffectFamily(
        "zero sum",
        parameters=lambda op, inputs: Parameters(pt.constant(0.0), inputs[2]),
        slot=lambda inputs: Slot(inputs, 2),
        transform="zerosum",
        is_normal=True,
    ),
    "MvNormalRV": EffectFamily(
        "multivariate normal",
        slot=lambda inputs: Slot(inputs, -2),
        arguments=lambda rv: {"mean": prior_node(rv).inputs[-2], "chol": None},
        is_normal=True,
        has_covariance=True,
    ),
    "RandomWalkRV": EffectFamily(
        "random walk",
        parameters=_walk_parameters,
        slot=lambda inputs: Slot(inputs[1].owner.inputs, -1),
        arguments=_walk_arguments,
        is_normal=True,
        includes=_has_normal_steps,
    ),
    "AutoRegressiveRV": EffectFamily(
        "autoregression",
        parameters=_autoregression_parameters,
        slot=lambda inputs: Slot(inputs, 1),
        arguments=_autoregression_arguments,
        is_normal=True,
    ),
}
"""Each family, by the name of the class of its PyTensor operation."""


def family_of(rv: TensorVariable) -> EffectFamily | None:
    """Find the family of a variable's prior, if it has one."""
    op = prior_node(rv).op
    core_op = getattr(op, "core_op", op)  # As for pymc.dims.
    family = EFFECT_FAMILIES.get(type(core_op).__name__)
    return family if family and family.includes(rv) else None


def family_name(rv: TensorVariable) -> str:
    """Name a variable's prior as `Structure.families` does."""
    family = family_of(rv)
    return family.name if family else ""
