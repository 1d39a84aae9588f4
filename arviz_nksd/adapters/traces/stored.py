"""Scores and moves stored as groups of a trace. The manual describes the format."""

import json
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.traces.chunks import join, map_draws
from arviz_nksd.adapters.traces.layout import Declaration, Layout, Variable
from arviz_nksd.adapters.traces.stored_moves import (
    STATUS,
    is_of_other_draws,
    move_variables,
    read_moves,
    write_moves,
)
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.core.draws.sample import Sample, Status
from arviz_nksd.runtime.arrays import Floats, Lazy, is_lazy
from arviz_nksd.runtime.errors import NKSDError

FORMAT_VERSION = 3
"""This is the newest version. Scores that come with no moves are still written as version 1."""


def group_names(group: str) -> tuple[str, str, str]:
    """Name the groups that hold the unconstrained draws, the scores, and the source values."""
    return f"{group}_nksd_draws", f"{group}_nksd_scores", f"{group}_nksd_source"


def has_scores(trace: Trace) -> bool:
    """Tell whether the trace holds any part of stored scores."""
    return any(name in trace.groups for name in group_names(trace.name))


def write_scores(scored: ScoredTrace) -> dict[str, xr.Dataset]:
    """Build the groups. They may share memory with `scored`."""
    trace, original, sample = scored.trace, scored.original, scored.whole
    declared = scored.declarations
    draws, scores, source, direct = {}, {}, {}, []
    for variable in scored.variables:
        name, value_name, _ = variable
        draws[value_name] = scored.part(sample.draws, variable)
        scores[value_name] = scored.part(sample.scores, variable)
        if name == value_name and trace is original:
            direct.append(name)
    scores[STATUS] = trace.labelled(sample.status, Layout((), ()))
    in_trace = [v.name if v.name in original.data else v.value_name for v in scored.variables]
    for name in (*in_trace, *scored.left_out):
        if name in original.data and name not in direct:
            source[name] = original.data[name].drop_encoding()
    description: dict[str, Any] = {
        "variables": [[variable.name, variable.value_name] for variable in scored.variables],
        "direct": direct,
        "source": list(source),
        "left_out": dict(scored.left_out),
        "defects": dict(scored.all_defects),
        **({"unused": scored.unused} if scored.unused else {}),
        **({"caveats": dict(scored.caveats)} if scored.caveats else {}),
        **({"library": scored.library} if scored.library else {}),
        **({"declared": [[k, *v] for k, v in declared.items()]} if declared else {}),
    }
    version = 1
    if scored.moves is not None:
        fixed = scored.all_variables[len(scored.variables) :]
        draws |= {variable.value_name: scored.part(scored.points, variable) for variable in fixed}
        arrays, moves = write_moves(scored.moves, trace, scored.points)
        scores |= arrays
        description |= {"held": [[v.name, v.value_name] for v in fixed], "moves": moves}
        version = FORMAT_VERSION
    attrs = {"format_version": version, "description": json.dumps(description)}
    groups = xr.Dataset(draws), xr.Dataset(scores, attrs=attrs), xr.Dataset(source)
    return {name: data for name, data in zip(group_names(trace.name), groups, strict=True) if data}


