"""Bases in which the prior of a vector and its likelihood are both diagonal, or almost."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from arviz_nksd.adapters.models.plan import Stage
from arviz_nksd.runtime.arrays import Floats, divide_up

STRETCH = 16
LONGEST_WHOLE = 150
"""A longer series is cut at knots that are `STRETCH` times its order apart, and so are its knots.
Time and memory are then linear in its length."""
JITTER = 1e-12
"""This share is added to the diagonal of a precision, which may otherwise be singular."""


def joint_basis(
    prior: sparse.sparray, curvature: sparse.sparray, order: int | None
) -> tuple[list[Stage], sparse.sparray]:
    """Give the stages of a basis, the coarsest first, and the same basis as a sparse matrix.

    Both arguments are precisions. If they couple only elements that are at most `order` apart, the
    basis is that of nested dissection: given the knots, the stretches are independent.
    """
    size = prior.shape[0]
    positions = np.arange(size)
    posterior = (prior + curvature).tocsr()
    if order is None or size <= max(LONGEST_WHOLE, STRETCH * order):
        dense = _eigenbasis(prior.toarray(), posterior.toarray())
        return [Stage(positions, dense[None], linalg.inv(dense)[None])], sparse.csr_array(dense)

    prior = prior.tocsr()
    finest = _stage_of_stretches(prior, posterior, order)
    fine = _as_matrix(finest)
    is_knot = positions % (STRETCH * order) < order
    knots = positions[is_knot]
    between = positions[~is_knot]
    hats = fine[:, knots]  # Each is the shape that the series takes when one knot moves.
    coarser, coarse = joint_basis(hats.T @ prior @ hats, hats.T @ curvature @ hats, order)
    stages = [stage._replace(positions=knots[stage.positions]) for stage in coarser]
    basis = sparse.hstack([hats @ coarse, fine[:, between]], format="csr")
    return [*stages, finest], basis[:, np.argsort(np.concatenate([knots, between]))]


def _stage_of_stretches(prior: sparse.sparray, posterior: sparse.sparray, order: int) -> Stage:
    """Write each stretch as its mean given the knots at both ends, plus its own eigenvectors."""
    size = prior.shape[0]
    length = STRETCH * order
    matrices = np.tile(np.eye(length + order), (divide_up(size, length), 1, 1))
    for matrix, start in zip(matrices, range(0, size, length), strict=True):
        window = slice(start, start + length + order)
        of_prior = prior[window, window].toarray()
        of_both = posterior[window, window].toarray()
        inner = slice(order, min(length, len(of_both)))
        if inner.stop > order:
            matrix[inner, : len(of_both)] = -linalg.solve(of_both[inner, inner], of_both[inner])
            matrix[inner, inner] = _eigenbasis(of_prior[inner, inner], of_both[inner, inner])
    return Stage(np.arange(size), matrices[:, :length], np.linalg.inv(matrices)[:, :length])


def _as_matrix(stage: Stage) -> sparse.sparray:
    count, length, _ = stage.matrices.shape
    size = len(stage.positions)
    own_rows = np.arange(count * length).reshape(count, length, 1)
    rows, columns = np.broadcast_arrays(own_rows, stage.windows[:, None])
    matrix = sparse.csr_array((stage.matrices.ravel(), (rows.ravel(), columns.ravel())))
    matrix = matrix[:size, :size]
    matrix.eliminate_zeros()
    return matrix


def _eigenbasis(prior: Floats, posterior: Floats) -> Floats:
    """Diagonalise both precisions, with a determinant of one, so that there is no Jacobian."""
    _, basis = linalg.eigh(prior, posterior + np.diag(posterior.diagonal()) * JITTER)
    _, log_determinant = np.linalg.slogdet(basis)
    return np.asarray(basis * np.exp(-log_determinant / len(basis)))


def stacked(stages: Sequence[Stage], batch: Sequence[int]) -> Stage:
    """Join the same stage of several vectors, which form a batch of this shape."""
    shape = (*batch, *stages[0].matrices.shape)
    positions, matrices, inverses = zip(*stages, strict=True)
    return Stage(positions[0], np.reshape(matrices, shape), np.reshape(inverses, shape))


def lagged(size: int, order: int) -> list[sparse.sparray]:
    """Give the sparse matrices that pick each value of a series after its first, and its lags."""
    return [sparse.eye_array(size - order, size, k=order - lag).tocsr() for lag in range(order + 1)]
