"""Chains that hold the same components in another order, or the same values with another sign."""

import re
from dataclasses import dataclass
from itertools import compress, islice

import numpy as np

from arviz_nksd.adapters.constrained import on_an_axis
from arviz_nksd.adapters.models.interface import Model
from arviz_nksd.adapters.traces.kinds import DrawKind
from arviz_nksd.causes.changes import Picture
from arviz_nksd.causes.faults import Relabel
from arviz_nksd.core.draws.sample import log_densities
from arviz_nksd.evidence.classical import largest_r_hat
from arviz_nksd.explain.excerpt import Excerpt, attempt
from arviz_nksd.explain.numerics.labels import FLIP, Mirror, guesses, relabel
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

NUMBERED = re.compile(r"(.+?)(_?\d+|_[a-zA-Z]+)")
"""Variables such as mu1 and mu2, or rate_low and rate_high, may be the components of one vector."""
LEAST_SHARE = 0.02
"""The share of the draws that must have other labels than the rest."""
LEAST_DIP = 2.0
"""The log density must be this much lower halfway between two labellings, or they are one mode."""
MOST_GUESSES, MOST_UNDONE = 96, 4
"""The most guesses that are tried on the model, and the most of those that the draws get."""


def label_switching(excerpt: Excerpt, is_slow: Bools) -> Relabel | None:
    """Try swaps and flips of the slow coordinates on the model, and undo one that it ignores."""
    model = excerpt.scored.model
    if model is None or not is_slow.any() or not np.isfinite(excerpt.grid).all():
        return None
    if excerpt.scored.trace.kind is not DrawKind.LONG_CHAINS:  # R-hat would be another statistic.
        return None
    space = _Space.of(excerpt, model)
    slow = space.marked(*excerpt.owners(np.flatnonzero(is_slow)))
    if not (mirrors := list(islice(guesses(space.slots(), slow, space.may_flip()), MOST_GUESSES))):
        return None
    pair = space.values(excerpt.rows[[0, -1]])
    swaps = np.array([m.apply(pair, [*range(1, m.components), 0]) for m in mirrors])
    points = space.points(np.concatenate([pair, *swaps, *(pair + swaps) / 2]))
    heights = log_densities(model.evaluate, points)
    is_possible = np.isfinite(heights)
    heights[is_possible] -= excerpt.top_priors(points[is_possible]).log_density
    swapped, halfway = heights[2:].reshape(2, -1, 2) - heights[:2]
    is_same = (abs(swapped) < 1e-4 + 100 * model.epsilon * abs(heights[:2])).all(axis=1)
    is_same &= (halfway < -LEAST_DIP).any(axis=1)
    found = (_undone(space, mirror) for mirror in islice(compress(mirrors, is_same), MOST_UNDONE))
    return min(filter(None, found), key=lambda change: change.r_hat, default=None)


