"""The normal effects of a PyMC model, as its graph shows them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor.elemwise import DimShuffle

from arviz_nksd.adapters.models.pymc_model.structure import family_of
from arviz_nksd.adapters.models.pymc_model.versions import ancestors

LINEAR = ("AdvancedSubtensor", "AdvancedSubtensor1", "CumOp", "DimShuffle", "Dot", "Join")
"""A scalar that multiplies the result of one of these operations also scales its input."""


def constant(values: Any) -> Any:
    """Give numbers the precision of the model."""
    return np.asarray(values, dtype=pytensor.config.floatX)


def as_float(value: Any) -> Any:
    """Give a prior's parameter at least the precision of the model.

    PyTensor stores a number in the smallest type that holds it, so the square of an sd of 20 would
    overflow.
    """
    value = pt.as_tensor(value)
    is_precise = value.dtype == "float64"
    return value if is_precise else value.astype(pytensor.config.floatX)


class LeftAlone(Exception):  # noqa: N818
    """Why an effect keeps its form."""


def parents(model: pm.Model, *values: Any) -> set[str]:
    """Name the free variables that some expressions depend on, at any remove."""
    return {rv.name for rv in set(model.free_RVs).intersection(ancestors(values))}


def data_of(model: pm.Model) -> set[Any]:
    """Give what ``pm.set_data`` can change. PyMC then draws afresh whatever depends on it."""
    return {variable for variable in model.named_vars.values() if variable.owner is None}


class Prior(NamedTuple):
    """A normal prior, which finds its parameters among the inputs of a random variable."""

    kind: str
    """One of `Structure.families`, or "zero sum"."""
    order: int = 0
    """On how many earlier values each value of a series depends."""
    has_constant: bool = False

    @classmethod
    def of(cls, rv: Any) -> "Prior | None":
        """Recognise a variable's prior, or give None."""
        op = rv.owner.op
        kind = "zero sum" if type(op).__name__ == "ZeroSumNormalRV" else family_of(rv)
        if kind == "autoregression":
            return cls(kind, op.ar_order, op.constant_term)
        return None if kind in ("", "log-normal") else cls(kind, int(kind == "random walk"))

    def slot(self, inputs: Sequence[Any]) -> tuple[Any, int]:
        """Give a list of inputs and a place in it, where `informed.Carry` may stand."""
        places = {"zero sum": 2, "autoregression": 1, "multivariate normal": -2}
        own = inputs[1].owner.inputs if self.kind == "random walk" else inputs
        return own, places.get(self.kind, -1)

    def parameters(self, inputs: Sequence[Any]) -> tuple[Any, Any, list[Any]]:
        """Give the mean and the sd or covariance, or those of a series' innovations.

        An innovation is a sum of a value and its lags, whose weights come third.
        """
        mean, spread, lags = self._as_declared(inputs)
        return as_float(mean), as_float(spread), lags

    def _as_declared(self, inputs: Sequence[Any]) -> tuple[Any, Any, list[Any]]:
        if self.kind == "zero sum":
            return pt.constant(0.0), inputs[2], [1.0]
        if self.kind == "autoregression":
            weights = as_float(inputs[0])
            rho = [weights[..., i, None] for i in range(self.has_constant + self.order)]
            mean = rho.pop(0) if self.has_constant else pt.constant(0.0)
            return mean, inputs[1][..., None], [1.0, *(-each for each in rho)]
        mean, spread = self.slot(inputs)[0][-2:]
        if self.kind == "random walk":  # The parameters of its steps have a first axis for those.
            return mean[0][..., None], spread[0][..., None], [1.0, -1.0]
        return mean, spread, [1.0]


