"""Whether `check` stays quiet on healthy NUTS runs of the kinds of model in PyMC's gallery."""

from collections import Counter
from typing import Any

import nutpie
import pymc as pm

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.models.gallery import GALLERY

RUNS = 5


def measure(name: str) -> list[Any]:
    """Check a few runs of one model, and list whatever was found of their rows."""
    with pm.Model() as built:
        GALLERY[name]()
    compiled, verdicts, causes = nutpie.compile_pymc_model(built), Counter(), Counter()
    options = {"chains": 4, "cores": 1, "progress_bar": False, "target_accept": 0.9}
    for run in study.generators(name, RUNS):
        trace = nutpie.sample(compiled, seed=int(run.integers(2**31)), **options)
        report = az_nksd.check(trace, built, progressbar=False)
        verdicts[report.criteria["stein"]["verdict"]] += 1
        causes.update({cause["cause"] for cause in report.causes if cause["row"]})
    found = ", ".join(f"{cause} ({count})" for cause, count in causes.items())
    return [name, *(verdicts[verdict] for verdict in ("pass", "inconclusive", "fail")), found]


if __name__ == "__main__":
    write, rows = study.arguments(__doc__).write, study.on_all_cores(measure, list(GALLERY))
    study.publish("gallery", ["model", "pass", "inconclusive", "fail", "causes"], rows, write)
