"""Looks along short segments near the draws for places where a density breaks the Stein identity.

The identity needs a continuous density whose gradient is right. A hard bound or a jump has no
gradient to show it, so correct draws would look wrong.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from arviz_nksd.adapters.scored import Defect
from arviz_nksd.core.draws.sample import Evaluation
from arviz_nksd.runtime.arrays import Floats

SEGMENT_LENGTH = 0.3
"""A segment is this share of the difference between two draws, so it passes the extreme ones."""
SUSPECTS = 24
"""The number of segments that are halved. More would find a small jump among large curvature."""
HALVINGS = 30
"""This many halvings shrink any smooth change to nothing, and stay above rounding."""
SMALLEST_JUMP = 0.05
"""The least jump in log density. A smaller one hardly biases the test, and looks like rounding."""
MOST_LOST = 0.05
"""Where rounding moves an unconstrained coordinate by more, a bound is the number format's."""
SLOPE_POINTS = 9
SLOPE_STEP = 0.02
SLOPE_ERROR = 0.25
"""A gradient is wrong if, at most of `SLOPE_POINTS`, it misses this share of the change over a
step of `SLOPE_STEP` sd. A smaller share, or a longer step, would blame curvature and kinks."""

Density = Callable[[list[int], Floats], Evaluation]
"""Evaluates rows of positions, each with the fixed variables as in the numbered draw."""


class Point(NamedTuple):
    """A position near the numbered draw, with its log density and gradient."""

    draw: int
    position: Floats
    logp: float
    gradient: Floats


class Prober:
    """Probes a density whose arithmetic has the relative precision `epsilon`."""

    def __init__(
        self,
        density: Density,
        columns: Mapping[str, slice],
        epsilon: float,
        lost: Callable[[Point], Floats],
    ) -> None:
        """Take `lost`, which gives what the transforms round off each coordinate of a point."""
        self._density, self._columns, self._epsilon, self._lost = density, columns, epsilon, lost

    def defects(self, points: list[Point], differences: Floats) -> dict[str, Defect]:
        """Find the variables with a defect. `differences` holds one between draws per point."""
        found: dict[str, Defect] = {}
        steps = SEGMENT_LENGTH * differences
        with np.errstate(all="ignore"):
            while steps.any() and (gap := self._find_gap(points, steps)):
                defect: Defect = "jump" if np.isfinite(gap[1].logp) else "hard bound"
                for name in self._crossing(*gap):
                    found[name] = defect
                    steps[:, self._columns[name]] = 0
            spread = np.median(abs(differences), axis=0)
            sharpness = np.sqrt(np.mean([point.gradient**2 for point in points], axis=0))
            small = SLOPE_STEP * np.fmin(spread, 1 / sharpness) * np.sign(differences)
            rest = [name for name in self._columns if name not in found]
            return found | dict.fromkeys(self._wrong_slopes(points, small, rest), "wrong gradient")

    def _move(self, moves: Sequence[tuple[Point, Floats, str]]) -> list[Point]:
        """Take the named variable's part of each step, all in one call."""
        positions = np.array([start.position for start, _, _ in moves])
        for position, (_, step, name) in zip(positions, moves, strict=True):
            position[self._columns[name]] += step[self._columns[name]]
        return self._visit([start.draw for start, _, _ in moves], positions) if moves else []

    def _visit(self, draws: list[int], positions: Floats) -> list[Point]:
        return list(map(Point, draws, positions, *self._density(draws, positions)))

    def _unexplained(self, a: Point, b: Point) -> float:
        """Give the change in log density that neither the gradient nor rounding explains."""
        if not np.isfinite(b.logp):
            return np.inf
        expected = (a.gradient + b.gradient) @ (b.position - a.position) / 2
        rounding = self._epsilon * (30 * abs(a.logp) + abs(a.gradient) @ abs(a.position))
        error = abs(b.logp - a.logp - expected) - rounding
        return float(error) if 0 < error < np.inf else 0.0

    def _find_gap(self, points: list[Point], steps: Floats) -> tuple[Point, Point] | None:
        """Find two points all but equal whose densities differ, by halving suspect segments."""
        starts = [point for point in points for _ in range(2)]
        both_ways = np.stack([steps, -steps], axis=1).reshape(len(starts), -1)
        positions = np.array([point.position for point in starts]) + both_ways
        segments = list(zip(starts, self._visit([p.draw for p in starts], positions), strict=True))
        segments.sort(key=lambda segment: -self._unexplained(*segment))
        suspects = [(start, start, end) for start, end in segments[:SUSPECTS]]
        for _ in range(HALVINGS):
            suspects = [s for s in suspects if self._unexplained(*s[1:]) >= SMALLEST_JUMP]
            if not suspects:
                return None
            halfway = np.array([a.position + (b.position - a.position) / 2 for _, a, b in suspects])
            middles = self._visit([start.draw for start, _, _ in suspects], halfway)
            suspects = [
                (start, a, middle)
                if self._unexplained(a, middle) >= self._unexplained(middle, b)
                else (start, middle, b)
                for (start, a, b), middle in zip(suspects, middles, strict=True)
            ]
        return next(((a, b) for start, a, b in suspects if self._is_a_gap(start, a, b)), None)

    def _is_a_gap(self, start: Point, a: Point, b: Point) -> bool:
        level = abs(a.gradient @ (b.position - a.position)) < SMALLEST_JUMP
        # A bound does no harm if the density has already fallen to zero before it.
        if not (level and max(a.logp, b.logp) > start.logp - 20 - len(a.position) / 2):
            return False
        # Near its bound a constrained value has few digits left, and the density moves in stairs.
        lost = self._lost(a) + (self._lost(b) if np.isfinite(b.logp) else 0)
        if not np.isfinite(b.logp):
            return bool(lost.max() < MOST_LOST)
        return bool(self._unexplained(a, b) > 2 * np.maximum(abs(a.gradient), 1) @ lost)

    def _crossing(self, a: Point, b: Point) -> list[str]:
        """Name the variables that can cross the gap between `a` and `b` on their own."""
        step = 1000 * (b.position - a.position)
        moving = [name for name, columns in self._columns.items() if step[columns].any()]
        moves = [(a, sign * step, name) for name in moving for sign in (1, -1)]
        ends = zip(moves, self._move(moves), strict=True)
        crossing = [name for (_, _, name), end in ends if self._unexplained(a, end) > SMALLEST_JUMP]
        return list(dict.fromkeys(crossing)) or moving

    def _wrong_slopes(self, points: list[Point], steps: Floats, names: list[str]) -> list[str]:
        chosen = np.linspace(0, len(points) - 1, SLOPE_POINTS).astype(int)
        moves = [(points[index], steps[index], name) for name in names for index in chosen]
        wrong = dict.fromkeys(names, 0)
        for (start, _, name), end in zip(moves, self._move(moves), strict=True):
            change = max(abs(end.logp - start.logp), SLOPE_STEP / 10)
            wrong[name] += self._unexplained(start, end) > SLOPE_ERROR * change
        return [name for name in names if 2 * wrong[name] > SLOPE_POINTS]
