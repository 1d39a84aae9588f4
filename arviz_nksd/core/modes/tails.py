"""The tails of the visited modes: choosing their necks, and sharing a budget among them."""

import numpy as np
from scipy.stats import rankdata

from arviz_nksd.core.draws.sample import Draws, Evaluation, Target
from arviz_nksd.core.funnels.necks import find_necks
from arviz_nksd.core.funnels.scale_products import ScaleProduct, local_scales, scale_products
from arviz_nksd.core.funnels.straightening import Neck
from arviz_nksd.core.funnels.tail_mass import DEPTHS, FIRST_ORBITS, MOST_EVALUATIONS, tail_mass
from arviz_nksd.core.mcmc.posterior import Counted
from arviz_nksd.core.modes.visited import Visited
from arviz_nksd.core.record import LEAST_MASS, Tail
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

MOST_NECKS = 8
MOST_NECKS_IF_DIVERGENT = 24
"""The most necks that are measured, without divergences and with them. Each takes a fit and some
hundreds of evaluations."""
MANY_DIVERGENCES = 10
"""From this many divergences on, a neck is measured in full even if a first look finds nothing."""
FIRST_LOOK = FIRST_ORBITS * DEPTHS
"""The evaluations that show whether a neck has any mass."""
DIVERGENCES_TO_LOCATE = 3
"""The fewest divergences that can point to a tail."""
LEAST_LEANING = 0.25
"""Divergences gather in a tail if their mean quantile is this far from the median's."""


def measure_tails(
    target: Counted,
    visited: Visited,
    divergent: Bools,
    labels: Ints,
    budget: int,
    rng: np.random.Generator,
) -> tuple[tuple[Tail, ...], str]:
    """Measure the necks of every mode that has draws, and say what kept any from being measured."""
    by_mode = [_necks(draws, divergent[labels == mode]) for mode, draws in enumerate(visited.draws)]
    # The clearest neck of every mode comes before the second of any.
    ranked = sorted(
        (rank, mode, neck) for mode, necks in enumerate(by_mode) for rank, neck in enumerate(necks)
    )
    most_necks = MOST_NECKS
    if divergent.any():  # Many small tails may then add up.
        most_necks = MOST_NECKS_IF_DIVERGENT
        budget += min(len(ranked), MOST_NECKS) * MOST_EVALUATIONS
    least_mass = _least_mass(int(divergent.sum()))
    chosen = ranked[: min(most_necks, max(budget // FIRST_LOOK, 0))]

    tails = []
    products_of_scales = 0
    for done, (_, mode, neck) in enumerate(chosen, start=1):
        allowed = _allowance(budget - target.evaluations, later_necks=len(chosen) - done)
        within = _within(target, visited, mode) if len(by_mode) > 1 else target
        product = by_mode[mode][neck]
        if product.power:
            products_of_scales += 1
        tail = tail_mass(within, visited.draws[mode], neck, product, allowed, least_mass, rng)
        if tail is not None:
            tails.append(tail._replace(mode=mode))
    if len(tails) < len(ranked):
        return tuple(tails), f"only {len(tails)} of {len(ranked)} necks could be measured"
    if divergent.any() and products_of_scales > 1:
        return tuple(tails), "the mass in the necks of scales that multiply can come out too low"
    return tuple(tails), ""


def _least_mass(divergences: int) -> float:
    """Give the mass that a first look must show, for a neck to be measured in full."""
    if divergences >= MANY_DIVERGENCES:
        return 0.0
    if divergences:
        return LEAST_MASS / 10
    return LEAST_MASS / 3


def _allowance(spare: int, later_necks: int) -> int:
    """Give one neck half of the `spare` evaluations, or the last neck all of them.

    Every neck gets at least a first look.
    """
    share = spare // 2 if later_necks else spare
    return min(max(share, FIRST_LOOK), spare - FIRST_LOOK * later_necks)


def _within(target: Target, visited: Visited, mode: int) -> Target:
    """Give the density of one mode alone."""

    def restricted(points: Floats) -> Evaluation:
        log_density, gradient = target(points)
        inside = visited.label(points[:, : gradient.shape[1]]) == mode
        return Evaluation(np.where(inside, log_density, -np.inf), gradient)

    return restricted


def _necks(draws: Draws, divergent: Bools) -> dict[Neck, ScaleProduct]:
    """List the necks that the scores show, and the tail in which divergences gather.

    Each comes with the product of scales that makes it.
    """
    necks = find_necks(draws.x, draws.scores)
    products = scale_products(draws.distinct(), necks) if necks else {}
    if divergent.any():
        necks = [*necks[:1], *local_scales(products, necks), *necks[1:]]
    if divergent.sum() >= DIVERGENCES_TO_LOCATE and draws.dim > 1:
        leaning = rankdata(draws.x, axis=0)[divergent].mean(axis=0) / len(draws) - 0.5
        column = int(abs(leaning).argmax())
        if abs(leaning[column]) > LEAST_LEANING:
            necks.insert(1, Neck(column, int(np.sign(leaning[column]))))
    return {neck: products.get(neck, ScaleProduct(neck.column)) for neck in necks}
