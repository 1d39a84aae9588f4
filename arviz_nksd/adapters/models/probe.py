"""Looks along short segments near the draws for places where a density breaks the Stein identity.

The identity needs a continuous density whose gradient is right. A hard bound or a jump has no
gradient to show it, so correct draws would look wrong.
"""

import heapq
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from arviz_nksd.adapters.scored import Defect
from arviz_nksd.adapters.traces.chunks import ELEMENTS_PER_CALL
from arviz_nksd.core.draws.rough import medians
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
DENSITY_ROUNDINGS = 30
"""A log density is a long sum, and is taken to be off by up to this many roundings."""
NEGLIGIBLE_DROP = 20
"""A density counts as zero where its log is below that of a draw by this and half the dimension."""
CROSSING_STRETCH = 1000
"""A step across a gap is stretched by this, so that one variable's part of it can cross alone."""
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


class Segment(NamedTuple):
    """A stretch of the line that leads away from a draw, in which a gap is sought."""

    draw: Point
    near: Point
    far: Point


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
        self._density = density
        self._columns = columns
        self._epsilon = epsilon
        self._lost = lost

    def defects(self, points: list[Point], differences: Floats) -> dict[str, Defect]:
        """Find the variables with a defect. `differences` holds one between draws per point."""
        defects: dict[str, Defect] = {}
        steps = SEGMENT_LENGTH * differences
        with np.errstate(all="ignore"):
            while steps.any():
                gap = self._find_gap(points, steps)
                if gap is None:
                    break
                defect: Defect = "jump" if np.isfinite(gap.far.logp) else "hard bound"
                for name in self._crossing(gap.near, gap.far):
                    defects[name] = defect
                    steps[:, self._columns[name]] = 0
            spread = medians(abs(differences))
            sharpness = np.sqrt(sum(point.gradient**2 for point in points) / len(points))
            chosen = np.linspace(0, len(points) - 1, SLOPE_POINTS).astype(int)
            small_steps = SLOPE_STEP * np.fmin(spread, 1 / sharpness) * np.sign(differences[chosen])
            continuous = [name for name in self._columns if name not in defects]
            for name in self._wrong_slopes([points[at] for at in chosen], small_steps, continuous):
                defects[name] = "wrong gradient"
        return defects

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
        sensitivity = abs(a.gradient) @ abs(a.position)
        rounding = self._epsilon * (DENSITY_ROUNDINGS * abs(a.logp) + sensitivity)
        error = abs(b.logp - a.logp - expected) - rounding
        return float(error) if 0 < error < np.inf else 0.0

    def _find_gap(self, points: list[Point], steps: Floats) -> Segment | None:
        """Find two points all but equal whose densities differ, by halving suspect segments."""
        segments = self._segments(points, steps)
        suspects = heapq.nlargest(SUSPECTS, segments, lambda s: self._unexplained(s.near, s.far))
        for _ in range(HALVINGS):
            suspects = [s for s in suspects if self._unexplained(s.near, s.far) >= SMALLEST_JUMP]
            if not suspects:
                return None
            suspects = self._halve(suspects)
        return next(filter(self._is_a_gap, suspects), None)

    def _segments(self, points: list[Point], steps: Floats) -> Iterator[Segment]:
        """Step both ways from each point. A wide model gets a few points at a time."""
        count = max(1, ELEMENTS_PER_CALL // (2 * steps.shape[1]))
        for first in range(0, len(points), count):
            batch = slice(first, first + count)
            starts = [point for point in points[batch] for _ in range(2)]
            positions = np.array([point.position for point in starts])
            positions[0::2] += steps[batch]
            positions[1::2] -= steps[batch]
            ends = self._visit([start.draw for start in starts], positions)
            yield from map(Segment, starts, starts, ends)

    def _halve(self, segments: list[Segment]) -> list[Segment]:
        """Keep the half of each segment in which more of the change is unexplained."""
        halfway = [near.position + (far.position - near.position) / 2 for _, near, far in segments]
        middles = self._visit([segment.near.draw for segment in segments], np.array(halfway))
        halves = []
        for segment, middle in zip(segments, middles, strict=True):
            if self._unexplained(segment.near, middle) >= self._unexplained(middle, segment.far):
                halves.append(segment._replace(far=middle))
            else:
                halves.append(segment._replace(near=middle))
        return halves

    def _is_a_gap(self, segment: Segment) -> bool:
        """Tell a true jump or bound from a steep slope, a far tail, or the steps of rounding."""
        draw, near, far = segment
        is_level = abs(near.gradient @ (far.position - near.position)) < SMALLEST_JUMP
        # A bound does no harm if the density has already fallen to zero before it.
        negligible = draw.logp - NEGLIGIBLE_DROP - len(near.position) / 2
        if not (is_level and max(near.logp, far.logp) > negligible):
            return False
        # Near its bound a constrained value has few digits left, and the density moves in stairs.
        if not np.isfinite(far.logp):
            return bool(self._lost(near).max() < MOST_LOST)
        lost = self._lost(near) + self._lost(far)
        return bool(self._unexplained(near, far) > 2 * np.maximum(abs(near.gradient), 1) @ lost)

    def _crossing(self, a: Point, b: Point) -> list[str]:
        """Name the variables that can cross the gap between `a` and `b` on their own."""
        step = CROSSING_STRETCH * (b.position - a.position)
        moving = [name for name, columns in self._columns.items() if step[columns].any()]
        moves = [(a, sign * step, name) for name in moving for sign in (1, -1)]
        ends = zip(moves, self._move(moves), strict=True)
        crossing = [name for (_, _, name), end in ends if self._unexplained(a, end) > SMALLEST_JUMP]
        return list(dict.fromkeys(crossing)) or moving

    def _wrong_slopes(self, points: list[Point], steps: Floats, names: list[str]) -> list[str]:
        """Give those of `names` along which the gradient misses the change at most points."""
        moves = [(*move, name) for name in names for move in zip(points, steps, strict=True)]
        wrong = dict.fromkeys(names, 0)
        for (start, _, name), end in zip(moves, self._move(moves), strict=True):
            change = max(abs(end.logp - start.logp), SLOPE_STEP / 10)
            if self._unexplained(start, end) > SLOPE_ERROR * change:
                wrong[name] += 1
        return [name for name in names if 2 * wrong[name] > SLOPE_POINTS]
