"""False alarms, power and coverage on the weighted draws of real samplers."""

import warnings

import numpy as np
from scipy.special import softmax

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.models.plain_models import MODELS
from benchmarks.models.weighted_samplers import SAMPLERS, true_means

RUNS, RUNS_OF_POWER = 200, 30
RUNS_OF_DYNESTY = {"dugongs": 30, "eight schools": 100, "surgical": 30}


def fails(x: np.ndarray, density: az_nksd.Density, logs: np.ndarray) -> bool:
    """Test the draws under these weights."""
    table = az_nksd.summary(x, density, log_weights=logs, progressbar=False)
    return table.attrs["verdict"] == "fail"


def usual_estimate(x: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the plain weighted mean, and the error that it has if the draws are independent."""
    weights = softmax(logs)
    mean = weights @ x
    return mean, np.sqrt(weights**2 @ (x - mean) ** 2)


def squared_error(x: np.ndarray, logs: np.ndarray, truth: np.ndarray) -> float:
    """Give the weighted mean's squared error in variances, which is 1 / n for n exact draws."""
    weights = softmax(logs)
    mean = weights @ x
    return float(np.mean((mean - truth) ** 2 / (weights @ (x - mean) ** 2)))


def describe(runs: list[np.ndarray]) -> list[str]:
    """Set the coverage of `estimate` beside that of the plain mean, from errors in units of se."""
    if not runs:
        return ["", ""]
    own, plain = 100 * (np.abs(runs) < 2).mean(axis=(0, 2))
    return [f"{own:.0f} ({len(runs)})", f"{plain:.0f}"]


def measure(setting: tuple[str, str, np.ndarray]) -> list[str]:
    """Give a row of the table."""
    sampler, name, truth = setting
    density, verdicts, used, errors, caught = MODELS[name].density, [], [], ([], []), []
    squares = []
    warnings.simplefilter("ignore")
    runs = RUNS_OF_DYNESTY[name] if sampler == "dynesty" else RUNS
    for run, rng in enumerate(study.generators((sampler, name), runs)):
        x, logs = SAMPLERS[sampler](name, rng)
        table = az_nksd.estimate(x, density, log_weights=logs, random_seed=run, progressbar=False)
        verdicts.append(table.attrs["verdict"])
        squares.append(squared_error(x, logs, truth))
        used += [
            c["facts"]["used"] for c in table.attrs["causes"] if c["cause"] == "weighted draws"
        ]
        if verdicts[-1] == "pass":
            is_noted = any(cause["cause"] == "rough errors" for cause in table.attrs["causes"])
            both = (table["mean"], table["mcse_mean"]), usual_estimate(x, logs)
            errors[is_noted].append(np.array([(mean - truth) / se for mean, se in both]))
        if run < RUNS_OF_POWER:
            tempered = np.nan_to_num(logs - 0.3 * MODELS[name].log_likelihood(x, np), nan=-np.inf)
            caught.append([fails(x, density, wrong) for wrong in (0.7 * logs, tempered)])
    verdicts = np.array(verdicts)
    coverage = [cell for group in errors for cell in describe(group)]
    shares = [np.mean(verdicts == "inconclusive"), *np.mean(caught, axis=0)]
    percents = [f"{100 * share:.0f}" for share in shares]
    sizes = f"{np.median(used):,.0f}", f"{1 / np.mean(squares):,.0f}"
    figures = *sizes, study.rate(verdicts == "fail"), *percents, *coverage
    return [sampler, name, runs, *figures]


if __name__ == "__main__":
    args = study.arguments(__doc__, parts=SAMPLERS)
    truths = {name: true_means(name) for name in MODELS}
    settings = [(sampler, name, truths[name]) for sampler in args.only for name in MODELS]
    header = ["sampler", "model", "runs", "draws used", "worth", "fail, %", "inconclusive, %"]
    header += ["wrong weights fail, %", "wrong likelihood fails, %"]
    header += ["`estimate` covers, % (runs)", "plain mean covers, %"]
    header += ["with rough errors: `estimate`", "with rough errors: plain mean"]
    study.publish("weighted", header, study.on_all_cores(measure, settings), args.write)
