"""Scores and moves stored as groups of a trace. The manual describes the format."""

import json
import zlib
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.traces.chunks import join, map_draws
from arviz_nksd.adapters.traces.layout import Declaration, Layout, Variable
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.core.draws.sample import Sample, Status
from arviz_nksd.core.record import NONE, Interval, LocalMoves, Mode, MoveRecord, Raised, Tail
from arviz_nksd.runtime.arrays import Floats, Lazy, as_floats, is_lazy
from arviz_nksd.runtime.errors import NKSDError

FORMAT_VERSION = 3
"""This is the newest version. Scores that come with no moves are still written as version 1."""
OLD_FORMAT = "the steps were stored by an earlier release"

# The variables of the scores group that hold one value for each draw.
STATUS = "nksd_status"
RUN = "nksd_run"
LABELS = "nksd_mode"
LEFT_OUT = "nksd_left_out"
STEP_COLUMN = "nksd_site"
STEP_START = "nksd_start"
STEP_SIZE = "nksd_step"
LOG_RATIOS = ("nksd_log_ratio_up", "nksd_log_ratio_down")
LOCAL = (STEP_COLUMN, STEP_START, STEP_SIZE, *LOG_RATIOS)
PARTNERS = ("nksd_partner_discrete", "nksd_partner_continuous")
PARTNER_VALUES = ("nksd_partner_value_discrete", "nksd_partner_value_continuous")

RUNS = 2**24
"""A run is marked by a number below this, since single precision holds those exactly."""
LEAST_LABELLED = 20
"""The median of this many draws of a chain in one mode shows which mode that is."""
CLEARLY_NEARER = 2
"""Draws are labelled with the wrong mode if their median is this many sd nearer to another."""


class StoredPair(NamedTuple):
    """A variable as it is in the trace, and as it was when the scores were stored."""

    present: Lazy
    stored: Lazy


def group_names(group: str) -> tuple[str, str, str]:
    """Name the groups that hold the unconstrained draws, the scores, and the source values."""
    return f"{group}_nksd_draws", f"{group}_nksd_scores", f"{group}_nksd_source"


def has_scores(trace: Trace) -> bool:
    """Tell whether the trace holds any part of stored scores."""
    return any(name in trace.groups for name in group_names(trace.name))


def write_scores(scored: ScoredTrace) -> dict[str, xr.Dataset]:
    """Build the groups. They may share memory with `scored`."""
    trace = scored.trace
    original = scored.original
    sample = scored.whole
    draws = {}
    scores = {}
    direct = []  # The variables whose stored draws are the trace's own values.
    for variable in scored.variables:
        name, value_name, _ = variable
        draws[value_name] = scored.part(sample.draws, variable)
        scores[value_name] = scored.part(sample.scores, variable)
        if name == value_name and trace is original:
            direct.append(name)
    scores[STATUS] = trace.labelled(sample.status, Layout((), ()))
    source = {}  # Copies of the other variables, which show later whether they have changed.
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
    }
    optional = {
        "unused": scored.unused,
        "caveats": dict(scored.caveats),
        "library": scored.library,
        "declared": [[name, *declared] for name, declared in scored.declarations.items()],
    }
    description |= {key: value for key, value in optional.items() if value}
    version = 1
    if scored.moves is not None:
        fixed = scored.all_variables[len(scored.variables) :]
        draws |= {variable.value_name: scored.part(scored.points, variable) for variable in fixed}
        arrays, moves = _write_moves(scored.moves, trace, scored.points)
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
    moves = description["moves"]
    scored_names = [value_name for _, value_name in description["variables"]]
    name_pairs = [*description["variables"], *description["held"]]
    draws = _group(trace, draws_name, [value_name for _, value_name in name_pairs])
    scores = _group(trace, scores_name, [*scored_names, STATUS, *_names_of_moves(moves)])
    source = _group(trace, source_name, description["source"])
    all_variables = tuple(
        Variable(name, value_name, Layout.of(draws[value_name], trace.sample_dims))
        for name, value_name in name_pairs
    )
    variables = all_variables[: len(scored_names)]
    fixed = all_variables[len(scored_names) :]
    copies = {name: draws[name] for name in description["direct"]}
    copies |= {name: source[name] for name in description["source"]}
    status = _verified_status(trace, scores[STATUS], copies, progressbar)
    points = join([trace.values(draws[v.value_name], v.layout) for v in all_variables], axis=2)
    parts = [trace.values(scores[v.value_name], v.layout) for v in variables]
    gradients = join(parts or [points[:, :, :0]], axis=2)
    if any(map(is_lazy, (points, gradients, status))):
        import dask.array as da

        points, gradients, status = map(da.asarray, (points, gradients, status))
    record = _read_moves(moves, scores, trace) if moves else None
    if record and _is_of_other_draws(moves, record, scores, trace, points):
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


