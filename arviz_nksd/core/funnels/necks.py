"""Finding the necks of funnels: the coordinates along which other coordinates' scores grow."""

import numpy as np

from arviz_nksd.core.draws.columns import centred, unit_columns
from arviz_nksd.core.draws.sweep import even_edges
from arviz_nksd.core.funnels.fitting import (
    DRAWS_TO_FIT,
    LEAST_CORRELATION,
    log_sizes,
)
from arviz_nksd.core.funnels.straightening import Neck
from arviz_nksd.runtime.arrays import Floats

SCREENED_DRAWS = 1024
SCREENED_GROUPS = 256
"""The draws, and the groups of scores, in which funnels are looked for. More of either would find
a fainter one, and cost every trace more time."""
SMALLEST_GROUP = 5
"""A coordinate is the scale of a group if at least this many scores grow with it."""
MOST_LISTED = 32
"""The most necks that are listed, which is more than are ever measured."""


def find_necks(x: Floats, scores: Floats) -> list[Neck]:
    """List the necks among rows of draws and scores, the clearest first."""
    if len(x) < DRAWS_TO_FIT or x.shape[1] < 2:
        return []
    dim = x.shape[1]
    stride = max(len(x) // SCREENED_DRAWS, 1)
    units = unit_columns(centred(x[::stride]))
    edges = even_edges(dim, min(dim, SCREENED_GROUPS))
    # This is shaped (coordinate, group of scores).
    products = units.T @ unit_columns(centred(log_sizes(scores[::stride], edges)))
    least = LEAST_CORRELATION * max(SCREENED_DRAWS / len(units), 1) ** 0.25
    necks: list[Neck] = []
    while len(necks) < MOST_LISTED:
        correlations = products / np.maximum(np.linalg.norm(units, axis=0), 1e-3)[:, None]
        if (
            dim <= SCREENED_GROUPS
        ):  # Each group is one score, and a coordinate's own does not count.
            np.fill_diagonal(correlations, 0)
        excess = np.maximum(correlations**2 - least**2, 0)
        column = int(excess.sum(axis=1).argmax())
        if not excess[column].any():
            break
        grows_upwards = excess[column] @ np.sign(correlations[column]) > 0
        necks.append(Neck(column, 1 if grows_upwards else -1))
        if np.count_nonzero(excess[column]) < SMALLEST_GROUP:
            products[column] = 0
            continue
        # A group's members go along with its scale, and that makes no necks of them.
        scale = units[:, column]
        slopes = scale @ units / (scale @ scale)
        units = units - np.outer(scale, slopes)
        products -= np.outer(slopes, products[column])
    return necks
