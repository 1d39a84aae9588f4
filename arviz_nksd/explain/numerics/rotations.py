"""Rotations that leave a log density as it is, read from its gradient.

If a density is unchanged when the coordinates a are turned into the coordinates b, its gradient g
satisfies sum(x_a g_b - x_b g_a) = 0 at every point, whether or not the chains have mixed.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from arviz_nksd.explain.numerics.symmetries import typical_square
from arviz_nksd.runtime.arrays import Floats, Ints

MOST_FACTORS = 32
"""A longer axis of a matrix is taken to count observations, and not factors."""
FEW_FACTORS = 5
"""Up to this many, each pair of factors is tried. Beyond it, only neighbours are."""
MOST_PLANES = 64
"""Each plane costs a column of a table that needs several times as many draws."""
TOLERANCE = 1e-3
"""The share of the gradient's size that may be left along a rotation. It allows for draws that were
saved with six digits."""


class Plane(NamedTuple):
    """Two sets of coordinates, whose elements turn into each other in pairs."""

    first: Ints
    second: Ints

    @property
    def columns(self) -> Ints:
        """The coordinates that move."""
        return np.append(self.first, self.second)

    def angles(self, x: Floats) -> Floats:
        """Give the angle by which each row is turned from the first."""
        turned = x[:, self.first] + 1j * x[:, self.second]
        return np.angle(turned @ turned[0].conj())


def planes_of(variables: Sequence[Ints]) -> list[Plane]:
    """List what might turn: the slices of a variable, and whole variables of one shape.

    Each variable is given as its columns, in its shape. Short axes come first.
    """
    axes = [np.moveaxis(v, axis, 0) for v in variables for axis in range(v.ndim)]
    short_axes = sorted((slices for slices in axes if len(slices) <= MOST_FACTORS), key=len)
    pairs = [pair for slices in short_axes if len(slices) <= FEW_FACTORS for pair in _pairs(slices)]
    pairs += [(a, b) for a, b in combinations(variables, 2) if a.shape == b.shape]
    pairs += [pair for slices in short_axes if len(slices) > FEW_FACTORS for pair in _pairs(slices)]
    return [Plane(np.ravel(a), np.ravel(b)) for a, b in pairs[:MOST_PLANES]]


def _pairs(slices: Ints) -> Iterator[tuple[Ints, Ints]]:
    return combinations(slices, 2) if len(slices) <= FEW_FACTORS else pairwise(slices)


def find_rotations(planes: Sequence[Plane], x: Floats, gradient: Floats) -> Iterator[list[Plane]]:
    """Find the sets of planes that leave the density as it is if they all turn at one speed."""
    derivatives = []
    sizes = []
    seen = []
    for plane in planes[: len(x) // 3]:
        forth = x[:, plane.first] * gradient[:, plane.second]
        back = x[:, plane.second] * gradient[:, plane.first]
        size = np.sqrt(typical_square(np.hstack([forth, back])).sum())
        if 0 < size < np.inf:
            derivatives.append((forth - back).sum(axis=1))
            sizes.append(size)
            seen.append(plane)
    if not seen:
        return
    table = np.column_stack(derivatives)
    independent: list[int] = []
    for target in range(len(seen)):
        speeds = np.zeros(len(seen))
        speeds[target] = 1
        if independent and not _is_level(table, speeds, sizes):
            fitted = linalg.lstsq(table[:, independent], table[:, target], check_finite=False)[0]
            speeds[independent] = -fitted.round().clip(-1, 1)
        if _is_level(table, speeds, sizes):
            yield [seen[number] for number in np.flatnonzero(speeds)]
        else:
            independent.append(target)


def _is_level(derivatives: Floats, speeds: Floats, sizes: Sequence[float]) -> bool:
    """Tell whether the density stays level as the planes turn, beside the least of their parts."""
    least = np.array(sizes)[speeds != 0].min()
    return bool(np.sqrt(typical_square(derivatives @ speeds)) < TOLERANCE * least)
