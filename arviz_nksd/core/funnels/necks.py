"""Finding the necks of funnels: the coordinates along which other coordinates' scores grow."""

import numpy as np

from arviz_nksd.core.draws.columns import centred, column_dots, or_one, unit_columns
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
CHANCE_MARGIN = 0.3
"""In a wide model, a neck's correlation is this many standard errors above the largest that chance
is expected to give. Each neck that is only noise would cost a fit."""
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
    units = centred(x[::stride])
    units /= or_one(np.sqrt(column_dots(units, units)))
    edges = even_edges(dim, min(dim, SCREENED_GROUPS))
    # This is shaped (coordinate, group of scores).
    products = units.T @ unit_columns(centred(log_sizes(scores[::stride], edges)))
    least = LEAST_CORRELATION * max(SCREENED_DRAWS / len(units), 1) ** 0.25
    if dim > SCREENED_GROUPS:
        largest_by_chance = np.sqrt(2 * np.log(products.size)) + CHANCE_MARGIN
        least = max(least, largest_by_chance / len(units) ** 0.5)
    necks: list[Neck] = []
    # The members of a group go along with its scale, so each scale is taken out of all `units`.
    # That is done on their products and lengths, and the draws are left as they are.
    square_lengths = column_dots(units, units)
    scales = np.empty((len(units), 0))
    while len(necks) < MOST_LISTED:
        correlations = products / np.sqrt(np.maximum(square_lengths, 1e-6))[:, None]
        if dim <= SCREENED_GROUPS:  # Each group is one score, and one's own does not count.
            np.fill_diagonal(correlations, 0)
        excess = np.square(correlations)
        excess -= least**2
        np.maximum(excess, 0, out=excess)
        column = int(excess.sum(axis=1).argmax())
        if not excess[column].any():
            break
        grows_upwards = excess[column] @ np.sign(correlations[column]) > 0
        necks.append(Neck(column, 1 if grows_upwards else -1))
        if np.count_nonzero(excess[column]) < SMALLEST_GROUP:
            products[column] = 0
            continue
        remainder = units[:, column] - scales @ (units[:, column] @ scales)
        length = np.linalg.norm(remainder)
        scales = np.column_stack([scales, remainder / length])
        slopes = scales[:, -1] @ units
        square_lengths -= slopes**2
        products -= np.outer(slopes, products[column] / length)
    return necks
