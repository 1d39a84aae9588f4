"""How often stalls, dependent chains, slow parameters and wide mean-field fits are told rightly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import arviz_nksd as az_nksd
from arviz_nksd.adapters.load import Request
from arviz_nksd.evidence.gather import Needs, gather
from benchmarks import study
from benchmarks.targets import TARGETS, Array, Rng, Target, autoregressive, correct_draws

Shape = tuple[int, int, int]
Draws = Callable[[Rng], tuple[Array, Array]]
CAUSES = ("stalled", "dependent chains", "low power")


def shared_seed(rng: Rng, shape: Shape, weight: float, rho: float = 0) -> Array:
    """Draw standard normal chains that have one component, of sd `weight`, in common."""
    common, own = autoregressive(rng, (1, *shape[1:]), rho), autoregressive(rng, shape, rho)
    return weight * common + np.sqrt(1 - weight**2) * own


def ensemble(rng: Rng, shape: Shape, target: Target) -> Array:
    """Run the stretch move of Goodman and Weare (2010), emcee's default, from exact draws."""
    walkers, length, dim = shape
    half, draws = walkers // 2, np.empty(shape)
    x = target.from_normal(rng.standard_normal((walkers, dim)))
    for t in range(length):
        for own, other in ((x[:half], x[half:]), (x[half:], x[:half])):
            stretch, partner = (1 + rng.random(half)) ** 2 / 2, other[rng.integers(half, size=half)]
            y = partner + stretch[:, None] * (own - partner)
            gain = (dim - 1) * np.log(stretch) + target.log_density(y) - target.log_density(own)
            accept = -rng.exponential(size=half) < gain
            own[accept] = y[accept]
        draws[:, t] = x
    return draws


def paired(rng: Rng, shape: Shape, mean_field: bool, rho: float = 0) -> tuple[Array, Array]:
    """Give draws and scores for pairs correlated 0.8: exact, or from the best mean-field fit."""
    x = autoregressive(rng, shape, rho)
    if mean_field:
        x *= 0.6
    else:
        x[..., 1::2] = 0.8 * x[..., ::2] + 0.6 * x[..., 1::2]
    partner = x[..., np.arange(shape[2]) ^ 1]
    return x, (0.8 * partner - x) / 0.36


def stalled(rng: Rng, count: int, sampler: str = "AR(0.5)") -> Array:
    """Draw 4x1000 normal draws, of which the first chain's last `count` are one."""
    x = correct_draws(rng, (4, 1000, 10), TARGETS["Gaussian"](10), sampler)
    x[0, -count:] = x[0, -count]
    return x


def one_slow(rng: Rng, dim: int) -> Array:
    """Draw 4x1000 independent normal draws, but for one parameter with an ESS of 5 a chain."""
    x = rng.standard_normal((4, 1000, dim))
    x[:, :, :1] = autoregressive(rng, (4, 1000, 1), 0.99)
    return x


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
