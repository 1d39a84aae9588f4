"""Bases in which the prior of a vector and its likelihood are both diagonal, or almost."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from arviz_nksd.runtime.arrays import Floats, Ints

STRETCH, LONGEST_WHOLE = 16, 150
"""A longer series is cut at knots that are this many times its order apart, and so are its knots.
Time and memory are then linear in its length."""


class Stage(NamedTuple):
    """A linear map that replaces some elements of a vector, one stretch of them at a time."""

    positions: Ints
    matrices: Floats
    """One for each stretch. It takes that stretch and the knots that begin the next one."""
    inverses: Floats

    @property
    def windows(self) -> Ints:
        """For each matrix, the elements that it takes. One beyond the last stands for zero."""
        count, rows, columns = self.matrices.shape[-3:]
        return np.minimum(
            rows * np.arange(count)[:, None] + np.arange(columns), len(self.positions)
        )


def joint_basis(prior: Any, curvature: Any, order: int | None) -> tuple[list[Stage], Any]:
    """Give the stages of a basis, the coarsest first, and the same basis as a sparse matrix.

    Both arguments are sparse precisions. If they tie only elements that are at most `order` apart,
    the basis is that of nested dissection: given the knots, the stretches are independent.
    """
    size = prior.shape[0]
    positions, whole = np.arange(size), (prior + curvature).tocsr()
    if order is None or size <= max(LONGEST_WHOLE, STRETCH * order):
        basis = _of_both(prior.toarray(), whole.toarray())
        return [Stage(positions, basis[None], linalg.inv(basis)[None])], sparse.csr_array(basis)

    length, prior = STRETCH * order, prior.tocsr()
    matrices = np.tile(np.eye(length + order), (-(-size // length), 1, 1))
    for matrix, start in zip(matrices, range(0, size, length), strict=True):
        near = slice(start, start + length + order)
        of_prior, of_both = prior[near, near].toarray(), whole[near, near].toarray()
        inner = slice(order, min(length, len(of_both)))
        if inner.stop > order:
            basis = _of_both(of_prior[inner, inner], of_both[inner, inner])
            matrix[inner, : len(of_both)] = -linalg.solve(of_both[inner, inner], of_both[inner])
            matrix[inner, inner] = basis
    stage = Stage(positions, matrices[:, :length], np.linalg.inv(matrices)[:, :length])
    rows, columns = np.broadcast_arrays(
        np.arange(len(matrices) * length).reshape(-1, length, 1), stage.windows[:, None]
    )
    fine = sparse.csr_array((stage.matrices.ravel(), (rows.ravel(), columns.ravel())))[:size, :size]
    fine.eliminate_zeros()
    is_knot = positions % length < order
    knots, between = positions[is_knot], positions[~is_knot]
    hats = fine[:, knots]
    stages, coarse = joint_basis(hats.T @ prior @ hats, hats.T @ curvature @ hats, order)
    basis = sparse.hstack([hats @ coarse, fine[:, between]], format="csr")
    stages = [each._replace(positions=knots[each.positions]) for each in stages]
    return [*stages, stage], basis[:, np.argsort(np.concatenate([knots, between]))]


def stacked(stages: Sequence[Stage], batch: Sequence[int]) -> Stage:
    """Join the same stage of several vectors, which form a batch of this shape."""
    shape = (*batch, *stages[0].matrices.shape)
    positions, matrices, inverses = zip(*stages, strict=True)
    return Stage(positions[0], np.reshape(matrices, shape), np.reshape(inverses, shape))


def _of_both(prior: Floats, whole: Floats) -> Floats:
    """Solve the eigenproblem, with a determinant of one, so that the basis has no Jacobian."""
    basis = linalg.eigh(prior, whole + np.diag(whole.diagonal()) * 1e-12)[1]
    return np.asarray(basis * np.exp(-np.linalg.slogdet(basis)[1] / len(basis)))


def lagged(size: int, order: int) -> list[Any]:
    """Give the sparse matrices that pick each value of a series after its first, and its lags."""
    return [sparse.eye_array(size - order, size, k=order - lag).tocsr() for lag in range(order + 1)]
