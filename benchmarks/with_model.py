"""The time of `summary` with a model, against that of `pm.sample`.

Each model runs twice, in new processes that share an empty compile cache: first cold, then warm.
"""

import multiprocessing
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import study
from benchmarks.timing import seconds, show

NAMES = ("eight_schools", "kidiq", "earnings", "arK", "gp_regr", "radon", "logistic 5,000 x 25")
WARM_RUNS = 1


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


def measure(folder: Path, name: str) -> list[str]:
    """Give the cold run, and the median of the `WARM_RUNS`."""
    context, runs = multiprocessing.get_context("spawn"), []
    with tempfile.TemporaryDirectory() as cache:
        os.environ.update(PYTENSOR_FLAGS=f"base_compiledir={cache}", NUMBA_CACHE_DIR=cache)
        for _ in range(1 + WARM_RUNS):
            receiver, sender = context.Pipe(duplex=False)
            process = context.Process(target=one_process, args=(folder, name, sender))
            process.start()
            sender.close()
            runs.append(receiver.recv())
            process.join()
    cold, warm = runs[0], np.array(runs[1:])
    shares = [f"{share:.2f}" for share in np.median(warm[:, 1:] / warm[:, :1], axis=0)]
    print(name, runs, flush=True)
    return [name, show(np.median(warm[:, 0])), *shares, show(cold[0]), show(cold[1])]


if __name__ == "__main__":
    args = study.arguments(__doc__, posteriordb=True, parts=NAMES)
    header = ["model", "`pm.sample`", "first call / that", "second call / that"]
    header += ["`pm.sample`, cold", "first call, cold"]
    rows = [measure(args.posteriordb, name) for name in args.only]
    study.publish("with model", header, rows, args.write)
