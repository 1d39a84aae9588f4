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
TRAIL_SPACING = 1.0
"""A guide adds a point to the trail once it is this whitened distance from all that are on it."""
SHORTEST_STEP = 1e-8
"""A climb has stalled once backtracking has cut its step to this share of the proposed one."""
SUFFICIENT_RISE = 1e-4
"""Armijo's condition: a step must gain this share of what the slope promises."""
LENGTHENING = 3
BACKTRACKING = 0.25
"""The factors on a step's length after a rise that showed no curvature, and after a failure."""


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
    slope_fall: Floats
    """How much the slope fell."""
    inverse_curvature: Floats
    """One over the product of the two."""

    def take(self, rows: Bools) -> "_Step":
        """Keep some climbs."""
        return _Step(self.step[rows], self.slope_fall[rows], self.inverse_curvature[rows])


def climb(
    target: Target, starts: Floats, metric: Normal, rounds: float = np.inf, guides: int = 0
) -> Optima:
    """Climb from each row of `starts`, in the leading coordinates, which `metric` whitens.

    The first `guides` climbs lead to what is known already, and the points that they pass are
    their trail. Any other climb that meets the trail is given up, and once all have been, so are
    the guides.
    """
    with np.errstate(all="ignore"):
        climbs = _Climbs(target, starts, metric)
        active = np.isfinite(climbs.heights) & np.isfinite(climbs.slopes).all(axis=1)
        met_trail = np.zeros(len(starts), dtype=bool)
        trail = climbs.whitened[:0]
        for _ in range(int(min(MOST_STEPS, rounds))):
            active &= (climbs.steepness > FLAT_SLOPE) & (climbs.lengths > SHORTEST_STEP)
            if guides:
                leading = climbs.whitened[:guides]
                trail = np.vstack([trail, leading[~_is_near(leading, trail, TRAIL_SPACING)]])
                others = guides + np.flatnonzero(active[guides:])
                met_trail[others] = _is_near(climbs.whitened[others], trail, TRAIL_WIDTH)
                active &= ~met_trail
                given_up = met_trail | ~np.isfinite(climbs.heights)
                if given_up[guides:].all():
                    break
            if not active.any():
                break
            climbs.advance(active)
        # A climb that can rise no more is at an optimum too: at a kink, a bound or rounding.
        stalled = (climbs.lengths <= SHORTEST_STEP) | (climbs.steepness <= 100 * FLAT_SLOPE)
    converged = stalled & np.isfinite(climbs.heights) & ~met_trail
    return Optima(climbs.points, climbs.heights, converged)


class _Climbs:
    """The state of L-BFGS, with a row for each climb. Slopes and steps are whitened."""

    def __init__(self, target: Target, starts: Floats, metric: Normal) -> None:
        self._target = target
        self._metric = metric
        self.points = starts.copy()
        log_density, gradient = target(self.points)
        self.heights = np.array(log_density)
        self.slopes = metric.whiten_scores(np.array(gradient))
        self.whitened = metric.whiten(self.points[:, : self.slopes.shape[1]])
        self.lengths = np.ones(len(starts))
        """The share of the proposed step that each climb tries next."""
        self._gamma = 1 / np.maximum(self.steepness, 1)
        """The scale of the first guess at the inverse Hessian."""
        self._rows = np.arange(len(starts))
        """The climbs that are still going, which are the rows of `_history`."""
        self._history: list[_Step] = []

    @property
    def steepness(self) -> Floats:
        """The length of each climb's slope."""
        return np.asarray(np.linalg.norm(self.slopes, axis=1))

    def advance(self, active: Bools) -> None:
        """Try one step of each `active` climb, and take it if the density rises enough."""
        going = active[self._rows]
        if not going.all():
            self._rows = self._rows[going]
            self._history = [past.take(going) for past in self._history]
        rows = self._rows
        slopes = self.slopes[rows]
        step = self.lengths[rows, None] * _direction(slopes, self._history, self._gamma[rows])
        trial = self.points[rows]
        trial[:, : step.shape[1]] += self._metric.colour_steps(step)
        finite = np.isfinite(trial).all(axis=1)
        new_heights, gradient = self._target(np.where(finite[:, None], trial, self.points[rows]))
        new_slopes = self._metric.whiten_scores(gradient)

        gain = new_heights - self.heights[rows]
        rose = finite & (gain >= SUFFICIENT_RISE * _dot(step, slopes)) & (gain < np.inf)
        rose &= np.isfinite(new_slopes).all(axis=1)
        self._learn(step, slopes - new_slopes, rose)

        risen = rows[rose]
        self.whitened[risen] += step[rose]
        self.points[risen] = trial[rose]
        self.heights[risen] = new_heights[rose]
        self.slopes[risen] = new_slopes[rose]

    def _learn(self, step: Floats, slope_fall: Floats, rose: Bools) -> None:
        """Record the curvature along a step, and set the length of the next."""
        rows = self._rows
        curvature = _dot(step, slope_fall)
        curved = rose & (curvature > 0)
        latest = _Step(
            step=np.where(curved[:, None], step, 0),
            slope_fall=np.where(curved[:, None], slope_fall, 0),
            inverse_curvature=np.where(curved, 1 / curvature, 0),
        )
        self._history = [*self._history, latest][-MEMORY:]
        self._gamma[rows[curved]] = (curvature / _dot(slope_fall, slope_fall))[curved]
        # Where the slope steepens there is no curvature to learn, so lengthen the step.
        factors = np.where(rose, LENGTHENING, BACKTRACKING)
        self.lengths[rows] = np.where(curved, 1, self.lengths[rows] * factors)


def _is_near(rows: Floats, trail: Floats, reach: float) -> Bools:
    squares = _dot(rows, rows)[:, None] - 2 * rows @ trail.T + _dot(trail, trail)
    return np.asarray((squares < reach**2).any(axis=1))


def _dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->i", a, b)


def _direction(slopes: Floats, history: list[_Step], gamma: Floats) -> Floats:
    """Apply the two-loop recursion to each row. A step of zero is passed over."""
    direction = slopes.copy()
    passes = []
    for step, slope_fall, inverse_curvature in reversed(history):
        weight = inverse_curvature * _dot(step, direction)
        direction -= weight[:, None] * slope_fall
        passes.append((step, slope_fall, inverse_curvature, weight))
    direction *= gamma[:, None]
    for step, slope_fall, inverse_curvature, weight in reversed(passes):
        direction += (weight - inverse_curvature * _dot(slope_fall, direction))[:, None] * step
    return direction
