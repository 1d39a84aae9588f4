"""The mass in a funnel's neck, from draws that are carried down it.

A draw and its images at evenly spaced depths form an orbit, whose weights are those of a Gibbs step
(Liu and Sabatti, 2000, "Generalised Gibbs sampler and multigrid Monte Carlo"). A sampler that
misses a neck also visits too little just above it. So orbits start only in the funnel's mouth,
where the draws can be trusted, and each one's mass is scaled by its weight in the mouth.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from arviz_nksd.core.draws.sample import Draws, Points, Target, is_new
from arviz_nksd.core.funnels.fitting import fit_straightening
from arviz_nksd.core.funnels.scale_products import ScaleProduct
from arviz_nksd.core.funnels.straightening import Neck, Straightening
from arviz_nksd.core.record import Tail
from arviz_nksd.runtime.arrays import Floats, Ints

DEPTHS = 16
"""The number of points on an orbit. More would smooth the estimate, and leave fewer orbits."""
REACH = 6.0
"""How far past the last draw the orbits go, in sd. Further would space their points too widely."""
FIRST_ORBITS = 20
MOST_ORBITS = 160
"""The orbits of a first look, which shows whether there is any mass, and of a full measurement."""
REFITS = 3
"""How often the straightening is fitted again, each time after `FIRST_ORBITS` more orbits. Further
fits change little."""
MOST_EVALUATIONS = (REFITS * FIRST_ORBITS + MOST_ORBITS) * DEPTHS
DEEPEST_PROBE = 10.0
"""A refit uses points at which the log precision grew less than this. Deeper ones are rounding."""
FADED_LOG_WEIGHT = 15.0
"""Once an orbit's log weight has fallen this far, whatever rises again deeper down is more likely
rounding error than mass. Less would cut off orbits that only dip."""
MOUTH_SHARE = 0.8
"""The share of the draws from which orbits start. More would give steadier weights, but reach into
the part that the sampler visits too little."""
BATCHES = 16
"""The number of stretches of the chains that are held out, and whose scatter gives the error."""
SLOWEST_DECAY = 0.9
"""Past the last depth, each weight is at most this share of the one before. Nearer to 1 would
magnify the noise in the weights."""
BATCH_ELEMENTS = 2**19
"""About the most numbers in the points of one evaluation. A dozen such arrays carry them."""
CUTS = 48
"""The number of places at which the mass is recorded. It is interpolated between them."""


class _Orbits(NamedTuple):
    """What some orbits show."""

    masses: Floats
    """Each orbit's whole mass and that beyond each cut, over the mouth's: (orbit, 1 + cut)."""
    probes: Points
    """The orbits' points that lie in the neck and have any weight."""