class Effect(NamedTuple):
    """A variable z, and how the likelihood sees it: as ``factor * z``, or the sums of that."""

    rv: Any
    prior: Prior | None
    inner: Any = None
    """The transform that it has, if it sums to zero."""
    factor: Any = None
    """None if z has its scale already. For correlated effects, it is their Cholesky factor."""
    is_matrix: bool = False
    is_transposed: bool = False
    """Whether z has a column for each group, where the effect has a row."""
    is_summed: bool = False
    """Whether its elements are the steps of a walk."""

    @property
    def parameters(self) -> tuple[Any, Any, list[Any]]:
        """The parameters of its prior."""
        assert self.prior is not None
        return self.prior.parameters(self.rv.owner.inputs)

    @property
    def scales(self) -> list[Any]:
        """All that its spread depends on."""
        _, spread, lags = self.parameters if self.prior else (None, None, [])
        return [x for x in (self.factor, spread, *lags) if isinstance(x, pt.TensorVariable)]

    @property
    def value(self) -> Any:
        """The elements that the likelihood sees, as a vector."""
        z = self.inner.forward(self.rv) if self.inner else self.rv
        if self.is_matrix:
            return pt.dot(z.T if self.is_transposed else z, self.factor.T).ravel()
        z = (z if self.factor is None else self.factor * z).ravel()
        return z.cumsum() if self.is_summed else z


class Uses:
    """The operations of a model's density that take each value."""

    def __init__(self, model: pm.Model) -> None:
        self.model, self.nodes = model, dict[Any, set[Any]]()
        for result in ancestors([*model.basic_RVs, *model.potentials]):
            for value in result.owner.inputs if result.owner else ():
                self.nodes.setdefault(value, set()).add(result.owner)

    def sole(self, value: Any) -> tuple[str, Any, list[Any]]:
        """Name the only operation that takes a value, and give its result and its other inputs."""
        if len(self.nodes.get(value, ())) != 1:
            return "", None, []
        [node] = self.nodes[value]
        op = getattr(node.op, "scalar_op", getattr(node.op, "core_op", node.op))
        name = "Transpose" if getattr(op, "new_order", None) == (1, 0) else type(op).__name__
        return name, node.outputs[0], [other for other in node.inputs if other is not value]

    def is_summed(self, value: Any) -> bool:
        """Tell whether a vector is used only in a cumulative sum."""
        use, result, _ = self.sole(value)
        return use == "CumOp" or (use in ("Mul", "Add", "Join") and self.is_summed(result))

    def is_scale(self, value: Any, z: Any) -> bool:
        """Tell whether an expression is learned, and can be the factor of `z`."""
        model, bare = self.model, value
        while bare.owner and isinstance(bare.owner.op, DimShuffle):
            [bare] = bare.owner.inputs
        is_signed = bare in model.free_RVs and model.rvs_to_transforms[bare] is None
        # Of two effects in one product, each would be the scale of the other.
        later = model.free_RVs[model.free_RVs.index(z) :]
        barred = data_of(model) | {rv for rv in later if rv.ndim and Prior.of(rv)}
        is_clear = barred.isdisjoint(ancestors([value], blockers=model.free_RVs))
        return is_clear and not is_signed and bool(parents(model, value))

    def scaled(self, effect: Effect) -> Effect:
        """Find what multiplies a variable, and whether it is summed."""
        z = value = effect.rv
        if effect.prior is None or effect.prior.kind == "multivariate normal":
            return effect
        is_normal, (use, result, others) = effect.prior.kind == "normal", self.sole(value)
        if flips := use == "Transpose":
            value = result
            use, result, others = self.sole(value)
        is_table = use == "Dot" and is_normal and z.ndim == others[0].ndim == 2
        if is_table and self.is_scale(others[0], z):
            is_right = result.owner.inputs[1] is value
            chol = others[0] if is_right else others[0].T
            return effect._replace(factor=chol, is_matrix=True, is_transposed=is_right != flips)
        factors, is_aligned = list[Any](), True
        while use in ("Mul", *LINEAR) and not flips:
            is_aligned &= use == "Mul"
            learned = [other for other in others if parents(self.model, other)]
            fits = (is_aligned or all(other.type.broadcastable) for other in learned)
            if learned and not (use == "Mul" and all(fits)):
                break
            if not all(self.is_scale(other, z) for other in learned):
                break
            factors += learned if is_aligned else [other.squeeze() for other in learned]
            use, result, others = self.sole(result)
        effect = effect._replace(factor=pt.mul(*factors, constant(1))) if factors else effect
        parts = [*effect.parameters[:2], *factors]
        has_one_sd = all(all(part.type.broadcastable) for part in parts)
        is_steps = is_normal and z.ndim == 1 and has_one_sd
        return effect._replace(is_summed=is_steps and self.is_summed(z))
