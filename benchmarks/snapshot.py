"""Seeded calls to every public function, to show that a change leaves the results alone.

Run ``save FILE`` before the change, and ``compare FILE`` after it. A result may gain entries.
Changes of wording are listed apart from those of numbers and verdicts, which alone fail the run.
"""

import argparse
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import arviz_nksd as az_nksd
from benchmarks.models import targets

RELATIVE_TOLERANCE = 1e-6
WORDING = {"text", "labels", "reason", "reasons", "note", "notes", "likeliest_cause", "next_step"}
"""The entries of a result that hold sentences."""


def array_traces() -> dict[str, Any]:
    """Make traces with stored scores that between them reach most verdicts and reasons."""
    rng = np.random.default_rng(7)
    x = targets.autoregressive(rng, (4, 600, 6), 0.5)
    shifted, broken, stalled = x.copy(), x.copy(), x.copy()
    stalled[0, 200:400] = x[0, 200]
    shifted[2, :, 3] += 0.5
    broken[0, -9:, 1], broken[1, :, 2] = np.nan, 1.0
    normal = {
        "correct": x,
        "shifted": shifted,
        "wide": 1.06 * x,
        "one chain": 1.3 * x[:1],
        "broken": broken,
        "stalled": stalled,
        "short chains": x.reshape(240, 10, 6),
        "copied": x[[0, 1, 0]],
        "resampled": x[:, rng.integers(600, size=600)],
        "slow": targets.autoregressive(rng, (2, 300, 2), 0.99),
        "many parameters": rng.normal(0, 1.1, (2, 200, 400)),
    }
    traces = {name: az_nksd.from_arrays(draws, -draws) for name, draws in normal.items()}
    correlated = targets.correlated_gaussian(0.3 * np.eye(6) + 0.7)
    gamma = rng.gamma([1.1, 30], size=(4, 1000, 2))
    return traces | {
        "mean-field": az_nksd.from_arrays(x, correlated.score(x)),
        "heavy": az_nksd.from_arrays(gamma, np.array([0.1, 29]) / gamma - 1),
    }


def model_traces() -> Iterator[tuple[str, Any, Any]]:
    """Make exact and wrong draws for a model with transforms, a count and a hard bound."""
    with pm.Model() as model:
        scale = pm.Gamma("scale", 8, 8)
        pm.Normal("effect", pm.Poisson("count", 2), scale, shape=3)
        pm.Dirichlet("weights", [3.0, 4.0, 5.0])
        pm.Potential("bound", pm.math.switch(pm.Normal("cut") > 0, 0, -np.inf))
    values = pm.draw(model.free_RVs, draws=1000, random_seed=7, mode="FAST_COMPILE")
    posterior = xr.Dataset()
    for rv, value in zip(model.free_RVs, values, strict=True):
        dims = ("chain", "draw", f"{rv.name}_dim_0")[: 1 + value.ndim]
        posterior[rv.name] = dims, value.reshape(2, 500, *value.shape[1:])
    posterior["cut"] = abs(posterior["cut"])
    wrong = posterior.assign(scale=1.2 * posterior["scale"])
    for name, group in (("exact", posterior), ("wrong", wrong)):
        yield name, xr.DataTree.from_dict({"posterior": group}), model
    schools = az.load_arviz_data("centered_eight")
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
        observed = schools["observed_data"]["obs"].to_numpy()
        pm.Normal("obs", theta, [15, 10, 16, 11, 9, 11, 10, 18], observed=observed)
    yield "funnel", schools, model


def density_calls() -> Iterator[tuple[str, Any]]:
    """Judge draws that have weights, superchains or the wrong modes against a `Density`."""
    x = np.random.default_rng(7).normal(size=(4, 1000, 2))
    normal = az_nksd.Density(lambda x: -(x**2).sum(-1) / 2, lambda x: -x, vectorized=True)
    twins = az_nksd.Density(lambda x: np.logaddexp(-x @ x / 2, 1 - (x - 12) @ (x - 12) / 2))
    cases = {
        "weighted": (1.3 * x, normal, {"log_weights": -0.345 * (x**2).sum(-1)}),
        "wrongly weighted": (x, normal, {"log_weights": 0.4 * x[..., 0]}),
        "missed mode": (x[:, :400], twins, {}),
        "wrong mode weights": (x[:, :400] + np.array([0, 0, 0, 12])[:, None, None], twins, {}),
    }
    for name, (draws, density, options) in cases.items():
        for function in (az_nksd.check, az_nksd.estimate, az_nksd.regions, az_nksd.advise):
            yield f"{name} / {function.__name__}", function(draws, density, **options)
    yield "superchains", az_nksd.check(x.reshape(400, 10, 2), normal, superchains=8)


