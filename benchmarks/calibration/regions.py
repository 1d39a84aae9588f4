"""How often the tests by moves find wrong modes, unvisited tails and wrong discrete draws."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import nutpie
from scipy import special

import arviz_nksd as az_nksd
from arviz_nksd.core.record import LEAST_MASS
from benchmarks import study
from benchmarks.models import discrete, hierarchical, multimodal
from benchmarks.models.hard_targets import (
    Groups,
    Mixture,
    half_normal,
    hundred_groups,
    second_mode,
    switching,
)
from benchmarks.models.multimodal import as_trace
from benchmarks.models.targets import Rng, autoregressive, density_of_x, gaussian

SHAPE = (4, 1000)
RUNS, HUNTS = 60, 20
NEAR_RUNS = 80
LOCAL_RUNS = 400
"""Several of these powers are far from 100%, where 60 runs would leave them ten points in doubt."""
QUIET = {"progressbar": False}
NUTS = {"chains": 4, "cores": 1, "progress_bar": False, "save_warmup": False}
WEIGHTS = [
    (shares, dim, skew)
    for shares in ((0.6, 0.4), (0.9, 0.1))
    for dim, skew in ((1, False), (10, True), (50, False), (50, True))
] + [((0.5, 0.3, 0.2), 10, True)]


def pooled_causes(trace: Any, model: Any) -> list[str]:
    """Give the causes for which the pooled row fails."""
    causes = az_nksd.summary(trace, model, **QUIET).attrs["causes"]
    return [c["cause"] for c in causes if c["row"] == "pooled" and c["verdict"] == "fail"]


def wrong_weights(setting: tuple[tuple[float, ...], int, bool]) -> list[Any]:
    """Draw with wrong shares from modes of equal mass."""
    shares, dim, skew = setting
    mixture, failed, errors = Mixture((1 / len(shares),) * len(shares), dim, skew), [], []
    for rng in study.generators(setting, RUNS):
        trace = as_trace(x=mixture.in_modes(rng, switching(rng, SHAPE, shares, stay=2)))
        stored = az_nksd.add_scores(trace, mixture.model(), search=0, **QUIET)
        failed.append("wrong mode weights" in pooled_causes(stored, None))
        modes = az_nksd.regions(stored).query("kind == 'mode'")
        errors.append(abs(modes["mass"] - 1 / len(shares)).max())
    ratio = ":".join(f"{100 * share:.0f}" for share in shares)
    spread = f"{np.median(errors):.3f}, {max(errors):.3f}"
    return [ratio, dim, "skewed" if skew else "normal", study.rate(failed), spread]


def neck(name: str) -> list[Any]:
    """Run NUTS with its defaults on a funnel."""
    schools = Groups(hierarchical.SCHOOL_EFFECTS, hierarchical.SCHOOL_ERRORS)
    groups = {"eight schools": schools, "100 groups": hundred_groups()}.get(name)
    model = hierarchical.funnel()
    if groups is not None:
        model = hierarchical.schools(groups.effects, groups.errors, centred=True)
    failed, named, ratios = [], [], []
    for trace in study.nuts_runs(model, name, RUNS, cache=None):
        pooled = [
            c
            for c in az_nksd.summary(trace, model, **QUIET).attrs["causes"]
            if c["row"] == "pooled"
        ]
        failed.append(any(cause["verdict"] == "fail" for cause in pooled))
        pooled += [cause for own in pooled for cause in own["facts"].get("rest") or ()]
        tails = [cause["facts"] for cause in pooled if cause["cause"] == "unvisited tail"]
        named.append(bool(tails))
        for tail in tails:
            value, sign = tail["value"], 1 if tail["side"] == "below" else -1
            true = groups.mass_below(value) if groups else special.ndtr(sign * value / 3)
            ratios.append(tail["mass"] / true)
    return [name, study.rate(failed), study.rate(named), f"{min(ratios):.2f} to {max(ratios):.2f}"]


def hunt(name: str) -> list[Any]:
    """Start every chain in one mode, and see what `check` makes of it."""
    build, start, expected = multimodal.TRAPS[name]
    model, found, failed, stayed = build(), [], [], []
    compiled = nutpie.compile_pymc_model(model, initial_points=start, jitter_rvs=set())
    for rng in study.generators(name, HUNTS):
        trace = nutpie.sample(compiled, seed=int(rng.integers(2**31)), **NUTS)
        report = az_nksd.check(trace, model, **QUIET)
        found.append(expected in [cause["cause"] for cause in report.causes])
        failed.append(report.criteria["stein"]["verdict"] == "fail")
        stayed.append(report.criteria["r_hat"]["verdict"] == "pass")
    return [name, expected, *(f"{sum(events)} of {HUNTS}" for events in (found, failed, stayed))]


def neck_in_a_crowd() -> list[Any]:
    """Run NUTS on centred eight schools, in one model with a thousand other effects."""
    groups = Groups(hierarchical.SCHOOL_EFFECTS, hierarchical.SCHOOL_ERRORS)
    model = hierarchical.with_a_crowd(
        hierarchical.schools(groups.effects, groups.errors, centred=True)
    )
    found, ratios = [], []
    for run, trace in enumerate(study.nuts_runs(model, "neck in a crowd", HUNTS, cache=None)):
        table = az_nksd.regions(trace, model, search=0, random_seed=run, **QUIET)
        tails = table[table["where"].str.startswith("below tau")]
        found.append(tails["mass"].sum() > LEAST_MASS)
        # The edge is the one that is named, since a chain that stalled may have been set aside.
        for where, mass in zip(tails["where"], tails["mass"], strict=True):
            ratios.append(mass / groups.mass_below(float(where.split()[-1])))
    spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
    return ["eight schools' neck, beside centred effects", study.rate(found), spread, ""]


def cauchy_in_a_crowd(add_crowd: Callable[[Any], Any], name: str) -> list[Any]:
    """Start every chain at a Cauchy location's smaller mode, beside a thousand other effects."""
    model = multimodal.cauchy_location()
    grid = np.linspace(-15, 15, 3001)
    log_density = model.compile_logp()
    true = special.softmax([log_density({"mu": mu}) for mu in grid])[grid < 0].sum()
    return hidden_mode(name, add_crowd(model), {"mu": 5.0}, "mu near -", true)


