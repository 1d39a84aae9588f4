"""Hierarchical models in both of their hand-written forms. Each takes whether to be centred."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy.stats import zscore

from benchmarks.models import held_out  # noqa: F401  # It adds its models to the gallery.
from benchmarks.models.real_models import FUNNELS, effect
from benchmarks.models.troubled import CASES, observe, r_data


class TwoForms(NamedTuple):
    """A model of the benchmark of `reparametrize`."""

    build: Callable[[bool], pm.Model]
    is_centred: bool
    """Whether the user wrote it in the centred form."""
    is_held_out: bool


def mixed(package: str, name: str, outcome: str, factors: list[str], centred: bool) -> pm.Model:
    """Give each level of some factors an effect beside an intercept."""
    data = r_data(package, name)
    with pm.Model() as model:
        mean = pm.Normal("intercept", 0, 5)
        for factor in factors:
            level, levels = pd.factorize(data[factor])
            mean += effect(factor, 0, pm.HalfNormal(f"sd_{factor}"), len(levels), centred)[level]
        observe(mean, zscore(np.asarray(data[outcome], float)))
    return model


def _of_the_gallery(name: str, centred: bool) -> pm.Model:
    return CASES[name].model(cured=centred == (CASES[name].causes[0] == "wrong form"))


MODELS = {
    name: TwoForms(build, name not in ("seeds", "surgical", "radon slopes"), False)
    for name, build in FUNNELS.items()
}
MODELS |= {
    name.replace("_", " "): TwoForms(
        partial(_of_the_gallery, name), case.causes[0] == "funnel", case.is_held_out
    )
    for name, case in CASES.items()
    if {"funnel", "wrong form"} & {*case.causes} and name not in ("eight_schools", "horseshoe")
}
MODELS |= {
    name: TwoForms(partial(mixed, *source), False, True)
    for name, source in {
        "penicillin": ("lme4", "Penicillin", "diameter", ["plate", "sample"]),
        "pastes": ("lme4", "Pastes", "strength", ["batch", "sample"]),
        "sleep": ("lme4", "sleepstudy", "Reaction", ["Subject", "Days"]),
        "dyestuff": ("lme4", "Dyestuff2", "Yield", ["Batch"]),
        "machines": ("nlme", "Machines", "score", ["Worker", "Machine"]),
        "chicks": ("datasets", "ChickWeight", "weight", ["Chick", "Time"]),
    }.items()
}
