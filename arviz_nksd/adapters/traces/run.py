"""How the sampler was set up, as far as a trace records it."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from statistics import median
from typing import Any, Literal

from arviz_nksd.adapters.traces.marketing import MarketingModel, marketing_model
from arviz_nksd.adapters.traces.trace import FROM_THE_CALL, Trace
from arviz_nksd.adapters.traces.tree_depth import depth_limit
from arviz_nksd.runtime.arrays import as_floats

Mass = Literal["diagonal", "dense", "low rank"]

USUAL_DEPTH = 10
"""The largest tree depth by default, in every library."""
USUAL_TARGET = 0.8
"""The target acceptance rate by default, in every library."""
USUAL_TUNE = 1000
USUAL_CHAINS = 4
"""The warm-up and the number of chains that advice starts from, if a trace records no others."""
HIGH_ACCEPTANCE = 0.99
"""The target acceptance rate that is advised. A higher one seldom removes more divergences."""
LIKELY_TARGETS = {0.978: HIGH_ACCEPTANCE, 0.935: 0.95, 0.89: 0.9}
"""The least mean acceptance rate at which a run is taken to have had each target. Stan and NumPyro
overshoot the usual 0.8 by so much that only the first can be told for them. The study of these
limits is `benchmarks.calibration.guesses`."""
SAME_EVERYWHERE = {
    "target_accept": USUAL_TARGET,
    "max_depth": USUAL_DEPTH,
    "mass": "diagonal",
    "thin": 1,
    "has_flow": False,
    "is_mclmc": False,
}
"""The defaults that all libraries share, which a call need not repeat. Those of the warm-up and of
the number of chains differ between samplers, versions and machines."""
FAILED_WARM_UP = 10
"""A chain's warm-up failed if its step is this many times smaller than the others'."""
BRIEF_WARM_UP = 100
"""After a shorter warm-up, chains may not have arrived at the posterior."""
STAN_SETTINGS = ("delta", "metric", "max_depth", "num_warmup", "thin")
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
    """Whether the sampler is NUTS or plain HMC: it records divergences, and has no bias."""
    target_accept: float | None = None
    mass: Mass | None = None
    max_depth: int | None = None
    step_sizes: Mapping[str, float] = field(default_factory=dict)
    """The step size with which each chain ended."""
    bambi_version: tuple[int, ...] = ()
    """The major and minor version of the Bambi that made the trace, if one did."""
    marketing: MarketingModel | None = None
    """The model of pymc-marketing that built the PyMC model, if one did."""
    draws: int | None = None
    tune: int | None = None
    chains: int | None = None
    acceptance: float | None = None
    """The mean acceptance rate of the median chain."""
    mean_steps: float | None = None
    """The gradients that a transition took, on average."""
    thin: int | None = None
    """Stan kept one draw in so many."""
    has_flow: bool = False
    """Whether nutpie adapted a normalising flow in the place of a mass matrix."""
    is_mclmc: bool = False
    """Whether nutpie ran microcanonical Langevin Monte Carlo in the place of NUTS."""
    fixed_step: float | None = None
    """The step size of that sampler, which it does not adapt."""
    size_beside_other_steps: int | None = None
    """The number of coordinates that NUTS samples, if other step methods sample the rest."""
    in_best_mode: tuple[str, ...] = ()
    """The chains that found the heaviest mode, if others did not."""
    tried: Mapping[str, Any] = field(default_factory=dict)
    """The settings that the loop has tried for this model, in any round, with the last values."""

    @property
    def likely_target(self) -> float | None:
        """The target acceptance rate, or else one that was raised, if the acceptance shows that."""
        if self.target_accept is not None or self.acceptance is None:
            return self.target_accept
        reached = [target for least, target in LIKELY_TARGETS.items() if self.acceptance >= least]
        is_clear = self.sampler in ("pymc", "nutpie") or HIGH_ACCEPTANCE in reached
        return reached[0] if reached and is_clear else None

    @property
    def has_small_steps(self) -> bool:
        """Whether a higher target acceptance rate is no use to advise."""
        return max(self.likely_target or 0, self.tried.get("target_accept", 0)) >= HIGH_ACCEPTANCE

    @property
    def allows_for_correlations(self) -> bool:
        """Whether the sampler is known to have adapted more than a diagonal mass matrix."""
        return self.has_flow or self.mass not in (None, "diagonal")

    @property
    def settings(self) -> dict[str, Any]:
        """What a call must say to sample in the same way, as far as that is known."""
        names = ("sampler", "draws", "tune", "chains", *SAME_EVERYWHERE, "fixed_step")
        known = {name: getattr(self, name) for name in names}
        known["target_accept"] = self.likely_target
        return {
            name: value
            for name, value in known.items()
            if value is not None and value != SAME_EVERYWHERE.get(name)
        }

    @property
    def failed_warm_ups(self) -> dict[str, float]:
        """The chains whose step is far too small, and how many times smaller than the others'."""
        steps = {chain: step for chain, step in self.step_sizes.items() if 0 < step < math.inf}
        if not self.is_hamiltonian:
            return {}
        # The best mode is often the narrowest, and then it needs the smallest step.
        of_best = {chain: step for chain, step in steps.items() if chain in self.in_best_mode}
        of_others = {c: ratio for c, ratio in _far_smaller(steps).items() if c not in of_best}
        return of_others | _far_smaller(of_best)

    @property
    def had_a_brief_warm_up(self) -> bool:
        """Whether an HMC sampler is known to have had too few draws in which to adapt."""
        return self.is_hamiltonian and (self.tune or BRIEF_WARM_UP) < BRIEF_WARM_UP

    @property
    def from_given_starts(self) -> "Run":
        """The like run of PyMC's own NUTS, which alone takes any starts and can do without jitter.

        Jitter could throw a chain out of the mode that it starts in.
        """
        tune = max(self.tune or 0, USUAL_TUNE)
        return replace(self, sampler="pymc", mass=None, tune=tune)

    @property
    def longer_tune(self) -> int:
        """The warm-up to advise after one that failed."""
        return 2 * max(self.tune or 0, USUAL_TUNE)


