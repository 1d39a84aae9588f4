"""Exact means and sds of posteriors that are normal once a few scale parameters are fixed.

The scales, which are the log-transformed variables, are integrated on a grid by the trapezoidal
rule, and the other variables in closed form. Draws only place the grid.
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


def exact_moments(trace: Any, pymc_model: Any) -> pd.DataFrame:
    """Give the ``mean`` and ``sd`` of every element of the free variables."""
    scored = Request(progressbar=False).load(trace, pymc_model)
    draws = scored.whole.load().draws
    centre, spread = draws.mean(axis=0), draws.std(axis=0)
    elements = [(v, i) for v in scored.variables for i in range(v.layout.size)]
    is_scale = np.array([v.value_name.endswith("_log__") for v, _ in elements])
    grid = np.linspace(-REACH, REACH, NODES[is_scale.sum()])
    nodes = np.tile(centre, (len(grid) ** is_scale.sum(), 1))
    nodes[:, is_scale] += spread[is_scale] * list(product(grid, repeat=is_scale.sum()))

    variances = np.zeros_like(nodes)
    if is_scale.all():
        log_mass = scored.model.evaluate(nodes).log_density
    else:
        parts = [_normal_part(scored.model, node, ~is_scale, spread) for node in nodes]
        log_mass, nodes[:, ~is_scale], variances[:, ~is_scale] = map(
            np.array, zip(*parts, strict=True)
        )
    weights = np.exp(log_mass - log_mass.max())
    nodes[:, is_scale] = np.exp(nodes[:, is_scale])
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
