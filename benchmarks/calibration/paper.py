"""The power experiments of Kalinke, Szabó and Sriperumbudur, with `summary` beside them."""

import numpy as np

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.models.paper import EXPERIMENTS, Experiment, draw, paper_test

RUNS = 100


def measure(experiment: Experiment) -> list[str]:
    """Give the power of both kernels at each size, and last that of `summary`."""
    events = []
    for rng in study.generators(experiment, RUNS):
        x, scores, imq = draw(experiment, rng)
        kernels = imq, az_nksd.Gaussian()
        row = [paper_test(x, scores, kernel, c, rng) for kernel in kernels for c in (1, 4, 8, None)]
        table = az_nksd.summary(az_nksd.from_arrays(x, scores))
        events.append([*row, table.loc["pooled", "p_value"] <= 0.05])
    return list(map(study.rate, np.transpose(events)))


if __name__ == "__main__":
    write = study.arguments(__doc__).write
    results = list(zip(EXPERIMENTS, study.on_all_cores(measure, EXPERIMENTS), strict=True))
    header = ["experiment", "authors, c=4", "c=1", "c=4", "c=8", "quadratic"]
    study.publish("paper imq", header, [[e, e.imq, *r[:4]] for e, r in results], write)
    study.publish("paper gaussian", header, [[e, e.gaussian, *r[4:8]] for e, r in results], write)
    header = ["experiment", "best of the paper's tests", "`summary`"]
    study.publish("paper summary", header, [[e, e.best, r[8]] for e, r in results], write)
