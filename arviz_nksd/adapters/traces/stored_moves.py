"""The record of the moves as part of a trace. docs/stored-scores.md describes the format."""

from typing import Any

import numpy as np
import xarray as xr

from arviz_nksd.adapters.traces.layout import Layout
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.core.moves.record import NONE, Interval, LocalMoves, Mode, MoveRecord, Tail
from arviz_nksd.runtime.types import Floats

LABELS = "nksd_mode"
LOCAL = ("nksd_site", "nksd_start", "nksd_step", "nksd_log_ratio_up", "nksd_log_ratio_down")


def write_moves(record: MoveRecord, trace: Trace) -> tuple[dict[str, xr.DataArray], dict[str, Any]]:
    """Give the arrays that have a value for each draw, and a description of the rest for JSON."""
    arrays: dict[str, Any] = {} if record.labels is None else {LABELS: record.labels}
    if record.local is not None:
        *others, log_ratios = record.local
        arrays |= dict(zip(LOCAL, [*others, log_ratios[..., 0], log_ratios[..., 1]], strict=True))
    description = {
        "modes": [mode._asdict() for mode in record.modes],
        "tails": [
            {key: np.asarray(value).tolist() for key, value in tail._asdict().items()}
            for tail in record.tails
        ],
        "local": record.local is not None,
        "searched": record.searched,
    }
    return {name: trace.labelled(x, Layout((), ())) for name, x in arrays.items()}, description


def move_variables(description: dict[str, Any]) -> list[str]:
    """Name the arrays that go with a description."""
    return [*[LABELS] * bool(description["modes"]), *LOCAL * description["local"]]


def read_moves(description: dict[str, Any], group: xr.Dataset, trace: Trace) -> MoveRecord:
    """Undo `write_moves`, for the chains and draws that `group` has now."""

    def load(name: str, blank: float = 0) -> Floats:
        values = np.asarray(trace.values(group[name])[:, :, 0], dtype=float)
        return np.where(np.isnan(values), blank, values)  # Padding a trace pads these with NaN.

    local = None
    if description["local"]:
        starts, steps, up, down = map(load, LOCAL[1:])
        local = LocalMoves(load(LOCAL[0], NONE).astype(int), starts, steps, np.dstack([up, down]))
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
    )


def _read_mode(
    log_mass: list[float], columns: list[int], marginals: list[Any], **rest: Any
) -> Mode:
    places = tuple(map(tuple, marginals))
    return Mode(Interval(*log_mass), columns=tuple(columns), marginals=places, **rest)
