"""Climbing a density from many starts at once.

Limited-memory BFGS with backtracking: Nocedal and Wright (2006), "Numerical Optimization", 7.2.
"""

from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.sample import Target
from arviz_nksd.core.mcmc.normal import Normal
from arviz_nksd.runtime.arrays import Bools, Floats

MOST_STEPS = 200
"""The most steps in a climb. More would suit a badly scaled model, but prolong endless climbs."""
MEMORY = 8
"""The number of recent steps from which the curvature is learnt. More helps little."""
FLAT_SLOPE = 1e-4
"""A whitened slope below this marks an optimum. Less would not be reached in single precision."""
TRAIL_WIDTH = 1.5
"""The whitened distance from a trail within which a climb is on it. A mode counts only if it lies
beyond the draws, which is over twice as far from their centre."""


class Optima(NamedTuple):
    """Where climbs ended."""

    points: Floats
    heights: Floats
    converged: Bools

    def take(self, rows: slice) -> "Optima":
        """Keep some climbs."""
        return Optima(self.points[rows], self.heights[rows], self.converged[rows])


class _Step(NamedTuple):
    """One step of each climb that is still going. It is all zero where it showed no curvature."""

    step: Floats
    bend: Floats
    """How much the slope fell."""
    inverse: Floats
    """One over the product of the two."""


def climb(
    target: Target, starts: Floats, metric: Normal, rounds: float = np.inf, guides: int = 0
) -> Optima:
    """Climb from each row of `starts`, in the leading coordinates, which `metric` whitens.

    The first `guides` climbs lead to what is known already. Any other that meets their trail is
    given up, and once all have been, so are the guides.
    """
    with np.errstate(all="ignore"):
        points = starts.copy()
        heights, gradient = (np.array(values) for values in target(points))
        slopes = metric.whiten_scores(gradient)
        active = np.isfinite(heights) & np.isfinite(slopes).all(axis=1)
        rows, history = np.arange(len(points)), list[_Step]()
        length, met = np.ones(len(points)), np.zeros(len(points), dtype=bool)
        whitened = metric.whiten(points[:, : slopes.shape[1]])
        trail = whitened[:0]
        gamma = 1 / np.maximum(np.linalg.norm(slopes, axis=1), 1)
        for _ in range(int(min(MOST_STEPS, rounds))):
            active &= (np.linalg.norm(slopes, axis=1) > FLAT_SLOPE) & (length > 1e-8)
            if guides:
                leading = whitened[:guides]
                trail = np.vstack([trail, leading[~_is_near(leading, trail, 1)]])
                others = guides + np.flatnonzero(active[guides:])
                met[others] = _is_near(whitened[others], trail, TRAIL_WIDTH)
                active &= ~met & ~(met | ~np.isfinite(heights))[guides:].all()
            if not (going := active[rows]).any():
                break
            if not going.all():
                rows, history = rows[going], [_Step(*(x[going] for x in old)) for old in history]
            step = length[rows, None] * _direction(slopes[rows], history, gamma[rows])
            trial = points[rows]
            trial[:, : step.shape[1]] += metric.colour_steps(step)
            finite = np.isfinite(trial).all(axis=1)
            found = target(np.where(finite[:, None], trial, points[rows]))
            new_slopes = metric.whiten_scores(found.gradient)
            gain = found.log_density - heights[rows]
            rose = finite & (gain >= 1e-4 * _dot(step, slopes[rows])) & (gain < np.inf)
            rose &= np.isfinite(new_slopes).all(axis=1)
            bend = slopes[rows] - new_slopes
            curvature = _dot(step, bend)
            curved = rose & (curvature > 0)
            taken, fell = (np.where(curved[:, None], x, 0) for x in (step, bend))
            history = [*history, _Step(taken, fell, np.where(curved, 1 / curvature, 0))][-MEMORY:]
            gamma[rows[curved]] = (curvature / _dot(bend, bend))[curved]
            # Where the slope steepens there is no curvature to learn, so lengthen the step.
            length[rows] = np.where(curved, 1, length[rows] * np.where(rose, 3, 0.25))
            up = rows[rose]
            whitened[up] += step[rose]
            points[up], heights[up] = trial[rose], found.log_density[rose]
            slopes[up] = new_slopes[rose]
        # A climb that can rise no more is at an optimum too: at a kink, a bound or rounding.
        stalled = (length <= 1e-8) | (np.linalg.norm(slopes, axis=1) <= 100 * FLAT_SLOPE)
    return Optima(points, heights, stalled & np.isfinite(heights) & ~met)


def _is_near(rows: Floats, trail: Floats, reach: float) -> Bools:
    squares = _dot(rows, rows)[:, None] - 2 * rows @ trail.T + _dot(trail, trail)
    return np.asarray((squares < reach**2).any(axis=1))


def _dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->i", a, b)


def _direction(slopes: Floats, history: list[_Step], gamma: Floats) -> Floats:
    """Apply the two-loop recursion to each row. A step of zero is passed over."""
    direction, passes = slopes.copy(), []
    for step, bend, inverse in reversed(history):
        weight = inverse * _dot(step, direction)
        direction -= weight[:, None] * bend
        passes.append((step, bend, inverse, weight))
    direction *= gamma[:, None]
    for step, bend, inverse, weight in reversed(passes):
        direction += (weight - inverse * _dot(bend, direction))[:, None] * step
    return direction
