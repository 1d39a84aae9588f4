"""Exact means and sds of posteriors that are normal once a few scale parameters are fixed.

The scales, which are the log-transformed variables, are integrated on a grid by the trapezoidal
rule, and the other variables in closed form. Draws only place that grid. A variable with an
interval for its support gets a grid too, over all of the interval.
"""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.models.interface import Model

REACH = 12
"""Of the grid on each side, in posterior sds of each log scale."""
NODES = {1: 201, 2: 49, 3: 41}
"""Along each axis, by the number of scales. More would serve scales that are further from normal,
but the time grows with the product."""
INTERVAL_GRID = np.linspace(-12, 12, 1201)
"""On the logit scale."""


def exact_moments(trace: Any, pymc_model: Any) -> pd.DataFrame:
    """Give the ``mean`` and ``sd`` of every element of the free variables."""
    scored = Request(progressbar=False).load(trace, pymc_model)
    draws = scored.whole.load().draws
    centre, spread = draws.mean(axis=0), draws.std(axis=0)
    elements = [(v, i) for v in scored.variables for i in range(v.layout.size)]
    is_scale = np.array([v.value_name.endswith("_log__") for v, _ in elements])
    is_bounded = np.array([v.value_name.endswith("_interval__") for v, _ in elements])
    on_grid = is_scale | is_bounded
    steps = np.linspace(-REACH, REACH, NODES[on_grid.sum()])
    axes = [
        centre[i] + spread[i] * steps if is_scale[i] else INTERVAL_GRID
        for i in np.flatnonzero(on_grid)
    ]
    nodes = np.tile(centre, (np.prod([len(axis) for axis in axes]), 1))
    nodes[:, on_grid] = list(product(*axes))

    variances = np.zeros_like(nodes)
    if on_grid.all():
        log_mass = scored.model.evaluate(nodes).log_density
    else:
        parts = [_normal_part(scored.model, node, ~on_grid, spread) for node in nodes]
        log_mass, nodes[:, ~on_grid], variances[:, ~on_grid] = map(
            np.array, zip(*parts, strict=True)
        )
    weights = np.exp(log_mass - log_mass.max())
    values = scored.model.constrain(nodes)
    nodes = np.hstack([values[v.name].reshape(len(nodes), -1) for v in scored.variables])
    mean = np.average(nodes, axis=0, weights=weights)
    sd = np.sqrt(np.average(variances + (nodes - mean) ** 2, axis=0, weights=weights))
    return pd.DataFrame({"mean": mean, "sd": sd}, [v.layout.label(v.name, i) for v, i in elements])


def _normal_part(
    model: Model, point: np.ndarray, free: np.ndarray, steps: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Give the log mass, means and variances of the `free` coordinates, whose score is linear."""
    log_density, gradient = model.evaluate(np.vstack([point, point + np.diag(steps)[free]]))
    slope = gradient[0, free]
    precision = (slope - gradient[1:, free]) / steps[free, None]
    covariance = np.linalg.inv(precision)
    shift = covariance @ slope
    log_mass = log_density[0] + (slope @ shift - np.linalg.slogdet(precision)[1]) / 2
    return log_mass, point[free] + shift, np.diag(covariance)
