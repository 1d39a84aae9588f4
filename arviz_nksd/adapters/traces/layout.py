"""A variable's names and dimensions, and how to read a DataArray in that order."""

import math
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from arviz_nksd.runtime.arrays import Ints
from arviz_nksd.runtime.errors import NKSDError

DEFAULT_DIM = re.compile(r".*_dim_\d+")
ORDER_UNKNOWN = "nksd_order_unknown"
"""An attribute of a variable: see `Layout.order_is_known`."""


@dataclass(frozen=True, eq=False)
class Layout:
    """The names and labels of a variable's own dimensions, without chain and draw."""

    dims: tuple[str, ...]
    coords: tuple[pd.Index, ...]
    order_is_known: bool = True
    """If not, the elements may belong at other indices, as in CmdStan's diagnostic files."""

    @classmethod
    def of(cls, array: xr.DataArray, sample_dims: tuple[str, ...]) -> "Layout":
        """Read the layout that `array` has."""
        dims = tuple(str(dim) for dim in array.dims if dim not in sample_dims)
        coords = tuple(array.get_index(dim) for dim in dims)
        return cls(dims, coords, not array.attrs.get(ORDER_UNKNOWN))

    @classmethod
    def plain(cls, name: str, shape: tuple[int, ...]) -> "Layout":
        """Make ArviZ's default layout."""
        dims = tuple(f"{name}_dim_{axis}" for axis in range(len(shape)))
        return cls(dims, tuple(pd.RangeIndex(size) for size in shape))

    @property
    def shape(self) -> tuple[int, ...]:
        """Length of each dimension."""
        return tuple(len(index) for index in self.coords)

    @property
    def size(self) -> int:
        """Number of elements."""
        return math.prod(self.shape)

    def reshaped(self, name: str, shape: tuple[int, ...]) -> "Layout":
        """Give a transformed variable's layout, keeping the dimensions whose length is the same."""
        plain = Layout.plain(name, shape)
        if len(shape) != len(self.shape):
            return plain
        dims = list(plain.dims)
        coords = list(plain.coords)
        for axis in np.flatnonzero(np.equal(self.shape, shape)):
            dims[axis] = self.dims[axis]
            coords[axis] = self.coords[axis]
        return Layout(tuple(dims), tuple(coords))

    def label(self, name: str, element: int) -> str:
        """Label an element as ArviZ does: ``theta[Choate]``."""
        if not self.dims:
            return name
        position = np.unravel_index(element, self.shape)
        if not self.order_is_known:
            return f"{name}[column {np.ravel_multi_index(position, self.shape, order='F')}]"
        parts = (_text(index[i]) for index, i in zip(self.coords, position, strict=True))
        return f"{name}[{', '.join(parts)}]"


def _text(label: Any) -> str:
    if isinstance(label, tuple):  # It would show its parts as np.int64(1).
        parts = (repr(str(part)) if isinstance(part, str) else _text(part) for part in label)
        return f"({', '.join(parts)})"
    return str(label).removesuffix(" 00:00:00")


def arrange(array: xr.DataArray, layout: Layout, sample_dims: tuple[str, ...]) -> xr.DataArray:
    """Put the dimensions and elements of `array` in the order of `layout`, after `sample_dims`."""
    array = _unsqueeze(array, layout, sample_dims)
    dims = _match_dims(array, layout, sample_dims)
    shape = tuple(array.sizes[dim] for dim in dims)
    if shape != layout.shape:
        raise NKSDError(
            f"{array.name!r} has shape {shape} in the trace, but should have {layout.shape}. "
            "This is not the trace's model, or the trace was cut along a parameter's dimension. "
            "To test some elements only, pass the whole trace and use coords."
        )
    for dim, wanted in zip(dims, layout.coords, strict=True):
        index = array.get_index(dim)
        is_labelled_in_both = dim in layout.dims and dim in array.indexes
        if _is_numbered(array, dim) and not is_labelled_in_both:
            order = None if index.is_monotonic_increasing else index.argsort()
        else:
            order = _match_labels(index, wanted, array.name)
        if order is not None:
            array = array.isel({dim: order})
    return array.transpose(*sample_dims, *dims)


