"""What was learnt from moves, which evaluate the model at points other than the draws.

The record can be tested without the model, and is valid for any subset of the draws.
"""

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
ERRORS_TO_LIMIT = 3
"""The standard errors between an `Interval`'s estimate and each of its limits."""


class Interval(NamedTuple):
    """An estimate, and limits about three standard errors from it."""

    estimate: float
    low: float
    high: float

    @property
    def standard_error(self) -> float:
        """The standard error of a normal estimate with these limits."""
        return (self.high - self.low) / (2 * ERRORS_TO_LIMIT)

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
        margin = ERRORS_TO_LIMIT * standard_error
        return cls(estimate, estimate - margin, estimate + margin)


EVERYTHING = Interval(1.0, 1.0, 1.0)
"""A share that is known to be the whole."""


class Mode(NamedTuple):
    """A hill of the posterior, with or without draws."""

    log_mass: Interval
    """The log of the mode's mass over that of the first mode."""
    original: int
    """The first mode of which this is a relabelling or a mirror image; else its own number."""
    hunted: bool
    """Whether it was found by the hunt for modes that have no draws. Those modes come last."""
    columns: tuple[int, ...] = ()
    """The coordinates that tell it from the other modes, the clearest first."""
    where: str = ""
    """The mode's place, in words."""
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
    """The mass beyond each cut, and its standard error."""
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
    """The coordinate along which each draw steps, or `NONE`."""
    starts: Floats
    steps: Floats
    """The value of that coordinate at the draw, and the length of the step."""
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
    """The number of points at which it raised, and the text of the first exception."""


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
    is_member = np.isin(among, members)
    if is_member.all():
        return EVERYTHING

    def share(of_members: Floats, of_others: Floats) -> float:
        log_members = np.logaddexp.reduce(of_members[is_member])
        log_others = np.logaddexp.reduce(of_others[~is_member])
        return float(expit(log_members - log_others))

    # The share is least when the members are at their lower limits and the others at their upper.
    return Interval(share(estimate, estimate), low=share(low, high), high=share(high, low))
