"""The time of `summary` with a model, against that of `pm.sample`.

Each model runs in new processes that share an empty compile cache: first cold, then warm. This
package's own loops are compiled beforehand, in a run of their own that is timed too.
"""

import multiprocessing
import os
import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import study
from benchmarks.timing import seconds, show

NAMES = ("eight_schools", "kidiq", "earnings", "arK", "gp_regr", "radon", "logistic 5,000 x 25")
WARM_RUNS = 2


def build(folder: Path, name: str) -> Any:
    """Build a model from posteriordb, or the logistic regression."""
    import pymc as pm

    from benchmarks.hierarchical import radon
    from benchmarks.posteriors import POSTERIORS, build_model

    if name in POSTERIORS:
        return build_model(folder, name)
    if name == "radon":
        return radon()
    rng = np.random.default_rng(0)
    x = rng.standard_normal((5000, 25))
    y = rng.logistic(x @ rng.normal(0, 0.3, 25)) > 0
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=x @ pm.Normal("beta", shape=25), observed=y)
    return model


def one_process(folder: Path, name: str, results: Any) -> None:
    """Sample with the defaults, then call `summary` twice."""
    import pymc as pm

    import arviz_nksd as az_nksd

    model, traces = build(folder, name), []
    options = {"chains": 4, "cores": 2, "progressbar": False, "random_seed": 0}
    times = [seconds(lambda: traces.append(pm.sample(model=model, **options)))]
    times += [seconds(lambda: az_nksd.summary(traces[0], model, progressbar=False)) for _ in "12"]
    results.send(times)


def run(folder: Path, name: str, compile_cache: str) -> list[float]:
    """Call `one_process` in a new process."""
    os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={compile_cache}"
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=one_process, args=(folder, name, sender))
    process.start()
    sender.close()
    times = receiver.recv()
    process.join()
    print(name, times, flush=True)
    return times


def measure(folder: Path, name: str, warm_runs: int) -> list[str]:
    """Give the median of the warm runs, and the cold run."""
    with tempfile.TemporaryDirectory() as cache:
        cold, *others = (run(folder, name, cache) for _ in range(1 + warm_runs))
    shown = ["", "", ""]
    if others:
        warm = np.array(others)
        shares = np.median(warm[:, 1:] / warm[:, :1], axis=0)
        shown = [show(np.median(warm[:, 0])), *(f"{share:.2f}" for share in shares)]
    return [*shown, show(cold[0]), f"{cold[1] / cold[0]:.2f}"]


if __name__ == "__main__":
    args = study.arguments(__doc__, posteriordb=True, parts=NAMES)
    header = ["model", "`pm.sample`", "first call / that", "second call / that"]
    header += ["`pm.sample`, cold", "first call / that"]
    with tempfile.TemporaryDirectory() as own_loops:
        os.environ["NUMBA_CACHE_DIR"] = own_loops
        install = [f"{NAMES[0]}, after an install", *measure(args.posteriordb, NAMES[0], 0)]
        rows = [[name, *measure(args.posteriordb, name, WARM_RUNS)] for name in args.only]
    major = version("pymc").split(".")[0]
    study.publish(f"with PyMC {major}", header, [*rows, install], args.write)
