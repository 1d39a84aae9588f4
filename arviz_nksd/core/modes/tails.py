"""The tails of the visited modes: choosing their necks, and sharing a budget among them."""

import numpy as np

from arviz_nksd.core.draws.rough import sorted_columns, thinned
from arviz_nksd.core.draws.sample import Draws, Evaluation, Target
from arviz_nksd.core.funnels.mild import counted_tail, passed_necks
from arviz_nksd.core.funnels.necks import find_necks
from arviz_nksd.core.funnels.scale_products import ScaleProduct, local_scales, scale_products
from arviz_nksd.core.funnels.straightening import Neck
from arviz_nksd.core.funnels.tail_mass import DEPTHS, FIRST_ORBITS, MOST_EVALUATIONS, tail_mass
from arviz_nksd.core.mcmc.posterior import Counted
from arviz_nksd.core.modes.visited import Visited
from arviz_nksd.core.record import LEAST_MASS, Tail
from arviz_nksd.runtime.arrays import Bools, Floats, Ints
from arviz_nksd.runtime.progress import progress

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
RANKED_DRAWS = 1000
"""The draws among which the divergent ones are ranked. That gives a quantile to within 0.02."""


def measure_tails(
    target: Counted,
    visited: Visited,
    divergent: Bools,
    labels: Ints,
    budget: int,
    rng: np.random.Generator,
    progressbar: bool,
) -> tuple[tuple[Tail, ...], str]:
    """Measure the necks of every mode that has draws, and say what kept any from being measured."""
    by_mode = []
    counted = []
    for mode, draws in enumerate(visited.draws):
        passed, to_measure = _necks(draws, divergent[labels == mode])
        by_mode.append(to_measure)
        counted += [counted_tail(draws, neck)._replace(mode=mode) for neck in passed]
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
    with progress("Weighing necks", len(chosen), progressbar) as advance:
        for done, (_, mode, neck) in enumerate(chosen, start=1):
            allowed = _allowance(budget - target.evaluations, later_necks=len(chosen) - done)
            within = _within(target, visited, mode) if len(by_mode) > 1 else target
            product = by_mode[mode][neck]
            if product.power:
                products_of_scales += 1
            tail = tail_mass(within, visited.draws[mode], neck, product, allowed, least_mass, rng)
            if tail is not None:
                tails.append(tail._replace(mode=mode))
            advance()
    why = ""
    if len(tails) < len(ranked):
        neck_count = len(ranked) + len(counted)
        why = f"only {len(tails) + len(counted)} of {neck_count} necks could be measured"
    elif divergent.any() and products_of_scales > 1:
        why = "the mass in the necks of scales that multiply can come out too low"
    return (*tails, *counted), why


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


def _necks(draws: Draws, divergent: Bools) -> tuple[list[Neck], dict[Neck, ScaleProduct]]:
    """List the necks that the draws have passed through, and those that must be measured.

    The latter include the tail in which divergences gather. Each comes with the product of scales
    that makes it.
    """
    shown = find_necks(draws.x, draws.scores)
    passed = passed_necks(draws, shown)
    if divergent.any() and passed:
        leanings = _leanings(draws.x[:, [neck.column for neck in passed]], divergent)
        pairs = zip(passed, leanings, strict=True)
        passed = [neck for neck, leaning in pairs if neck.side * leaning <= LEAST_LEANING]
    necks = [neck for neck in shown if neck not in passed]
    products = scale_products(draws, necks) if necks else {}
    if divergent.any():
        necks = [*necks[:1], *local_scales(products, necks), *necks[1:]]
    if divergent.sum() >= DIVERGENCES_TO_LOCATE and draws.dim > 1:
        leanings = _leanings(draws.x, divergent)
        column = int(abs(leanings).argmax())
        if abs(leanings[column]) > LEAST_LEANING:
            necks.insert(1, Neck(column, int(np.sign(leanings[column]))))
    to_measure = {neck: products.get(neck, ScaleProduct(neck.column)) for neck in necks}
    return [neck for neck in passed if neck not in to_measure], to_measure


def _leanings(x: Floats, divergent: Bools) -> Floats:
    """Give the mean quantile of the divergent draws in each coordinate, less one half."""
    usual = sorted_columns(thinned(x, RANKED_DRAWS))
    diverged = thinned(x[divergent], RANKED_DRAWS).T
    ranks = [
        np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")
        for ordered, values in zip(usual, diverged, strict=True)
    ]
    return np.asarray(np.mean(ranks, axis=1) / (2 * usual.shape[1]) - 0.5)
