"""Transforms that standardise a normal effect by what its prior and the data say together.

An effect with the prior Normal(mean, sd), whose likelihood is about exp(pull x - q x^2 / 2), is
about normal with the precision 1 / sd^2 + q, given its mean and sd. Standardising by that normal is
non-centring where q is small, and centring where it is large. The pull follows the intercept and
the coarser effects, which removes the ridges with those. A poor q or pull costs only speed.
The idea is that of Kleppe (2019), "Dynamically rescaled Hamiltonian Monte Carlo for Bayesian
hierarchical models". Here a first run gives q.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.compile.builders import OpFromGraph

from arviz_nksd.adapters.models.pymc_model.effects import Effect, constant
from arviz_nksd.core.geometry.bases import Stage
from arviz_nksd.runtime.arrays import Floats


class Given(NamedTuple):
    """What a transform needs of variables that the effect's prior does not depend on."""

    factor: Any
    pull: Any
    weight: Any
    """This multiplies the pull and the curvature, as the precision of normal noise does."""


class Carry(OpFromGraph):
    """Passes on its first input, so that a transform can find the others beside a prior's inputs.

    PyMC shows a transform nothing else of the model. Compiling removes this operation.
    """

    def do_constant_folding(self, fgraph: Any, node: Any) -> bool:
        """Stay in the graph, even if ``pm.do`` has made every input a constant."""
        return False


def carry(effect: Effect, given: Given) -> None:
    """Attach to a variable what its transform is given. This changes the graph of its model."""
    assert effect.prior is not None
    inputs, place = effect.prior.slot(effect.rv.owner.inputs)
    outer = [inputs[place], *map(pt.as_tensor, given)]
    inner = [value.type() for value in outer]
    inputs[place] = Carry(inner, [inner[0].copy()], inline=True, on_unused_input="ignore")(*outer)


class Standardising(Transform):
    """What the transforms share. Their Jacobian is triangular, with `width` elements in a row."""

    name, width, is_transposed = "informed", 1, False

    def __init__(self, effect: Effect) -> None:
        assert effect.prior is not None
        self.prior = effect.prior

    def given(self, inputs: Sequence[Any]) -> Given:
        """Read what `carry` attached."""
        own, place = self.prior.slot(inputs)
        return Given(*own[place].owner.inputs[1:])

    def coefficients(self, value: Any) -> Any:
        """Give the elements that are standardised, by a fixed map with a determinant of one."""
        return value


class Basis(NamedTuple):
    """The stages of `joint_basis`, and what the prior's innovations are in that basis."""

    stages: list[Stage]
    products: Floats
    """For each pair of lags and each coefficient, the inner product of the two lagged columns."""
    sums: Floats
    """For each lag and each coefficient, the sum of the lagged column."""

    def apply(self, value: Any, is_inverse: bool) -> Any:
        """Turn coefficients into the effect, or back."""
        for stage in self.stages[:: -1 if is_inverse else 1]:
            is_all, size = stage is self.stages[-1], len(stage.positions)
            part = value if is_all else value[..., stage.positions]
            matrices = constant(stage.inverses if is_inverse else stage.matrices)
            if matrices.shape[:-2] == (1,):
                part = pt.dot(matrices[0], part)
            else:
                padded = pt.concatenate([part, pt.zeros_like(part[..., :1])], axis=-1)
                part = pt.matmul(matrices, padded[..., stage.windows][..., None])
                *batch, count, rows, _ = matrices.shape
                part = part.reshape((*batch, count * rows))[..., :size]
            value = part if is_all else pt.set_subtensor(value[..., stage.positions], part)
        return value


