"""How the sampler was set up, as far as a trace records it."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.arrays import as_floats

Mass = Literal["diagonal", "dense", "low rank"]

USUAL_DEPTH = 10
"""The largest tree depth by default, in every library."""
STAN_SETTINGS = ("delta", "metric", "max_depth")
"""The settings in CmdStan's files that a trace keeps as attributes, under the same names."""
MASSES: dict[str, Mass] = {
    **dict.fromkeys(("diag", "draw_diag", "diag_e", "unit_e"), "diagonal"),
    "dense_e": "dense",
    "low_rank": "low rank",
}
"""What nutpie and Stan call their mass matrices."""
SIGNATURES = {"maxdepth_reached": "nutpie", "perf_counter_diff": "pymc"}
"""Statistics that only one sampler records."""
SAMPLERS = ("nutpie", "numpyro", "blackjax")
"""The samplers that PyMC can call, which name themselves as the trace's inference library."""


@dataclass(frozen=True)
class Run:
    """The settings of a run. None stands for what the trace does not record."""

    library: str | None = None
    """The library that the user wrote the model in."""
    sampler: str | None = None
    """The implementation of NUTS, by the name that ``pm.sample`` knows it by."""
    is_hamiltonian: bool = False
    """Whether the sampler is one that records divergences."""
    target_accept: float | None = None
    mass: Mass | None = None
    max_depth: int | None = None
    step_sizes: Mapping[str, float] = field(default_factory=dict)
    """The step size with which each chain ended."""
    bambi_version: tuple[int, ...] = ()
    """The major and minor version of the Bambi that made the trace, if one did."""


def read_run(trace: Trace, library: str | None) -> Run:
    """Read the settings from the attributes of a trace and from its sampler's statistics."""
    stats, attrs = trace.stats, trace.data.attrs
    named = (name for name in SAMPLERS if name == str(attrs.get("inference_library")))
    signed = (sampler for statistic, sampler in SIGNATURES.items() if statistic in stats)
    target, mass, depth = _nutpie_settings(stats.attrs) or map(attrs.get, STAN_SETTINGS)
    step_sizes, version = {}, str(attrs.get("modeling_interface_version"))
    # nutpie jitters each step about the adapted one, which it records apart.
    if name := next((name for name in ("step_size_bar", "step_size") if name in stats), None):
        last = as_floats(trace.values(stats[name])[:, -1, -1])
        step_sizes = dict(zip(trace.chain_names, last.tolist(), strict=True))
    return Run(
        library=library,
        sampler=next(signed, None) or next(named, None),
        is_hamiltonian="diverging" in stats,
        target_accept=_number(target),
        mass=MASSES.get(str(mass)),
        max_depth=int(_number(depth) or 0) or _depth_reached(trace) or None,
        step_sizes=step_sizes,
        bambi_version=tuple(map(int, re.findall(r"\d+", version)[:2])),
    )


def _depth_reached(trace: Trace) -> int:
    """Give the depth of the trajectories that were cut off, or 0 if none is known to be."""
    if not {"reached_max_treedepth", "n_steps"} <= set(trace.stats):
        return 0
    steps = trace.stats["n_steps"].where(trace.stats["reached_max_treedepth"] > 0, 0)
    return int(_number(steps.max()) or 0).bit_length()


def _nutpie_settings(attrs: Mapping[str, Any]) -> tuple[Any, Any, Any] | None:
    """Give the target acceptance, the adaptation and the depth, which PyMC 5 does not keep."""
    try:
        record = json.loads(attrs["inference_library_settings"])
        steps = record["settings"]["adapt_options"]["step_size_settings"]
        return steps["target_accept"], record["adaptation"], record["settings"]["maxdepth"]
    except (KeyError, TypeError, ValueError):
        return None


def _number(value: Any) -> float | None:
    """Read a positive setting, which a converter may have kept as text."""
    try:
        return float(value) if 0 < float(value) < float("inf") else None
    except (TypeError, ValueError):
        return None
