"""Telling which modes are relabellings or mirror images of others."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from arviz_nksd.runtime.arrays import Floats

EXACT_TOLERANCE = 0.03
ROUGH_TOLERANCE = 0.4
"""Mirror images agree to within this many sd: the first for optima, the second for means of draws.
Wider would excuse modes that only look alike."""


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
    a_sizes, a_spreads = _sorted_sizes(a, natural, any_sign)
    b_sizes, b_spreads = _sorted_sizes(b, natural, any_sign)
    return bool((abs(a_sizes - b_sizes) <= tolerance * np.maximum(a_spreads, b_spreads)).all())


def _sorted_sizes(
    peak: Peak, natural: Callable[[Floats], Floats], any_sign: bool
) -> tuple[Floats, Floats]:
    """Give a peak's natural values, or their sizes, in order, and how far one sd moves each."""
    # A step in every coordinate at once could cancel in some value, so the signs also alternate.
    alternating = np.where(np.arange(len(peak.sd)) % 2, 1, -1)
    offsets = np.array([np.zeros_like(peak.sd), alternating * peak.sd, peak.sd])
    values = natural(peak.point + offsets)
    centre = values[0]
    spreads = abs(values[1:] - centre).max(axis=0)
    sizes = abs(centre) if any_sign else centre
    order = np.argsort(sizes)
    return sizes[order], spreads[order]
