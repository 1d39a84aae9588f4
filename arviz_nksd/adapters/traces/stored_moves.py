"""The record of the moves as part of stored scores, and the draws that it is tied to."""

import json
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from arviz_nksd.adapters.traces.layout import Layout
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.core.record import (
    NONE,
    NOTHING_RAISED,
    Interval,
    LocalMoves,
    Mode,
    MoveRecord,
    Raised,
    Tail,
)
from arviz_nksd.runtime.arrays import Floats, Lazy, as_floats

STATUS, RUN = "nksd_status", "nksd_run"
RUNS = 2**24
"""A run is marked by a number below this, since single precision holds those exactly."""
LEAST_LABELLED = 20
"""The median of this many draws of a chain in one mode shows which mode that is."""
LABELS, LEFT_OUT = "nksd_mode", "nksd_left_out"
LOCAL = ("nksd_site", "nksd_start", "nksd_step", "nksd_log_ratio_up", "nksd_log_ratio_down")
OLD_FORMAT = "the steps were stored by an earlier release"
PARTNERS = tuple(
    f"nksd_{part}_{kind}"
    for part in ("partner", "partner_value")
    for kind in ("discrete", "continuous")
)


def write_moves(
    record: MoveRecord, trace: Trace, points: Lazy
) -> tuple[dict[str, xr.DataArray], dict[str, Any]]:
    """Give the arrays that have a value for each draw, and a description of the rest for JSON."""
    arrays: dict[str, Any] = {} if record.labels is None else {LABELS: record.labels}
    if record.left_out is not None:
        arrays[LEFT_OUT] = record.left_out.astype(np.int8)
    if record.local is not None:
        pairs = [both[..., which] for both in record.local[3:] for which in (0, 1)]
        arrays |= dict(zip((*LOCAL, *PARTNERS), [*record.local[:3], *pairs], strict=True))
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
    run = zlib.crc32(json.dumps(description).encode() + as_floats(points[-1, -1]).tobytes()) % RUNS
    description["run"], arrays[RUN] = run, np.full(points.shape[:2], run, dtype=np.int32)
    return {name: trace.labelled(x, Layout((), ())) for name, x in arrays.items()}, description


def move_variables(description: dict[str, Any]) -> list[str]:
    """Name the arrays that go with a description."""
    return [*[LABELS] * bool(description["modes"]), *LOCAL * description["local"]]


def read_moves(description: dict[str, Any], group: xr.Dataset, trace: Trace) -> MoveRecord:
    """Undo `write_moves`, for the chains and draws that `group` has now."""

    def load(name: str, blank: float = 0) -> Floats:
        if name not in group:  # An earlier format.
            return np.full((len(trace.chains), trace.length), float(blank))
        values = np.asarray(trace.values(group[name])[:, :, 0], dtype=float)
        return np.where(np.isnan(values), blank, values)  # Padding a trace pads these with NaN.

    local, skipped = None, description.get("skipped", {})
    if description["local"]:
        starts, steps, up, down, *values = map(load, (*LOCAL[1:], *PARTNERS[2:]))
        columns, *partners = (load(name, NONE).astype(int) for name in (LOCAL[0], *PARTNERS[:2]))
        local = LocalMoves(columns, starts, steps, *map(np.dstack, ([up, down], partners, values)))
        skipped = skipped | ({} if PARTNERS[0] in group else {"dependence": OLD_FORMAT})
    series = ("cuts", "masses", "errors", "values")
    return MoveRecord(
        modes=tuple(_read_mode(**mode) for mode in description["modes"]),
        labels=load(LABELS, NONE).astype(int) if description["modes"] else None,
        tails=tuple(
            Tail(**tail | {key: np.array(tail[key]) for key in series})
            for tail in description["tails"]
        ),
        local=local,
        searched=description["searched"],
        left_out=load(LEFT_OUT) > 0 if LEFT_OUT in group else None,
        skipped=skipped,
        raised=Raised(**description.get("raised", NOTHING_RAISED._asdict())),
    )


def _read_mode(
    log_mass: list[float],
    columns: list[int],
    marginals: list[Any],
    centre: Sequence[float] = (),
    **rest: Any,
) -> Mode:
    places = tuple(map(tuple, marginals))
    return Mode(
        Interval(*log_mass), columns=tuple(columns), marginals=places, centre=tuple(centre), **rest
    )


def is_of_other_draws(
    description: dict[str, Any], record: MoveRecord, group: xr.Dataset, trace: Trace, points: Lazy
) -> bool:
    """Tell whether some draws come from another run than the one whose moves are described.

    Joining traces keeps the attributes of the first alone. Draws that were stored before they were
    marked with their run give that away only by their modes.
    """
    if RUN in group:
        runs, status = (as_floats(trace.values(group[name])) for name in (RUN, STATUS))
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
            if distances[mode] > distances.min() + 2:
                return True
    return False
