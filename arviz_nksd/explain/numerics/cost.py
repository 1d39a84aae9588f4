"""The gradients that NUTS spends on one effective draw, read from draws and their scores."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from arviz_nksd.core.draws.rough import medians
from arviz_nksd.core.draws.sample import Points
from arviz_nksd.core.mcmc.normal import widest_directions
from arviz_nksd.runtime.arrays import Floats

# These two were fitted to the tuning models of `benchmarks.calibration.advice`.
ENERGY_WEIGHT = 3.0
"""The weight of a change in log density, against that of one fresh momentum."""
STIFFNESS_POWER = 1.5
"""The step shrinks faster than the scores grow, because it must suit the stiffest places."""


class Cost(NamedTuple):
    """Three factors, each of which is about 1 for independent normal coordinates."""

    width: float
    """The sd along the longest direction, which a trajectory must cross."""
    stiffness: float
    """The size of the scores where they are large, which limits the step."""
    energy: float
    """The time that the energy takes, as a random walk, to follow the worst coordinate."""
    ridge: Floats
    """The longest direction, with each coordinate in units of its own sd."""

    @property
    def total(self) -> float:
        """The cost, up to a constant; infinite if it cannot be computed."""
        product = self.width * self.stiffness**STIFFNESS_POWER * self.energy
        return float(np.nan_to_num(product, nan=np.inf))


def cost(points: Points) -> Cost:
    """Measure the cost with a diagonal mass matrix that has adapted to these draws."""
    count, dim = points.draws.shape
    z = points.draws - points.draws.mean(axis=0)
    sd = np.sqrt(np.einsum("ij,ij->j", z, z) / count)
    z /= sd
    scores = points.scores * sd
    squares = np.einsum("ij,ij->i", scores, scores) / dim
    if not np.isfinite(z.sum() + squares.sum()):
        return Cost(np.nan, np.nan, np.nan, np.zeros(dim))
    # Where the others are squeezed, the log density rises as the log sizes of their scores do.
    sizes = abs(scores)
    floor = 0.1 * medians(sizes[:: max(count // 128, 1)])  # A score passes through zero.
    sizes += floor + 1e-12
    height = np.log(sizes, out=sizes)
    slopes = height.sum(axis=1) @ z / count
    # The direction is measured on other draws than found it, or noise would pass for a ridge.
    ridge = _widest(z[::2])
    return Cost(
        width=max(float((z[1::2] @ ridge).std()), 1.0),
        stiffness=float(np.mean(squares**2) ** 0.25),
        energy=1 + ENERGY_WEIGHT * float((slopes**2).max()) / dim,
        ridge=ridge,
    )


def _widest(rows: Floats) -> Floats:
    basis = widest_directions(rows, count=min(4, rows.shape[1]), rounds=4)
    _, _, directions = linalg.svd(rows @ basis, full_matrices=False)
    return np.asarray(basis @ directions[0])
