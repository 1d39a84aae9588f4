"""The time of `estimate`, against that of ``az.summary``."""

from functools import partial

import arviz as az

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.models.targets import TARGETS, correct_draws
from benchmarks.timing.clock import race, show

TIMED_DIMENSIONS = (3, 10, 16, 23, 100, 200)
"""With 16 and 23, a set of features just fits within its limit, which is the slowest case."""


def time_row(dim: int) -> list[str]:
    """Time `estimate`, its test included, against ``az.summary`` on 4x1000 draws."""
    target = TARGETS["log-gamma"](dim)
    x = correct_draws(next(study.generators(dim, 1)), (4, 1000, dim), target, "AR(0.3)")
    trace = az_nksd.from_arrays(x, target.score(x))
    if az_nksd.estimate(trace).attrs["verdict"] != "pass":
        raise RuntimeError("These draws did not pass, so the control variates would not be timed.")
    posterior = trace["posterior"].to_dataset()
    ours, theirs = race(partial(az_nksd.estimate, trace), partial(az.summary, posterior))
    return [str(dim), show(ours), show(theirs), f"{ours / theirs:.2f}"]


if __name__ == "__main__":
    write = study.arguments(__doc__).write
    header = ["parameters", "`estimate`", "`az.summary`", "ratio"]
    study.publish("estimate time", header, map(time_row, TIMED_DIMENSIONS), write)
