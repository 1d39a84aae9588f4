"""Components whose labels can be swapped, and variables whose signs can be flipped together."""

from collections.abc import Iterator, Sequence
from itertools import islice, product
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from arviz_nksd.runtime.arrays import Bools, Floats, Ints

MOST_COMPONENTS = 12
MOST_TRIED = 64
"""The most guesses for each number of components. Those that move the slow variables come first."""
LEAST_GAP = 3.5
"""Components are distinct if two neighbours lie this many sds apart once they are sorted. Two equal
normals seem to lie 1.4 apart, and the two signs of one normal 2.6."""
FLIP = (-1,)
"""This stands in the place of the axes of a variable whose sign changes."""


class Mirror(NamedTuple):
    """A guess at a symmetry. Two components are also the two signs of what flips."""

    components: int
    parts: tuple[tuple[Ints, tuple[int, ...]], ...]
    """Each variable that moves, as its columns in its shape, and the axes that have the labels."""

    def apply(self, values: Floats, order: Sequence[int]) -> Floats:
        """Put the components of rows of values into an order."""
        moved = values.copy()
        for columns, axes in self.parts:
            if axes == FLIP:
                moved[:, columns] = -values[:, columns] if order[0] else values[:, columns]
                continue
            source = columns
            for axis in axes:
                source = source.take(order, axis)
            moved[:, columns] = values[:, source]
        return moved

    def rotated(self, values: Floats) -> Floats:
        """Give each component the label of the one before it."""
        return self.apply(values, [*range(1, self.components), 0])

    def traits(self, values: Floats) -> tuple[Floats, Ints]:
        """Give what tells components apart, as (row, component, trait), and its columns."""
        parts = []
        signs = []
        for columns, axes in self.parts:
            if axes == FLIP:
                by_component = np.array([columns, columns])
            elif len(axes) > 1:  # A transition matrix has the traits on its diagonal.
                by_component = np.moveaxis(columns.diagonal(0, *axes), -1, 0)
            else:
                by_component = np.moveaxis(columns, axes[0], 0)
            part = by_component.reshape(self.components, -1)
            parts.append(part)
            signs.append(np.broadcast_to([[1.0], [-1.0]] if axes == FLIP else 1.0, part.shape))
        trait_columns = np.hstack(parts)
        return values[:, trait_columns] * np.hstack(signs), trait_columns


def guesses(variables: Sequence[Ints], is_slow: Bools, may_flip: Bools) -> Iterator[Mirror]:
    """List the ways to swap or flip `variables` that move some coordinate which `is_slow`."""
    ranked = sorted(variables, key=lambda columns: not is_slow[columns].any())
    lengths = {n for columns in ranked if is_slow[columns].any() for n in columns.shape}
    for count in sorted(n for n in lengths | {2} if 1 < n <= MOST_COMPONENTS):
        options = []
        for columns in ranked:
            axes = tuple(axis for axis, length in enumerate(columns.shape) if length == count)
            moves: list[tuple[int, ...]] = [axes] if len(axes) == 2 else []
            moves += [(axis,) for axis in axes]
            if count == 2 and may_flip[columns].any():
                moves.append(FLIP)
            options.append([*((columns, move) for move in moves), None])
        for chosen in islice(product(*options), MOST_TRIED):
            parts = tuple(part for part in chosen if part)
            moved = np.concatenate([np.empty(0, int), *(columns.ravel() for columns, _ in parts)])
            if is_slow[moved].any() and len(set(moved)) == len(moved):
                yield Mirror(count, parts)


class Relabelled(NamedTuple):
    """Draws whose components all have one order."""

    values: Floats
    share: float
    """The share of the draws that had another order than the commonest."""
    key: Ints
    """The columns that best tell the components apart, one for each."""


def relabel(values: Floats, mirror: Mirror, pivot: int, may_be_key: Bools) -> Relabelled | None:
    """Give each row the order that brings it closest to the row numbered `pivot`.

    The result is None if the components are not distinct, as the elements of one effect are not.
    """
    traits, columns = mirror.traits(values)
    ordered = np.sort(traits, axis=1)
    sds = np.maximum(ordered.std(axis=0), 1e-300)
    gaps = 2 * np.diff(ordered.mean(axis=0), axis=0) / (sds[1:] + sds[:-1])
    key = np.lexsort((gaps.min(axis=0), may_be_key[columns[0]]))[-1]
    if not (gaps.max() > LEAST_GAP and may_be_key[columns[0, key]]):
        return None
    scaled = traits / sds.mean(axis=0)
    closeness = scaled[pivot] @ scaled.transpose(0, 2, 1)
    orders = np.array([linear_sum_assignment(table, maximize=True)[1] for table in closeness])
    # The key then rises, or is positive if it is a sign.
    is_sign = columns[0, key] == columns[1, key]
    orders = orders[:, np.argsort(traits[pivot, :, key] * (-1 if is_sign else 1))]
    distinct, which, counts = np.unique(orders, axis=0, return_inverse=True, return_counts=True)
    result = np.empty(values.shape)
    for number, order in enumerate(distinct):
        rows = which.ravel() == number
        result[rows] = mirror.apply(values[rows], order)
    return Relabelled(result, 1 - counts.max() / len(values), columns[:, key])
