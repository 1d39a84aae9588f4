"""The modes that the draws are in, found by cutting those where they thin out, and their masses.

Cov(x) Cov(s) is the identity for a normal, and has a large eigenvalue along a gap between modes.

The ratio of two masses is the one at which the flows that Barker's rule accepts are equal in both
directions: Bennett (1976), "Efficient estimation of free energy differences from Monte Carlo data".
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.special import expit, log_expit

from arviz_nksd.core.draws.columns import centred, or_one
from arviz_nksd.core.draws.sample import Draws, Target, is_new, log_densities
from arviz_nksd.core.draws.sweep import even_edges, first_rows
from arviz_nksd.core.mcmc.normal import Normal, best_normal, widest_directions
from arviz_nksd.core.record import Interval
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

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


PATH_POINTS = 13
"""The number of points on the line between two clusters. More would find a narrower valley."""
LEAST_DIP = 0.5
"""A valley is at least this deep in log density. Two equal normals have this valley at about 3.2 sd
apart; nearer ones are left to the scores."""
STRAY_DISTANCE = 3.0
"""A draw is a stray if it lies this many central 80% ranges, or about 8 sd, from the median."""
CLEAR_SKEW = 1.5
"""A skew counts from this many standard errors on. Noise would mirror a coordinate for nothing."""


@dataclass(frozen=True)
class Visited:
    """Space divided among the modes that have draws. The mode with the most draws is the first."""

    partition: Partition
    mode_of_cell: Ints
    draws: list[Draws]
    """The draws of each mode, in the order in which they were sampled."""
    all: Draws

    def label(self, x: Floats) -> Ints:
        """Give the mode of each row."""
        return self.mode_of_cell[self.partition(x)]


def bulk_of(draws: Draws) -> Callable[[Floats], Bools]:
    """Give a test for being among a mode's typical draws, and not a stray that its cell holds."""
    x = draws.distinct().x
    low, middle, high = np.quantile(x, [0.1, 0.5, 0.9], axis=0)
    reach = np.where(high > low, STRAY_DISTANCE * (high - low), np.inf)

    def is_typical(rows: Floats) -> Bools:
        return np.asarray((abs(rows - middle) <= reach).all(axis=1))

    return is_typical if is_typical(x).mean() > 0.5 else lambda rows: np.ones(len(rows), dtype=bool)


def visited_modes(target: Target, draws: Draws, chains: Ints) -> Visited:
    """Cluster flat draws, and join the clusters that the model has no valley between."""
    partition = find_clusters(draws.x, draws.scores, chains)
    if len(partition) == 1:
        return Visited(partition, np.zeros(1, dtype=int), [draws], draws)
    cells = partition(draws.x)
    mode_of_cell, firsts = np.zeros(len(partition), dtype=int), list[Draws]()
    for cell in np.argsort(-np.bincount(cells), kind="stable"):
        cluster = draws[cells == cell]
        same = (mode for mode, first in enumerate(firsts) if not _apart(target, first, cluster))
        mode_of_cell[cell] = next(same, len(firsts))
        if mode_of_cell[cell] == len(firsts):
            firsts.append(cluster)
    labels = mode_of_cell[cells]
    by_mode = [draws[labels == mode] for mode in range(len(firsts))]
    return Visited(partition, mode_of_cell, by_mode, draws)


def _apart(target: Target, first: Draws, second: Draws) -> bool:
    """Tell whether there is a valley between the means of two clusters."""
    if first.points.shape[1] > first.dim:  # The fixed variables cannot follow a path.
        return True
    return has_valley(target, first.x.mean(axis=0), second.x.mean(axis=0))


def has_valley(target: Target, start: Floats, end: Floats) -> bool:
    """Tell whether the density falls and rises again on the line between two points."""
    heights = log_densities(target, np.linspace(start, end, PATH_POINTS))
    rims = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
    return bool((heights < rims - LEAST_DIP).any())


class _Half(NamedTuple):
    """Half of a mode's draws, and what was fitted to the other half."""

    draws: Draws
    normal: Normal
    skew_signs: Floats
    """The side to which each whitened coordinate is skewed; zero if that is not clear."""


