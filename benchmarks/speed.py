"""Speed on arrays and stored scores: against dense NumPy, the floor, ArviZ, and with size."""

import math
from functools import partial
from typing import Any

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
from threadpoolctl import threadpool_limits

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.targets import Array
from benchmarks.timing import race, show

rng = np.random.default_rng(0)
ours = partial(az_nksd.ksd_test, precondition="none", n_bootstrap=500, progressbar=False)


def dense(x: Array, s: Array) -> float:
    """Run the test with K_mn held whole, `pinv`, and all replicates in one product."""
    n, dim = x.shape
    rows = rng.integers(n, size=math.ceil(4 * n**0.5))
    y, t = x[rows], s[rows]
    square = (y**2).sum(1)[:, None] + (x**2).sum(1) - 2 * y @ x.T
    drift = y @ s.T + t @ x.T - (y * t).sum(1)[:, None] - (x * s).sum(1) - dim
    inverse = 1 / (np.median(square[:, rows]) + square)
    kernel = np.sqrt(inverse) * (t @ s.T - inverse * (drift + 3 * inverse * square))
    signs = 1.0 - 2.0 * rng.integers(2, size=(n, 501), dtype=np.int8)
    signs[:, 0] = 1
    sums = kernel @ signs
    statistics = (sums * (np.linalg.pinv(kernel[:, rows]) @ sums)).sum(0)
    return np.mean(statistics >= statistics[0])


def floor(x: Array, s: Array, height: int) -> None:
    """Do the three matrix products alone, on one thread, in tiles that stay in cache."""
    count = math.ceil(4 * len(x) ** 0.5)
    out = np.empty((height, count))
    with threadpool_limits(1):
        for left in (x, s, x + s):
            right = np.ascontiguousarray(left[:count].T)
            for start in range(0, len(x), height):
                tile = left[start : start + height]
                np.dot(tile, right, out[: len(tile)])


def against_dense(write: bool) -> None:
    """Time `ksd_test` against dense NumPy and the floor."""
    rows = []
    for n, dim, target in ((5000, 10, 8), (4000, 100, 3), (40_000, 10, 20), (200_000, 10, None)):
        x = rng.standard_normal((n, dim))
        floors = [partial(floor, x, -x, height) for height in (32, 128)]
        others = [partial(dense, x, -x), partial(ours, x, -x, null="independent")] if target else []
        own, *times = race(partial(ours, x, -x), *floors, *others)
        row = [f"{n:,} x {dim}", show(own), f"{own / min(times[:2]):.2f}"]
        ratios = [f"{times[2] / own:.1f}", target, f"{times[2] / times[3]:.1f}"] if target else []
        rows.append(row + (ratios or [""] * 3))
    header = [
        "draws x d",
        "ours",
        "ours / floor",
        "dense / ours",
        "target",
        "dense / paper's signs",
    ]
    study.publish("dense", header, rows, write)


def against_arviz(write: bool) -> None:
    """Time `summary` with stored scores against ``az.summary``."""
    rows = []
    for dim in (10, 100, 1000):
        x = rng.standard_normal((4, 1000, dim))
        good, bad = az_nksd.from_arrays(x, -x), az_nksd.from_arrays(1.2 * x, -1.2 * x)
        calls = (
            partial(az.summary, good),
            partial(az_nksd.summary, good),
            partial(az_nksd.summary, bad),
        )
        theirs, passing, failing = race(*calls, rounds=5)
        rows.append([dim, show(theirs), f"{passing / theirs:.2f}", f"{failing / theirs:.2f}"])
    header = ["parameters", "`az.summary`", "ours / that, passing", "ours / that, failing"]
    study.publish("arviz", header, rows, write)


def growth(write: bool) -> None:
    """Time `summary` at ten times the draws, and at ten times the parameters."""

    def trace(n: int, dim: int) -> Any:
        x = rng.standard_normal((4, n // 4, dim))
        return partial(az_nksd.summary, az_nksd.from_arrays(x, -x), progressbar=False)

    rows = []
    for small, large, limit in (
        ((10_000, 10), (100_000, 10), 10**1.5),
        ((100_000, 10), (1_000_000, 10), 10**1.5),
        ((4000, 300), (4000, 3000), 10),
        ((4000, 2000), (4000, 20_000), 10),
    ):
        times = race(trace(*small), trace(*large), rounds=3)
        sizes = [
            f"{n:,} x {dim:,}: {show(t)}" for (n, dim), t in zip((small, large), times, strict=True)
        ]
        rows.append([*sizes, f"{times[1] / times[0]:.1f}", f"{limit:.1f}"])
    study.publish("growth", ["from", "to", "ratio", "target"], rows, write)


def runtime_plot(write: bool) -> None:
    """Plot the time of a test against the number of draws, as the paper does."""
    sizes = [500, 1000, 2000, 5000, 10_000, 20_000, 40_000]
    methods = {
        "quadratic, paper's signs": (partial(ours, estimator="v", null="independent"), "s:"),
        "Nyström, dense NumPy": (dense, "^-."),
        "Nyström, paper's signs": (partial(ours, null="independent"), "v--"),
        "Nyström, block signs (default)": (ours, "o-"),
    }
    times = []
    for x in (rng.standard_normal((n, 10)) for n in sizes):
        times.append(
            race(*(partial(f, x, -x) for f, _ in methods.values()), rounds=1 + 2 * (len(x) < 1e4))
        )
    figure, ax = plt.subplots(layout="constrained")
    for (label, (_, style)), values in zip(methods.items(), np.transpose(times), strict=True):
        ax.loglog(sizes, values, style, label=label)
    ax.set(xlabel="draws (10 dimensions)", ylabel="seconds for a test with 500 replicates")
    ax.legend()
    figure.savefig(study.DOCS / "images" / "runtime.png" if write else "runtime.png", dpi=110)


PARTS = {"dense": against_dense, "arviz": against_arviz, "growth": growth, "plot": runtime_plot}

if __name__ == "__main__":
    args = study.arguments(__doc__, parts=PARTS)
    for name in args.only:
        PARTS[name](args.write)