def _names_of_moves(moves: dict[str, Any]) -> list[str]:
    """List the variables that the scores group must hold, by the description of its moves."""
    names = []
    if moves and moves["modes"]:
        names.append(LABELS)
    if moves and moves["local"]:
        names.extend(LOCAL)
    return names


def _verified_status(
    trace: Trace, status: xr.DataArray, copies: dict[str, xr.DataArray], progressbar: bool
) -> Lazy:
    """Give each draw's status. Computing it checks that the trace still equals the `copies`.

    So a lazy trace is checked in the same pass that reads it.
    """
    pairs = [_pair(trace, name, copy) for name, copy in copies.items()]
    arrays = [trace.values(status), *(array for pair in pairs for array in pair)]
    verify = partial(_verify, tuple(copies))
    return map_draws(verify, arrays, 1, progressbar)[:, :, 0].astype(np.int8)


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
        required = ("variables", "direct", "source", "left_out", "defects")
        optional = ("held", "moves", "unused", "caveats", "library", "declared")
        entries = {key: description[key] for key in required}
        return entries | {key: description.get(key, []) for key in optional}
    except (KeyError, TypeError, ValueError) as error:
        raise _stale("the scores group or its description is missing or damaged") from error


def _group(trace: Trace, name: str, variables: Collection[str]) -> xr.Dataset:
    group = trace.beside(name) if variables else xr.Dataset()
    if group is None:
        raise _stale(f"{name!r} is missing, or lacks some chains or draws of {trace.name!r}")
    if missing := [variable for variable in variables if variable not in group]:
        raise _stale(f"{missing[0]!r} is missing from {name!r}")
    return group


def _pair(trace: Trace, name: str, copy: xr.DataArray) -> StoredPair:
    """Line a variable of the trace up with its stored copy."""
    if name not in trace.data:
        raise _stale(f"{name!r} is missing from {trace.name!r}")
    try:
        present = trace.values(trace.data[name], Layout.of(copy, trace.sample_dims))
    except NKSDError as error:
        raise _stale(f"the shape or labels of {name!r} have changed") from error
    return StoredPair(present, trace.values(copy))


def _verify(names: tuple[str, ...], arrays: list[Floats]) -> Floats:
    """Pass the status through once each pair of arrays after it is found equal."""
    for name, present, stored in zip(names, arrays[1::2], arrays[2::2], strict=True):
        if np.float32 in (present.dtype, stored.dtype):
            present = present.astype(np.float32)
            stored = stored.astype(np.float32)
        # The first comparison is the quicker, and settles it unless there is a NaN.
        if not ((present == stored).all() or np.array_equal(present, stored, equal_nan=True)):
            raise _stale(f"the values of {name!r} have changed")
    return np.nan_to_num(arrays[0], nan=Status.OK)  # Padding a trace pads the status with NaN.


def _write_moves(
    record: MoveRecord, trace: Trace, points: Lazy
) -> tuple[dict[str, xr.DataArray], dict[str, Any]]:
    """Give the arrays that have a value for each draw, and a description of the rest for JSON."""
    arrays: dict[str, Lazy] = {}
    if record.labels is not None:
        arrays[LABELS] = record.labels
    if record.left_out is not None:
        arrays[LEFT_OUT] = record.left_out.astype(np.int8)
    if record.local is not None:
        arrays[STEP_COLUMN] = record.local.columns
        arrays[STEP_START] = record.local.starts
        arrays[STEP_SIZE] = record.local.steps
        for names, values in (
            (LOG_RATIOS, record.local.log_ratios),
            (PARTNERS, record.local.partners),
            (PARTNER_VALUES, record.local.partner_values),
        ):
            arrays |= {name: values[..., index] for index, name in enumerate(names)}
    description: dict[str, Any] = {
        "modes": [mode._asdict() for mode in record.modes],
        "tails": [
            {key: np.asarray(value).tolist() for key, value in tail._asdict().items()}
            for tail in record.tails
        ],
        "local": record.local is not None,
        "searched": record.searched,
        "skipped": dict(record.skipped),
        "raised": record.raised._asdict(),
    }
    last_point = as_floats(points[-1, -1])
    run = zlib.crc32(json.dumps(description).encode() + last_point.tobytes()) % RUNS
    description["run"] = run
    arrays[RUN] = np.full(points.shape[:2], run, dtype=np.int32)
    return {name: trace.labelled(x, Layout((), ())) for name, x in arrays.items()}, description


