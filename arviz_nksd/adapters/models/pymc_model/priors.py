"""What a PyMC model's priors say of where its variables can be."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.pytensorf import constant_fold
from pytensor.tensor.random.type import RandomGeneratorType

from arviz_nksd.adapters.models.pymc_model.cache import cached, pytensor_lock
from arviz_nksd.adapters.models.pymc_model.graphs import prior_function
from arviz_nksd.adapters.models.pymc_model.variables import FreeVariable
from arviz_nksd.adapters.models.pymc_model.versions import ancestors
from arviz_nksd.adapters.traces.layout import Variable
from arviz_nksd.runtime.arrays import Floats

IMPROPER = ("FlatRV", "HalfFlatRV")
MOST_FAILURES = 40
"""The prior is given up after this many draws that raise, if none has succeeded."""
MOST_DRAWS = 400
"""The most draws from the prior, at one call each. More would cover it more finely."""


def prior_points(
    model: pm.Model,
    free: Sequence[FreeVariable],
    variables: Sequence[Variable],
    count: int,
    rng: np.random.Generator,
) -> Floats | None:
    """Draw points, with NaN for what depends on an improper prior; None if PyMC cannot draw.

    Beyond `MOST_DRAWS`, points take each variable from a different draw.
    """
    proper = [variable for variable in free if not _rests_on_a_flat_prior(variable.rv)]
    if not proper:
        return None
    with pytensor_lock, np.errstate(all="ignore"):
        draw = cached(model, "prior", partial(prior_function, model, proper))
        draws = _draws_that_succeed(draw, min(count, MOST_DRAWS), rng)
    if not draws:  # As for a CustomDist with no `random`.
        return None
    values = {variable.name: [row[i] for row in draws] for i, variable in enumerate(proper)}
    parts = []
    for name, _, layout in variables:
        rows = np.append(np.arange(len(draws)), rng.integers(len(draws), size=count - len(draws)))
        drawn = values.get(name, np.full((len(draws), layout.size), np.nan))
        parts.append(np.reshape(drawn, (len(draws), -1))[rows])
    return np.hstack(parts)


def _draws_that_succeed(draw: Any, attempts: int, rng: np.random.Generator) -> list[list[Floats]]:
    """Call a compiled function of the prior, seeded from `rng`, and skip the calls that raise."""
    generators = [s for s in draw.get_shared() if isinstance(s.type, RandomGeneratorType)]
    draws: list[list[Floats]] = []
    for attempt in range(attempts):
        # A call that raises leaves its generators where they were, so they are seeded again.
        has_failed = len(draws) < attempt
        if attempt == 0 or has_failed:
            for shared in generators:
                shared.set_value(np.random.default_rng(rng.integers(2**63)), borrow=True)
        with suppress(Exception):  # A vague prior overflows, each in a way of its own.
            draws.append(draw())
        if not draws and attempt == MOST_FAILURES:
            break
    return draws


def _rests_on_a_flat_prior(rv: Any) -> bool:
    return any(v.owner and type(v.owner.op).__name__ in IMPROPER for v in ancestors([rv]))


def integer_range(rv: Any) -> tuple[float, float]:
    """Give the support of a Bernoulli, Categorical or DiscreteUniform with fixed limits."""
    kind = type(rv.owner.op).__name__
    if kind == "BernoulliRV":
        return 0, 1
    if kind == "CategoricalRV":
        [probabilities] = rv.owner.op.dist_params(rv.owner)
        with pytensor_lock:
            [count] = constant_fold([probabilities.shape[-1]], raise_not_constant=False)
        return 0, (int(count) - 1 if isinstance(count, np.ndarray) else np.inf)
    if kind == "DiscreteUniformRV":
        with pytensor_lock:
            low, high = constant_fold(rv.owner.op.dist_params(rv.owner), raise_not_constant=False)
        if isinstance(low, np.ndarray) and isinstance(high, np.ndarray):
            return float(low.min()), float(high.max())
    return -np.inf, np.inf
