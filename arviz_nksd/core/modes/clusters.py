"""Clusters of draws, found by cutting them with hyperplanes where they thin out.

For draws x with scores s, Cov(x) Cov(s) is the identity for a normal, and has a large eigenvalue
along a gap between modes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from arviz_nksd.core.draws.columns import centred, or_one
from arviz_nksd.core.draws.rough import column_batches, column_sds, thinned
from arviz_nksd.core.draws.sample import is_new
from arviz_nksd.core.draws.sweep import first_rows
from arviz_nksd.core.mcmc.normal import widest_directions
from arviz_nksd.runtime.arrays import Floats, Ints

MOST_CLUSTERS = 8
"""The most clusters that are cut. More would leave too few evaluations to weigh each."""
SMALLEST_CLUSTER = 24
"""The fewest distinct draws in a cluster. Nothing can be fitted to fewer."""
HARMLESS_REPEATS = SMALLEST_CLUSTER // 4
"""So few repeated draws make no cluster and no gap, so they are not worth a copy of the others."""
LEAST_EIGENVALUE = 1.5
"""A direction is searched for a gap if its eigenvalue is above this. Two normals that are 3 sd
apart give 1.8. Lower would look along more directions in vain."""
DIRECTIONS = 3
"""The directions of each kind that are searched. More would find a gap among skewed coordinates."""
MOST_ROTATED = 200
"""Eigenvectors are taken in up to this many dimensions. Beyond, they would slow every trace."""
DRAWS_IF_WIDE = 1000
"""Beyond that, directions are found among this many draws. The gaps are still sought among all."""
GAP_DEPTH = 2.0
"""The draws in a gap must be this many times thinner than on both sides."""
GAP_ERRORS = 5.0
"""They must be thinner still by this many standard errors. Lower would cut noise, at a few
evaluations each time."""


class Cut(NamedTuple):
    """A hyperplane, and how clear the gap is that it lies in."""

    direction: Floats
    position: float
    depth: float


@dataclass(frozen=True)
class Partition:
    """Cells of space. Each cut takes a new cell out of an earlier one."""

    cuts: tuple[tuple[int, Cut], ...] = ()

    def __len__(self) -> int:
        return 1 + len(self.cuts)

    def __call__(self, x: Floats) -> Ints:
        """Give each row's cell."""
        cells = np.zeros(len(x), dtype=int)
        for new, (old, cut) in enumerate(self.cuts, start=1):
            cells[(cells == old) & (x @ cut.direction > cut.position)] = new
        return cells


def find_clusters(x: Floats, scores: Floats, chains: Ints) -> Partition:
    """Cut rows of draws, from the numbered `chains`, until no part has a gap."""
    moved = is_new(x)
    if (~moved).sum() > HARMLESS_REPEATS:
        x = x[moved]
        scores = scores[moved]
        chains = chains[moved]
    partition = Partition()
    cell = 0
    while cell < len(partition) < MOST_CLUSTERS:
        inside = partition(x) == cell if partition.cuts else slice(None)
        cut = _deepest_gap(x[inside], scores[inside], chains[inside])
        if cut is not None:
            partition = Partition((*partition.cuts, (cell, cut)))
        else:
            cell += 1
    return partition


def _deepest_gap(x: Floats, scores: Floats, chains: Ints) -> Cut | None:
    """Find the clearest gap in any of the likely directions; None if there is none."""
    if len(x) < 2 * SMALLEST_CLUSTER:
        return None
    sd = or_one(column_sds(x))
    directions = np.reshape(_directions(x, sd, scores, chains), (-1, len(sd))) / sd
    gaps = map(_gap, directions @ x.T, directions)
    cuts = [cut for cut in gaps if cut is not None]
    return max(cuts, key=lambda cut: cut.depth, default=None)


