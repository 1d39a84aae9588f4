"""Chains that hold the same components in another order, or the same values with another sign."""

import re
from itertools import islice

import numpy as np

from arviz_nksd.adapters.constrained import on_an_axis
from arviz_nksd.causes.changes import Picture
from arviz_nksd.causes.faults import Relabel
from arviz_nksd.core.draws.sample import log_densities
from arviz_nksd.core.geometry.labels import FLIP, Mirror, guesses, relabel
from arviz_nksd.evidence.classical import largest_r_hat
from arviz_nksd.evidence.excerpt import Excerpt, attempt
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

NUMBERED = re.compile(r"(.+?)(_?\d+|_[a-zA-Z]+)")
"""Variables such as mu1 and mu2, or rate_low and rate_high, may be the components of one vector."""
LEAST_SHARE = 0.02
"""The share of the draws that must have other labels than the rest."""
MOST_GUESSES = 128


def label_switching(excerpt: Excerpt, is_slow: Bools) -> Relabel | None:
    """Try swaps and flips of the slow coordinates on the model, and undo one that it ignores."""
    if excerpt.scored.model is None or not is_slow.any() or not np.isfinite(excerpt.grid).all():
        return None
    space = _Space(excerpt)
    slow = space.marked(excerpt.owners(np.flatnonzero(is_slow)))
    if not (mirrors := list(islice(guesses(space.slots, slow, space.may_flip()), MOST_GUESSES))):
        return None
    pair = space.values(excerpt.rows[[0, -1]])
    swaps = [mirror.apply(pair, [1, 0, *range(2, mirror.components)]) for mirror in mirrors]
    points = space.points(np.vstack([pair, *swaps]))
    heights = log_densities(excerpt.scored.model.evaluate, points)
    is_possible = np.isfinite(heights)
    heights[is_possible] -= excerpt.top_priors(points[is_possible]).log_density
    slack = 1e-4 + excerpt.tolerance / 30 * abs(heights[:2])
    is_same = (abs(heights[2:].reshape(-1, 2) - heights[:2]) < slack).all(axis=1)
    found = (space.undone(mirror) for mirror, same in zip(mirrors, is_same, strict=True) if same)
    return min(filter(None, islice(found, 4)), key=lambda change: change.r_hat, default=None)


class _Space:
    """The points, followed by the elements of each simplex, whose transform would mix them."""

    def __init__(self, excerpt: Excerpt) -> None:
        assert excerpt.scored.model is not None
        self._excerpt, self._model, self._width = (
            excerpt,
            excerpt.scored.model,
            excerpt.grid.shape[2],
        )
        variables = excerpt.scored.variables
        self._columns = {
            v.name: shaped for v, shaped in zip(variables, excerpt.shaped, strict=True)
        }
        self._own: dict[str, Ints] = {}
        if any(v.transform not in ("", "log") and v.layout.shape for v in variables):
            values, end = attempt(self._model.constrain, excerpt.rows[:1]) or {}, self._width
            for name, _, layout in variables:
                if name in values and (shape := values[name].shape[1:]) != layout.shape:
                    self._own[name] = end + np.arange(values[name].size).reshape(shape)
                    end += values[name].size
            self._own = (
                self._own
                if self._own and attempt(self._model.points_at, values) is not None
                else {}
            )
        self._columns |= self._own
        self._size = self._width + sum(columns.size for columns in self._own.values())

    @property
    def slots(self) -> list[Ints]:
        """Each variable, after each set of numbered ones as a vector."""
        stems: dict[tuple[object, ...], list[Ints]] = {}
        for name, columns in self._columns.items():
            if match := NUMBERED.fullmatch(name):
                stems.setdefault((match[1], columns.shape), []).append(columns)
        sets = [np.array(members) for members in stems.values() if len(members) > 1]
        return [*sets, *self._columns.values()]

    def marked(self, names: tuple[str, ...]) -> Bools:
        """Tell which columns belong to some variables."""
        return np.isin(np.arange(self._size), [c for n in names for c in self._columns[n].flat])

    def may_flip(self) -> Bools:
        """Mark the scalar weights, and the plain coordinates whose sign differs among chains."""
        grid, variables = self._excerpt.grid, self._excerpt.scored.variables
        low, high = np.quantile(grid, [0.25, 0.75], axis=1)
        is_split = np.pad(
            (low > 0).any(axis=0) & (high < 0).any(axis=0), (0, self._size - self._width)
        )
        plain = self.marked(tuple(v.name for v in variables if not v.transform))
        weights = (
            v.name for v in variables if v.transform not in ("", "log") and not v.layout.shape
        )
        return (is_split & plain) | self.marked(tuple(weights))

    def values(self, points: Floats) -> Floats:
        """Append the elements of the simplexes."""
        own = self._model.constrain(points) if self._own else {}
        return np.hstack([points, *(own[name].reshape(len(points), -1) for name in self._own)])

    def points(self, values: Floats) -> Floats:
        """Undo `values`."""
        points = values[:, : self._width]
        if not self._own:
            return points
        own = {name: values[:, columns] for name, columns in self._own.items()}
        return np.asarray(self._model.points_at(self._model.constrain(points) | own))

    def undone(self, mirror: Mirror) -> Relabel | None:
        """Relabel the draws; None if they all have the same labels already."""
        excerpt, (chains, length, _) = self._excerpt, self._excerpt.grid.shape
        moved = np.concatenate([columns.ravel() for columns, _ in mirror.parts])
        is_sign = all(axes == FLIP for _, axes in mirror.parts)
        swapped = [
            c for columns, axes in mirror.parts if axes != FLIP or is_sign for c in columns.flat
        ]
        may_be_key = np.isin(np.arange(self._size), swapped) & (np.arange(self._size) < self._width)
        values = self.values(np.concatenate(excerpt.grid))
        values, share, key = relabel(values, mirror, length - 1, may_be_key)
        if share < LEAST_SHARE or not may_be_key[key[0]]:
            return None
        subjects, values = excerpt.names(np.unique(key)), values.reshape(chains, length, -1)
        name, traces = on_an_axis(excerpt.scored, key[0], values[:, :, key[0]])
        draws = excerpt.scored.trace.draw_numbers[:: excerpt.stride]
        series = {
            chain: np.column_stack([draws, trace]).astype(float)
            for chain, trace in zip(excerpt.scored.chain_names, traces, strict=True)
        }
        is_vector = np.array_equal(self._columns.get(subjects[0], ()), key)
        centres = on_an_axis(excerpt.scored, key[0], np.median(values[:, :, key], axis=(0, 1)))[1]
        centres = np.exp(centres) if excerpt.transformed_by("log")[key[0]] else centres
        return Relabel(
            subjects=subjects,
            variables=tuple(n for n, columns in self._columns.items() if columns.flat[0] in moved),
            is_sign=is_sign,
            r_hat=largest_r_hat(values[:, :, moved]),
            start=tuple(float(f"{x:.6g}") for x in centres) if is_vector else (),
            pictures=(Picture("Trace after relabelling", ("draw", name), series, has_lines=True),),
        )