def _unsqueeze(array: xr.DataArray, layout: Layout, sample_dims: tuple[str, ...]) -> xr.DataArray:
    """Put back the dimensions of length one that ``squeeze`` took away."""
    lacking = len(layout.dims) - sum(dim not in sample_dims for dim in array.dims)
    single = [
        (dim, index)
        for dim, index in zip(layout.dims, layout.coords, strict=True)
        if len(index) == 1 and dim not in array.dims
    ]
    for dim, index in single[: max(lacking, 0)]:
        array = array.drop_vars(dim, errors="ignore").expand_dims({dim: index})
    return array


def _is_numbered(array: xr.DataArray, dim: Hashable) -> bool:
    """Tell whether a dimension has positions for labels: none, or those that ArviZ makes up."""
    if dim not in array.indexes:
        return True
    index = array.get_index(dim)
    if not DEFAULT_DIM.fullmatch(str(dim)) or index.dtype.kind not in "iu":
        return False
    return any(set(index) == set(range(first, first + len(index))) for first in (0, 1))


def _match_dims(array: xr.DataArray, layout: Layout, sample_dims: tuple[str, ...]) -> list[Any]:
    """Give the dimension of `array` that stands for each axis of `layout`.

    They are matched by name, else by labels, else by length, and else in order. Among dimensions
    that fit equally well, ArviZ's numbering decides.
    """
    spare = [dim for dim in array.dims if dim not in sample_dims]
    if len(spare) != len(layout.dims):
        return spare
    made_up = [dim for dim in spare if DEFAULT_DIM.fullmatch(str(dim))]
    made_up.sort(key=_number)
    in_order = iter(made_up)
    spare = [next(in_order) if dim in made_up else dim for dim in spare]
    # ArviZ 0.x numbers a dimension by its axis, but ArviZ 1 counts only those that have no name.
    may_be_counted = list(map(_number, made_up)) == list(range(len(made_up)))
    unsure = made_up if may_be_counted and set(spare) != set(layout.dims) else []

    def same_name(axis: int, dim: Hashable) -> bool:
        return dim == layout.dims[axis] and dim not in unsure

    def same_labels(axis: int, dim: Hashable) -> bool:
        if _is_numbered(array, dim):
            return False
        return set(array.get_index(dim)) == set(layout.coords[axis])

    def same_length(axis: int, dim: Hashable) -> bool:
        return array.sizes[dim] == layout.shape[axis]

    matched: dict[int, Hashable] = {}
    axes = range(len(layout.dims))
    for fits in (same_name, same_labels, same_length):
        for axis in axes:
            if axis in matched:
                continue
            candidates = [dim for dim in spare if fits(axis, dim)]
            if candidates:
                matched[axis] = candidates[0]
                spare.remove(candidates[0])
    unmatched = [axis for axis in axes if axis not in matched]
    matched.update(zip(unmatched, spare, strict=True))
    return [matched[axis] for axis in axes]


def _number(dim: Hashable) -> int:
    """Give the number that ends a name such as ``x_dim_1``."""
    return int(str(dim).rsplit("_", 1)[1])


def _match_labels(stored: pd.Index, wanted: pd.Index, name: Hashable) -> Ints | None:
    """Give the positions that put `stored` in the order of `wanted`; None to leave it as it is."""
    if stored.equals(wanted):
        return None
    if not (stored.is_unique and wanted.is_unique):
        if Counter(stored) != Counter(wanted):
            return None
        raise NKSDError(
            f"The labels of {name!r} are in another order in the trace than in the model, and "
            f"{_text(wanted[wanted.duplicated()][0])} is repeated, so its elements cannot be "
            "matched. Pass the trace in the order in which it was sampled, or use unique labels."
        )
    order: Ints = stored.get_indexer(wanted)
    is_shared = order >= 0
    if is_shared.all():
        return order
    are_positions = stored.dtype.kind in "iu" and set(stored) == set(range(len(stored)))
    if are_positions:
        return np.argsort(stored.to_numpy())
    # Labels that were only renamed can be matched by position, but not if some have also moved.
    has_moved = is_shared & (order != np.arange(len(order)))
    if has_moved.any() and wanted.dtype.kind not in "iu":
        raise NKSDError(
            f"The labels of {name!r} in the trace are not the model's: "
            f"{_text(wanted[order < 0][0])!r} is missing. Pass the model that the trace was "
            "sampled from."
        )
    return None


