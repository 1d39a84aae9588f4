"""The time of the first call on a model, against that of `pm.sample`.

Each model is sampled in two new processes that share a compile cache, which is empty for the first.
Every function's first call is timed in a copy of the process as sampling left it. This package's
own loops are compiled beforehand, in a run of their own that is timed too. Each major version of
PyMC has its own table.
"""

import multiprocessing
import os
import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import study
from benchmarks.timing.clock import seconds, show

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


def in_a_process(method: str, function: Callable[[], Any]) -> Any:
    """Give what `function` returns in a process that is started by "fork" or "spawn"."""
    context = multiprocessing.get_context(method)
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_send, args=(function, sender))
    process.start()
    sender.close()
    result = receiver.recv()
    process.join()
    return result


def _send(function: Callable[[], Any], sender: Any) -> None:
    sender.send(function())


def one_process(
    folder: Path, name: str, cache: str, functions: tuple[str, ...]
) -> tuple[dict[str, float], str]:
    """Sample with the defaults, time each first call and those after `check`, and give a cause."""
    import pymc as pm

    import arviz_nksd as az_nksd

    # This process was spawned. PyMC would spawn its chains too, which is far slower than for users.
    multiprocessing.set_start_method(None, force=True)
    model, traces = build(folder, name), []
    options = {"chains": 4, "cores": 2, "progressbar": False, "random_seed": 0}
    times = {"sample": seconds(lambda: traces.append(pm.sample(model=model, **options)))}

    def timed(function: str) -> float:
        return seconds(lambda: getattr(az_nksd, function)(traces[0], model, progressbar=False))

    with tempfile.TemporaryDirectory() as as_sampled:
        shutil.copytree(cache, as_sampled, dirs_exist_ok=True)
        for function in functions[1:]:
            times[function] = in_a_process("fork", partial(timed, function))
            shutil.rmtree(cache)
            shutil.copytree(as_sampled, cache)
    times["check"] = timed("check")
    times["sequence"] = times["check"] + sum(map(timed, AFTER_A_FAILURE))
    diagnosis = az_nksd.check(traces[0], model, progressbar=False).diagnosis
    return times, diagnosis["cause"] if diagnosis else "passes"


def run(folder: Path, name: str, cache: str, functions: tuple[str, ...] = FUNCTIONS) -> list[str]:
    """Give the ratios of one new process."""
    os.environ.update(PYTENSOR_FLAGS=f"base_compiledir={cache}", MPLBACKEND="agg")
    times, cause = in_a_process("spawn", partial(one_process, folder, name, cache, functions))
    print(name, times, flush=True)
    shares = [f"{times[f] / times['sample']:.2f}" if f in times else "" for f in FUNCTIONS]
    return [cause, show(times["sample"]), *shares, f"{times['sequence'] / times['check']:.1f}"]


if __name__ == "__main__":
    args = study.arguments(__doc__, posteriordb=True, parts=NAMES)
    header = ["model", "cache", "cause", "`pm.sample`", *(f"`{name}`" for name in FUNCTIONS)]
    rows = []
    with tempfile.TemporaryDirectory() as own_loops, tempfile.TemporaryDirectory() as caches:
        os.environ["NUMBA_CACHE_DIR"] = own_loops
        install = run(args.posteriordb, NAMES[0], f"{caches}/install", FUNCTIONS[:1])
        for number, name in enumerate(args.only):
            for state in ("cold", "warm"):
                rows.append([name, state, *run(args.posteriordb, name, f"{caches}/{number}")])
    rows.append([NAMES[0], "after an install", *install])
    major = version("pymc").split(".")[0]
    study.publish(f"with PyMC {major}", [*header, "sequence / `check`"], rows, args.write)
