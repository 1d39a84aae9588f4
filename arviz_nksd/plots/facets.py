"""Where each panel goes in a grid of arviz-plots, which has a facet for every label of a dimension.

The *places* of some panels are a Dataset shaped like that grid, which holds their numbers.
"""

from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from arviz_nksd.api.evolution import Panel

EMPTY = -1
"""The number at a place that has no panel, such as that of a Deterministic."""


def fill_a_grid(panels: Sequence[Panel]) -> bool:
    """Tell whether a grid can find each panel by its labels. Repeated or stacked ones cannot be."""
    labels = [(panel.variable, *panel.labels.values()) for panel in panels]
    are_stacked = any(isinstance(label, tuple) for own in labels for label in own)
    return not are_stacked and len(set(labels)) == len(labels)


def places_by_label(panels: Sequence[Panel]) -> xr.Dataset:
    """Give panels that fill a grid the variables and dimensions that they have in the trace."""
    labels: dict[str, dict[str, dict[Any, None]]] = {}
    for panel in panels:
        of_variable = labels.setdefault(panel.variable, {})
        for dim, label in panel.labels.items():
            of_variable.setdefault(dim, {})[label] = None
    coords = {
        name: {dim: pd.Index(list(along)) for dim, along in of_variable.items()}
        for name, of_variable in labels.items()
    }
    return _numbered({name: _blank(own) for name, own in coords.items()}, panels)


def places_in_a_row(panels: Sequence[Panel]) -> xr.Dataset:
    """Make each panel a variable of its own, such as ``theta[3]``, so that any can be shown."""
    seen: Counter[str] = Counter()
    places = {}
    for number, panel in enumerate(panels):
        name = panel.variable
        if panel.labels:
            name += f"[{', '.join(map(str, panel.labels.values()))}]"
        seen[name] += 1
        places[name if seen[name] == 1 else f"{name} ({seen[name]})"] = number
    return xr.Dataset(places)


def has_a_place(panel: Panel, data: xr.Dataset) -> bool:
    """Tell whether a grid that was made for `data` has a facet for the panel."""
    if panel.variable not in data:
        return False
    array = data[panel.variable]
    shared = [dim for dim in panel.labels if dim in array.dims]
    return all(panel.labels[dim] in array.get_index(dim) for dim in shared)


def places_among(panels: Sequence[Panel], data: xr.Dataset, dims: Collection[str]) -> xr.Dataset:
    """Place panels in a grid of `data` over `dims`. A joint panel goes to all its elements."""
    blanks = {
        str(name): _blank({dim: array.get_index(dim) for dim in array.dims if dim in dims})
        for name, array in data.items()
    }
    return _numbered(blanks, panels)


def with_dim(places: xr.Dataset, dim: str, labels: Sequence[Any]) -> xr.Dataset:
    """Repeat the places along a dimension, unless they have it."""
    return places if dim in places.dims else places.expand_dims({dim: list(labels)}, axis=-1)


def outer_places(
    places: xr.Dataset, rows: xr.Dataset, columns: xr.Dataset
) -> tuple[xr.Dataset, xr.Dataset]:
    """Keep the places that start a row, and those that end a column. The others become NaN."""
    width = 1 + max(int(array.max()) for array in columns.values())
    count = sum(array.size for array in columns.values())
    return places.where(columns == 0), places.where((rows + 1) * width + columns >= count)


def _blank(coords: dict[Any, pd.Index]) -> xr.DataArray:
    shape = [len(labels) for labels in coords.values()]
    return xr.DataArray(np.full(shape, EMPTY), coords=coords, dims=list(coords))


def _numbered(blanks: dict[str, xr.DataArray], panels: Sequence[Panel]) -> xr.Dataset:
    for number, panel in enumerate(panels):
        array = blanks[panel.variable]
        place: dict[Hashable, Any] = {
            dim: label for dim, label in panel.labels.items() if dim in array.dims
        }
        array.loc[place] = number
    return xr.Dataset(blanks)
