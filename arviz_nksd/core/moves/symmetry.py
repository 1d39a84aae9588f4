"""Telling a relabelling or a mirror image of a mode from another mode."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from arviz_nksd.runtime.types import Floats

EXACT_TOLERANCE, ROUGH_TOLERANCE = 0.03, 0.4
"""In sd, for tops and for the means of draws. Wider would excuse modes that only look alike."""


class Summit(NamedTuple):
    """Where a mode is."""

    point: Floats
    sd: Floats
    height: float
    exact: bool
    """Whether this is a top. Otherwise it is the mean of draws, and of their log densities."""


def originals(summits: list[Summit], natural: Callable[[Floats], Floats]) -> list[int]:
    """Give for each mode the first one that has the same height and the same values.

    `natural` maps rows of points to values that a symmetry only reorders or negates.
    """
    found: list[int] = []
    for number, summit in enumerate(summits):
        alike = (first for first in sorted(set(found)) if _alike(summits[first], summit, natural))
        found.append(next(alike, number))
    return found


def _alike(a: Summit, b: Summit, natural: Callable[[Floats], Floats]) -> bool:
    if a.exact != b.exact:
        return False
    slack = 1e-3 + 1e-6 * abs(a.height) if a.exact else 0.2 + 0.2 * len(a.sd) ** 0.5
    if abs(a.height - b.height) > slack:
        return False
    sizes, spreads = [], []
    for summit in (a, b):
        signs = np.where(np.arange(len(summit.sd)) % 2, 1, -1)
        centre, *nearby = natural(
            summit.point + np.outer([0, 1, 1], summit.sd) * [signs, signs, abs(signs)]
        )
        order = np.argsort(abs(centre))
        sizes.append(abs(centre)[order])
        spreads.append(abs(nearby - centre).max(axis=0)[order])
    tolerance = EXACT_TOLERANCE if a.exact else ROUGH_TOLERANCE
    return bool((abs(sizes[0] - sizes[1]) <= tolerance * np.maximum(*spreads)).all())
