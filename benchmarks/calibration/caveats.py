"""How often stalls, dependent chains, slow parameters and wide mean-field fits are told rightly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import arviz_nksd as az_nksd
from arviz_nksd.adapters.load import Request
from arviz_nksd.evidence.gather import Needs, gather
from benchmarks import study
from benchmarks.models.odd_chains import Shape, ensemble, one_slow, paired, shared_seed, stalled
from benchmarks.models.targets import TARGETS, Array, Rng, correct_draws

Draws = Callable[[Rng], tuple[Array, Array]]
CAUSES = ("stalled", "dependent chains", "low power")


def _normal(draw: Callable[..., Array], *arguments: Any) -> Draws:
    return lambda rng: ((x := draw(rng, *arguments)), -x)


def _correct(name: str, sampler: str, shape: Shape) -> Draws:
    target = TARGETS[name](shape[2])

    def draws(rng: Rng) -> tuple[Array, Array]:
        if sampler == "ensemble":
            x = ensemble(rng, shape, target)
        else:
            x = correct_draws(rng, shape, target, sampler)
        return x, target.score(x)

    return draws


class Setting(NamedTuple):
    """How to make a run, and how many to make."""

    draws: Draws
    runs: int


SETTINGS = {
    "shared 0.99, 4x1000, d=3": Setting(_normal(shared_seed, (4, 1000, 3), 0.99), 150),
    "shared 0.3, 4x1000, d=3": Setting(_normal(shared_seed, (4, 1000, 3), 0.3), 100),
    "shared 0.99, AR(0.8), 4x1000, d=50": Setting(
        _normal(shared_seed, (4, 1000, 50), 0.99, 0.8), 100
    ),
    "ensemble, 16x2000, d=3": Setting(_correct("Gaussian", "ensemble", (16, 2000, 3)), 100),
    "AR(0.8), 4x1000, d=100": Setting(_correct("Gaussian", "AR(0.8)", (4, 1000, 100)), 100),
    "AR(0.8), 1x1000, d=500": Setting(_correct("Gaussian", "AR(0.8)", (1, 1000, 500)), 100),
    "MALA, banana, 4x1000, d=10": Setting(_correct("banana", "MALA", (4, 1000, 10)), 100),
    "AR(0.5), last 100 stuck": Setting(_normal(stalled, 100), 100),
    "Metropolis, last 200 stuck": Setting(_normal(stalled, 200, "Metropolis"), 100),
    "1 of 200 with an ESS of 5 a chain": Setting(_normal(one_slow, 200), 100),
}
WIDE = {
    "mean-field, 4x1000, d=1,000": Setting(lambda rng: paired(rng, (4, 1000, 1000), True), 80),
    "exact, 4x250, d=400": Setting(lambda rng: paired(rng, (4, 250, 400), False), 100),
    "mean-field, 4x1000, d=5,000": Setting(lambda rng: paired(rng, (4, 1000, 5000), True), 80),
}


def measure(name: str) -> list[Any]:
    """Run one of `SETTINGS`."""
    draws, runs = SETTINGS[name]
    events = []
    for run, rng in enumerate(study.generators(name, runs)):
        trace = az_nksd.from_arrays(*draws(rng))
        table = az_nksd.summary(trace, random_seed=run, progressbar=False)
        causes = {cause["cause"] for cause in table.attrs["causes"]}
        verdicts = table["verdict"]
        rates = (table["p_value"].iloc[-1] <= 0.05, (verdicts == "fail").any())
        events.append([*rates, verdicts.iloc[-1] == "pass", *(c in causes for c in CAUSES)])
    return [name, runs, *map(study.rate, np.transpose(events))]


def measure_wide(name: str) -> list[Any]:
    """Run one of `WIDE`, up to its p-values: explaining a failure would take most of the time."""
    draws, runs = WIDE[name]
    events = []
    for run, rng in enumerate(study.generators(name, runs)):
        request = Request(random_seed=run, progressbar=False)
        scored = request.load(az_nksd.from_arrays(*draws(rng)), None)
        pooled = gather(scored, Needs(errors="never"), request).stein.rows["pooled"]
        events.append([pooled.p_value <= 0.05, pooled.p_adjusted <= 0.01])
    return [name, runs, *map(study.rate, np.transpose(events))]


FIRST_COLUMNS = ["draws", "runs", "pooled p ≤ 0.05"]
PARTS = {
    "wide": (measure_wide, WIDE, [*FIRST_COLUMNS, "pooled fails"]),
    "caveats": (measure, SETTINGS, [*FIRST_COLUMNS, "any fail", "pooled passes", *CAUSES]),
}

if __name__ == "__main__":
    arguments = study.arguments(__doc__, parts=PARTS)
    for part in arguments.only:
        function, names, header = PARTS[part]
        study.publish(part, header, study.on_all_cores(function, list(names)), arguments.write)
