"""The modes that the draws are in: their clusters, joined where the density has no valley."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from arviz_nksd.core.draws.rough import sorted_columns, thinned
from arviz_nksd.core.draws.sample import Draws, Target, is_new, log_densities
from arviz_nksd.core.modes.clusters import Partition, find_clusters
from arviz_nksd.core.modes.tops import OFF_THE_TOP, highest, is_on_a_slope, reach_tops
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

PATH_POINTS = 13
"""The number of points on the line between two clusters. More would find a narrower valley."""
LEAST_DIP = 0.5
"""A valley is at least this deep in log density. Two equal normals have this valley at about 3.2 sd
apart; nearer ones are left to the scores."""
STRAY_DISTANCE = 3.0
"""A draw is a stray if it lies this many central 80% ranges, or about 8 sd, from the median."""
QUANTILE_DRAWS = 400
"""The draws that give that range, to within about 5%."""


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
    x = draws.x[thinned(np.flatnonzero(is_new(draws.x)), QUANTILE_DRAWS)]
    ordered = sorted_columns(x)
    places = (np.array([0.1, 0.5, 0.9]) * ordered.shape[1]).astype(int)
    low, middle, high = ordered[:, places].T
    reach = np.where(high > low, STRAY_DISTANCE * (high - low), np.inf)
    lowest = middle - reach
    highest = middle + reach

    def is_typical(rows: Floats) -> Bools:
        return np.asarray(((rows >= lowest) & (rows <= highest)).all(axis=1))

    if is_typical(x).mean() > 0.5:
        return is_typical
    # If most draws would be strays, the test means nothing, and all count as typical.
    return lambda rows: np.ones(len(rows), dtype=bool)


def visited_modes(target: Target, draws: Draws, chains: Ints, rounds: float) -> Visited:
    """Cluster flat draws, and join the clusters that the model has no valley between.

    A climb, where one is needed, may call the `target` in so many `rounds`.
    """
    partition = find_clusters(draws.x, draws.scores, chains)
    if len(partition) == 1:
        return Visited(partition, np.zeros(1, dtype=int), [draws], draws)
    cells = partition(draws.x)
    # A cluster joins the first mode from whose largest cluster no valley parts it.
    mode_of_cell = np.zeros(len(partition), dtype=int)
    largest_clusters: list[Draws] = []
    for cell in np.argsort(-np.bincount(cells), kind="stable"):
        cluster = draws[cells == cell]
        for mode, largest in enumerate(largest_clusters):
            if not _apart(target, largest, cluster, rounds):
                mode_of_cell[cell] = mode
                break
        else:
            mode_of_cell[cell] = len(largest_clusters)
            largest_clusters.append(cluster)
    labels = mode_of_cell[cells]
    by_mode = [draws[labels == mode] for mode in range(len(largest_clusters))]
    return Visited(partition, mode_of_cell, by_mode, draws)


def _apart(target: Target, first: Draws, second: Draws, rounds: float) -> bool:
    """Tell whether there is a valley between the means of two clusters, and between their tops.

    The tops are sought only if a cluster is on a slope, since it then need not be in a mode at all.
    """
    if first.points.shape[1] > first.dim:  # The fixed variables cannot follow a path.
        return True
    if not has_valley(target, first.x.mean(axis=0), second.x.mean(axis=0)):
        return False
    if not any(is_on_a_slope(draws, OFF_THE_TOP) for draws in (first, second)):
        return True
    tops = reach_tops(target, np.array([highest(first), highest(second)]), first.dim, rounds)
    return has_valley(target, *tops.points)


def has_valley(target: Target, start: Floats, end: Floats) -> bool:
    """Tell whether the density falls and rises again on the line between two points."""
    return valley_floor(target, start, end, PATH_POINTS) is not None


def valley_floor(target: Target, start: Floats, end: Floats, points: int) -> Floats | None:
    """Give the lowest of some `points` on a line that lies in a valley; None if none does."""
    path = np.linspace(start, end, points)
    heights = log_densities(target, path)
    rims = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
    in_valley = np.flatnonzero(heights < rims - LEAST_DIP)
    return path[in_valley[heights[in_valley].argmin()]] if len(in_valley) else None
