"""R-hat among up to 5,000 parameters: correct chains pass, and faulty or slow ones do not."""

import numpy as np

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.models.targets import Array, Rng, autoregressive

CHAINS = 4
DRAWS = 1000


def correlation_for(ess: float) -> float:
    """Give the coefficient of the AR(1) chains whose mean has this ESS."""
    time = CHAINS * DRAWS / ess
    return (time - 1) / (time + 1)


CORRECT = {"ESS 850": correlation_for(850), "ESS 1,300": correlation_for(1300), "antithetic": -0.7}
SLOW = {"ESS 100": correlation_for(100), "ESS 200": correlation_for(200)}
RUNS = {10: 400, 100: 400, 1000: 40, 5000: 10}
"""The runs for each number of parameters."""
APART_AMONG = 5000
APART_RUNS = 20
SHIFT = 0.5
SLOW_RUNS = {1: 100, 10: 50, 1000: 10}


def chains(rng: Rng, parameters: int, correlation: float) -> Array:
    """Draw exact, stationary chains of a standard normal."""
    return autoregressive(rng, (CHAINS, DRAWS, parameters), correlation)


def correct_run(rng: Rng, parameters: int, correlation: float) -> tuple[bool, bool, bool]:
    """Tell whether ESS fails, whether R-hat fails, and whether R-hat is above 1.01."""
    report = az_nksd.check({"x": chains(rng, parameters, correlation)}, alpha=None)
    r_hat = report.criteria["r_hat"]
    ess_fails = report.criteria["ess"]["verdict"] == "fail"
    return ess_fails, r_hat["verdict"] == "fail", r_hat["value"] > 1.01


def apart_is_named(rng: Rng, others: Array, correlation: float) -> bool:
    """Shift one chain of one more parameter, and tell whether R-hat fails for that parameter."""
    apart = chains(rng, 1, correlation)[:, :, 0]
    apart[0] += SHIFT
    report = az_nksd.check({"x": others, "apart": apart}, alpha=None)
    facts = [found["facts"] for found in report.causes if found["cause"] == "high R-hat"]
    return any("apart" in (fact["parameter"], *fact.get("others", ())) for fact in facts)


def slow_run(rng: Rng, parameters: int, correlation: float) -> tuple[bool, bool]:
    """With no limit on ESS, tell whether R-hat is above 1.01, and whether it fails."""
    report = az_nksd.check({"x": chains(rng, parameters, correlation)}, alpha=None, min_ess=None)
    r_hat = report.criteria["r_hat"]
    return r_hat["value"] > 1.01, r_hat["verdict"] == "fail"


def correct(name: str) -> list[list[object]]:
    """Give a row for each number of parameters."""
    rows = []
    for parameters, runs in RUNS.items():
        generators = study.generators((name, parameters), runs)
        events = [correct_run(rng, parameters, CORRECT[name]) for rng in generators]
        ess_fails, r_hat_fails, is_above = np.array(events).T
        rates = [ess_fails, is_above[~ess_fails], r_hat_fails[~ess_fails]]
        shown = [study.rate(flags) if len(flags) else "" for flags in rates]
        rows.append([name, f"{parameters:,}", runs, *shown])
    return rows


def apart(name: str) -> list[list[object]]:
    """Give one row. Its runs share the other parameters, which only set the limit."""
    first, *generators = study.generators((name, "apart"), APART_RUNS + 1)
    others = chains(first, APART_AMONG - 1, CORRECT[name])
    named = [apart_is_named(rng, others, CORRECT[name]) for rng in generators]
    return [[name, APART_RUNS, study.rate(named)]]


def slow(name: str) -> list[list[object]]:
    """Give a row for each number of parameters."""
    rows = []
    for parameters, runs in SLOW_RUNS.items():
        generators = study.generators((name, parameters), runs)
        events = np.array([slow_run(rng, parameters, SLOW[name]) for rng in generators])
        rows.append([name, f"{parameters:,}", runs, *map(study.rate, events.T)])
    return rows


PARTS = {
    "correct": (
        correct,
        CORRECT,
        [
            "parameters",
            "runs",
            "ESS fails",
            "of the rest, R-hat > 1.01",
            "of the rest, R-hat fails",
        ],
    ),
    "apart": (apart, CORRECT, ["runs", "R-hat fails for that parameter"]),
    "slow": (slow, SLOW, ["parameters", "runs", "R-hat > 1.01", "R-hat fails"]),
}

if __name__ == "__main__":
    args = study.arguments(__doc__, parts=PARTS)
    for part in args.only:
        measure, settings, columns = PARTS[part]
        rows = [row for name in settings for row in measure(name)]
        study.publish(f"many parameters, {part}", ["chains", *columns], rows, args.write)