def value_name(name: str, transform: str | None) -> str:
    """Name a variable in unconstrained space, in the manner of PyMC."""
    return name if transform is None else f"{name}_{transform}__"


FUNCTIONS = {"log": "log", "logodds": "logit"}
"""The transforms that are known by the name of a function."""
MIXING = ("chain", "cholesky", "ordered", "simplex", "sumto1", "zerosum")
"""How the names start of transforms under which no value stands for one element."""
PACKED_COVARIANCE = "cholesky-cov-packed"
LKJ = (PACKED_COVARIANCE, "cholesky_corr")
"""PyMC's transforms of LKJ priors, which pack a lower triangle."""


class Declaration(NamedTuple):
    """How a PyMC model declares the dimensions of a variable. A trace may have others."""

    dims: Sequence[str] = ()
    has_coords: bool = False
    """Whether the model has coords for all of them, and so knows their lengths."""
    is_from_pymc_dims: bool = False


class Variable(NamedTuple):
    """A free variable."""

    name: str
    value_name: str
    """Its name in unconstrained space: ``sigma_log__`` for ``sigma``."""
    layout: Layout
    """Its layout in unconstrained space."""

    @property
    def transform(self) -> str:
        """The name of its transform, which is empty if it has none."""
        return self.value_name.removeprefix(self.name).removeprefix("_").removesuffix("__")

    @property
    def spoken_whole(self) -> str:
        """The name of all its unconstrained elements together: ``log(sigma)``."""
        function = FUNCTIONS.get(self.transform)
        return f"{function}({self.name})" if function else self.name

    def own_label(self, layout: Layout, element: int) -> str:
        """Name an element on the variable's own scale, where it has this `layout`."""
        if self.transform == PACKED_COVARIANCE:
            return self._of_lkj(element, is_transformed=False)
        return layout.label(self.name, element)

    def _of_lkj(self, element: int, is_transformed: bool = True) -> str:
        """Name an element of a packed Cholesky factor by the sd or correlation that it sets.

        A diagonal element is an sd given the earlier effects. One below the diagonal is a partial
        correlation, times an sd if the factor is that of a covariance.
        """
        *batch, packed = map(int, np.unravel_index(element, self.layout.shape))
        size = math.isqrt(2 * self.layout.shape[-1])
        if self.transform != PACKED_COVARIANCE:  # PyMC fills it below the diagonal, in a spiral.
            order = np.arange(self.layout.shape[-1])
            spiral = np.append(order[size:], order[::-1]).reshape(size, size)
            [[row, column]] = np.argwhere(np.tril(spiral == packed)).tolist()
            return f"transformed {self.name}{[*batch, row + 1, column]}"
        row, column = (int(index[packed]) for index in np.tril_indices(size))
        if row != column:
            return f"scaled {self.name}_corr{[*batch, row, column]}"
        sd = f"{self.name}_stds{[*batch, row]}"
        if row > 0:
            sd = f"conditional {sd}"
        return f"log({sd})" if is_transformed else sd

    def label(self, element: int) -> str:
        """Label an unconstrained element as PyMC does: ``sigma_log__[0]``."""
        return self.layout.label(self.value_name, element)

    def spoken(self, element: int, beside_value: bool = False) -> str:
        """Name an unconstrained element in the model's own terms: ``log(sigma[0])``.

        A transform that has no familiar name goes unsaid, unless a value on its scale is shown,
        or the name would blame an element that may well be right.
        """
        if self.transform in LKJ:
            return self._of_lkj(element)
        label = self.layout.label(self.name, element)
        if self.transform in FUNCTIONS:
            return f"{FUNCTIONS[self.transform]}({label})"
        if not self.transform:
            return label
        is_reshaped = any(str(dim).startswith(self.value_name) for dim in self.layout.dims)
        if beside_value or is_reshaped or self.transform.startswith(MIXING):
            return f"transformed {label}"
        return label
