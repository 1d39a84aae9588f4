"""How the sampler was set up, as far as a trace records it."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import median
from typing import Any, Literal

from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.arrays import as_floats

Mass = Literal["diagonal", "dense", "low rank"]

USUAL_DEPTH = 10
"""The largest tree depth by default, in every library."""
HIGH_ACCEPTANCE = 0.99
"""The target acceptance rate that is advised. A higher one seldom removes more divergences."""
LIKELY_TARGETS = {0.978: HIGH_ACCEPTANCE, 0.935: 0.95, 0.89: 0.9}
"""The least mean acceptance rate at which a run is taken to have had each target. Stan and NumPyro
overshoot the usual 0.8 by so much that only the first can be told for them. The study of these
limits is `benchmarks.calibration.guesses`."""
USUAL = {"draws": 1000, "tune": 1000, "chains": 4, "target_accept": 0.8, "max_depth": USUAL_DEPTH}
"""The settings that a printed call need not repeat."""
FAILED_WARM_UP = 10
"""A chain's warm-up failed if its step is this many times smaller than the others'."""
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
    draws: int | None = None
    tune: int | None = None
    chains: int | None = None
    acceptance: float | None = None
    """The mean acceptance rate of the median chain."""

    @property
    def likely_target(self) -> float | None:
        """The target acceptance rate, or else one that was raised, if the acceptance shows that."""
        targets = [to for least, to in LIKELY_TARGETS.items() if (self.acceptance or 0) >= least]
        is_clear = self.sampler in ("pymc", "nutpie") or HIGH_ACCEPTANCE in targets
        return self.target_accept or (targets[0] if targets and is_clear else None)

    @property
    def has_small_steps(self) -> bool:
        """Whether a higher target acceptance rate is no use to advise."""
        return (self.likely_target or 0) >= HIGH_ACCEPTANCE

    @property
    def settings(self) -> dict[str, Any]:
        """The options that differ from the usual ones, as far as they are known."""
        known = {name: getattr(self, name) for name in USUAL} | {
            "target_accept": self.likely_target
        }
        own = {name: value for name, value in known.items() if value not in (None, USUAL[name])}
        return own | ({} if self.mass in (None, "diagonal") else {"mass": self.mass})

    @property
    def failed_warm_ups(self) -> dict[str, float]:
        """The chains whose step is far too small, and how many times smaller than the others'."""
        steps = {chain: step for chain, step in self.step_sizes.items() if 0 < step < math.inf}
        if not (steps and self.is_hamiltonian):
            return {}
        largest = max(steps.values())
        usual = median(step for step in steps.values() if step * FAILED_WARM_UP > largest)
        ratios = {chain: usual / step for chain, step in steps.items()}
        return {chain: ratio for chain, ratio in ratios.items() if ratio >= FAILED_WARM_UP}

    @property
    def longer_tune(self) -> int:
        """The warm-up to advise after one that failed."""
        return 2 * max(self.tune or 0, int(USUAL["tune"]))


def dense_mass_option(sampler: str, is_pymc_5: bool) -> tuple[str, bool | str]:
    """Give the option that adapts one of `SAMPLERS` to correlations, and its value."""
    if sampler == "nutpie":
        return ("low_rank_modified_mass_matrix", True) if is_pymc_5 else ("adaptation", "low_rank")
    return ("dense_mass", True) if sampler == "numpyro" else ("is_mass_matrix_diagonal", False)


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
    rates = [stats[name] for name in ("acceptance_rate", "mean_tree_accept") if name in stats]
    return Run(
        library=library,
        sampler=next(signed, None) or next(named, None),
        is_hamiltonian="diverging" in stats,
        target_accept=_number(target),
        mass=MASSES.get(str(mass)),
        max_depth=int(_number(depth) or 0) or _depth_reached(trace) or None,
        step_sizes=step_sizes,
        bambi_version=tuple(map(int, re.findall(r"\d+", version)[:2])),
        draws=trace.length,
        tune=int(_number(attrs.get("tuning_steps", attrs.get("num_warmup"))) or 0) or None,
        chains=len(trace.chains),
        acceptance=_number(median(as_floats(trace.values(rates[0])).mean(axis=(1, 2))))
        if rates and "diverging" in stats
        else None,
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
