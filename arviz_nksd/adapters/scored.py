"""Unconstrained draws and their scores, with the names of their coordinates."""

from bisect import bisect_right
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import xarray as xr

from arviz_nksd.adapters.models.interface import MOVABLE, Model
from arviz_nksd.adapters.selection import chosen_elements, match_names
from arviz_nksd.adapters.traces.chunks import join
from arviz_nksd.adapters.traces.layout import Declaration, Variable
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.core.draws.sample import Draws, Sample, excerpt_stride, load_every
from arviz_nksd.core.record import MoveRecord
from arviz_nksd.runtime.arrays import Bools, Ints, Lazy
from arviz_nksd.runtime.errors import NKSDError

Defect = Literal["hard bound", "jump", "wrong gradient", "no gradient"]
SCORELESS = ("wrong gradient", "no gradient")
"""The defects under which a score is not even the slope of the density."""


@dataclass(frozen=True, eq=False)
class ScoredTrace:
    """What every diagnostic starts from."""

    trace: Trace
    whole: Sample
    """The elements of all `variables`, side by side."""
    variables: tuple[Variable, ...]
    left_out: Mapping[str, str] = field(default_factory=dict)
    """The selected variables that are fixed, since they have no score, and why."""
    all_defects: Mapping[str, Defect] = field(default_factory=dict)
    """Variables along which the model's density breaks the Stein identity."""
    selection: Ints | None = None
    """The columns of `whole` that are under test; None for all."""
    model: Model | None = None
    """None for stored scores."""
    points: Lazy | None = None
    """The columns of `whole` and then those of the fixed variables, as (chain, draw, coordinate).
    None for scores that were stored without those."""
    log_density: Lazy | None = None
    """It is shaped (chain, draw), or None for stored scores."""
    stored_fixed: tuple[Variable, ...] = ()
    """For stored scores, the fixed variables whose columns are in `points`."""
    moves: MoveRecord | None = None
    """What the tests by moves found, once they have been made or read."""
    unused: tuple[str, ...] = ()
    """See `Binding.unused`."""
    caveats: Mapping[str, list[str]] = field(default_factory=dict)
    """See `Binding.caveats`."""
    given: Trace | None = None
    """The user's trace, if a family of models changed its draws to make `trace`."""
    stored_library: str | None = None
    """For stored scores, the library of the model that they came from."""
    unthinned: "ScoredTrace | None" = None
    """All the draws that these were chosen from by their weights, if they were."""
    declarations: Mapping[str, Declaration] = field(default_factory=dict)
    """See `Model.declarations`."""

    @property
    def library(self) -> str | None:
        """The library that the user wrote the model in, if it is known."""
        if self.model:
            return self.original.written_in(self.model.library)
        return self.original.written_in(self.stored_library or self.trace.library)

    @property
    def original(self) -> Trace:
        """The trace as the user gave it."""
        return self.given or self.trace

    @cached_property
    def all_variables(self) -> tuple[Variable, ...]:
        """The variables whose columns are in `points`."""
        return self.model.variables if self.model else (*self.variables, *self.stored_fixed)

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Where each of `all_variables` lies in `points`."""
        ends = np.cumsum([variable.layout.size for variable in self.all_variables]).tolist()
        pairs = zip(self.all_variables, ends, strict=True)
        return {v.name: slice(end - v.layout.size, end) for v, end in pairs}

    @cached_property
    def offsets(self) -> Ints:
        """The first column of each variable, and the number of columns."""
        return np.cumsum([0, *(variable.layout.size for variable in self.variables)])

    @property
    def columns(self) -> Ints:
        """The columns of `whole` that are under test."""
        return np.arange(self.offsets[-1]) if self.selection is None else self.selection

    @property
    def is_whole(self) -> bool:
        """Whether every coordinate that has a score is under test."""
        return len(self.columns) == self.whole.shape[2]

    @cached_property
    def selected(self) -> list[Variable]:
        """The variables that have a column under test."""
        owners = np.unique(np.searchsorted(self.offsets, self.columns, "right") - 1)
        return [self.variables[index] for index in owners]

    @cached_property
    def defects(self) -> dict[str, Defect]:
        """The defects of the variables under test."""
        return {
            v.name: self.all_defects[v.name] for v in self.selected if v.name in self.all_defects
        }

    @cached_property
    def sample(self) -> Sample:
        """The columns under test. This refuses if there are none."""
        if not len(self.columns):
            raise nothing_to_test(self.left_out)
        return self.whole.columns(self.columns)

    @property
    def chain_names(self) -> list[str]:
        """A label for each chain's row."""
        return self.trace.chain_names

    @property
    def free_names(self) -> list[str]:
        """All free variables."""
        return [*(variable.name for variable in self.variables), *self.left_out]

    def owned_by(self, names: Collection[str]) -> Bools:
        """Tell which of `columns` belong to the variables called `names`."""
        owned = [variable.name in names for variable in self.variables]
        return np.repeat(np.array(owned, dtype=bool), np.diff(self.offsets))[self.columns]

    def locate_column(self, column: int) -> tuple[Variable, int]:
        """Give the variable and element of a column of `points`."""
        index = bisect_right(self._starts, column) - 1
        return self.all_variables[index], int(column - self._starts[index])

    @cached_property
    def _starts(self) -> list[int]:
        return [span.start for span in self.spans.values()]

    def locate(self, position: int) -> tuple[Variable, int]:
        """Give the variable and element at `position` among `columns`."""
        return self.locate_column(position if self.selection is None else self.selection[position])

    def labels(self, positions: Ints) -> list[str]:
        """Label coordinates for a table: ``sigma_log__``."""
        return [variable.label(element) for variable, element in map(self.locate, positions)]

    def name(self, position: int) -> str:
        """Name a coordinate for a sentence: ``log(sigma)``."""
        variable, element = self.locate(position)
        return variable.spoken(element)

    def names(self, positions: Ints) -> list[str]:
        """Name several coordinates."""
        return [self.name(position) for position in positions.tolist()]

    def owners(self, positions: Ints) -> list[str]:
        """Name the variables that some coordinates belong to."""
        return [self.locate(position)[0].name for position in positions.tolist()]

    @property
    def excerpt_stride(self) -> int:
        """The step between the draws of `excerpt`."""
        return excerpt_stride(self.whole.size, sum(v.layout.size for v in self.all_variables))

    def excerpt(self) -> Draws:
        """Load evenly spread draws, shaped (chain, draw, ...). This needs the model."""
        arrays = self.points, self.log_density, self.whole.scores
        return Draws(*load_every(self.excerpt_stride, *arrays))

    def part(self, values: Lazy, variable: Variable) -> xr.DataArray:
        """Label one variable's columns of `points`, or of the draws or scores of `whole`."""
        return self.trace.labelled(values[:, :, self.spans[variable.name]], variable.layout)

    @cached_property
    def screened(self) -> "ScoredTrace":
        """The coordinates that are screened for broken chains.

        They are those under test, or if there are none, the fixed variables with zero scores.
        """
        if len(self.columns):
            return self
        if self.points is None or not set(MOVABLE) & set(self.left_out.values()):
            raise nothing_to_test(self.left_out)
        fixed = tuple(v for v in self.all_variables if v.name in self.left_out)
        values = join([self.points[:, :, self.spans[v.name]] for v in fixed], axis=2)
        sample = replace(self.whole, draws=values, scores=np.zeros_like(values))
        return ScoredTrace(self.trace, sample, fixed, self.left_out, unthinned=self.unthinned)

    def chains(self, index: Ints) -> "ScoredTrace":
        """Keep the chains at some positions, given in order."""
        if len(index) == self.whole.shape[0]:
            return self
        return replace(
            self,
            trace=self.trace.only(index),
            unthinned=None if self.unthinned is None else self.unthinned.chains(index),
            given=None if self.given is None else self.given.only(index),
            whole=self.whole.chains(index),
            points=None if self.points is None else self.points[index],
            log_density=None if self.log_density is None else self.log_density[index],
            moves=None if self.moves is None else self.moves.chains(index),
        )

    def select(
        self,
        var_names: str | Sequence[str] | None,
        filter_vars: str | None,
        coords: Mapping[str, Any],
    ) -> "ScoredTrace":
        """Keep some columns. Any subset of the joint score is still a valid test."""
        aliases = {variable.value_name: variable.name for variable in self.variables}
        names = match_names(self.free_names, var_names, filter_vars, aliases)
        known = {*self.trace.sample_dims, *(dim for v in self.variables for dim in v.layout.dims)}
        if unknown := [dim for dim in coords if dim not in known]:
            raise NKSDError(
                f"coords: no tested variable has the dimension {unknown[0]!r} in unconstrained "
                f"space. The dimensions are: {', '.join(sorted(known))}."
            )
        parts = [np.empty(0, dtype=int)]
        for (name, _, layout), offset in zip(self.variables, self.offsets, strict=False):
            if name in names:
                parts.append(offset + np.unique(chosen_elements(layout, coords)))
        left_out = {name: why for name, why in self.left_out.items() if name in names}
        if not (any(map(len, parts)) or left_out):
            raise nothing_to_test(left_out)
        return replace(self, selection=np.concatenate(parts), left_out=left_out)


def nothing_to_test(left_out: Mapping[str, str]) -> NKSDError:
    """Explain that no variable with a score is left."""
    reasons = "; ".join(f"{name!r} is {why}" for name, why in left_out.items())
    return NKSDError(
        f"There is no continuous variable to test: {reasons or 'none is selected'}. "
        "This needs scores. Given the model, summary and check test the others by moves."
    )