@dataclass(frozen=True)
class _Space:
    """The points, followed by the elements of each simplex, whose transform would mix them."""

    excerpt: Excerpt
    model: Model
    columns: dict[str, Ints]
    """The columns of each variable, in its shape."""
    appended: list[str]
    size: int

    @classmethod
    def of(cls, excerpt: Excerpt, model: Model) -> "_Space":
        variables, appended, size = excerpt.scored.variables, list[str](), model.width
        columns = {v.name: shaped for v, shaped in zip(variables, excerpt.shaped, strict=True)}
        vectors = [v for v in variables if v.transform not in ("", "log") and v.layout.shape]
        values = (vectors and attempt(model.constrain, excerpt.rows[:1])) or {}
        mixed = [n for n, _, layout in vectors if values and values[n].shape[1:] != layout.shape]
        for name in mixed if mixed and attempt(model.points_at, values) is not None else ():
            columns[name] = size + np.arange(values[name].size).reshape(values[name].shape[1:])
            appended, size = [*appended, name], size + values[name].size
        return cls(excerpt, model, columns, appended, size)

    def slots(self) -> list[Ints]:
        """List each set of numbered variables as a vector, and then each variable."""
        stems: dict[tuple[object, ...], list[Ints]] = {}
        for name, columns in self.columns.items():
            if match := NUMBERED.fullmatch(name):
                stems.setdefault((match[1], columns.shape), []).append(columns)
        sets = [np.array(members) for members in stems.values() if len(members) > 1]
        return [*sets, *self.columns.values()]

    def marked(self, *names: str) -> Bools:
        return np.isin(
            np.arange(self.size), [at for name in names for at in self.columns[name].flat]
        )

    def may_flip(self) -> Bools:
        """Mark the scalar weights, and the plain coordinates whose sign differs among chains."""
        variables = self.excerpt.scored.variables
        low, high = np.quantile(self.excerpt.grid, [0.25, 0.75], axis=1)
        is_split = np.pad(
            (low > 0).any(axis=0) & (high < 0).any(axis=0), (0, self.size - low.shape[1])
        )
        weights = (
            v.name for v in variables if v.transform not in ("", "log") and not v.layout.shape
        )
        plain = (v.name for v in variables if not v.transform)
        return (is_split & self.marked(*plain)) | self.marked(*weights)

    def values(self, points: Floats) -> Floats:
        own = self.model.constrain(points) if self.appended else {}
        return np.hstack([points, *(own[name].reshape(len(points), -1) for name in self.appended)])

    def points(self, values: Floats) -> Floats:
        points = values[:, : self.model.width]
        if not self.appended:
            return points
        own = {name: values[:, self.columns[name]] for name in self.appended}
        return np.asarray(self.model.points_at(self.model.constrain(points) | own))


def _undone(space: _Space, mirror: Mirror) -> Relabel | None:
    """Relabel the draws; None if they all have the same labels already."""
    excerpt, scored = space.excerpt, space.excerpt.scored
    chains, length, width = excerpt.grid.shape
    moved = np.concatenate([columns.ravel() for columns, _ in mirror.parts])
    swapped = [at for columns, axes in mirror.parts if axes != FLIP for at in columns.flat]
    may_be_key = np.isin(np.arange(space.size), swapped or moved) & (np.arange(space.size) < width)
    found = relabel(space.values(np.concatenate(excerpt.grid)), mirror, length - 1, may_be_key)
    if found is None or found.share < LEAST_SHARE:
        return None
    key, values = found.key, found.values.reshape(chains, length, -1)
    subjects = excerpt.names(np.unique(key))
    name, traces = on_an_axis(scored, key[0], values[:, :, key])
    draws = scored.trace.draw_numbers[:: excerpt.stride].astype(float)
    lines = (np.column_stack([draws, trace[:, 0]]) for trace in traces)
    series = dict(zip(scored.chain_names, lines, strict=True))
    # PyMC adds an ordered transform to a variable's own, which must then keep the order.
    is_vector = np.array_equal(space.columns.get(subjects[0], ()), key)
    is_log, is_plain = (excerpt.transformed_by(transform)[key[0]] for transform in ("log", ""))
    centres = np.median(np.exp(traces) if is_log else traces, axis=(0, 1))
    kept = found.values[length - 1 : length]
    both = np.vstack([kept, mirror.apply(kept, np.roll(range(mirror.components), -1).tolist())])
    return Relabel(
        prior_lead=float(np.diff(log_densities(space.model.evaluate, space.points(both)))[0]),
        subjects=subjects,
        variables=tuple(
            name for name, columns in space.columns.items() if columns.flat[0] in moved
        ),
        is_sign=not swapped,
        r_hat=largest_r_hat(values[:, :, moved]),
        start=tuple(float(f"{x:.5g}") for x in centres if is_vector and (is_log or is_plain)),
        pictures=(Picture("Trace after relabelling", ("draw", name), series, has_lines=True),),
    )
