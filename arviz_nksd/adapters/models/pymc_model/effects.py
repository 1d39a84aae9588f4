"""The normal effects of a PyMC model, read from its graph, and the centred form of each."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pytensor.scalar import Mul
from pytensor.tensor.elemwise import DimShuffle

from arviz_nksd.adapters.models.pymc_model.informed import Prior
from arviz_nksd.adapters.models.pymc_model.structure import family_of
from arviz_nksd.adapters.models.pymc_model.versions import ancestors

LEAST_FACTOR = 1e-20
"""This is added to the size of a factor, which may underflow, as a Gaussian process's does."""


class LeftAlone(Exception):  # noqa: N818
    """Why an effect keeps its form. The message is empty for a variable that is no effect."""


def is_learned(model: pm.Model, *values: Any) -> bool:
    """Tell whether any of some expressions depends on a free variable."""
    return not set(model.free_RVs).isdisjoint(ancestors(values, blockers=model.free_RVs))


def kind_of(rv: Any) -> str:
    """Name a prior's family as `Structure.families` does, or as "zero sum"."""
    if not isinstance(rv, pt.TensorVariable) or family_of(rv) == "log-normal":
        return ""
    return "zero sum" if type(rv.owner.op).__name__ == "ZeroSumNormalRV" else family_of(rv)


def prior_of(rv: Any) -> Prior:
    """Pick from a prior's inputs its mean and its sd or covariance, or those of a series' steps."""
    return partial(_mean_and_spread, kind_of(rv), getattr(rv.owner.op, "constant_term", False))


def _mean_and_spread(kind: str, has_constant: bool, inputs: Sequence[Any]) -> tuple[Any, Any]:
    if kind == "zero sum":
        return pt.constant(0.0), inputs[2]
    if kind == "autoregression":
        return inputs[0][..., 0] if has_constant else pt.constant(0.0), inputs[1]
    mean, spread = (inputs[1].owner.inputs if kind == "random walk" else inputs)[-2:]
    return mean, spread


class Centring(NamedTuple):
    """How a variable z gives a centred effect, which is ``offset + factor * z``."""

    factor: Any = None
    """None if z has its scale already. For correlated effects, it is their Cholesky factor."""
    offset: Any = None
    is_matrix: bool = False
    is_transposed: bool = False
    """Whether z has a column for each group, where the centred effect has a row."""


def _sole_use(model: pm.Model, value: Any) -> tuple[str, Any, list[Any]]:
    """Name the only operation that takes a value, and give its result and its other inputs."""
    nodes = {v.owner for v in ancestors([*model.basic_RVs, *model.potentials]) if v.owner}
    uses = [node for node in nodes if value in node.inputs]
    if len(uses) != 1:
        return "", None, []
    op = getattr(uses[0].op, "scalar_op", getattr(uses[0].op, "core_op", uses[0].op))
    name = "Transpose" if getattr(op, "new_order", None) == (1, 0) else type(op).__name__
    return name, uses[0].outputs[0], [other for other in uses[0].inputs if other is not value]


def _reads_data(model: pm.Model, *values: Any) -> bool:
    """Tell whether ``pm.set_data`` can change an expression.

    A variable whose prior did so would be drawn afresh for predictions, where z is kept.
    """
    data = {variable for variable in model.named_vars.values() if variable.owner is None}
    return not data.isdisjoint(ancestors(values, blockers=model.free_RVs))


def _is_signed(model: pm.Model, value: Any) -> bool:
    """Tell whether an expression is a free variable with no transform, and so no scale."""
    while value.owner and isinstance(value.owner.op, DimShuffle):
        [value] = value.owner.inputs
    return value in model.free_RVs and model.rvs_to_transforms[value] is None


def centring_in_graph(model: pm.Model, name: str) -> Centring:
    """Find what multiplies a variable, and what is then added to it."""

    def is_scale(other: Any) -> bool:
        return is_learned(model, other) and not (
            _is_signed(model, other) or _reads_data(model, other)
        )

    value, factor, flips = model[name], None, False
    use, result, others = _sole_use(model, value)
    if use == "Transpose":
        value, flips = result, True
        use, result, others = _sole_use(model, value)
    if use == "Dot" and value.ndim == others[0].ndim == 2 and is_scale(others[0]):
        is_right = result.owner.inputs[1] is value
        return Centring(others[0] if is_right else others[0].T, None, True, is_right != flips)
    while use == "Mul" and not flips and all(map(is_scale, others)):
        factor = pt.mul(*others, *([] if factor is None else [factor]))
        use, result, others = _sole_use(model, result)
    if factor is None:
        return Centring()
    is_mean = use == "Add" and kind_of(model[name]) == "normal" and result.ndim == value.ndim
    # Of two effects in one sum, each would be the mean of the other.
    is_mean = is_mean and not any(map(_is_product, others)) and not _reads_data(model, *others)
    return Centring(abs(factor) + LEAST_FACTOR, pt.add(*others) if is_mean else None)


def _is_product(value: Any) -> bool:
    return isinstance(getattr(value.owner and value.owner.op, "scalar_op", None), Mul)


def centred(
    model: pm.Model, name: str, new_name: str, how: Centring, shape: Sequence[int]
) -> pm.Model:
    """Add the centred effect to a model, and give a copy that derives the old variable from it."""
    z, offset = model[name], 0.0 if how.offset is None else how.offset
    dims, order = tuple(model.named_vars_to_dims.get(name, ())), -1 if how.is_transposed else 1
    size = z.owner.inputs[1]  # A size that follows some data must go on doing so.
    is_sized = kind_of(z) == "normal" and isinstance(size, pt.TensorVariable)
    lengths = [size[axis] for axis in range(z.ndim)] if is_sized else shape
    declared = {
        "shape": tuple(lengths)[::order],
        "dims": dims[::order] if dims and all(dims) else None,
    }
    with model:
        if how.is_matrix:
            effect = pm.MvNormal(
                new_name, pt.zeros(shape[::order][1]) + offset, chol=how.factor, **declared
            )
            value = pt.linalg.solve_triangular(
                how.factor, (effect - offset).T, lower=True, b_ndim=2
            )
            value = value if how.is_transposed else value.T
        elif kind_of(z) == "zero sum":
            axes = z.owner.op.ndim_supp
            value = pm.ZeroSumNormal(new_name, how.factor.sum(), n_zerosum_axes=axes, **declared)
            value = value / how.factor
        elif how.factor is None:
            mean, sd = z.owner.inputs[-2:]
            value = pm.Normal(new_name, mean + offset, sd, **declared) - offset
        else:
            value = (pm.Normal(new_name, offset, how.factor, **declared) - offset) / how.factor
    return pm.do(model, {z: value})
