"""Transforms that standardise an effect by what its prior and the data say together.

An effect with the prior Normal(mean, sd), whose likelihood is about exp(h x - q x^2 / 2), is about
normal with the precision 1 / sd^2 + q, given its mean and sd. Here q is the curvature and h the
information. Standardising by that normal is non-centring where q is small, and centring where it is
large. The information follows the intercept and the coarser effects, which removes the ridges with
those. The idea is that of Kleppe (2019), "Dynamically rescaled Hamiltonian Monte Carlo for Bayesian
hierarchical models". Here a first run gives q and h.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.compile.builders import OpFromGraph
from pytensor.tensor import TensorVariable

from arviz_nksd.adapters.models.plan import JointBasis, Stage
from arviz_nksd.adapters.models.pymc_model.effect_families import Inputs, Parameters
from arviz_nksd.adapters.models.pymc_model.effect_graphs import EffectGraph, constant
from arviz_nksd.adapters.models.pymc_model.redraws import refuse_redraws
from arviz_nksd.runtime.arrays import Floats

SHARING = 2
"""Work is done once for each distinct curvature, if this many elements share one on average."""


class Given(NamedTuple):
    """What a transform needs of variables that the effect's prior does not depend on."""

    factor: TensorVariable
    information: TensorVariable
    weight: TensorVariable
    """This multiplies the information and the curvature, as the precision of normal noise does."""


class Carry(OpFromGraph):
    """Passes on its first input, so that a transform can find the others beside a prior's inputs.

    PyMC shows a transform nothing else of the model. Compiling removes this operation.
    """

    def do_constant_folding(self, fgraph: Any, node: Any) -> bool:
        """Stay in the graph, even if ``pm.do`` has made every input a constant."""
        return False


refuse_redraws(Carry)


def carry(effect: EffectGraph, given: Sequence[TensorVariable]) -> None:
    """Attach to a variable what its transform is given. This changes the graph of its model."""
    assert effect.family is not None
    inputs, position = effect.family.slot(effect.rv.owner.inputs)
    outer = [inputs[position], *map(pt.as_tensor, given)]
    inner = [value.type() for value in outer]
    op = Carry(inner, [inner[0].copy()], inline=True, on_unused_input="ignore")
    inputs[position] = op(*outer)
    if effect.family.name == "logit-normal":
        _keep_whole(effect.rv)


def _keep_whole(rv: TensorVariable) -> None:
    """Give a logit-normal variable a density of its own.

    PyMC would otherwise take it apart into operations, and show a transform only the last of them.
    """
    size, mean, sd, _ = rv.owner.inputs
    whole = pm.CustomDist.dist(
        mean,
        sd,
        dist=pm.LogitNormal.logitnormal_dist,
        logp=_logit_normal_density,
        class_name="LogitNormal",
        size=size,
    )
    rv.owner.op = whole.owner.op


def _logit_normal_density(
    value: TensorVariable, mean: TensorVariable, sd: TensorVariable
) -> TensorVariable:
    log_share = pt.log(value)
    log_rest = pt.log1p(-value)
    return pm.logp(pm.Normal.dist(mean, sd), log_share - log_rest) - log_share - log_rest


