"""What ten times the chains cost in memory."""

import tracemalloc

import numpy as np

import arviz_nksd as az_nksd
from benchmarks import study

DRAWS = 1000
CASES = [(4, 10), (12, 10), (40, 10), (4, 100)]
"""The smaller number of chains, and the dimension."""


def peak(chains: int, dim: int) -> float:
    """Give the most megabytes that `summary` holds at once, beyond the trace."""
    x = np.random.default_rng(0).normal(size=(chains, DRAWS, dim))
    trace = az_nksd.from_arrays(x, -x)
    tracemalloc.start()
    az_nksd.summary(trace, progressbar=False)
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return size / 1e6


if __name__ == "__main__":
    write, rows = study.arguments(__doc__).write, []
    peak(*CASES[0])  # The first call compiles.
    for chains, dim in CASES:
        few, many = peak(chains, dim), peak(10 * chains, dim)
        sizes = [f"{chains}: {few:.1f} MB", f"{10 * chains}: {many:.0f} MB"]
        rows.append([dim, *sizes, f"{many / few:.1f}"])
    study.publish("memory by chains", ["d", "chains", "ten times as many", "ratio"], rows, write)
