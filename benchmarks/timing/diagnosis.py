"""The time that the diagnosis adds to a failing check, against that of ``pm.sample``."""

from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pymc as pm

import arviz_nksd as az_nksd
from arviz_nksd.api import assessment
from benchmarks import study
from benchmarks.models.troubled import CASES
from benchmarks.timing.clock import seconds, show

SMALL = ("two_intercepts", "item_response", "two_normals", "calendar_year", "negative_rate")
FUNNELS = ("eight_schools", "centred_walk", "correlated_slopes", "horseshoe")


def many_groups(is_identified: bool) -> pm.Model:
    """Give 5,000 groups an effect, as a funnel or with a mean of its own beside the intercept."""
    rng, group = next(study.generators("many groups", 1)), np.arange(10_000) % 5000
    y = rng.normal(rng.normal(0, 0.1 if is_identified else 1, 5000)[group])
    with pm.Model() as model:
        mean = 0 if is_identified else pm.Normal("mean")
        effect = pm.Normal("effect", mean, pm.HalfNormal("sd"), shape=5000)
        pm.Normal("y", pm.Normal("a") + effect[group], pm.HalfNormal("sigma"), observed=y)
    return model


def time_beside_sampling(build: Callable[[], pm.Model]) -> list[Any]:
    """Sample once to fill the compile cache. Then time a new model's sampling and its diagnosis."""
    sample = partial(pm.sample, nuts_sampler="nutpie", chains=4, cores=2, progressbar=False)
    sample(10, tune=10, model=build(), random_seed=0, compute_convergence_checks=False)
    model, traces, found, times = build(), [], [], []
    sampling = seconds(lambda: traces.append(sample(model=model, random_seed=1)))

    def timed(*arguments: Any, original: Any = assessment.find_geometry) -> Any:
        times.append(seconds(lambda: found.append(original(*arguments))))
        return found[-1]

    with mock.patch.object(assessment, "find_geometry", timed):
        report = az_nksd.check(traces[0], model, progressbar=False)
    cause = report.diagnosis["cause"] if report.diagnosis else "none"
    return [cause, show(sampling), f"{sum(times) / sampling:.2f}"]


if __name__ == "__main__":
    write = study.arguments(__doc__).write
    models = {name.replace("_", " "): CASES[name].model for name in (*SMALL, *FUNNELS)}
    models["5,000 groups"] = partial(many_groups, is_identified=True)
    models["5,000 groups, two intercepts"] = partial(many_groups, is_identified=False)
    rows = [[name, *time_beside_sampling(build)] for name, build in models.items()]
    study.publish(
        "diagnosis time", ["model", "cause", "`pm.sample`", "diagnosis / that"], rows, write
    )