class Standardising(Transform):
    """A map with a triangular Jacobian, on top of the variable's own transform."""

    name = "informed"
    width = 1
    """The number of elements in a row, each of which depends on those before it."""
    is_transposed = False

    def __init__(self, effect: EffectGraph) -> None:
        assert effect.family is not None
        self.family = effect.family
        self.op = effect.rv.owner.op
        self.inner = effect.inner
        self.ndim_supp = effect.ndim_supp

    def parameters(self, inputs: Inputs) -> Parameters:
        """Read the parameters of the prior."""
        return self.family.parameters_as_floats(self.op, inputs)

    def given(self, inputs: Inputs) -> list[TensorVariable]:
        """Read what `carry` attached."""
        slot = self.family.slot(inputs)
        return list(slot.inputs[slot.position].owner.inputs[1:])

    def coefficients(self, unconstrained: TensorVariable) -> TensorVariable:
        """Give the elements that are standardised, by a fixed map with a determinant of one."""
        return unconstrained

    @abstractmethod
    def standardised(self, unconstrained: TensorVariable, inputs: Inputs) -> TensorVariable:
        """Turn the variable's usual unconstrained values into standard ones."""

    @abstractmethod
    def restored(self, standard: TensorVariable, inputs: Inputs) -> TensorVariable:
        """Turn standard values into the variable's usual unconstrained ones."""

    @abstractmethod
    def log_slopes(self, standard: TensorVariable, inputs: Inputs) -> TensorVariable:
        """Give the log of the Jacobian's diagonal for `restored`, in the shape of `standard`."""

    def unconstrained(self, value: TensorVariable, inputs: Inputs) -> TensorVariable:
        """Apply the variable's own transform."""
        return self.inner.forward(value, *inputs) if self.inner else value

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Standardise the effect."""
        standard = self.standardised(self.unconstrained(value, inputs), inputs)
        return standard.astype(value.dtype)  # The parameters may be more precise.

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Turn standard values into the effect."""
        unconstrained = self.restored(value, inputs).astype(value.dtype)
        return self.inner.backward(unconstrained, *inputs) if self.inner else unconstrained

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Give the log Jacobian of `backward`, for each draw from the prior."""
        total = self.log_slopes(value, inputs).sum(axis=tuple(range(-self.ndim_supp, 0)))
        if not self.family.is_bounded:
            return total
        assert self.inner is not None
        return total + self.inner.log_jac_det(self.restored(value, inputs), *inputs)


class Conditional(NamedTuple):
    """The normal approximation of each coefficient, given the other variables."""

    mean: TensorVariable
    sd: TensorVariable
    log_sd: TensorVariable


class Informed(Standardising):
    """For independent elements, or for a vector with one sd whose `basis` makes them so."""

    def __init__(self, effect: EffectGraph, curvature: Floats, basis: JointBasis | None) -> None:
        super().__init__(effect)
        self.curvature = constant(curvature)
        self.basis = basis
        self.is_summed = effect.usage.is_summed

    def conditional(self, inputs: Inputs) -> Conditional:
        """Combine the prior with the approximation of the likelihood."""
        mean, sd, lags = self.parameters(inputs)
        factor, information, weight = self.given(inputs)
        of_prior = 1.0
        if self.basis:
            of_prior = _prior_precision(self.basis, lags)
            mean = _prior_information(self.basis, lags, mean)
        gain = weight * factor * pt.square(sd)
        shrinkage, log_shrinkage = self._shrinkage(of_prior, gain * factor)
        return Conditional(
            mean=(mean + gain * information) * pt.square(shrinkage),
            sd=sd * shrinkage,
            log_sd=pt.log(sd) + log_shrinkage,
        )

    def _shrinkage(
        self, of_prior: Any, variance: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        """Give each conditional sd over the prior's, and its log. Elements may share the work."""
        distinct, places = np.unique(self.curvature, return_inverse=True)
        has_one_variance = self.basis is None and all(variance.type.broadcastable)
        if not (has_one_variance and SHARING * len(distinct) <= self.curvature.size):
            return _inverse_root(of_prior + self.curvature * variance)
        shrinkage, log_shrinkage = _inverse_root(of_prior + distinct * variance.squeeze())
        places = places.reshape(self.curvature.shape)
        return shrinkage[places], log_shrinkage[places]

    def coefficients(self, unconstrained: TensorVariable) -> TensorVariable:
        """Give the elements that are standardised, by a fixed map with a determinant of one."""
        seen = unconstrained.cumsum() if self.is_summed else unconstrained
        return _change_basis(self.basis, seen, is_inverse=True) if self.basis else seen

    def standardised(self, unconstrained: TensorVariable, inputs: Inputs) -> TensorVariable:
        """Turn the variable's usual unconstrained values into standard ones."""
        mean, sd, _ = self.conditional(inputs)
        return (self.coefficients(unconstrained) - mean) / sd

    def restored(self, standard: TensorVariable, inputs: Inputs) -> TensorVariable:
        """Turn standard values into the variable's usual unconstrained ones."""
        mean, sd, _ = self.conditional(inputs)
        value = mean + sd * standard
        if self.basis:
            value = _change_basis(self.basis, value, is_inverse=False)
        return pt.inc_subtensor(value[1:], -value[:-1]) if self.is_summed else value

    def log_slopes(self, standard: TensorVariable, inputs: Inputs) -> TensorVariable:
        """Give the log sd of each coefficient."""
        return self.conditional(inputs).log_sd


