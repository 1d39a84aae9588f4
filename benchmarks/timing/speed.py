"""Speed on arrays and stored scores: against dense NumPy, the floor and ArviZ."""

import math
import os
import subprocess
import sys
from functools import partial

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
from threadpoolctl import threadpool_limits

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.models.targets import Array
from benchmarks.timing.clock import race, show

AVX2 = {
    "OPENBLAS_CORETYPE": "Haswell",
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi2",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
}
SUFFIX = ", AVX2" if AVX2.items() <= os.environ.items() else ""
rng = np.random.default_rng(0)
ours = partial(az_nksd.ksd_test, precondition="none", n_bootstrap=500, progressbar=False)


def dense(x: Array, s: Array) -> float:
    """Run the test with K_mn held whole, `pinv`, and all replicates in one product."""
    n, dim = x.shape
    rows = rng.integers(n, size=math.ceil(4 * n**0.5))
    y = x[rows]
    t = s[rows]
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
    for n, dim in ((5000, 10), (4000, 100), (40_000, 10)):
        x = rng.standard_normal((n, dim))
        floors = [partial(floor, x, -x, height) for height in (32, 128)]
        own, *least, theirs = race(partial(ours, x, -x), *floors, partial(dense, x, -x))
        rows.append([f"{n:,} x {dim}", show(own), f"{own / min(least):.2f}", f"{theirs / own:.1f}"])
    header = ["draws x d", "ours", "ours / floor", "dense / ours"]
    study.publish(f"dense{SUFFIX}", header, rows, write)


def paper_settings(write: bool) -> None:
    """Time the paper's kernels and signs against the default."""
    x = rng.standard_normal((40_000, 10))
    settings = {
        "default": {},
        "Gaussian kernel": {"kernel": az_nksd.Gaussian()},
        "IMQ exponent 32.8": {"kernel": az_nksd.IMQ(8.0, beta=32.8)},
        "IMQ exponent 64": {"kernel": az_nksd.IMQ(8.0, beta=64)},
        "a sign for each draw": {"null": "independent"},
    }
    times = race(*(partial(ours, x, -x, **options) for options in settings.values()), rounds=11)
    rows = [[name, f"{t / times[0]:.2f}"] for name, t in zip(settings, times, strict=True)]
    study.publish(f"paper settings{SUFFIX}", ["setting", "time / default"], rows[1:], write)


def without_avx512(write: bool) -> None:
    """Run `against_dense` and `paper_settings` in a process whose libraries keep to AVX2.

    OpenBLAS 0.3.34 crashes when it is held to another processor's code. 0.3.31 does not.
    """
    command = [sys.executable, "-m", "benchmarks.timing.speed", "--only", "dense", "paper"]
    subprocess.run([*command, *["--write"] * write], env=os.environ | AVX2, check=True)


def against_arviz(write: bool) -> None:
    """Time `summary` and `check` with stored scores against ``az.summary``."""
    rows = []
    for dim in (10, 100, 1000):
        x = rng.standard_normal((4, 1000, dim))
        good = az_nksd.from_arrays(x, -x)
        bad = az_nksd.from_arrays(1.2 * x, -1.2 * x)
        theirs, *own = race(
            partial(az.summary, good),
            partial(az_nksd.summary, good),
            partial(az_nksd.summary, bad),
            partial(az_nksd.check, good),
            rounds=3,
        )
        rows.append([dim, show(theirs), *(f"{time / theirs:.2f}" for time in own)])
    header = ["parameters", "`az.summary`", "`summary`, passing", "`summary`, failing", "`check`"]
    study.publish("arviz", header, rows, write)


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


PARTS = {
    "dense": against_dense,
    "paper": paper_settings,
    "arviz": against_arviz,
    "plot": runtime_plot,
    "avx2": without_avx512,
}

if __name__ == "__main__":
    args = study.arguments(__doc__, parts=PARTS)
    for name in args.only:
        PARTS[name](args.write)
