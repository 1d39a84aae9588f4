"""What the moves found. It needs no model to be tested, and holds for any subset of the draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from arviz_nksd.runtime.arrays import Bools, Floats, Ints

NONE = -1
"""This stands in place of a mode or a column, for a draw that was not moved."""
LEAST_MASS = 0.01
"""The least mass that a mode or a tail must hold to fail a run. Less would fail runs for regions
that change no decision."""


class Interval(NamedTuple):
    """An estimate, and limits about three standard errors from it."""

    estimate: float
    low: float
    high: float

    @property
    def standard_error(self) -> float:
        """The standard error of a normal estimate with these limits."""
        return (self.high - self.low) / 6

    def distance(self, value: float) -> float:
        """Give how far `value` lies outside the limits."""
        return max(self.low - value, value - self.high, 0.0)

    def times(self, other: "Interval") -> "Interval":
        """Multiply two independent estimates."""
        product = self.estimate * other.estimate
        error = np.hypot(self.standard_error * other.estimate, other.standard_error * self.estimate)
        return Interval.around(product, float(error))

    @classmethod
    def around(cls, estimate: float, standard_error: float) -> "Interval":
        """Give the limits of a normal estimate."""
        return cls(estimate, estimate - 3 * standard_error, estimate + 3 * standard_error)


EVERYTHING = Interval(1.0, 1.0, 1.0)
"""A share that is known to be the whole."""


class Mode(NamedTuple):
    """A hill of the posterior, with or without draws."""

    log_mass: Interval
    """The log of the mode's mass over that of the first mode."""
    original: int
    """The first mode of which this is a relabelling or a mirror image; else its own number."""
    hunted: bool
    """Whether the hunt found it. Those modes come last."""
    columns: tuple[int, ...] = ()
    """The coordinates that tell it from the other modes, the clearest first."""
    where: str = ""
    marginals: tuple[tuple[int, float, float], ...] = ()
    """The mode's (column, centre, sd), for each coordinate that is the clearest of some mode."""
    centre: tuple[float, ...] = ()
    """The mode's centre in all coordinates; empty if that was not stored."""

    def along(self, column: int) -> tuple[float, float]:
        """Give the centre and sd along one of the coordinates in `marginals`."""
        return next((centre, sd) for known, centre, sd in self.marginals if known == column)


class Tail(NamedTuple):
    """One side of a coordinate, with the mass beyond each of some cuts."""

    column: int
    side: int
    """This is -1 for the lower tail, and 1 for the upper."""
    cuts: Floats
    """Values of the coordinate, in order towards the tail."""
    masses: Floats
    errors: Floats
    name: str = ""
    values: Floats | None = None
    """The value of the variable called `name` at each cut."""
    mode: int = 0
    """The number of the mode whose mass `masses` are shares of."""

    def at(self, edge: float, series: Floats) -> float:
        """Read one of the series at a value of the coordinate."""
        return float(np.interp(self.side * edge, self.side * self.cuts, series))

    def beyond(self, edge: float) -> Interval:
        """Give the mass beyond a value of the coordinate."""
        return Interval.around(self.at(edge, self.masses), self.at(edge, self.errors))


class LocalMoves(NamedTuple):
    """A step each way along one coordinate of each draw. Arrays start with (chain, draw)."""

    columns: Ints
    starts: Floats
    steps: Floats
    log_ratios: Floats
    """The change in log density when the step is added, and taken away: (chain, draw, 2)."""
    partners: Ints
    partner_values: Floats
    """For a discrete step, a discrete and a continuous coordinate that it leaves alone, and a
    bounded function of each. Both are shaped (chain, draw, 2), and show a wrong dependence."""


class Raised(NamedTuple):
    """The exceptions of the user's code at points other than the draws."""

    points: int = 0
    first: str = ""


NOTHING_RAISED = Raised()


@dataclass(frozen=True)
class MoveRecord:
    """All that was learnt from points other than the draws."""

    modes: tuple[Mode, ...] = ()
    """The modes of the posterior; empty if only one was found."""
    labels: Ints | None = None
    """The mode of each draw, shaped (chain, draw), if there are `modes`."""
    tails: tuple[Tail, ...] = ()
    local: LocalMoves | None = None
    searched: int = 0
    """The number of starts in the hunt for modes that have no draws."""
    left_out: Bools | None = None
    """Whether each draw's chain could not be moved: (chain, draw). None if that is not known."""
    skipped: Mapping[str, str] = field(default_factory=dict)
    """Why "modes", "tails", "dependence" or the "hunt" could not be tested, or not in full."""
    raised: Raised = NOTHING_RAISED

    def chains(self, index: Ints) -> "MoveRecord":
        """Keep some chains."""
        return replace(
            self,
            labels=None if self.labels is None else self.labels[index],
            left_out=None if self.left_out is None else self.left_out[index],
            local=None if self.local is None else LocalMoves._make(x[index] for x in self.local),
        )


def joint_mass(
    modes: tuple[Mode, ...], members: Sequence[int], among: Sequence[int] | None = None
) -> Interval:
    """Give the share that the numbered `members` hold of all modes' mass, or `among` some."""
    among = range(len(modes)) if among is None else among
    estimate, low, high = np.transpose([modes[number].log_mass for number in among])
    inside = np.isin(among, members)
    if inside.all():
        return EVERYTHING

    def share(of_members: Floats, others: Floats) -> float:
        log_odds = np.logaddexp.reduce(of_members[inside]) - np.logaddexp.reduce(others[~inside])
        return float(expit(log_odds))

    return Interval(share(estimate, estimate), share(low, high), share(high, low))