def _directions(x: Floats, sd: Floats, scores: Floats, chains: Ints) -> list[Floats]:
    """Suggest directions: single coordinates, eigenvectors, and those in which chains differ.

    They are in units of each coordinate's `sd`.
    """
    count, dim = x.shape
    information = (column_sds(scores) * sd) ** 2
    unknown = information == 0
    is_rotated = dim <= min(MOST_ROTATED, count // 5)
    mean = x.mean(axis=0)
    z = (x if is_rotated else thinned(x, DRAWS_IF_WIDE)) - mean
    z /= sd
    directions = _likely_axes(z, information)
    if dim == 1:
        return directions
    if is_rotated and not unknown.any():
        z_scores = centred(scores) * sd
        covariance = z_scores.T @ z_scores / count + 1e-9 * np.diag(information)
        root = linalg.cholesky(covariance, lower=True)
        values, vectors = linalg.eigh(root.T @ (z.T @ z / count) @ root)
        eigenvectors = (root @ vectors[:, values > LEAST_EIGENVALUE]).T
        directions.extend(eigenvectors[-DIRECTIONS:])
    else:
        directions.extend(widest_directions(z, count=1, rounds=6).T)
    by_chain = np.split(x, first_rows(chains)[1:])
    chain_means = (np.array([rows.mean(axis=0) for rows in by_chain]) - mean) / sd
    if abs(chain_means).max() > 0.5:
        directions.append(chain_means[np.linalg.norm(chain_means, axis=1).argmax()])
    return directions


def _likely_axes(z: Floats, information: Floats) -> list[Floats]:
    """Give the unit vectors of the coordinates that are the most likely to have a gap.

    `information` is the variance of each score, or zero if the coordinate has none.
    """
    count, dim = z.shape
    unknown = information == 0
    # A gap also shows as a low fourth moment, given the third. That serves where a score is
    # unknown, or where those of a funnel are larger.
    rows = z if unknown.any() else z[:: max(count // 256, 1)]
    peakedness = np.hstack([_peakedness(rows[:, batch]) for batch in column_batches(dim)])
    information = np.where(unknown, 3 / np.maximum(peakedness, 1e-9), information)
    is_suspect = information > LEAST_EIGENVALUE
    columns = np.argsort(-information)[:DIRECTIONS].tolist()
    flattest = int(np.where(is_suspect, peakedness, np.inf).argmin())
    if flattest not in columns:
        columns.append(flattest)
    return [(np.arange(dim) == column).astype(float) for column in columns if is_suspect[column]]


def _peakedness(z: Floats) -> Floats:
    """Give the fourth moment of each column, less the square of its third."""
    squares = z * z
    return np.asarray((squares * squares).mean(axis=0) - (squares * z).mean(axis=0) ** 2)


def _gap(projections: Floats, direction: Floats) -> Cut | None:
    """Find where a run of neighbours is widest, compared with the narrowest on each side."""
    positions = np.sort(projections)
    count = len(positions)
    narrowest_width = 1e-12 * np.ptp(positions) + 1e-300
    best = None
    best_depth = np.log(GAP_DEPTH)
    for run in np.unique(np.maximum([0, count // 64, count // 16], SMALLEST_CLUSTER // 2)):
        widths = positions[run:] - positions[:-run]
        if len(widths) <= 2 * run:
            continue
        left = np.minimum.accumulate(widths)[: -2 * run]
        right = np.minimum.accumulate(widths[::-1])[::-1][2 * run :]
        sides = np.maximum(np.maximum(left, right), narrowest_width)
        depths = np.log(widths[run:-run] / sides + 1e-300) - GAP_ERRORS / run**0.5
        # The cut goes between the two neighbours in that run that are furthest apart.
        start = run + int(depths.argmax())
        before = start + int(np.diff(positions[start : start + run + 1]).argmax())
        leaves_two_clusters = SMALLEST_CLUSTER <= before + 1 <= count - SMALLEST_CLUSTER
        if leaves_two_clusters and depths.max() > best_depth:
            best_depth = float(depths.max())
            best = Cut(direction, float(positions[before] + positions[before + 1]) / 2, best_depth)
    return best
