"""Models on which NUTS often fails by divergences alone, each with a way to its true posterior."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import pymc as pm
import pytensor.tensor as pt

from benchmarks.models import hierarchical, reported
from benchmarks.models.hierarchical import SCHOOL_EFFECTS, SCHOOL_ERRORS
from benchmarks.models.troubled import CASES


class Divergent(NamedTuple):
    """A model, and the settings with which it is sampled."""

    model: Callable[[], pm.Model]
    reference: Callable[[], pm.Model]
    """A form with the same variables, of which a long run with small steps can be trusted."""
    options: dict[str, Any]


def _schools(precision: float, **options: Any) -> Divergent:
    build = partial(hierarchical.schools, SCHOOL_EFFECTS, SCHOOL_ERRORS / precision)
    return Divergent(partial(build, centred=True), partial(build, centred=False), options)


def _student_schools(centred: bool) -> pm.Model:
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 10)
        if centred:
            theta = pm.StudentT("theta", nu=7, mu=mu, sigma=tau, shape=8)
        else:
            theta = pm.Deterministic("theta", mu + tau * pm.StudentT("z", nu=7, shape=8))
        pm.Normal("y", theta, 0.45 * SCHOOL_ERRORS, observed=SCHOOL_EFFECTS)
    return model


def _funnel(centred: bool) -> pm.Model:
    with pm.Model() as model:
        sd = pm.LogNormal("sd", 0, 0.7)
        if centred:
            pm.Normal("x", 0, sd, shape=3)
        else:
            pm.Deterministic("x", sd * pm.Normal("z", shape=3))
    return model


def _banana(straight: bool) -> pm.Model:
    with pm.Model() as model:
        a = pm.Normal("a")
        if straight:
            pm.Deterministic("b", pt.square(a) / 2 + 0.5 * pm.Normal("z"))
        else:
            pm.Normal("b", pt.square(a) / 2, 0.5)
    return model


def _by_itself(model: Callable[[], pm.Model]) -> Divergent:
    return Divergent(model, model, {})


def _in_two_forms(build: Callable[[bool], pm.Model], hard: bool, **options: Any) -> Divergent:
    return Divergent(partial(build, hard), partial(build, not hard), options)


DIVERGENT = {
    "centred schools, errors / 2": _schools(2, draws=2000, target_accept=0.95),
    "centred schools, errors / 2.5": _schools(2.5),
    "centred Student-t schools": _in_two_forms(_student_schools, True, draws=2000),
    "a funnel with no data": _in_two_forms(_funnel, True, draws=3000),
    "non-centred schools": _by_itself(hierarchical.MODELS["eight schools"]),
    "a banana": _in_two_forms(_banana, False, draws=3000),
    "an extreme-value support": _by_itself(CASES[reported.extreme_values.__name__].model),
    "a shifted log-normal": _by_itself(CASES[reported.shifted_times.__name__].model),
}
