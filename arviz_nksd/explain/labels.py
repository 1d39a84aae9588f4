"""Chains that hold the same components in another order, or the same values with another sign."""

import math
import re
from dataclasses import dataclass
from itertools import compress, islice

import numpy as np

from arviz_nksd.adapters.constrained import on_an_axis
from arviz_nksd.adapters.models.interface import Model
from arviz_nksd.adapters.traces.kinds import DrawKind
from arviz_nksd.adapters.traces.layout import Variable
from arviz_nksd.causes.changes import Picture
from arviz_nksd.causes.faults import Relabel
from arviz_nksd.core.draws.sample import log_densities
from arviz_nksd.evidence.suspects import largest_r_hat
from arviz_nksd.explain.excerpt import Excerpt, attempt
from arviz_nksd.explain.numerics.labels import FLIP, Mirror, guesses, relabel
from arviz_nksd.explain.trouble import Trouble
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

NUMBERED = re.compile(r"(.+?)(_?\d+|_[a-zA-Z]+)")
"""Variables such as mu1 and mu2, or rate_low and rate_high, may be the components of one vector."""
LEAST_SHARE = 0.02
"""The share of the draws that must have other labels than the rest."""
LEAST_DIP = 2.0
"""The log density must be this much lower halfway between two labellings, or they are one mode."""
SAME_HEIGHT = 1e-4
"""Two labellings have the same log density if they differ by less than this, beyond rounding."""
MOST_GUESSES = 96
"""The most guesses that are tried on the model."""
MOST_UNDONE = 4
"""The most of those by which the draws are relabelled."""


def label_switching(trouble: Trouble) -> Relabel | None:
    """Try swaps and flips of the slow coordinates on the model, and undo one that it ignores."""
    excerpt = trouble.excerpt
    model = excerpt.scored.model
    if model is None or not trouble.is_slow.any() or not np.isfinite(excerpt.grid).all():
        return None
    if excerpt.scored.trace.kind is not DrawKind.LONG_CHAINS:  # R-hat would be another statistic.
        return None
    space = _Space.of(excerpt, model)
    is_slow = space.marked(*excerpt.owners(np.flatnonzero(trouble.is_slow)))
    mirrors = list(islice(guesses(space.slots(), is_slow, space.may_flip()), MOST_GUESSES))
    if not mirrors:
        return None
    symmetries = islice(compress(mirrors, _are_symmetries(space, mirrors)), MOST_UNDONE)
    changes = [_undone(space, mirror) for mirror in symmetries]
    return min(filter(None, changes), key=lambda change: change.r_hat, default=None)


def _are_symmetries(space: "_Space", mirrors: list[Mirror]) -> Bools:
    """Tell which mirrors take two draws to points as high as they are, with a dip between."""
    pair = space.values(space.excerpt.rows[[0, -1]])
    swaps = np.array([mirror.rotated(pair) for mirror in mirrors])
    points = space.points(np.concatenate([pair, *swaps, *(pair + swaps) / 2]))
    heights = log_densities(space.model.evaluate, points)
    is_possible = np.isfinite(heights)
    heights[is_possible] -= space.excerpt.top_priors(points[is_possible]).log_density
    swapped, halfway = heights[2:].reshape(2, -1, 2) - heights[:2]
    tolerance = SAME_HEIGHT + 100 * space.model.epsilon * abs(heights[:2])
    is_as_high = (abs(swapped) < tolerance).all(axis=1)
    return np.asarray(is_as_high & (halfway < -LEAST_DIP).any(axis=1))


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
        variables = excerpt.scored.variables
        columns = {v.name: shaped for v, shaped in zip(variables, excerpt.shaped, strict=True)}
        size = model.width
        shapes = _reshaped_by_transforms(excerpt, model)
        for name, shape in shapes.items():
            columns[name] = size + np.arange(math.prod(shape)).reshape(shape)
            size += math.prod(shape)
        return cls(excerpt, model, columns, list(shapes), size)

    def slots(self) -> list[Ints]:
        """List each set of numbered variables as a vector, and then each variable."""
        stems: dict[tuple[object, ...], list[Ints]] = {}
        for name, columns in self.columns.items():
            if match := NUMBERED.fullmatch(name):
                stems.setdefault((match[1], columns.shape), []).append(columns)
        sets = [np.array(members) for members in stems.values() if len(members) > 1]
        return [*sets, *self.columns.values()]

    def marked(self, *names: str) -> Bools:
        columns = [column for name in names for column in self.columns[name].flat]
        return np.isin(np.arange(self.size), columns)

    def may_flip(self) -> Bools:
        """Mark the scalar weights, and the plain coordinates whose sign differs among chains."""
        variables = self.excerpt.scored.variables
        low, high = np.quantile(self.excerpt.grid, [0.25, 0.75], axis=1)
        is_split = (low > 0).any(axis=0) & (high < 0).any(axis=0)
        is_split = np.pad(is_split, (0, self.size - len(is_split)))
        weights = [v.name for v in variables if _is_bounded(v) and not v.layout.shape]
        plain = [v.name for v in variables if not v.transform]
        return (is_split & self.marked(*plain)) | self.marked(*weights)

    def values(self, points: Floats) -> Floats:
        """Append the elements of the simplexes to some points."""
        constrained = self.model.constrain(points) if self.appended else {}
        elements = [constrained[name].reshape(len(points), -1) for name in self.appended]
        return np.hstack([points, *elements])

    def points(self, values: Floats) -> Floats:
        """Give the points at which the simplexes have the appended elements."""
        points = values[:, : self.model.width]
        if not self.appended:
            return points
        simplexes = {name: values[:, self.columns[name]] for name in self.appended}
        return np.asarray(self.model.points_at(self.model.constrain(points) | simplexes))


