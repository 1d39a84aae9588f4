"""The CPU time of the first call on a model, against that of `pm.sample`, on one core.

Each model is sampled in two new processes that share a compile cache, which is empty for the first.
Every function's first call is timed in a copy of the process as sampling left it. This package's
own loops are compiled beforehand, in a run of their own that is timed too. Each major version of
PyMC has its own table.

With ``--warm-check``, only `check` is timed, on the usual compile cache, for a table of its own.
The docs keep that table for PyMC 6.
"""

import argparse
import os
import shutil
import tempfile
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.timing.clock import ONE_CORE, cpu_seconds, in_a_process, show

NAMES = ("eight_schools", "kidiq", "earnings", "arK", "gp_regr", "radon", "logistic 5,000 x 25")
NAMES += ("hares, multimodal", "500 parameters", "batting", "clinics", "radon slopes")
TROUBLED = {
    "centred schools": "eight_schools",
    "horseshoe": "horseshoe",
    "centred walk": "centred_walk",
    "correlated slopes": "correlated_slopes",
    "item response": "item_response",
}
"""Models whose runs fail, so that `check` has a cause to find, and their names in `CASES`."""
NAMES += tuple(TROUBLED)
FUNCTIONS = ("check", "summary", "estimate", "advise")
AFTER_A_FAILURE = ("plot_diagnosis", "regions", "advise")


def build(folder: Path, name: str) -> Any:
    """Build a model from posteriordb, from the other studies, or on simulated data."""
    import pymc as pm

    from benchmarks.models.hierarchical import MODELS
    from benchmarks.models.posteriors import POSTERIORS, build_model
    from benchmarks.models.real_models import hares
    from benchmarks.models.troubled import CASES

    if name in POSTERIORS:
        return build_model(folder, name)
    if name in TROUBLED:
        return CASES[TROUBLED[name]].model()
    if name in (others := MODELS | {"hares, multimodal": hares}):
        return others[name]()
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        if name == "500 parameters":
            group = rng.integers(497, size=3000)
            effect = pm.HalfNormal("sd") * pm.Normal("z", shape=497)
            y = rng.normal(rng.normal(0, 0.5, 497)[group])
            pm.Normal("y", pm.Normal("mean") + effect[group], pm.HalfNormal("noise"), observed=y)
        else:
            x = rng.standard_normal((5000, 25))
            y = rng.logistic(x @ rng.normal(0, 0.3, 25)) > 0
            pm.Bernoulli("y", logit_p=x @ pm.Normal("beta", shape=25), observed=y)
    return model


def sampled(folder: Path, name: str) -> tuple[Any, Any, float]:
    """Give a model's trace under the defaults, the model, and the CPU seconds of sampling."""
    import pymc as pm

    model = build(folder, name)
    traces = []
    options = {"chains": 4, "cores": 1, "progressbar": False, "random_seed": 0}
    sampling = cpu_seconds(lambda: traces.append(pm.sample(model=model, **options)))
    return traces[0], model, sampling


def timed(function: str, idata: Any, model: Any) -> float:
    """Give the CPU seconds of a call to one of the package's functions."""
    return cpu_seconds(lambda: getattr(az_nksd, function)(idata, model, progressbar=False))


def cause_of(idata: Any, model: Any) -> str:
    """Give the cause that `check` names."""
    diagnosis = az_nksd.check(idata, model, progressbar=False).diagnosis
    return diagnosis["cause"] if diagnosis else "passes"


def first_calls(folder: Path, name: str, cache: str, functions: tuple[str, ...]) -> list[str]:
    """Sample, and time each first call and those that follow `check`."""
    idata, model, sampling = sampled(folder, name)
    times = {}
    with tempfile.TemporaryDirectory() as as_sampled:
        shutil.copytree(cache, as_sampled, dirs_exist_ok=True)
        for function in functions[1:]:
            times[function] = in_a_process("fork", partial(timed, function, idata, model))
            shutil.rmtree(cache)
            shutil.copytree(as_sampled, cache)
    times["check"] = timed("check", idata, model)
    sequence = times["check"] + sum(timed(function, idata, model) for function in AFTER_A_FAILURE)
    shares = [f"{times[f] / sampling:.2f}" if f in times else "" for f in FUNCTIONS]
    return [cause_of(idata, model), show(sampling), *shares, f"{sequence / times['check']:.1f}"]


def run(folder: Path, name: str, cache: str, functions: tuple[str, ...] = FUNCTIONS) -> list[str]:
    """Give the ratios of one new process."""
    os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={cache}"
    row = in_a_process("spawn", partial(first_calls, folder, name, cache, functions))
    print(name, row, flush=True)
    return row


def cold_and_warm(folder: Path, names: list[str]) -> list[list[str]]:
    """Give two rows for each model, and one for the first call after an install."""
    rows = []
    with tempfile.TemporaryDirectory() as own_loops, tempfile.TemporaryDirectory() as caches:
        os.environ["NUMBA_CACHE_DIR"] = own_loops
        install = run(folder, NAMES[0], f"{caches}/install", FUNCTIONS[:1])
        for number, name in enumerate(names):
            for state in ("cold", "warm"):
                rows.append([name, state, *run(folder, name, f"{caches}/{number}")])
    return [*rows, [NAMES[0], "after an install", *install]]


def first_check(folder: Path, name: str) -> list[str]:
    """Sample, and time a first `check`."""
    idata, model, sampling = sampled(folder, name)
    share = timed("check", idata, model) / sampling
    return [name, cause_of(idata, model), show(sampling), f"{share:.2f}"]


def warm_check(folder: Path, name: str) -> list[str]:
    """Give the row of a second new process, for which the first has filled the compile caches."""
    measure = partial(first_check, folder, name)
    in_a_process("spawn", measure)
    row = in_a_process("spawn", measure)
    print(row, flush=True)
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb", type=Path, help="the folder with posterior_database")
    parser.add_argument("--only", nargs="+", choices=NAMES, default=list(NAMES))
    parser.add_argument("--warm-check", action="store_true", help="time only a warm `check`")
    parser.add_argument("--write", action="store_true", help="put the table in docs/")
    args = parser.parse_args()
    os.environ.update(ONE_CORE, MPLBACKEND="agg")
    table = f"with PyMC {version('pymc').split('.')[0]}"
    if args.warm_check:
        rows = [warm_check(args.posteriordb, name) for name in args.only]
        header = ["model", "cause", "`pm.sample`", "`check`"]
        study.publish(f"warm check {table}", header, rows, args.write)
    else:
        rows = cold_and_warm(args.posteriordb, args.only)
        header = ["model", "cache", "cause", "`pm.sample`", *(f"`{name}`" for name in FUNCTIONS)]
        study.publish(table, [*header, "sequence / `check`"], rows, args.write)