def wave_in_a_crowd() -> list[Any]:
    """Start every chain at one of two frequencies, in a model with 500 effects."""
    model, true = multimodal.wave_among_groups(), multimodal.mass_of_the_slower_wave()
    name = "a second frequency, in a non-centred mixed model"
    return hidden_mode(name, model, {"frequency": 1.8}, "frequency near 1.3", true)


def hidden_mode(name: str, model: Any, start: dict[str, Any], place: str, true: float) -> list[Any]:
    """Count the runs from `start` in which a mode is found at `place`, and compare its mass."""
    others = {rv for rv in model.free_RVs if rv.name not in start}
    compiled = nutpie.compile_pymc_model(model, initial_points=start, jitter_rvs=others)
    found, ratios, covered = [], [], []
    for run, rng in enumerate(study.generators(name, HUNTS)):
        trace = nutpie.sample(compiled, seed=int(rng.integers(2**31)), **NUTS)
        table = az_nksd.regions(trace, model, random_seed=run, **QUIET)
        modes = table[table["where"].str.startswith(place)]
        found.append(modes["mass"].sum() > LEAST_MASS)
        ratios.extend(modes["mass"] / true)
        covered.extend(abs(modes["mass"] - true) <= 2 * modes["mass_se"])
    spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
    return [name, study.rate(found), spread, f"{sum(covered)} of {len(covered)}"]


NEAR_MODES = [(1, 4), (1, 6), (1, 8), (10, 5), (10, 7), (300, 6), (300, 10)]
"""The number of parameters, and the distance of the second mode in sd."""