def _is_bounded(variable: Variable) -> bool:
    """Tell whether a variable has any other constraint than being positive."""
    return variable.transform not in ("", "log")


def _reshaped_by_transforms(excerpt: Excerpt, model: Model) -> dict[str, tuple[int, ...]]:
    """Give the own shapes of the variables whose transforms change it, and can be undone."""
    vectors = [v for v in excerpt.scored.variables if _is_bounded(v) and v.layout.shape]
    values = attempt(model.constrain, excerpt.rows[:1]) if vectors else None
    if not values:
        return {}
    shapes = {v.name: values[v.name].shape[1:] for v in vectors}
    reshaped = {v.name: shapes[v.name] for v in vectors if shapes[v.name] != v.layout.shape}
    can_go_back = bool(reshaped) and attempt(model.points_at, values) is not None
    return reshaped if can_go_back else {}


def _undone(space: _Space, mirror: Mirror) -> Relabel | None:
    """Relabel the draws; None if they all have the same labels already."""
    excerpt = space.excerpt
    scored = excerpt.scored
    chains, length, width = excerpt.grid.shape
    moved = np.concatenate([columns.ravel() for columns, _ in mirror.parts])
    swapped = [at for columns, axes in mirror.parts if axes != FLIP for at in columns.flat]
    may_be_key = np.isin(np.arange(space.size), swapped or moved) & (np.arange(space.size) < width)
    pivot = length - 1
    relabelled = relabel(space.values(np.concatenate(excerpt.grid)), mirror, pivot, may_be_key)
    if relabelled is None or relabelled.share < LEAST_SHARE:
        return None

    key = relabelled.key
    values = relabelled.values.reshape(chains, length, -1)
    subjects = excerpt.names(np.unique(key))
    label, traces = on_an_axis(scored, key[0], values[:, :, key])
    draws = scored.trace.draw_numbers[:: excerpt.stride].astype(float)
    lines = [np.column_stack([draws, trace[:, 0]]) for trace in traces]
    series = dict(zip(scored.chain_names, lines, strict=True))

    # PyMC adds an ordered transform to a variable's own, which must then keep the order.
    start: tuple[float, ...] = ()
    is_whole_vector = np.array_equal(space.columns.get(subjects[0], ()), key)
    if is_whole_vector and excerpt.transformed_by("", "log")[key[0]]:
        is_log = excerpt.transformed_by("log")[key[0]]
        centres = np.median(np.exp(traces) if is_log else traces, axis=(0, 1))
        start = tuple(float(f"{centre:.5g}") for centre in centres)

    kept = relabelled.values[[pivot]]
    both = space.points(np.vstack([kept, mirror.rotated(kept)]))
    height_kept, height_rotated = log_densities(space.model.evaluate, both)
    return Relabel(
        subjects=subjects,
        variables=tuple(name for name, at in space.columns.items() if at.flat[0] in moved),
        is_sign=not swapped,
        r_hat=largest_r_hat(values[:, :, moved]),
        prior_lead=float(height_rotated - height_kept),
        start=start,
        pictures=(Picture("Trace after relabelling", ("draw", label), series, has_lines=True),),
    )
