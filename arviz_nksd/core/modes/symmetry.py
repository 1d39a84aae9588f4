"""Telling which modes are relabellings or mirror images of others."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from arviz_nksd.runtime.arrays import Bools, Floats, Ints

EXACT_TOLERANCE = 0.03
ROUGH_TOLERANCE = 0.4
"""Mirror images agree to within this many sd: the first for optima, the second for means of draws.
Wider would excuse modes that only look alike."""
CLEAR_GAP = 3.0
"""A value clearly differs between two modes if it does so by this many sd."""


class Peak(NamedTuple):
    """Where a mode is."""

    point: Floats
    sd: Floats
    height: float
    exact: bool
    """Whether this is an optimum. Otherwise it is the mean of draws, and of their log densities."""


def originals(peaks: list[Peak], natural: Callable[[Floats], Floats]) -> list[int]:
    """Give for each mode the first one that has the same height and the same values.

    `natural` maps rows of points to values that a symmetry only reorders or negates.
    """
    firsts: list[int] = []
    for number, peak in enumerate(peaks):
        alike = (first for first in sorted(set(firsts)) if are_alike(peaks[first], peak, natural))
        firsts.append(next(alike, number))
    return firsts


def are_alike(a: Peak, b: Peak, natural: Callable[[Floats], Floats], any_sign: bool = True) -> bool:
    """Tell whether two peaks are equally high, and have the same values in some order."""
    if a.exact != b.exact:
        return False
    if a.exact:
        height_slack = 1e-3 + 1e-6 * abs(a.height)
        tolerance = EXACT_TOLERANCE
    else:
        height_slack = 0.2 + 0.2 * np.count_nonzero(a.sd) ** 0.5
        tolerance = ROUGH_TOLERANCE
    if abs(a.height - b.height) > height_slack:
        return False
    first = _natural_values(a, natural)
    second = _natural_values(b, natural)
    # Among hundreds of effects any value finds a near one, so those that differ must match alone.
    differ = abs(first.centre - second.centre) > CLEAR_GAP * np.maximum(first.sd, second.sd)
    if not _match(first.take(differ), second.take(differ), CLEAR_GAP + 1, any_sign):
        return False
    return _match(first, second, tolerance, any_sign)


class _Values(NamedTuple):
    """Natural values, and how far one sd moves each."""

    centre: Floats
    sd: Floats

    def take(self, places: Bools | Ints) -> "_Values":
        return _Values(self.centre[places], self.sd[places])

    def in_order(self, any_sign: bool) -> "_Values":
        """Sort the values, or their sizes."""
        sizes = abs(self.centre) if any_sign else self.centre
        return _Values(sizes, self.sd).take(np.argsort(sizes))


def _natural_values(peak: Peak, natural: Callable[[Floats], Floats]) -> _Values:
    # A step in every coordinate at once could cancel in some value, so the signs also alternate.
    alternating = np.where(np.arange(len(peak.sd)) % 2, 1, -1)
    offsets = np.array([np.zeros_like(peak.sd), alternating * peak.sd, peak.sd])
    values = natural(peak.point + offsets)
    return _Values(values[0], abs(values[1:] - values[0]).max(axis=0))


def _match(a: _Values, b: _Values, tolerance: float, any_sign: bool) -> bool:
    """Tell whether two sets of values agree to within so many sd, once each is in order."""
    a = a.in_order(any_sign)
    b = b.in_order(any_sign)
    return bool((abs(a.centre - b.centre) <= tolerance * np.maximum(a.sd, b.sd)).all())