def near_mode(setting: tuple[int, float]) -> list[Any]:
    """Check draws that miss a mode of half the mass, and correct ones with a small mode there."""
    dim, distance = setting
    missed, correct = [], []
    for rng in study.generators(("near", setting), NEAR_RUNS // (4 if dim > 100 else 1)):
        z = autoregressive(rng, (*SHAPE, dim), 0.3)
        halves = second_mode(distance, 0.5)
        missed.append(az_nksd.check(as_trace(x=z), halves.model(), **QUIET).verdict)
        small = second_mode(distance, 10 ** rng.uniform(-3, -1.5), rng.uniform(0.3, 1.2))
        trace = as_trace(x=small.from_normal(z))
        correct.append(az_nksd.check(trace, small.model(), **QUIET).criteria["stein"]["verdict"])
    shares = [np.equal(missed, "pass"), np.equal(missed, "fail"), np.not_equal(correct, "pass")]
    return [dim, distance, len(missed), *map(study.rate, shares)]


def wide_half_normal(rng: Rng) -> Any:
    """Make one of three half-normals 15% too wide."""
    return as_trace(x=abs(rng.normal(0, [1, 1.15, 1], (*SHAPE, 3))))


def shifted_normal(rng: Rng) -> Any:
    """Shift one of ten normals by 0.3 sd."""
    return as_trace(x=rng.normal(0.3 * (np.arange(10) == 1), 1, (*SHAPE, 10)))


LOCAL: dict[str, tuple[Callable[[], Any], Callable[[Rng], Any]]] = {
    "hard bounds: one sd 15% too large, 1 of 3": (half_normal(3).model, wide_half_normal),
    "no gradient: one mean 0.3 sd off, 1 of 10": (
        partial(density_of_x, gaussian(10).log_density),
        shifted_normal,
    ),
    "counts and coins: one Poisson mean 10% off, 1 of 10": (
        multimodal.counts_and_coins,
        partial(multimodal.counts_and_coins_draws, shape=SHAPE, factor=1.1),
    ),
    "change point: one year late": (
        multimodal.change_point,
        partial(multimodal.change_point_draws, shape=SHAPE, offset=1),
    ),
    "Gibbs for 30 classes, which forgets their weights": (
        multimodal.latent_classes,
        partial(multimodal.gibbs_draws, shape=SHAPE, forget_weights=True),
    ),
    "20 labels that flip in 0.3% of draws, for 0.01%": (
        discrete.rare_labels,
        partial(discrete.rare_labels_draws, shape=SHAPE, chance=0.003),
    ),
    "counts with a fixed sum: shares 22:30:48 for 20:30:50": (
        discrete.fixed_sum,
        partial(discrete.fixed_sum_draws, shape=SHAPE, shares=(0.22, 0.3, 0.48)),
    ),
    "a coin copies another in 20% of draws": (
        discrete.coins,
        partial(discrete.coins_draws, shape=SHAPE, copied=0.2),
    ),
    "a coin follows a normal's sign in 20% of draws": (
        discrete.coins,
        partial(discrete.coins_draws, shape=SHAPE, led=0.2),
    ),
    "a coin ignores the one it depends on": (
        discrete.linked_coins,
        partial(discrete.linked_coins_draws, shape=SHAPE, unlinked=True),
    ),
}


def local(name: str) -> list[Any]:
    """Test wrong draws of variables that have no usable score."""
    build, draw = LOCAL[name]
    model = build()
    traces = map(draw, study.generators(name, LOCAL_RUNS))
    tables = [az_nksd.summary(trace, model, **QUIET) for trace in traces]
    pooled = [table.loc["pooled"] for table in tables]
    events = [[row["p_value"] <= 0.05, row["verdict"] == "fail"] for row in pooled]
    return [name, *map(study.rate, np.transpose(events))]


PARTS: dict[str, tuple[Callable[[Any], list[Any]], list[Any], list[str]]] = {
    "weights": (
        wrong_weights,
        WEIGHTS,
        ["shares", "d", "modes", "fails", "error of the masses: median, largest"],
    ),
    "necks": (
        neck,
        ["100 groups", "eight schools", "Neal's funnel"],
        ["model", "pooled fails", "names the tail", "its mass / the true mass"],
    ),
    "hunts": (
        hunt,
        list(multimodal.TRAPS),
        ["chains start in", "cause", "found", "Stein test fails", "R-hat passes"],
    ),
    "large": (
        operator.call,
        [
            neck_in_a_crowd,
            partial(
                cauchy_in_a_crowd,
                hierarchical.with_a_crowd,
                "a Cauchy location's mode, beside centred effects",
            ),
            partial(
                cauchy_in_a_crowd,
                hierarchical.with_a_faint_crowd,
                "the same, beside non-centred effects",
            ),
            wave_in_a_crowd,
        ],
        ["hidden", "found", "its mass / the true mass", "2 se cover"],
    ),
    "near": (
        near_mode,
        NEAR_MODES,
        ["d", "sd away", "runs", "missed: passes", "missed: fails", "correct: does not pass"],
    ),
    "local": (local, list(LOCAL), ["fault", "pooled p ≤ 0.05", "pooled fails"]),
}

if __name__ == "__main__":
    args = study.arguments(__doc__, parts=PARTS)
    for part in args.only:
        function, settings, header = PARTS[part]
        study.publish(part, header, study.on_all_cores(function, settings), args.write)
