"""Hierarchical models in both of their hand-written forms. Each takes whether to be centred."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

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


class Design(NamedTuple):
    """A data set of R, with an outcome and the factors that it depends on."""

    package: str
    name: str
    outcome: str
    factors: list[str]
    family: str = "Normal"

    def model(self, centred: bool) -> pm.Model:
        """Give each level of the factors an effect beside an intercept."""
        data = r_data(self.package, self.name)
        y = data[self.outcome].to_numpy()
        with pm.Model() as model:
            mean = pm.Normal("intercept", 0, 5)
            for factor in self.factors:
                (level, levels), sd = pd.factorize(data[factor]), pm.HalfNormal(f"sd_{factor}")
                mean += effect(factor, 0, sd, len(levels), centred)[level]
            if self.family == "Poisson":
                pm.Poisson("y", pm.math.exp(mean), observed=y)
            elif self.family == "Bernoulli":
                pm.Bernoulli("y", logit_p=mean, observed=pd.factorize(y)[0])
            else:
                observe(mean, zscore(y.astype(float)))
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
CROSSED_AND_NESTED = {
    "penicillin": Design("lme4", "Penicillin", "diameter", ["plate", "sample"]),
    "pastes": Design("lme4", "Pastes", "strength", ["batch", "sample"]),
    "sleep": Design("lme4", "sleepstudy", "Reaction", ["Subject", "Days"]),
    "machines": Design("nlme", "Machines", "score", ["Worker", "Machine"]),
    "chicks": Design("datasets", "ChickWeight", "weight", ["Chick", "Time"]),
}
HELD_OUT = {
    "dyestuff": Design("lme4", "Dyestuff2", "Yield", ["Batch"]),
    "cakes": Design("lme4", "cake", "angle", ["replicate", "recipe", "temperature"]),
    "stools": Design("nlme", "ergoStool", "effort", ["Subject", "Type"]),
    "ticks": Design("lme4", "grouseticks", "TICKS", ["LOCATION", "BROOD"], "Poisson"),
    "seizures": Design("MASS", "epil", "y", ["subject", "period"], "Poisson"),
    "bacteria": Design("MASS", "bacteria", "y", ["ID", "week"], "Bernoulli"),
}
MODELS |= {
    name: TwoForms(design.model, False, name in HELD_OUT)
    for name, design in (CROSSED_AND_NESTED | HELD_OUT).items()
}
