"""An effect in a PyMC model's graph: its prior, and what multiplies it on its way to the data."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable

from arviz_nksd.adapters.models.effects import AS_SAMPLED, Usage
from arviz_nksd.adapters.models.pymc_model.effect_families import (
    EffectFamily,
    Parameters,
    family_of,
)
from arviz_nksd.adapters.models.pymc_model.variables import aligned, describe, has_named_dims
from arviz_nksd.adapters.models.pymc_model.versions import ancestors

LINEAR = (
    *("AdvancedSubtensor", "AdvancedSubtensor1", "CumOp", "DimShuffle", "Dot", "Join"),
    *("Index", "XDot"),  # These are of pymc.dims.
)
"""A scalar that multiplies the result of one of these operations also scales its input."""
NAMING = "XTensorFromTensor"
"""The operation that gives a tensor named dimensions."""


def constant(values: ArrayLike) -> Any:
    """Give numbers the precision of the model."""
    return np.asarray(values, dtype=pytensor.config.floatX)


def parents(model: pm.Model, *values: Any) -> tuple[str, ...]:
    """Name the free variables that some expressions depend on, at any remove."""
    used = set(ancestors([value for value in values if not isinstance(value, float | None)]))
    return tuple(rv.name for rv in model.free_RVs if rv in used)


def data_of(model: pm.Model) -> set[TensorVariable]:
    """Give what ``pm.set_data`` can change. PyMC then draws afresh whatever depends on it."""
    return {variable for variable in model.named_vars.values() if variable.owner is None}


class EffectGraph(NamedTuple):
    """The expressions behind an `Effect`."""

    rv: TensorVariable
    family: EffectFamily | None
    inner: Transform | None
    """The transform that takes the variable to its unconstrained space, if it needs one."""
    factor: Any = None
    usage: Usage = AS_SAMPLED

    @classmethod
    def as_sampled(cls, model: pm.Model, name: str) -> "EffectGraph":
        """Take a variable as it is, whatever multiplies it."""
        rv = model[name]
        return cls(rv, family_of(rv), describe(model, rv).transform)

    @property
    def parameters(self) -> Parameters:
        """The parameters of its prior. Those of a standard normal serve for an unknown family."""
        if self.family is None:
            return Parameters(pt.constant(0.0), pt.constant(1.0))
        return self.family.parameters_as_floats(self.rv.owner.op, self.rv.owner.inputs)

    @property
    def ndim_supp(self) -> int:
        """The number of last axes that one draw from its prior spans."""
        return int(self.rv.owner.op.ndim_supp or 0)

    @property
    def unconstrained(self) -> TensorVariable:
        """The variable in its unconstrained space."""
        return self.inner.forward(self.rv, *self.rv.owner.inputs) if self.inner else self.rv

    @property
    def value(self) -> TensorVariable:
        """The elements that the likelihood sees, as a vector."""
        z = self.unconstrained
        if self.usage.is_matrix:
            rows = z.T if self.usage.is_transposed else z
            return pt.dot(rows, self.factor.T).ravel()
        scaled = (z if self.factor is None else self.factor * z).ravel()
        return scaled.cumsum() if self.usage.is_summed else scaled


class Use(NamedTuple):
    """The only operation that takes some value."""

    operation: str = ""
    """The name of its class. It is empty if the value has no use, or several."""
    result: Any = None
    others: Sequence[TensorVariable] = ()
    """Its other inputs."""


class Uses:
    """The operations of a model's density that take each value."""

    def __init__(self, model: pm.Model) -> None:
        self._model = model
        self._nodes: dict[TensorVariable, set[Apply]] = {}
        for result in ancestors([*model.basic_RVs, *model.potentials]):
            if result.owner is None:
                continue
            for value in result.owner.inputs:
                self._nodes.setdefault(value, set()).add(result.owner)

    def effect(self, name: str) -> EffectGraph:
        """Find what multiplies a vector or a matrix, and whether it is summed."""
        effect = EffectGraph.as_sampled(self._model, name)
        if effect.family is None or effect.family.is_bounded:
            return effect
        if effect.family.has_covariance and effect.rv.ndim > 1:
            return effect
        is_normal = effect.family.name == "normal"
        correlated = self._times_a_matrix(effect) if is_normal else None
        if correlated:
            return correlated

        factors = self._factors(effect.rv, start=effect.rv)
        location, scale, _ = effect.parameters
        has_one_sd = all(all(part.type.broadcastable) for part in (location, scale, *factors))
        may_be_steps = is_normal and effect.rv.ndim == 1 and has_one_sd
        usage = Usage(bool(factors), is_summed=may_be_steps and self._is_summed(effect.rv))
        factor = pt.mul(*factors, constant(1)) if factors else None
        return effect._replace(factor=factor, usage=usage)

    def _times_a_matrix(self, effect: EffectGraph) -> EffectGraph | None:
        """Recognise ``chol @ z`` and ``z @ chol.T``, in which z may be transposed first."""
        if effect.rv.ndim == 1:
            return self._times_a_cholesky_factor(effect)
        operand = effect.rv
        use = self._only_use(operand)
        is_flipped = use.operation == "Transpose"
        if is_flipped:
            operand = use.result
            use = self._only_use(operand)
        if use.operation != "Dot" or effect.rv.ndim != 2:
            return None
        matrix = use.others[0]
        if matrix.ndim != 2 or not self._can_scale(matrix, effect.rv):
            return None
        is_on_the_right = use.result.owner.inputs[1] is operand
        usage = Usage(has_factor=True, is_matrix=True, is_transposed=is_on_the_right != is_flipped)
        return effect._replace(factor=matrix if is_on_the_right else matrix.T, usage=usage)

    def _times_a_cholesky_factor(self, effect: EffectGraph) -> EffectGraph | None:
        """Recognise a vector that is correlated as a latent Gaussian process is."""
        operand = effect.rv
        use = self._only_use(operand)
        if use.operation == "DimShuffle":  # PyTensor makes it a column or a row.
            operand = use.result
            use = self._only_use(operand)
        if use.operation != "Dot" or len(use.others) != 1:
            return None
        [matrix] = use.others
        steps = ancestors([matrix], blockers=self._model.free_RVs)
        is_factor = any(step.owner and _name(step.owner.op) == "Cholesky" for step in steps)
        if not (is_factor and matrix.ndim == 2 and self._can_scale(matrix, effect.rv)):
            return None
        is_on_the_right = use.result.owner.inputs[1] is operand
        factor = matrix if is_on_the_right else matrix.T
        for scalar in self._factors(effect.rv, start=use.result):
            factor *= scalar
        return effect._replace(factor=factor, usage=Usage(has_factor=True, is_matrix=True))

    def _factors(self, z: TensorVariable, start: TensorVariable) -> list[TensorVariable]:
        """Follow z from `start` through products and linear maps, and collect learned factors."""
        factors: list[TensorVariable] = []
        is_aligned = start is z  # After an index or a sum, only a scalar can be a factor of z.
        use = self._only_use(start)
        dims = ()
        if use.operation == NAMING:
            dims = use.result.dims
            use = self._only_use(use.result)
        while use.operation in ("Mul", *LINEAR):
            is_product = use.operation == "Mul"
            is_aligned = is_aligned and is_product
            learned = [other for other in use.others if parents(self._model, other)]
            if not all(self._can_scale(other, z) for other in learned):
                break
            if has_named_dims(use.result):
                if not all({*other.dims} <= {*dims} for other in learned):
                    break
                learned = [aligned(other, dims) for other in learned]
            fits = is_aligned or all(all(other.type.broadcastable) for other in learned)
            if learned and not (is_product and fits):
                break
            factors += learned if is_aligned else [other.squeeze() for other in learned]
            use = self._only_use(use.result)
        return factors

    def _only_use(self, value: TensorVariable) -> Use:
        nodes = self._nodes.get(value, set())
        if len(nodes) != 1:
            return Use()
        [node] = nodes
        others = [other for other in node.inputs if other is not value]
        return Use(_name(node.op), node.outputs[0], others)

    def _is_summed(self, value: TensorVariable) -> bool:
        """Tell whether a vector is used only in a cumulative sum."""
        use = self._only_use(value)
        if use.operation in ("Mul", "Add", "Join"):
            return self._is_summed(use.result)
        return use.operation == "CumOp"

    def _can_scale(self, value: TensorVariable, z: TensorVariable) -> bool:
        """Tell whether an expression is learned, and can be the factor of `z`."""
        model = self._model
        unpadded = value
        while unpadded.owner and type(unpadded.owner.op).__name__ in ("DimShuffle", NAMING):
            [unpadded] = unpadded.owner.inputs
        is_signed = unpadded in model.free_RVs and model.rvs_to_transforms[unpadded] is None
        # Of two effects in one product, each would be the scale of the other.
        later = model.free_RVs[model.free_RVs.index(z) :]
        later_effects = {rv for rv in later if rv.ndim and _is_unbounded_effect(rv)}
        barred = data_of(model) | later_effects
        is_clear = barred.isdisjoint(ancestors([value], blockers=model.free_RVs))
        return is_clear and not is_signed and bool(parents(model, value))


def _name(op: Op) -> str:
    """Name an operation by the class of what it does to one element, or to one of a batch."""
    core = getattr(op, "scalar_op", getattr(op, "core_op", op))
    return "Transpose" if getattr(core, "new_order", None) == (1, 0) else type(core).__name__


def _is_unbounded_effect(rv: TensorVariable) -> bool:
    family = family_of(rv)
    return family is not None and not family.is_bounded
