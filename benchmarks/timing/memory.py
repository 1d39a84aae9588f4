"""Peak resident memory of `summary` above its input. Linux only."""

import multiprocessing

import numpy as np

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.timing.clock import resident


def measure(n: int, dim: int, shift: float) -> list[str]:
    """Measure from the draws and scores in two arrays, through `from_arrays`, to the table."""
    x = np.random.default_rng(0).normal(shift, 1, (4, n // 4, dim))
    scores = -x
    az_nksd.summary(az_nksd.from_arrays(x[:, :100, :5], scores[:, :100, :5]))
    start = resident("VmRSS")
    trace = az_nksd.from_arrays(x, scores)
    loaded = resident("VmRSS")
    verdict = az_nksd.summary(trace, progressbar=False).loc["pooled", "verdict"]
    peak = resident("VmHWM")
    size = 2 * x.nbytes
    above = [
        f"{(peak - base) / 1e6:,.0f} MB ({(peak - base) / size:.1f}x)" for base in (loaded, start)
    ]
    return [f"{n:,} x {dim:,}", verdict, f"{size / 1e6:,.0f} MB", *above]


if __name__ == "__main__":
    write = study.arguments(__doc__).write
    cases = [(n, dim, shift) for n, dim in ((10**6, 10), (4000, 20_000)) for shift in (0, 0.2)]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.starmap(measure, cases, chunksize=1)
    header = ["draws x d", "verdict", "draws and scores", "`summary` adds", "with `from_arrays`"]
    study.publish("memory", header, rows, write)
