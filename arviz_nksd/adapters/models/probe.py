"""Looks along short segments near the draws for places where a density breaks the Stein identity.

The identity needs a continuous density whose gradient is right. A hard bound or a jump has no
gradient to show it, so correct draws would look wrong.
"""

import heapq
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from arviz_nksd.adapters.models.interface import Model
from arviz_nksd.adapters.scored import Defect
from arviz_nksd.adapters.traces.chunks import ELEMENTS_PER_CALL
from arviz_nksd.core.draws.rough import medians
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
    """Probes the density of a model, whose arithmetic has the relative precision `epsilon`."""

    def __init__(self, model: Model, fixed: Floats, epsilon: float) -> None:
        """Take the values of the `fixed` variables at each numbered draw."""
        self._model = model
        self._fixed = fixed
        self._epsilon = epsilon
        untested = {*model.fixed, *model.without_gradient}
        self.columns = {name: at for name, at in model.columns.items() if name not in untested}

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
                for name in self.crossing(gap.near, gap.far):
                    defects[name] = defect
                    steps[:, self.columns[name]] = 0
            spread = medians(abs(differences))
            sharpness = np.sqrt(sum(point.gradient**2 for point in points) / len(points))
            chosen = np.linspace(0, len(points) - 1, SLOPE_POINTS).astype(int)
            small_steps = SLOPE_STEP * np.fmin(spread, 1 / sharpness) * np.sign(differences[chosen])
            continuous = [name for name in self.columns if name not in defects]
            for name in self._wrong_slopes([points[at] for at in chosen], small_steps, continuous):
                defects[name] = "wrong gradient"
        return defects

    def _move(self, moves: Sequence[tuple[Point, Floats, str]]) -> list[Point]:
        """Take the named variable's part of each step, all in one call."""
        positions = np.array([start.position for start, _, _ in moves])
        for position, (_, step, name) in zip(positions, moves, strict=True):
            position[self.columns[name]] += step[self.columns[name]]
        return self.visit([start.draw for start, _, _ in moves], positions) if moves else []

    def visit(self, draws: list[int], positions: Floats) -> list[Point]:
        """Evaluate rows of positions, each with the fixed variables as in the numbered draw."""
        evaluation = self._model.evaluate(np.hstack([positions, self._fixed[draws]]))
        return list(map(Point, draws, positions, *evaluation))

    def whole(self, point: Point) -> Floats:
        """Give a position together with the fixed variables."""
        return np.append(point.position, self._fixed[point.draw])

    def _lost(self, point: Point) -> Floats:
        """Give what the transforms round off each coordinate of a point."""
        return self._model.lost_to_rounding(self.whole(point)[None])[0, : self._model.dim]

    def has_digits(self, point: Point) -> bool:
        """Tell whether the constrained values of a point are still apart from their bounds."""
        return bool(self._lost(point).max() < MOST_LOST)

    def unexplained(self, a: Point, b: Point) -> float:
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
        suspects = self.suspects(points, steps)
        for _ in range(HALVINGS):
            suspects = [s for s in suspects if self.unexplained(s.near, s.far) >= SMALLEST_JUMP]
            if not suspects:
                return None
            suspects = self.halve(suspects)
        return next(filter(self._is_a_gap, suspects), None)

    def suspects(self, points: list[Point], steps: Floats) -> list[Segment]:
        """Choose the segments from the points along which most of the change is unexplained."""
        segments = self._segments(points, steps)
        return heapq.nlargest(SUSPECTS, segments, lambda s: self.unexplained(s.near, s.far))

    def _segments(self, points: list[Point], steps: Floats) -> Iterator[Segment]:
        """Step both ways from each point. A wide model gets a few points at a time."""
        count = max(1, ELEMENTS_PER_CALL // (2 * steps.shape[1]))
        for first in range(0, len(points), count):
            batch = slice(first, first + count)
            starts = [point for point in points[batch] for _ in range(2)]
            positions = np.array([point.position for point in starts])
            positions[0::2] += steps[batch]
            positions[1::2] -= steps[batch]
            ends = self.visit([start.draw for start in starts], positions)
            yield from map(Segment, starts, starts, ends)

    def halve(self, segments: list[Segment]) -> list[Segment]:
        """Keep the half of each segment in which more of the change is unexplained."""
        halfway = [near.position + (far.position - near.position) / 2 for _, near, far in segments]
        middles = self.visit([segment.near.draw for segment in segments], np.array(halfway))
        halves = []
        for segment, middle in zip(segments, middles, strict=True):
            if self.unexplained(segment.near, middle) >= self.unexplained(middle, segment.far):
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
            return self.has_digits(near)
        lost = self._lost(near) + self._lost(far)
        return bool(self.unexplained(near, far) > 2 * np.maximum(abs(near.gradient), 1) @ lost)

    def crossing(self, a: Point, b: Point) -> list[str]:
        """Name the variables that can cross the gap between `a` and `b` on their own."""
        step = CROSSING_STRETCH * (b.position - a.position)
        moving = [name for name, columns in self.columns.items() if step[columns].any()]
        moves = [(a, sign * step, name) for name in moving for sign in (1, -1)]
        ends = zip(moves, self._move(moves), strict=True)
        crossing = [name for (_, _, name), end in ends if self.unexplained(a, end) > SMALLEST_JUMP]
        return list(dict.fromkeys(crossing)) or moving

    def _wrong_slopes(self, points: list[Point], steps: Floats, names: list[str]) -> list[str]:
        """Give those of `names` along which the gradient misses the change at most points."""
        moves = [(*move, name) for name in names for move in zip(points, steps, strict=True)]
        wrong = dict.fromkeys(names, 0)
        for (start, _, name), end in zip(moves, self._move(moves), strict=True):
            change = max(abs(end.logp - start.logp), SLOPE_STEP / 10)
            if self.unexplained(start, end) > SLOPE_ERROR * change:
                wrong[name] += 1
        return [name for name in names if 2 * wrong[name] > SLOPE_POINTS]