def read_scores(trace: Trace, progressbar: bool) -> ScoredTrace:
    """Read the stored scores, and check them against the draws as they are now."""
    draws_name, scores_name, source_name = group_names(trace.name)
    description = _description(trace.groups.get(scores_name))
    if trace.kind.is_weighted:  # The moves took the draws as they are, without their weights.
        description |= {"moves": [], "held": []}
    moves, everything = description["moves"], [*description["variables"], *description["held"]]
    names = [value_name for _, value_name in description["variables"]]
    draws = _group(trace, draws_name, [value_name for _, value_name in everything])
    scores = _group(trace, scores_name, [*names, STATUS, *(move_variables(moves) if moves else ())])
    source = _group(trace, source_name, description["source"])
    everything = [
        Variable(name, value_name, Layout.of(draws[value_name], trace.sample_dims))
        for name, value_name in everything
    ]
    variables, fixed = tuple(everything[: len(names)]), tuple(everything[len(names) :])
    copies = {name: draws[name] for name in description["direct"]}
    copies |= {name: source[name] for name in description["source"]}
    pairs = [_pair(trace, name, copy) for name, copy in copies.items()]
    arrays = [trace.values(scores[STATUS]), *(array for pair in pairs for array in pair)]
    status = map_draws(_Verify(tuple(copies)), arrays, 1, progressbar)[:, :, 0].astype(np.int8)
    points = join([trace.values(draws[v.value_name], v.layout) for v in everything], axis=2)
    parts = [trace.values(scores[v.value_name], v.layout) for v in variables]
    gradients = join(parts or [points[:, :, :0]], axis=2)
    if any(map(is_lazy, (points, gradients, status))):
        import dask.array as da

        points, gradients, status = map(da.asarray, (points, gradients, status))
    record = read_moves(moves, scores, trace) if moves else None
    if record and is_of_other_draws(moves, record, scores, trace, points):
        raise NKSDError(
            "These draws are from runs that were each given to add_scores and then joined, so the "
            "stored modes and tails are those of the first run alone. Pass the model, or give the "
            "joined trace to add_scores with the model."
        )
    return ScoredTrace(
        trace=trace,
        whole=Sample(points[:, :, : gradients.shape[2]], gradients, status, progressbar),
        variables=variables,
        left_out=description["left_out"],
        all_defects=description["defects"],
        points=points if moves else None,
        stored_fixed=fixed,
        unused=tuple(description["unused"]),
        stored_library=description["library"] or None,
        declarations={name: Declaration(*rest) for name, *rest in description["declared"]},
        caveats=description["caveats"] or {},
        moves=record,
    )


def _stale(cause: str) -> NKSDError:
    return NKSDError(
        f"The stored scores no longer belong to these draws: {cause}. Pass the model, or store "
        "them again with add_scores or from_arrays."
    )


def _description(scores: xr.Dataset | None) -> dict[str, Any]:
    attrs = {} if scores is None else scores.attrs
    version = attrs.get("format_version", FORMAT_VERSION)
    if version not in range(1, FORMAT_VERSION + 1):
        raise NKSDError(
            f"The stored scores have format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade arviz_nksd, or pass the model."
        )
    try:
        description = json.loads(attrs["description"])
        keys = ("variables", "direct", "source", "left_out", "defects")
        later = ("held", "moves", "unused", "caveats", "library", "declared")
        return {k: description[k] for k in keys} | {k: description.get(k, []) for k in later}
    except (KeyError, TypeError, ValueError) as error:
        raise _stale("the scores group or its description is missing or damaged") from error


def _group(trace: Trace, name: str, variables: Collection[str]) -> xr.Dataset:
    group = trace.beside(name) if variables else xr.Dataset()
    if group is None:
        raise _stale(f"{name!r} is missing, or lacks some chains or draws of {trace.name!r}")
    if missing := [variable for variable in variables if variable not in group]:
        raise _stale(f"{missing[0]!r} is missing from {name!r}")
    return group


def _pair(trace: Trace, name: str, copy: xr.DataArray) -> tuple[Lazy, Lazy]:
    """Give a variable as it is now, and as it was when the scores were stored."""
    if name not in trace.data:
        raise _stale(f"{name!r} is missing from {trace.name!r}")
    try:
        now = trace.values(trace.data[name], Layout.of(copy, trace.sample_dims))
    except NKSDError as error:
        raise _stale(f"the shape or labels of {name!r} have changed") from error
    return now, trace.values(copy)


@dataclass(frozen=True)
class _Verify:
    """Passes the status through once each pair of arrays after it is found equal."""

    names: tuple[str, ...]

    def __call__(self, arrays: list[Floats]) -> Floats:
        for name, now, then in zip(self.names, arrays[1::2], arrays[2::2], strict=True):
            if np.float32 in (now.dtype, then.dtype):
                now, then = now.astype(np.float32), then.astype(np.float32)
            if not ((now == then).all() or np.array_equal(now, then, equal_nan=True)):
                raise _stale(f"the values of {name!r} have changed")
        return np.nan_to_num(arrays[0], nan=Status.OK)  # Padding a trace pads the status with NaN.
