"""The coordinates under test, shared out among the panels of a plot."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.traces.layout import MIXING, Layout, Variable, arrange
from arviz_nksd.runtime.arrays import Ints


class Panel(NamedTuple):
    """One variable, or a part of it."""

    variable: str
    labels: dict[str, Any]
    """Where the part lies along each dimension that is split, by the labels of the trace."""
    positions: dict[str, int]
    """The same by position."""
    columns: Ints
    """Its columns in `ScoredTrace.whole`."""
    is_joint: bool
    """Whether it stands for several elements together."""


def split_into_panels(scored: ScoredTrace, dims: Collection[str] | None) -> list[Panel]:
    """Split each variable under test along `dims`, or for None along all that it can be."""
    return [panel for variable in scored.selected for panel in _panels_of(scored, variable, dims)]


def _panels_of(
    scored: ScoredTrace, variable: Variable, dims: Collection[str] | None
) -> list[Panel]:
    layout = _labelled_as_in_the_trace(scored, variable)
    separable = _separable_axes(variable)
    axes = [axis for axis in separable if dims is None or layout.dims[axis] in dims]
    span = scored.spans[variable.name]
    tested = scored.columns

    groups: dict[tuple[int, ...], list[int]] = {}
    for column in tested[(tested >= span.start) & (tested < span.stop)].tolist():
        position = np.unravel_index(column - span.start, layout.shape)
        groups.setdefault(tuple(int(position[axis]) for axis in axes), []).append(column)

    is_mixed = len(separable) < len(layout.dims)
    panels = []
    for place, columns in groups.items():
        along = list(zip(axes, place, strict=True))
        labels = {layout.dims[axis]: layout.coords[axis][at] for axis, at in along}
        positions = {layout.dims[axis]: at for axis, at in along}
        is_joint = is_mixed or len(columns) > 1
        panels.append(Panel(variable.name, labels, positions, np.array(columns), is_joint))
    return panels


def _separable_axes(variable: Variable) -> list[int]:
    """Give the axes along which a coordinate stands for one element, as a simplex's does not."""
    layout = variable.layout
    if not layout.order_is_known:
        return []
    axes = list(range(len(layout.dims)))
    if variable.transform.startswith(MIXING):
        axes = axes[:-1]
    if variable.transform:  # A dimension whose length it changed is named after the new values.
        axes = [axis for axis in axes if not layout.dims[axis].startswith(variable.value_name)]
    return axes


def _labelled_as_in_the_trace(scored: ScoredTrace, variable: Variable) -> Layout:
    """Give a variable's layout with the trace's names and labels, which ArviZ's plots show."""
    trace = scored.original
    if variable.name not in trace.data:
        return variable.layout
    stored = trace.data[variable.name]
    if sorted(Layout.of(stored, trace.sample_dims).shape) != sorted(variable.layout.shape):
        return variable.layout
    return Layout.of(arrange(stored, variable.layout, trace.sample_dims), trace.sample_dims)