def _far_smaller(steps: Mapping[str, float]) -> dict[str, float]:
    """Give the chains whose step is far below the usual one, and by what factor."""
    if not steps:
        return {}
    largest = max(steps.values())
    usual = median(step for step in steps.values() if step * FAILED_WARM_UP > largest)
    ratios = {chain: usual / step for chain, step in steps.items()}
    return {chain: ratio for chain, ratio in ratios.items() if ratio >= FAILED_WARM_UP}


def read_run(trace: Trace, library: str | None) -> Run:
    """Read the settings from the attributes of a trace and from its sampler's statistics."""
    attrs = trace.data.attrs
    run = Run(
        library=library,
        sampler=sampler_of(trace),
        is_hamiltonian="diverging" in trace.stats,
        target_accept=_positive(attrs.get("delta")),
        mass=MASSES.get(str(attrs.get("metric"))),
        max_depth=_count(attrs.get("max_depth")) or depth_limit(trace),
        step_sizes=_last_step_sizes(trace),
        bambi_version=version_of(attrs.get("modeling_interface_version")),
        marketing=marketing_model(trace),
        draws=trace.length,
        tune=_count(attrs.get("tuning_steps", attrs.get("num_warmup"))),
        chains=len(trace.chains),
        acceptance=_acceptance(trace),
        mean_steps=_positive(trace.stats["n_steps"].mean()) if "n_steps" in trace.stats else None,
        thin=_count(attrs.get("thin")) or None,
    )
    run = replace(run, **_nutpie_settings(trace.stats.attrs))
    from_the_call = attrs.get(FROM_THE_CALL, {})
    unrecorded = {name: value for name, value in from_the_call.items() if not getattr(run, name)}
    return replace(run, **unrecorded)


def version_of(text: Any) -> tuple[int, ...]:
    """Give the major and the minor number of a version; nothing if there is none."""
    return tuple(int(number) for number in re.findall(r"\d+", str(text))[:2])


def sampler_of(trace: Trace) -> str | None:
    """Name the implementation of NUTS that made a trace, as ``pm.sample`` does."""
    for statistic, sampler in SIGNATURES.items():
        if statistic in trace.stats:
            return sampler
    named = str(trace.data.attrs.get("inference_library"))
    return named if named in SAMPLERS else None


def _last_step_sizes(trace: Trace) -> dict[str, float]:
    # nutpie jitters each step about the adapted one, which it records apart.
    for name in ("step_size_bar", "step_size"):
        if name in trace.stats:
            last = as_floats(trace.values(trace.stats[name])[:, -1, -1])
            return dict(zip(trace.chain_names, last.tolist(), strict=True))
    return {}


def _acceptance(trace: Trace) -> float | None:
    for name in ("acceptance_rate", "mean_tree_accept"):
        if name in trace.stats and "diverging" in trace.stats:
            of_chains = as_floats(trace.values(trace.stats[name])).mean(axis=(1, 2))
            return _positive(median(of_chains))
    return None


def _nutpie_settings(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Read nutpie's own record, which PyMC 5 does not keep, as fields of `Run`."""
    try:
        record = json.loads(attrs["inference_library_settings"])
        settings = record["settings"]
        found: dict[str, Any] = {
            "mass": MASSES.get(record["adaptation"]),
            "has_flow": record["adaptation"] == "flow",
        }
        if "num_tune" in settings:
            found["tune"] = _count(settings["num_tune"])
        if record.get("sampler") == "mclmc":  # It rejects no step, so it has a bias and no target.
            found["is_mclmc"] = True
            found["fixed_step"] = _positive(settings["step_size"])
            found["is_hamiltonian"] = False
            found["acceptance"] = None
        else:
            steps = settings["adapt_options"]["step_size_settings"]
            found["target_accept"] = _positive(steps["target_accept"])
            found["max_depth"] = _count(settings["maxdepth"])
        return found
    except (KeyError, TypeError, ValueError):
        return {}


def _positive(value: Any) -> float | None:
    """Read a positive setting, which a converter may have kept as text."""
    try:
        return float(value) if 0 < float(value) < math.inf else None
    except (TypeError, ValueError):
        return None


def _count(value: Any) -> int | None:
    """Read a setting that counts something, which may be zero."""
    try:
        return int(float(value)) if 0 <= float(value) < math.inf else None
    except (TypeError, ValueError):
        return None