def _inverse_root(precision: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """Give it and its log. With a root, or a division by one, PyMC 5 may rewrite without end."""
    log_root = -pt.log(precision) / 2
    return pt.exp(log_root), log_root


def _prior_precision(basis: JointBasis, lags: tuple[Any, ...]) -> Any:
    """Give the precision that a prior with an sd of one gives each coefficient."""
    products = constant(basis.products)
    return sum(
        lags[i] * lags[j] * (products[i, j] * (1 if i == j else 2))
        for i in range(len(lags))
        for j in range(i + 1)
    )


def _prior_information(basis: JointBasis, lags: tuple[Any, ...], mean: TensorVariable) -> Any:
    """Give the prior mean of each coefficient, times that precision."""
    is_one_mean = all(mean.type.broadcastable[-1:])
    if is_one_mean:
        return mean * sum(lag * constant(sums) for lag, sums in zip(lags, basis.sums, strict=True))
    return pt.dot(mean, constant(basis.stages[0].matrices[0]))


def _change_basis(basis: JointBasis, value: TensorVariable, is_inverse: bool) -> TensorVariable:
    """Turn coefficients into the effect, or back."""
    stages = basis.stages[::-1] if is_inverse else basis.stages
    for stage in stages:
        matrices = constant(stage.inverses if is_inverse else stage.matrices)
        if stage is basis.stages[-1]:  # The finest stage takes every element.
            value = _multiply(stage, matrices, value)
        else:
            knots = value[..., stage.positions]
            value = pt.set_subtensor(knots, _multiply(stage, matrices, knots))
    return value


def _multiply(stage: Stage, matrices: Floats, elements: TensorVariable) -> TensorVariable:
    """Apply a matrix to each stretch of a stage's elements."""
    if matrices.shape[:-2] == (1,):
        return pt.dot(matrices[0], elements)
    with_zero = pt.concatenate([elements, pt.zeros_like(elements[..., :1])], axis=-1)
    stretches = pt.matmul(matrices, with_zero[..., stage.windows][..., None])
    *batch, count, rows, _ = matrices.shape
    return stretches.reshape((*batch, count * rows))[..., : len(stage.positions)]


class Column(NamedTuple):
    """One column of correlated effects."""

    value: TensorVariable
    standard: TensorVariable
    log_jacobian: TensorVariable


class ColumnByColumn(Standardising):
    """For rows of correlated effects. Each column is standardised given those before it."""

    def __init__(self, effect: EffectGraph, curvature: Floats) -> None:
        super().__init__(effect)
        self.curvature = constant(curvature)
        self.width = curvature.shape[1]
        self.is_centred = not effect.usage.is_matrix
        self.is_transposed = effect.usage.is_transposed

    def coefficients(self, unconstrained: TensorVariable) -> TensorVariable:
        """Give the variable with a row for each group."""
        return unconstrained.T if self.is_transposed else unconstrained

    def _columns(
        self, value: TensorVariable, inputs: Inputs, is_standard: bool
    ) -> Iterator[Column]:
        """Go through the columns of a value that is the variable, or else `is_standard`."""
        mean, covariance, _ = self.parameters(inputs)
        chol, information, weight = self.given(inputs)
        if self.is_centred:
            chol = pt.linalg.cholesky(covariance.reshape((self.width, self.width)))
        rows = self.coefficients(value)
        q = self.curvature
        # The effects are mean + chol @ z, where z has a standard normal prior.
        effects: list[TensorVariable] = []
        z: list[TensorVariable] = []
        for j in range(self.width):
            prior_sd = chol[j, j]
            offset = mean[..., j] if self.is_centred else 0
            prior_mean = sum((chol[j, k] * z[k] for k in range(j)), offset)
            of_earlier = sum(q[:, j, k] * effects[k] for k in range(j))
            score = information[:, j] - q[:, j, j] * prior_mean - of_earlier
            precision = 1 + q[:, j, j] * (weight * pt.square(prior_sd))
            shrinkage, log_shrinkage = _inverse_root(precision)
            centre = weight * prior_sd * score * pt.square(shrinkage)

            if is_standard:
                z.append(centre + shrinkage * rows[:, j])
            elif self.is_centred:
                z.append((rows[:, j] - prior_mean) / prior_sd)
            else:
                z.append(rows[:, j])
            effects.append(prior_mean + prior_sd * z[j])

            standard = (z[j] - centre) / shrinkage
            if self.is_centred:
                yield Column(effects[j], standard, log_shrinkage + pt.log(prior_sd))
            else:
                yield Column(z[j], standard, log_shrinkage)

    def _stacked(self, columns: list[TensorVariable]) -> TensorVariable:
        return pt.stack(columns, axis=0 if self.is_transposed else 1)

    def standardised(self, unconstrained: TensorVariable, inputs: Inputs) -> TensorVariable:
        """Standardise the effects."""
        columns = self._columns(unconstrained, inputs, is_standard=False)
        return self._stacked([column.standard for column in columns])

    def restored(self, standard: TensorVariable, inputs: Inputs) -> TensorVariable:
        """Turn standard values into the effects."""
        columns = self._columns(standard, inputs, is_standard=True)
        return self._stacked([column.value for column in columns])

    def log_slopes(self, standard: TensorVariable, inputs: Inputs) -> TensorVariable:
        """Give the log sd of each element, given those before it in its row."""
        columns = self._columns(standard, inputs, is_standard=True)
        return self._stacked([column.log_jacobian for column in columns])
