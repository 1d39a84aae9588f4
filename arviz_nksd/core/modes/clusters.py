"""Cutting draws apart where they thin out.

Cov(x) Cov(s) is the identity for a normal, and has a large eigenvalue along a gap between modes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from arviz_nksd.core.draws.columns import centred, or_one
from arviz_nksd.core.draws.sample import is_new
from arviz_nksd.core.draws.sweep import first_rows
from arviz_nksd.core.mcmc.normal import widest_directions
from arviz_nksd.runtime.arrays import Floats, Ints

MOST_CLUSTERS = 8
"""The most clusters that are cut. More would leave too few evaluations to weigh each."""
SMALLEST_CLUSTER = 24
"""The fewest distinct draws in a cluster. Nothing can be fitted to fewer."""
LEAST_EIGENVALUE = 1.5
"""A direction is searched for a gap if its eigenvalue is above this. Two normals that are 3 sd
apart give 1.8. Lower would look along more directions in vain."""
DIRECTIONS = 3
"""The directions of each kind that are searched. More would find a gap among skewed coordinates."""
MOST_ROTATED = 200
"""Eigenvectors are taken in up to this many dimensions. Beyond, they would slow every trace."""
GAP_DEPTH, GAP_ERRORS = 2.0, 5.0
"""The draws in a gap must be this many times thinner than on both sides, and more so by this many
standard errors. Lower would cut noise, at a few evaluations each time."""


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
    if not moved.all():
        x, scores, chains = x[moved], scores[moved], chains[moved]
    partition, cell = Partition(), 0
    while cell < len(partition) < MOST_CLUSTERS:
        inside = partition(x) == cell if partition.cuts else slice(None)
        if cut := _deepest_gap(x[inside], scores[inside], chains[inside]):
            partition = Partition((*partition.cuts, (cell, cut)))
        else:
            cell += 1
    return partition


def _deepest_gap(x: Floats, scores: Floats, chains: Ints) -> Cut | None:
    if len(x) < 2 * SMALLEST_CLUSTER:
        return None
    sd = or_one(x.std(axis=0))
    directions = _directions(centred(x) / sd, centred(scores) * sd, chains)
    cuts = [cut for direction in directions if (cut := _gap(x, direction / sd))]
    return max(cuts, key=lambda cut: cut.depth, default=None)


def _directions(z: Floats, s: Floats, chains: Ints) -> list[Floats]:
    """Suggest directions: single coordinates, eigenvectors, and those in which chains differ."""
    count, dim = z.shape
    information = np.einsum("ij,ij->j", s, s) / count
    unknown = information == 0
    # A gap also shows as a low fourth moment, given the third. That serves where a score is
    # unknown, or where those of a funnel are larger.
    some = z[:: max(count // 256, 1)] if not unknown.any() else z
    squares = some * some
    flatness = (squares * squares).mean(axis=0) - (squares * some).mean(axis=0) ** 2
    information[unknown] = 3 / np.maximum(flatness[unknown], 1e-9)
    chosen = np.argsort(-information)[:DIRECTIONS].tolist()
    chosen += {int(np.where(information > LEAST_EIGENVALUE, flatness, np.inf).argmin())} - {*chosen}
    found = [1.0 * (np.arange(dim) == j) for j in chosen if information[j] > LEAST_EIGENVALUE]
    if dim == 1:
        return found
    if dim <= min(MOST_ROTATED, count // 5) and not unknown.any():
        root = linalg.cholesky(s.T @ s / count + 1e-9 * np.diag(information), lower=True)
        values, vectors = linalg.eigh(root.T @ (z.T @ z / count) @ root)
        found += list((root @ vectors[:, values > LEAST_EIGENVALUE]).T[-DIRECTIONS:])
    else:
        found += list(widest_directions(z, count=1, rounds=6).T)
    starts = first_rows(chains)
    means = np.add.reduceat(z, starts) / np.diff(starts, append=count)[:, None]
    if abs(means).max() > 0.5:
        found.append(means[np.linalg.norm(means, axis=1).argmax()])
    return found


def _gap(x: Floats, direction: Floats) -> Cut | None:
    """Find where a run of neighbours is widest, compared with the narrowest on each side."""
    t, best = np.sort(x @ direction), None
    for run in np.unique(np.maximum([0, len(t) // 64, len(t) // 16], SMALLEST_CLUSTER // 2)):
        widths = t[run:] - t[:-run]
        if len(widths) <= 2 * run:
            continue
        left = np.minimum.accumulate(widths)[: -2 * run]
        right = np.minimum.accumulate(widths[::-1])[::-1][2 * run :]
        sides = np.maximum(np.maximum(left, right), 1e-12 * np.ptp(t) + 1e-300)
        depths = np.log(widths[run:-run] / sides + 1e-300) - GAP_ERRORS / run**0.5
        start = run + int(depths.argmax())
        widest = start + int(np.diff(t[start : start + run + 1]).argmax())
        enough = SMALLEST_CLUSTER <= widest + 1 <= len(t) - SMALLEST_CLUSTER
        if enough and depths.max() > (best.depth if best else np.log(GAP_DEPTH)):
            best = Cut(direction, float(t[widest] + t[widest + 1]) / 2, float(depths.max()))
    return best
