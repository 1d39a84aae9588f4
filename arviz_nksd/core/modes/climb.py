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
"""A guide adds a point to the trail once it is this whitened distance from the last one."""
SETTLING_STEPS = 4
"""From this many steps on, a climb can be told to be returning. One in a normal mode that is far
narrower than the known one has lost most of its steepness by then."""
RETURNING_GAP = 3.0
"""A returning climb is within this many sd of the trail in every whitened coordinate. A valley that
chains cannot cross lies further out."""
WIDE = 64
"""A model with more coordinates than this is wide. All of its modes share most of their shape."""
STEPS_BEFORE_WAITING = 20
NEAR_A_TOP = 1.0
"""In a wide model, a climb that has not been less steep than this in so many steps waits for a
guide to reach a top. In a hierarchy none may: the density rises along a scale, far beyond all of
its mass."""
STEPS_TO_NEAR_A_TOP = 80
"""A guide that takes longer to come near a top would, at its rate, not reach it in `MOST_STEPS`."""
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
    the guides. In a wide model, the steep climbs go on only if a guide shows that a top can be
    reached at all.
    """
    with np.errstate(all="ignore"):
        climbs = _Climbs(target, starts, metric)
        is_guide = np.arange(len(starts)) < guides
        may_wait = guides > 0 and len(metric.mean) > WIDE
        is_usable = np.isfinite(climbs.heights) & np.isfinite(climbs.slopes).all(axis=1)
        met_trail = np.zeros(len(starts), dtype=bool)
        trail = _Trail(climbs.whitened[is_guide & is_usable])
        for round_number in range(int(min(2 * MOST_STEPS, rounds))):
            active = climbs.can_rise & is_usable & ~met_trail
            if guides:
                trail.extend(climbs.whitened[is_guide & is_usable])
                is_late = round_number >= STEPS_BEFORE_WAITING
                if may_wait and is_late and not climbs.at_a_top[is_guide].any():
                    has_time = is_guide & (climbs.steps < STEPS_TO_NEAR_A_TOP)
                    active &= has_time | climbs.has_neared_a_top
                others = np.flatnonzero(active & ~is_guide)
                steepness = np.where(climbs.steps >= SETTLING_STEPS, climbs.steepness, 0)
                met_trail[others] = trail.is_met(climbs.whitened[others], steepness[others])
                active &= ~met_trail
                if (is_guide | met_trail | ~is_usable).all():
                    break
            if not active.any():
                break
            climbs.advance(active)
    return Optima(climbs.points, climbs.heights, climbs.at_a_top & ~met_trail)


class _Trail:
    """The whitened points that the guides have passed."""

    def __init__(self, starts: Floats) -> None:
        self._parts = [starts]
        self._latest = starts.copy()

    def extend(self, guides: Floats) -> None:
        """Add the places of the guides that have moved on."""
        has_moved = np.linalg.norm(guides - self._latest, axis=1) >= TRAIL_SPACING
        if has_moved.any():
            self._parts.append(guides[has_moved])
            self._latest[has_moved] = guides[has_moved]

    def is_met(self, points: Floats, steepness: Floats) -> Bools:
        """Tell which climbs are on the trail, or are plainly returning to it.

        A climb's whitened steepness is about the distance to its own top. It is returning if the
        trail is nearer than that, and nearer than a typical draw is to the centre.
        """
        if not len(points) or not len(self._latest):
            return np.zeros(len(points), dtype=bool)
        if len(self._parts) > 1:
            self._parts = [np.vstack(self._parts)]
        [trail] = self._parts
        nearest = (_dot(trail, trail) - 2 * points @ trail.T).argmin(axis=1)
        gaps = points - trail[nearest]
        distances = np.sqrt(_dot(gaps, gaps))
        reach = np.minimum(steepness, points.shape[1] ** 0.5)
        is_returning = (distances < reach) & (abs(gaps).max(axis=1) < RETURNING_GAP)
        return np.asarray((distances < TRAIL_WIDTH) | is_returning)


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
        self.steepness = np.linalg.norm(self.slopes, axis=1)
        self.has_neared_a_top = self.steepness < NEAR_A_TOP
        self.steps = np.zeros(len(starts), dtype=int)
        """The number of steps that each climb has tried."""
        self.lengths = np.ones(len(starts))
        """The share of the proposed step that each climb tries next."""
        self._gamma = 1 / np.maximum(self.steepness, 1)
        """The scale of the first guess at the inverse Hessian."""
        self._rows = np.arange(len(starts))
        """The climbs that are still going, which are the rows of `_history`."""
        self._history: list[_Step] = []

    @property
    def can_rise(self) -> Bools:
        """Whether each climb has a slope to follow, and steps left."""
        has_slope = (self.steepness > FLAT_SLOPE) & (self.lengths > SHORTEST_STEP)
        return np.asarray(has_slope & (self.steps < MOST_STEPS))

    @property
    def at_a_top(self) -> Bools:
        """Whether each climb is flat, or can rise no more: at a kink, a bound or rounding."""
        stalled = (self.lengths <= SHORTEST_STEP) | (self.steepness <= 100 * FLAT_SLOPE)
        return np.asarray(stalled & np.isfinite(self.heights))

    def advance(self, active: Bools) -> None:
        """Try one step of each `active` climb, and take it if the density rises enough."""
        going = active[self._rows]
        if going.sum() < active.sum():  # Those that have waited start to learn afresh.
            self._rows = np.flatnonzero(active)
            self._history = []
        elif not going.all():
            self._rows = self._rows[going]
            self._history = [past.take(going) for past in self._history]
        self.steps += active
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
        self.steepness[risen] = np.sqrt(_dot(new_slopes, new_slopes))[rose]
        self.has_neared_a_top |= self.steepness < NEAR_A_TOP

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