def calls(trace: Any, model: Any = None, **options: Any) -> dict[str, Any]:
    """Call every function on one trace."""
    fits = {"all": trace, "part": trace.isel(draw=slice(150))}
    results = {"compare": az_nksd.compare(fits, model, **options)}
    results["plot_compare"] = az_nksd.plot_compare(fits, model, **options)
    results["add_scores"] = az_nksd.add_scores(trace, model)
    results["tolerance"] = az_nksd.check(trace, model, tolerance=0.2, **options)
    results["reverse"] = az_nksd.trajectory(trace, model, reverse=True, **options)
    plots = ("plot_test", "plot_parameters", "plot_trajectory")
    tables = ("summary", "parameters", "estimate", "advise", "regions")
    for name in ("check", "trajectory", "thin", *tables, *plots):
        try:
            results[name] = getattr(az_nksd, name)(trace, model, **options)
        except az_nksd.NKSDError as error:
            results[name] = str(error)
    return results


def all_results() -> Iterator[tuple[str, Any]]:
    """Give each result under a name."""
    for name, trace in array_traces().items():
        yield name, calls(trace)
    for name, trace, model in model_traces():
        yield name, calls(trace, model)
        yield f"{name}, part", calls(trace, model, var_names=model.free_RVs[0].name, random_seed=3)
    yield from density_calls()
    x = np.random.default_rng(7).normal(0.1, 1, (2, 300, 4))
    for kernel in (az_nksd.IMQ(), az_nksd.IMQ(beta=4.0), az_nksd.Gaussian()):
        for estimator in ("nystroem", "v", "u"):
            options = {"kernel": kernel, "estimator": estimator}
            yield f"ksd_squared {options}", az_nksd.ksd_squared(x, -x, **options)
            for null in ("blocks", "independent", "markov"):
                test = az_nksd.ksd_test(x, -x, null=null, **options)
                yield f"ksd_test {options} {null}", vars(test)


def flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Break a result into named arrays of numbers or text."""
    if isinstance(value, az_nksd.Report):
        value = {"text": repr(value), **value.to_dict()}
    elif isinstance(value, pd.DataFrame):
        columns, attrs = value.to_dict("list"), value.attrs
        value = {"index": value.index.tolist(), "text": repr(value), **columns, "attrs": attrs}
    elif isinstance(value, xr.DataTree):
        value = {node.path: node.to_dataset() for node in value.descendants}
    elif isinstance(value, xr.Dataset):
        value = {**{key: array.to_numpy() for key, array in value.variables.items()}, **value.attrs}
    elif isinstance(value, plt.Axes):
        labels = [text.get_text() for text in (*value.texts, *value.get_yticklabels())]
        plt.close(value.figure)
        value = {"labels": labels, **dict(enumerate(line.get_xydata() for line in value.lines))}
    elif isinstance(value, list) and any(isinstance(item, dict | list) for item in value):
        value = {"length": len(value), **dict(enumerate(value))}
    if isinstance(value, dict):
        for key, item in value.items():
            yield from flatten(f"{name} / {key}", item)
    else:
        yield name, np.asarray(value).tolist()


def same(before: Any, after: Any) -> bool:
    """Compare numbers to rounding, and anything else exactly."""
    before, after = np.asarray(before), np.asarray(after)
    if before.dtype.kind == after.dtype.kind == "f" and before.shape == after.shape:
        return np.allclose(before, after, rtol=RELATIVE_TOLERANCE, atol=1e-12, equal_nan=True)
    return np.array_equal(before, after)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=("save", "compare"))
    parser.add_argument("file", type=Path)
    args = parser.parse_args()
    plt.switch_backend("agg")
    warnings.simplefilter("ignore")
    now = dict(entry for result in all_results() for entry in flatten(*result))
    if args.action == "save":
        args.file.write_text(json.dumps(now))
    else:
        saved = json.loads(args.file.read_text())
        changed = [name for name, value in saved.items() if not same(value, now.get(name))]
        reworded = [name for name in changed if WORDING & set(name.split(" / "))]
        changed = [name for name in changed if name not in reworded]
        print(*(f"reworded: {name}" for name in reworded), *changed, sep="\n")
        print(f"Of {len(saved)} results, {len(changed)} changed and {len(reworded)} were reworded.")
        raise SystemExit(bool(changed))
