"""Small models of public data: funnels in both of their forms, and curves with odd posteriors."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.stats import zscore

from benchmarks.models import hierarchical

DATA = {
    name: np.array(values) if isinstance(values, list) else pd.DataFrame(values)
    for file in sorted((Path(__file__).parent / "data").glob("*.json"))
    for name, values in json.loads(file.read_text()).items()
}


def effect(name: str, location: Any, scale: Any, size: int, centred: bool) -> Any:
    """Make a normal effect, in the centred or the non-centred form."""
    if centred:
        return pm.Normal(name, location, scale, shape=size)
    return pm.Deterministic(name, location + scale * pm.Normal(f"{name}_offset", shape=size))


def pilots(centred: bool) -> pm.Model:
    """Cross five training groups with eight airports."""
    data = DATA["pilots"]
    with pm.Model() as model:
        sa, sb, sy = (pm.HalfNormal(name, 1) for name in ("sa", "sb", "sy"))
        a = effect("a", 0, sa, 5, centred)
        b = pm.Normal("b", pm.Normal("mu"), sb, shape=8)  # The data say much about each airport.
        mean = a[data["group_id"].to_numpy() - 1] + b[data["scenario_id"].to_numpy() - 1]
        pm.Normal("y", mean, sy, observed=data["y"])
    return model


def dyes(centred: bool) -> pm.Model:
    """Split the variance of a yield between and within batches."""
    data = DATA["dyes"]
    with pm.Model() as model:
        batch = effect("batch", pm.Normal("mu", 1500, 200), pm.HalfNormal("sd", 50), 6, centred)
        pm.Normal(
            "y", batch[data["batch"].to_numpy()], pm.HalfNormal("sy", 100), observed=data["yield"]
        )
    return model


def surgical(centred: bool) -> pm.Model:
    """Pool the hospitals' log odds of death."""
    data = DATA["surgical"]
    with pm.Model() as model:
        odds = effect("odds", pm.Normal("mu", 0, 5), pm.HalfNormal("sd", 1), len(data), centred)
        pm.Binomial("y", data["operations"], logit_p=odds, observed=data["deaths"])
    return model


def seeds(centred: bool) -> pm.Model:
    """Add an effect for each plate to a factorial logistic regression."""
    data = DATA["seeds"]
    variety, extract = data["variety"], data["extract"]
    design = np.column_stack([np.ones(len(data)), variety, extract, variety * extract])
    with pm.Model() as model:
        plate = effect("plate", 0, pm.HalfCauchy("sd", 1), len(data), centred)
        odds = design @ pm.Normal("alpha", 0, 5, shape=4) + plate
        pm.Binomial("y", data["seeds"], logit_p=odds, observed=data["germinated"])
    return model


def radon_slopes(centred: bool) -> pm.Model:
    """Give each county an intercept and a slope."""
    homes = pd.read_csv(hierarchical.DATA / "radon.csv")
    county, names = pd.factorize(homes["county"])
    with pm.Model() as model:
        a = effect("a", pm.Normal("mu_a", 0, 5), pm.Exponential("sa", 1), len(names), centred)
        b = effect("b", pm.Normal("mu_b", 0, 5), pm.Exponential("sb", 1), len(names), centred)
        level = a[county] + b[county] * homes["floor"].to_numpy()
        pm.Normal("y", level, pm.Exponential("sy", 1), observed=homes["log_radon"])
    return model


def horseshoe(centred: bool) -> pm.Model:
    """Regress the log weight of mesquite bushes on six measurements, under a horseshoe prior."""
    data = DATA["mesquite"]
    sizes = np.log(data[["diam1", "diam2", "canopy_height", "total_height", "density"]])
    design = zscore(np.column_stack([sizes, data["group"]]))
    with pm.Model() as model:
        scale = pm.HalfCauchy("tau", 1) * pm.HalfCauchy("lam", 1, shape=6)
        mean = design @ effect("b", 0, scale, 6, centred)
        pm.Normal("y", mean, pm.HalfNormal("sy", 1), observed=zscore(np.log(data["weight"])))
    return model


FUNNELS: dict[str, Callable[[bool], pm.Model]] = {
    "eight schools": partial(
        hierarchical.schools, hierarchical.SCHOOL_EFFECTS, hierarchical.SCHOOL_ERRORS
    ),
    "pilots": pilots,
    "horseshoe": horseshoe,
    "dyes": dyes,
    "seeds": seeds,
    "surgical": surgical,
    "radon slopes": radon_slopes,
}
"""Each takes whether to be centred."""


def sinusoid(y: np.ndarray, lowest: float) -> pm.Model:
    """Fit one wave, whose frequency lies between `lowest` and one half."""
    t = np.arange(len(y)) - (len(y) - 1) / 2
    with pm.Model() as model:
        angle, ab = 2 * np.pi * pm.Uniform("f", lowest, 0.5) * t, pm.Normal("ab", shape=2)
        wave = ab[0] * pm.math.cos(angle) + ab[1] * pm.math.sin(angle)
        pm.Normal("y", wave, pm.HalfNormal("sy", 1), observed=zscore(y))
    return model


def drivers() -> pm.Model:
    """Look for the cycle in 16 years of monthly road casualties."""
    return sinusoid(DATA["drivers"], lowest=0)


def hares() -> pm.Model:
    """Look for the cycle in twelve years of pelts."""
    return sinusoid(np.log(DATA["hares"]["pelts"].to_numpy()), lowest=0.02)


def coal() -> pm.Model:
    """Let the rate of disasters change in an unknown year, which is summed out."""
    before = np.cumsum(DATA["coal"]["disasters"].to_numpy())
    years = np.arange(1, len(before) + 1)
    with pm.Model() as model:
        early, late = pm.Exponential("early", 1), pm.Exponential("late", 1)
        of_early = before * pm.math.log(early) - years * early
        of_late = (before[-1] - before) * pm.math.log(late) - (years[-1] - years) * late
        pm.Potential("disasters", pm.math.logsumexp(of_early + of_late))
    return model


def dugongs() -> pm.Model:
    """Let length grow towards a limit."""
    data = DATA["dugongs"]
    with pm.Model() as model:
        shortfall = pm.Normal("beta", 0, 10) * pm.Uniform("gamma", 0.5, 1) ** data["age"].to_numpy()
        length = pm.Normal("alpha", 0, 10) - shortfall
        pm.Normal("y", length, pm.HalfNormal("sigma", 1), observed=data["length"])
    return model
