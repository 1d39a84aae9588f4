"""A normal stand-in for all that the rest of a model says about one effect."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from arviz_nksd.runtime.arrays import Floats, Ints

LARGEST_MATRIX = 400
"""An effect whose elements the data tie together gets a matrix up to this size. One costs the
square of its size in every gradient."""
STEP = 1e-3
"""The step of a finite difference, in sds of the draws."""
MATRIX_DRAWS = 2
"""A matrix is measured at this many draws, with one gradient for each element at each."""
COUPLED = 0.5
"""Elements count as tied if random signs on the others change their curvature by this share."""


class StandIn(NamedTuple):
    """The log density ``pull . x - x . curvature . x / 2``, for each block of an effect."""

    curvature: Floats
    """It is shaped (block, element, element). Blocks are taken to be independent."""
    pull: Floats
    """It is shaped (block, element)."""

    @property
    def diagonal(self) -> Floats:
        """Each element's own curvature, where that is positive."""
        return np.maximum(np.einsum("bii->bi", self.curvature), 0)


Gradient = Callable[[Ints, Floats], Floats]
"""Takes the numbers of some draws and a shift of the effect at each, and gives the gradient."""


def fit_stand_in(
    gradient: Gradient, draws: Floats, block: int | None, rng: np.random.Generator
) -> StandIn:
    """Measure the median curvature within blocks of neighbouring elements of `draws`.

    If `block` is None, it is the whole effect if the data tie that together, and otherwise one.
    """
    count, size = draws.shape
    step, rows = STEP * np.maximum(draws.std(axis=0), 1e-300), np.arange(count)
    here = gradient(rows, np.zeros(draws.shape))

    def products(at: Ints, signs: Floats) -> Floats:
        return here[at] - gradient(at, signs * step)

    signs = rng.choice([-1.0, 1.0], (2, count, size))
    if block is None:
        first, second = (products(rows, each) * each / step for each in signs)
        is_tied = np.median(abs(first - second).sum(axis=1) / abs(first + second).sum(axis=1))
        block = size if is_tied > COUPLED and size <= LARGEST_MATRIX else 1
    # Each block gets a random sign, so that what ties it to the others cancels.
    at = np.repeat(rows[: MATRIX_DRAWS if block == size else None], block)
    flips = np.repeat(rng.choice([-1.0, 1.0], (len(at), size // block)), block, axis=1)
    units = np.tile(np.eye(block), (len(at) // block, size // block))
    columns = (products(at, flips * units) * flips).reshape(-1, block, size // block, block)
    curvature = np.nanmedian(columns, axis=0).transpose(1, 2, 0) / step.reshape(-1, 1, block)
    curvature = np.nan_to_num(curvature + curvature.swapaxes(1, 2)) / 2
    pulls = np.einsum("bij,nbj->nbi", curvature, draws.reshape(count, -1, block))
    pulls += here.reshape(pulls.shape)
    return StandIn(curvature, np.nan_to_num(np.nanmedian(pulls, axis=0)))


def untied(stand_in: StandIn, centre: Floats) -> StandIn:
    """Drop what ties the elements together, by holding the others at `centre`."""
    slope = stand_in.pull - np.einsum(
        "bij,bj->bi", stand_in.curvature, centre.reshape(stand_in.pull.shape)
    )
    q = stand_in.diagonal.ravel()
    return StandIn(q[:, None, None], (slope.ravel() + q * centre)[:, None])


def joint_basis(curvature: Floats, innovations: Floats, sd: float) -> tuple[Floats, Floats, Floats]:
    """Find a basis in which both the prior and the stand-in are diagonal, and give both diagonals.

    The prior makes the product of `innovations` and the effect independent normals, of about `sd`.
    """
    values, vectors = linalg.eigh(curvature)
    curvature, prior = (vectors * np.maximum(values, 0)) @ vectors.T, innovations.T @ innovations
    shares, basis = linalg.eigh(prior / sd**2, prior / sd**2 + curvature)
    shares = shares.clip(0, 1)
    return basis, shares * sd**2, 1 - shares
