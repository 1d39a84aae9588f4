"""Directions along which a density does not fall, however far one goes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.sample import Target
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

DECADES = 3
"""The density must be level over this many orders of magnitude, beyond the furthest draw."""
NEAREST = 4
FURTHEST = 10
"""The orders of magnitude from which the density is examined. Draws beyond the furthest have lost
their digits, so the nearest stretch is then examined too."""
MOST_FALL = 1e-3
MOST_RISE = 0.1
"""The change in log density over one order of magnitude that still counts as level. The fall is
less than that of a Gamma(0.001, 0.001) prior, which is proper."""
MOST_SINGLES = 6
"""This many of the furthest coordinates are followed alone."""


class Path(NamedTuple):
    """A way out to infinity, from a draw."""

    start: Floats
    columns: Ints
    direction: Floats
    is_log: bool
    """Whether the coordinates are logarithms, so that a decade is a fixed step."""

    def at(self, decades: Floats) -> Floats:
        """Give the points at which the coordinates have these orders of magnitude."""
        points = np.tile(self.start, (len(decades), 1))
        distance = np.log(10) * decades if self.is_log else 10.0**decades
        points[:, self.columns] += distance[:, None] * self.direction
        return points


def find_runaway(
    target: Target, draws: Floats, candidates: Bools, is_log: Bools
) -> tuple[Path, float] | None:
    """Find a level path along some `candidates`, and the last decade at which it was level."""
    x = draws[:, : len(candidates)]
    reach = np.where(is_log, abs(x) / np.log(10), np.log10(abs(x) + 1))
    for path in _paths(draws, reach, candidates, is_log):
        furthest = reach[:, path.columns].max()
        first_decades = [max(furthest + 1, NEAREST)]
        if furthest > FURTHEST:
            first_decades.append(NEAREST)
        for first in first_decades:
            rises = np.diff(target(path.at(first + np.arange(DECADES + 1.0))).log_density)
            # The Jacobian of a logarithm makes a flat density rise.
            of_jacobian = len(path.columns) * np.log(10) if path.is_log else 0
            most = MOST_RISE + of_jacobian
            if ((rises > -MOST_FALL) & (rises < most)).all():
                return path, first + DECADES
    return None


def _paths(draws: Floats, reach: Floats, candidates: Bools, is_log: Bools) -> Iterator[Path]:
    """Go out along single coordinates, then along those that ran off together, then along all."""
    furthest = reach.max(axis=0)
    ranked = np.flatnonzero(candidates)[np.argsort(-furthest[candidates])]
    groups = [ranked[i : i + 1] for i in range(min(len(ranked), MOST_SINGLES))]
    for alike in (ranked[is_log[ranked]], ranked[~is_log[ranked]]):
        far = alike[furthest[alike] > furthest[alike].max(initial=0) / 2]
        if len(far) > 1:
            groups.append(far)
        if len(alike) > max(len(far), 1):
            groups.append(alike)
    for columns in groups:
        are_logs = bool(is_log[columns[0]])
        furthest_row = int(reach[:, columns].max(axis=1).argmax())
        for row in {furthest_row, len(draws) // 3, len(draws) - 1}:
            x = draws[row, columns]
            # Either the differences between the coordinates stay, or their ratios do.
            directions = [np.sign(x)]
            if len(x) > 1 and not are_logs:
                directions.append(x / abs(x).max())
            for direction in directions:
                start = draws[row].copy()
                start[columns] -= direction * (direction @ x) / (direction @ direction)
                yield Path(start, columns, direction, are_logs)