def _half(used: Draws, fitted: Draws) -> _Half:
    normal = best_normal(fitted)
    z, s = centred(normal.whiten(fitted.x)), centred(normal.whiten_scores(fitted.scores))
    # A skew bends the score into a parabola, which shows in far fewer draws than a third moment.
    bend = (s + z) * (z**2 - 1) if s.any() else z**3
    clear = abs(bend.mean(axis=0)) > CLEAR_SKEW * bend.std(axis=0) / len(z) ** 0.5
    return _Half(used, normal, np.sign(bend.mean(axis=0)) * clear)


def log_masses(target: Target, visited: Visited, budget: int) -> list[Interval]:
    """Weigh each mode against the first, by the affine maps between their normals."""
    if len(visited.draws) == 1:
        return [Interval(0.0, 0.0, 0.0)]
    each = max(budget // (4 * (len(visited.draws) - 1)), 8)
    halves = []
    for draws in visited.draws:
        parts = draws[: len(draws) // 2], draws[len(draws) // 2 :]
        used = [part[:: -(-len(part) // each)] for part in parts]
        halves.append([_half(used[0], fitted=parts[1]), _half(used[1], fitted=parts[0])])

    def ratios(source: int, destination: int) -> Floats:
        pairs = zip(halves[source], halves[destination], strict=True)
        return np.hstack([_log_ratios(target, visited, a, b, destination) for a, b in pairs])

    others = [log_mass_ratio(ratios(0, mode), ratios(mode, 0)) for mode in range(1, len(halves))]
    return [Interval(0.0, 0.0, 0.0), *others]


def _log_ratios(
    target: Target, visited: Visited, source: _Half, destination: _Half, mode: int
) -> Floats:
    """Map draws onto another mode, mirrored where the two are skewed opposite ways."""
    draws, normal, other = source.draws, source.normal, destination.normal
    mirror = np.where(source.skew_signs * destination.skew_signs < 0, -1, 1)
    moved = draws.points.copy()
    moved[:, : draws.dim] = other.colour(mirror * normal.whiten(draws.x))
    log_jacobian = other.log_determinant - normal.log_determinant
    ratios = log_densities(target, moved) - draws.log_density + log_jacobian
    return np.where(visited.label(moved[:, : draws.dim]) == mode, ratios, -np.inf)


LARGEST_LOG_RATIO = 1e4
"""A log ratio beyond this is as good as infinite."""
BATCHES = 16
"""The batches behind a standard error. More would steady it, but be less independent."""
LEAST_OVERLAP = 5.0
"""The fewest accepted moves between two modes from which the standard error can be believed."""


def log_mass_ratio(forward: Floats, backward: Floats) -> Interval:
    """Estimate log(mass B / mass A).

    `forward` holds the log Metropolis ratios of moves from draws of A to B, and `backward` those
    of the inverse moves from draws of B, each in the order of the draws.
    """
    far = LARGEST_LOG_RATIO
    forward, backward = (np.nan_to_num(r, nan=-far).clip(-far, far) for r in (forward, backward))
    sizes = np.log(len(backward) / len(forward))

    def imbalance(ratio: float) -> float:
        there, back = log_expit(forward - ratio + sizes), log_expit(backward + ratio - sizes)
        return float(np.logaddexp.reduce(there) - np.logaddexp.reduce(back))

    ratio = optimize.brentq(imbalance, -2 * far, 2 * far)
    flows = expit(forward - ratio + sizes), expit(backward + ratio - sizes)
    if flows[0].sum() < LEAST_OVERLAP:
        # Jensen's inequality still gives limits.
        low, high = float(forward.mean()), -float(backward.mean())
        return Interval(ratio, min(low, ratio - 1), max(high, ratio + 1))
    error = float(np.sqrt(sum(map(_relative_variance, flows))))
    return Interval.around(ratio, error)


def _relative_variance(flow: Floats) -> float:
    """Give the mean's relative variance: by batches, but at least that of independent terms."""
    edges = even_edges(len(flow), min(BATCHES, len(flow)))
    batches = np.add.reduceat(flow, edges[:-1]) / np.diff(edges)
    return float(max(batches.var(ddof=1) / len(batches), flow.var() / len(flow)) / flow.mean() ** 2)