@dataclass(frozen=True)
class _Funnel:
    """A neck, whose depth is its side times the log of the `product` of scales that makes it."""

    target: Target
    side: int
    product: ScaleProduct
    top: float
    mouth: float
    bottom: float
    """Orbits reach from the depth `top` to the depth `bottom`, and start above the `mouth`."""
    cuts: Floats
    """Where the mass is recorded, as values of the neck's coordinate times its side."""

    def batches(self, straightening: Straightening, draws: Draws) -> Iterator[_Orbits]:
        """Follow the orbits of a few draws at a time, which bounds the memory of a wide model."""
        size = max(BATCH_ELEMENTS // (DEPTHS * draws.points.shape[1]), 1)
        for start in range(0, len(draws), size):
            yield self._orbits(straightening, draws[start : start + size])

    def _orbits(self, straightening: Straightening, draws: Draws) -> _Orbits:
        """Carry each draw, given in the product's coordinates, to evenly spaced depths."""
        spacing = (self.bottom - self.top) / DEPTHS
        start_depths = self.side * draws.x[:, straightening.column]
        # Each orbit passes through the draw that it starts from.
        first_depths = self.top + (start_depths - self.top) % spacing
        depths = first_depths[:, None] + spacing * np.arange(DEPTHS)
        with np.errstate(all="ignore"):
            starts = draws.points.repeat(DEPTHS, axis=0)
            moved, log_jacobian = straightening.carry(starts, self.side * depths.ravel())
            finite = np.isfinite(moved).all(axis=1)
            points = self.product.undo(np.where(finite[:, None], moved, starts))
            log_density, gradient = self.target(points)
            log_weights = np.where(finite, log_density + log_jacobian, np.nan).reshape(depths.shape)
            # A coordinate whose scores are all zero has none that can be used.
            scores = self.product.of_scores(gradient) * draws.scores.any(axis=0)
        weights = _weights(log_weights)
        in_mouth = np.maximum((weights * (depths <= self.mouth + 1e-9)).sum(axis=1), 1e-12)
        reached = self.side * points[:, straightening.column].reshape(*depths.shape, 1)
        beyond = np.einsum("ij,ijk->ik", weights, reached > np.append(-np.inf, self.cuts))
        log_growth = straightening.rate * (
            self.side * depths - straightening.origin[straightening.column]
        )
        deep = (weights > 0) & (log_growth > 0) & (log_growth < DEEPEST_PROBE)
        usable = deep.ravel() & np.isfinite(scores).all(axis=1)
        probes = Points(moved[usable, : draws.dim], scores[usable])
        return _Orbits(beyond / in_mouth[:, None], probes)


def tail_mass(
    target: Target,
    draws: Draws,
    neck: Neck,
    product: ScaleProduct,
    budget: int,
    least: float,
    rng: np.random.Generator,
) -> Tail | None:
    """Measure one tail in at most `budget` evaluations; None if that cannot be done.

    `draws` are flat. The map is fitted on three quarters of them, and used on the rest. A small
    error in it loses the mass deep in the neck, so it is fitted again with the scores that a few
    orbits meet there. A tail whose first orbits show less than the `least` mass gets no more.
    """
    positions = neck.side * draws.x[:, neck.column]
    furthest = positions.max()
    cuts = cuts_along(positions)
    draws = Draws(product.of(draws.points), draws.log_density, product.of_scores(draws.scores))
    depths = neck.side * draws.x[:, neck.column]
    funnel = _Funnel(
        target=target,
        side=neck.side,
        product=product,
        top=float(depths.min()),
        # Each depth counts once, so that a stalled chain does not deepen the mouth.
        mouth=float(np.quantile(np.unique(depths), MOUTH_SHARE)),
        bottom=float(depths.max() + REACH * depths.std()),
        cuts=cuts,
    )

    stretches = np.arange(len(draws)) * 4 * BATCHES // len(draws)
    held_out = stretches % 4 == 1
    rows = rng.permutation(np.flatnonzero(held_out & (depths <= funnel.mouth)))
    fitted = np.flatnonzero(~held_out & is_new(draws.x))
    straightening = fit_straightening(draws.x, draws.scores, neck, rows=fitted)
    affordable_orbits = budget // DEPTHS
    if straightening is None or min(len(rows), affordable_orbits) < FIRST_ORBITS:
        return None

    first_look = list(funnel.batches(straightening, draws[rows[:FIRST_ORBITS]]))
    masses = np.vstack([batch.masses for batch in first_look])
    beyond_the_draws = masses[:, 1 + np.searchsorted(cuts, furthest)].sum()
    if beyond_the_draws >= least * masses[:, 0].sum():
        refits = min(REFITS, (affordable_orbits // FIRST_ORBITS + 1) // 3)
        last_orbits = min(MOST_ORBITS, affordable_orbits - refits * FIRST_ORBITS)
        probes = [batch.probes for batch in first_look]
        for refit in range(1, refits + 1):
            improved = fit_straightening(draws.x, draws.scores, neck, probes, fitted)
            if improved is not None:
                straightening = improved
            rows = np.roll(rows, -FIRST_ORBITS)
            if refit < refits:
                batches = funnel.batches(straightening, draws[rows[:FIRST_ORBITS]])
                probes += [batch.probes for batch in batches]
            else:
                batches = funnel.batches(straightening, draws[rows[:last_orbits]])
                masses = np.vstack([batch.masses for batch in batches])

    errors_by_orbit = _jackknife(masses, np.arange(len(masses)))
    errors_by_stretch = _jackknife(masses, stretches[rows[: len(masses)]])
    errors = np.maximum(errors_by_orbit, errors_by_stretch)
    shares = masses[:, 1:].sum(axis=0) / masses[:, 0].sum()
    return Tail(neck.column, neck.side, neck.side * cuts, shares, errors)


def cuts_along(positions: Floats) -> Floats:
    """Give the places at which a tail's mass is recorded. The last draw is one of them."""
    furthest = positions.max()
    even_cuts = np.linspace(np.median(positions), furthest + REACH * positions.std(), CUTS)
    return np.union1d(even_cuts, furthest)


def _weights(log_weights: Floats) -> Floats:
    """Turn log densities, shaped (orbit, depth), into weights that add up to 1 on each orbit."""
    log_weights = np.where(np.isfinite(log_weights), log_weights, -1e300)
    # The weights fall geometrically down a neck, so the last point stands for all deeper ones.
    log_decay = np.minimum(log_weights[:, -1] - log_weights[:, -2], np.log(SLOWEST_DECAY))
    log_weights[:, -1] -= np.log1p(-np.exp(log_decay))
    has_fallen = log_weights < np.maximum.accumulate(log_weights, axis=1) - FADED_LOG_WEIGHT
    faded = np.logical_or.accumulate(has_fallen, axis=1)
    return np.asarray(softmax(np.where(faded, -np.inf, log_weights), axis=1))


def _jackknife(masses: Floats, groups: Ints) -> Floats:
    """Give the standard errors of the shares, by leaving out each group of orbits."""
    rests = np.array([masses[groups != group].sum(axis=0) for group in np.unique(groups)])
    if len(rests) < 2:
        return np.zeros(masses.shape[1] - 1)
    return np.asarray((rests[:, 1:] / rests[:, :1]).std(axis=0) * (len(rests) - 1) ** 0.5)