def _read_moves(description: dict[str, Any], group: xr.Dataset, trace: Trace) -> MoveRecord:
    """Undo `_write_moves`, for the chains and draws that `group` has now."""

    def load(name: str, blank: float = 0) -> Floats:
        if name not in group:  # An earlier format.
            return np.full((len(trace.chains), trace.length), float(blank))
        values = np.asarray(trace.values(group[name])[:, :, 0], dtype=float)
        return np.where(np.isnan(values), blank, values)  # Padding a trace pads these with NaN.

    def stack(names: Sequence[str], blank: float = 0) -> Floats:
        return np.dstack([load(name, blank) for name in names])

    local = None
    skipped = description.get("skipped", {})
    if description["local"]:
        local = LocalMoves(
            columns=load(STEP_COLUMN, NONE).astype(int),
            starts=load(STEP_START),
            steps=load(STEP_SIZE),
            log_ratios=stack(LOG_RATIOS),
            partners=stack(PARTNERS, NONE).astype(int),
            partner_values=stack(PARTNER_VALUES),
        )
        if PARTNERS[0] not in group:
            skipped = skipped | {"dependence": OLD_FORMAT}
    series = ("cuts", "masses", "errors", "values")
    return MoveRecord(
        modes=tuple(map(_read_mode, description["modes"])),
        labels=load(LABELS, NONE).astype(int) if description["modes"] else None,
        tails=tuple(
            Tail(**tail | {key: np.array(tail[key]) for key in series})
            for tail in description["tails"]
        ),
        local=local,
        searched=description["searched"],
        left_out=load(LEFT_OUT) > 0 if LEFT_OUT in group else None,
        skipped=skipped,
        raised=Raised(**description.get("raised", {})),
    )


def _read_mode(stored: dict[str, Any]) -> Mode:
    """Turn the lists of JSON back into tuples."""
    mode = Mode(**stored)
    return mode._replace(
        log_mass=Interval(*mode.log_mass),
        columns=tuple(mode.columns),
        marginals=tuple((column, centre, sd) for column, centre, sd in mode.marginals),
        centre=tuple(mode.centre),
    )


def _is_of_other_draws(
    description: dict[str, Any], record: MoveRecord, group: xr.Dataset, trace: Trace, points: Lazy
) -> bool:
    """Tell whether some draws come from another run than the one whose moves are described.

    Joining traces keeps the attributes of the first alone. Draws that were stored before they were
    marked with their run give that away only by their modes.
    """
    if RUN in group:
        runs = as_floats(trace.values(group[RUN]))
        status = as_floats(trace.values(group[STATUS]))
        marked = np.nan_to_num(runs[~np.isnan(status)], nan=NONE)  # Padding has no status.
        if "run" in description or (marked != NONE).any():
            return bool((marked != description.get("run", NONE)).any())
    if record.labels is None:
        return LABELS in group and bool((as_floats(trace.values(group[LABELS])) >= 0).any())
    if record.labels.max() >= len(record.modes):
        return True
    columns, centres, sds = np.moveaxis(np.array([mode.marginals for mode in record.modes]), 2, 0)
    x = as_floats(points[:, :, columns[0].astype(int)])
    for chain, labels in zip(x, record.labels, strict=True):
        for mode in np.flatnonzero(np.bincount(labels[labels != NONE]) >= LEAST_LABELLED):
            distances = abs((np.median(chain[labels == mode], axis=0) - centres) / sds).max(axis=1)
            if distances[mode] > distances.min() + CLEARLY_NEARER:
                return True
    return False