class Informed(Standardising):
    """For independent elements, or for a vector with one sd whose `basis` makes them so."""

    def __init__(self, effect: Effect, q: Floats, basis: Basis | None) -> None:
        super().__init__(effect)
        self.q, self.basis = constant(q), basis
        self.inner, self.is_summed = effect.inner, effect.is_summed
        self.ndim_supp = len(self.inner.zerosum_axes) if self.inner else int(basis is not None)

    def moments(self, inputs: Sequence[Any]) -> tuple[Any, Any, Any]:
        """Give the mean, the sd and the log sd of each coefficient, given the other variables."""
        (mean, sd, lags), (factor, pull, weight) = self.prior.parameters(inputs), self.given(inputs)
        of_prior = 1.0
        if self.basis:
            products = constant(self.basis.products)
            pairs = [(i, j) for i in range(len(lags)) for j in range(i + 1)]
            of_prior = sum(lags[i] * lags[j] * (products[i, j] * (1 + (i > j))) for i, j in pairs)
            if all(mean.type.broadcastable[-1:]):
                mean *= sum(
                    lag * constant(sums) for lag, sums in zip(lags, self.basis.sums, strict=True)
                )
            else:
                mean = pt.dot(mean, constant(self.basis.stages[0].matrices[0]))
        gain = weight * factor * pt.square(sd)
        # With a root of the precision, or a division by it, PyMC 5 may rewrite without end.
        log_share = -pt.log(of_prior + self.q * (gain * factor)) / 2
        share = pt.exp(log_share)
        return (mean + gain * pull) * pt.square(share), sd * share, pt.log(sd) + log_share

    def coefficients(self, value: Any) -> Any:
        """Give the elements that are standardised, by a fixed map with a determinant of one."""
        value = self.inner.forward(value) if self.inner else value
        value = value.cumsum() if self.is_summed else value
        return self.basis.apply(value, is_inverse=True) if self.basis else value

    def forward(self, value: Any, *inputs: Any) -> Any:
        """Standardise the effect."""
        mean, sd, _ = self.moments(inputs)
        return ((self.coefficients(value) - mean) / sd).astype(value.dtype)

    def backward(self, value: Any, *inputs: Any) -> Any:
        """Undo that."""
        mean, sd, _ = self.moments(inputs)
        value = (mean + sd * value).astype(value.dtype)  # The parameters may be more precise.
        value = self.basis.apply(value, is_inverse=False) if self.basis else value
        value = pt.inc_subtensor(value[1:], -value[:-1]) if self.is_summed else value
        return self.inner.backward(value) if self.inner else value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """Give the log Jacobian of `backward`."""
        return self.moments(inputs)[2].sum(axis=tuple(range(-self.ndim_supp, 0)))


class ColumnByColumn(Standardising):
    """For rows of correlated effects. Each column is standardised given those before it."""

    def __init__(self, effect: Effect, curvature: Floats) -> None:
        super().__init__(effect)
        self.curvature, self.width = constant(curvature), curvature.shape[1]
        self.is_centred, self.is_transposed = not effect.is_matrix, effect.is_transposed
        self.ndim_supp = 1 + self.is_transposed

    def coefficients(self, value: Any) -> Any:
        """Give the variable with a row for each group."""
        return value.T if self.is_transposed else value

    def _columns(self, value: Any, inputs: Sequence[Any], is_standard: bool) -> Iterator[list[Any]]:
        """Give each column of the variable, the same standardised, and its log Jacobian."""
        (mean, cov, _), (chol, pull, weight) = self.prior.parameters(inputs), self.given(inputs)
        if self.is_centred:
            chol = pt.linalg.cholesky(cov.reshape((self.width, self.width)))
        rows, q = self.coefficients(value), self.curvature
        effects, z = list[Any](), list[Any]()
        for j, (given, sd) in enumerate((rows[:, j], chol[j, j]) for j in range(self.width)):
            own = sum((chol[j, k] * z[k] for k in range(j)), mean[..., j] if self.is_centred else 0)
            left = pull[:, j] - q[:, j, j] * own - sum(q[:, j, k] * effects[k] for k in range(j))
            log_share = -pt.log1p(q[:, j, j] * (weight * pt.square(sd))) / 2
            centre = weight * sd * left * pt.square(share := pt.exp(log_share))
            if is_standard:
                z.append(centre + share * given)
            else:
                z.append((given - own) / sd if self.is_centred else given)
            effects.append(own + sd * z[j])
            log_sd = log_share + pt.log(sd) if self.is_centred else log_share
            yield [effects[j] if self.is_centred else z[j], (z[j] - centre) / share, log_sd]

    def forward(self, value: Any, *inputs: Any) -> Any:
        """Standardise the effects."""
        columns = [parts[1] for parts in self._columns(value, inputs, is_standard=False)]
        return pt.stack(columns, axis=0 if self.is_transposed else 1).astype(value.dtype)

    def backward(self, value: Any, *inputs: Any) -> Any:
        """Undo that."""
        columns = [parts[0] for parts in self._columns(value, inputs, is_standard=True)]
        return pt.stack(columns, axis=0 if self.is_transposed else 1).astype(value.dtype)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """Give the log Jacobian of `backward`, for each row or for all."""
        of_rows: Any = sum(parts[2] for parts in self._columns(value, inputs, is_standard=True))
        return of_rows.sum() if self.is_transposed else of_rows
