"""The rows of ``az.summary``, each with its draws, beside the scores that are valid."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from arviz_nksd.adapters.constrained import constrained_layouts, constrained_values
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.models.interface import Model
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.selection import chosen_elements, match_names, require_dims
from arviz_nksd.adapters.traces.chunks import join, map_draws
from arviz_nksd.adapters.traces.layout import Layout
from arviz_nksd.core.draws.sample import Sample
from arviz_nksd.runtime.arrays import Floats, Ints, Lazy, as_floats
from arviz_nksd.runtime.errors import NKSDError

QUANTITIES_PER_SWEEP = 1000
"""The most quantities in one sweep. More would save sweeps, but each takes memory per feature."""


@dataclass(frozen=True)
class Quantities:
    """Elements of variables on their own scale."""

    labels: list[str]
    values: Lazy
    """The draws of the quantities, shaped (chain, draw, quantity)."""
    elements: Mapping[str, Ints]
    """The flat elements of each variable that are among the quantities."""

    def at(self, scored: ScoredTrace, points: Floats) -> Floats:
        """Give the values at points of the model, or NaN if it cannot: (point, quantity)."""
        result = np.full((1 + len(points), len(self.labels)), np.nan)
        if scored.model is None or scored.points is None:
            return result[1:]
        first, start = _finite(as_floats(scored.points[0, 0])), 0
        known = scored.model.constrain(np.vstack([first, points]))
        for name, kept in self.elements.items():
            if name in known and known[name][0].size > kept.max():
                result[:, start : start + len(kept)] = known[name].reshape(len(result), -1)[:, kept]
            start += len(kept)
        # The first draw shows whether the trace has the elements in the model's order.
        same = np.isclose(result[0], as_floats(self.values[0, 0]), rtol=1e-4, atol=0)
        return np.where(same, result[1:], np.nan)

    def samples(self, scored: ScoredTrace, columns: Ints) -> Iterator[Sample]:
        """Give a few quantities at a time, each after some `columns` of the scored draws."""
        whole, dim = scored.whole, len(columns)
        valid = [whole.columns(columns).scores, whole.columns(columns).draws] if dim else []
        for start in range(0, len(self.labels), QUANTITIES_PER_SWEEP):
            rows = join([*valid, self.values[:, :, start : start + QUANTITIES_PER_SWEEP]], axis=2)
            status = np.zeros_like(rows[:, :, 0], dtype=np.int8)
            yield Sample(rows[:, :, dim:], rows[:, :, :dim], status, whole.progressbar)


def valid_columns(scored: ScoredTrace) -> Ints:
    """Find the columns of `whole` along which the Stein identity holds."""
    valid = [variable.name not in scored.all_defects for variable in scored.variables]
    sizes = np.array([variable.layout.size for variable in scored.variables], dtype=int)
    return np.flatnonzero(np.repeat(valid, sizes))


def select_quantities(scored: ScoredTrace, request: Request) -> Quantities:
    """Choose among the variables of the user's trace, and those that only the model can give."""
    trace = scored.original
    stored = {n: Layout.of(trace.data[n], trace.sample_dims) for n in trace.numeric_names}
    derived = {name: layout for name, layout in _derivable(scored).items() if name not in stored}
    layouts, coords = stored | derived, request.coords or {}
    names = match_names(list(layouts), request.var_names, request.filter_vars)
    require_dims(coords, trace.sample_dims, layouts.values())
    kept = {name: chosen_elements(layouts[name], coords) for name in names}
    kept = {name: elements for name, elements in kept.items() if len(elements)}
    if not kept:
        raise NKSDError("var_names and coords leave nothing to estimate.")
    values = _derive(scored, {name: derived[name] for name in kept if name in derived})
    values |= {name: trace.values(trace.data[name]) for name in kept if name in stored}
    return Quantities(
        [layouts[name].label(name, i) for name, elements in kept.items() for i in elements],
        join([values[name][:, :, elements] for name, elements in kept.items()], axis=2),
        kept,
    )


def _derivable(scored: ScoredTrace) -> dict[str, Layout]:
    """Lay out what the model can compute. Bambi's has variables that its users never see."""
    if scored.model is None or scored.points is None or scored.trace.from_bambi:
        return {}
    return constrained_layouts(scored.model, scored.trace, _finite(as_floats(scored.points[0, 0])))


def _derive(scored: ScoredTrace, layouts: Mapping[str, Layout]) -> dict[str, Lazy]:
    """Compute variables at every draw, lazily if the draws are lazy."""
    if scored.model is None or not layouts:
        return {}
    edges = np.cumsum([0, *(layout.size for layout in layouts.values())]).tolist()
    constrain = partial(_constrain, scored.model, tuple(layouts))
    values = map_draws(constrain, [scored.points], edges[-1], scored.whole.progressbar)
    return {name: values[:, :, edges[i] : edges[i + 1]] for i, name in enumerate(layouts)}


def _constrain(model: Model, names: tuple[str, ...], arrays: list[Floats]) -> Floats:
    values = constrained_values(model, _finite(arrays[0]), names)
    return np.where(np.isfinite(arrays[0]).all(axis=1, keepdims=True), values, np.nan)


def _finite(points: Floats) -> Floats:
    """Stand in for the values of a broken draw, which a model may refuse."""
    return np.where(np.isfinite(points), points, 0.0)
