"""The discrete coordinates in the hunt: climbing in them, and a distribution to weigh them by."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.sample import Draws, Target, log_densities
from arviz_nksd.core.mcmc.steps import Stepped
from arviz_nksd.core.record import NONE
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

WIDEST_WINDOW = 64
"""The most values that are tried on each side of the present one. More would suit wider counts."""
FLATTENING = 0.8
"""The power of the conditionals that importance sampling draws from, since marginals are wider."""
LEAST_GAIN = 1e-9
"""A value is better than the present one if it adds this much log density. Less is rounding."""
BATCH_ELEMENTS = 2**22
"""About the most numbers in the points of one evaluation. More would take more memory."""


class Categorical(NamedTuple):
    """Independent distributions of whole numbers, one for each coordinate."""

    first: Floats
    """The lowest value of each coordinate."""
    log_chances: Floats
    """The log probability of each value from the lowest on, shaped (coordinate, value)."""

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Give `count` rows."""
        cumulative = np.cumsum(np.exp(self.log_chances), axis=1)
        uniforms = rng.random((len(self.first), count)) * cumulative[:, -1:]
        offsets = [np.searchsorted(*pair) for pair in zip(cumulative, uniforms, strict=True)]
        return self.first + np.reshape(offsets, (-1, count)).T

    def log_density(self, values: Floats) -> Floats:
        """Give the log probability of each row of `values`."""
        offsets = (values - self.first).astype(int)
        known = (offsets >= 0) & (offsets < self.log_chances.shape[1])
        logs = self.log_chances[np.arange(len(self.first)), np.where(known, offsets, 0)]
        return np.asarray(np.where(known, logs, -np.inf).sum(axis=1))


@dataclass(frozen=True)
class Discrete:
    """A model's discrete coordinates, which may be none, and the flat `draws` that it has.

    Of counts with a fixed sum, the last is no coordinate of its own: it makes up the sum.
    """

    all: Stepped
    draws: Draws

    @classmethod
    def of(cls, stepped: Stepped, draws: Draws) -> "Discrete":
        """Take the discrete ones among the `stepped` coordinates."""
        return cls(stepped.take(stepped.discrete), draws)

    @cached_property
    def _is_last(self) -> Bools:
        """Whether each coordinate is the last of some counts with a fixed sum."""
        groups = self.all.groups
        return (groups != NONE) & (groups != np.append(groups[1:], NONE))

    @cached_property
    def free(self) -> Stepped:
        """The coordinates that can be set."""
        return self.all.take(~self._is_last)

    @cached_property
    def seen(self) -> tuple[Floats, Floats]:
        """The lowest and the highest draw of each of `free`."""
        values = self.draws.points[:, self.free.columns]
        return values.min(axis=0), values.max(axis=0)

    @cached_property
    def windows(self) -> Ints:
        """How far from its present value each of `free` is tried."""
        low, high = self.seen
        span = self.free.highs - self.free.lows
        reach = np.where(np.isfinite(span), span, high - low + 4)
        return np.minimum(reach, WIDEST_WINDOW).astype(int)

    def with_values(self, points: Floats, values: Floats) -> Floats:
        """Set `free` in a copy of `points`. A point outside the limits becomes NaN."""
        changed = points.copy()
        changed[:, self.free.columns] = values
        for last in np.flatnonzero(self._is_last):
            members = self.all.columns[self.all.groups == self.all.groups[last]]
            changed[:, members[-1]] -= (changed[:, members] - points[:, members]).sum(axis=1)
        allowed = self.all.allows(np.arange(len(self.all.columns)), changed[:, self.all.columns])
        return np.where(allowed.all(axis=1)[:, None], changed, np.nan)

    def is_unseen(self, points: Floats) -> Bools:
        """Tell which values lie outside the range of the draws: (point, coordinate)."""
        values = points[:, self.free.columns]
        low, high = self.seen
        return (values < low) | (values > high)

    def marginals(self, draws: Draws) -> Categorical:
        """Fit each coordinate's frequencies."""
        values = draws.points[:, self.free.columns]
        first = values.min(axis=0)
        steps = np.minimum(values - first, 4 * WIDEST_WINDOW).astype(int)
        counts = np.zeros((len(first), steps.max(initial=0) + 1))
        np.add.at(counts, (np.arange(len(first)), steps), 1)
        with np.errstate(divide="ignore"):
            return Categorical(first, np.log(counts / len(values)))

    def conditionals(self, target: Target, point: Floats) -> Categorical:
        """Give each coordinate's distribution with all others at `point`, a little flattened."""
        heights = FLATTENING * self._heights(target, point)
        first = point[self.free.columns] - heights.shape[1] // 2
        return Categorical(first, heights - np.logaddexp.reduce(heights, axis=1, keepdims=True))

    def ascend(self, target: Target, point: Floats) -> Floats:
        """Put every coordinate at its best value given the rest; if that is worse, only one."""
        heights = self._heights(target, point)
        middle = heights.shape[1] // 2
        gains = heights.max(axis=1) - heights[:, middle]
        improves = gains > LEAST_GAIN
        if not improves.any() or np.isnan(gains).any():
            return point
        all_steps = np.where(improves, heights.argmax(axis=1) - middle, 0)
        best_step = np.where(np.arange(len(gains)) == gains.argmax(), all_steps, 0)
        values = point[self.free.columns] + np.array([all_steps, best_step])
        trials = self.with_values(np.array([point, point]), values)
        return trials[log_densities(target, trials).argmax()]

    def _heights(self, target: Target, point: Floats) -> Floats:
        """Give the log density with each coordinate changed by -w, ..., w: (coordinate, offset)."""
        widest = self.windows.max(initial=0)
        values = point[self.free.columns]
        offsets = np.arange(-widest, widest + 1)
        in_window = (abs(offsets) <= self.windows[:, None]) & (offsets != 0)
        in_limits = self.free.allows(np.arange(len(values))[:, None], values[:, None] + offsets)
        coordinates, places = np.nonzero(in_window & in_limits)
        heights = np.full(in_window.shape, -np.inf)
        heights[:, widest] = log_densities(target, point[None])
        batches = 1 + len(coordinates) * len(point) // BATCH_ELEMENTS
        for batch in np.array_split(np.arange(len(coordinates)), batches):
            changed = np.tile(values, (len(batch), 1))
            changed[np.arange(len(batch)), coordinates[batch]] += offsets[places[batch]]
            points = self.with_values(np.tile(point, (len(batch), 1)), changed)
            heights[coordinates[batch], places[batch]] = log_densities(target, points)
        return heights
