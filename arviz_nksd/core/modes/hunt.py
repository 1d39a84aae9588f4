"""The hunt for modes that have no cluster of draws: climb from far and wide, and keep what is new.

An optimum is judged by its mass and never by its height, since a funnel has any height and no mass.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.sample import LARGEST_VALUE, Draws, Evaluation, Target
from arviz_nksd.core.mcmc.normal import (
    MOST_DIRECTIONS,
    Normal,
    best_normal,
    fit_normal,
    normal_of_mode,
)
from arviz_nksd.core.mcmc.posterior import Posterior
from arviz_nksd.core.modes.climb import MOST_STEPS, WIDE, Optima, climb
from arviz_nksd.core.modes.clusters import SMALLEST_CLUSTER
from arviz_nksd.core.modes.discrete import Discrete
from arviz_nksd.core.modes.false_tops import has_false_slope, is_spike, lies_beyond_noise
from arviz_nksd.core.modes.held_scales import NOTHING_HELD, Held, carry
from arviz_nksd.core.modes.importance import HalfSpace, NewMode
from arviz_nksd.core.modes.starts import (
    Spread,
    dispersed_starts,
    starts_at_unseen_values,
    starts_in_chains,
)
from arviz_nksd.core.modes.symmetry import Peak, are_alike
from arviz_nksd.core.modes.tops import (
    FAR_FROM_A_TOP,
    highest,
    is_on_a_slope,
    plain_metric,
    reach_tops,
)
from arviz_nksd.core.modes.visited import has_valley, valley_floor
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.progress import progress

CANDIDATES = 24
"""The points that are tried for each start. More would hit a narrower basin, and cost more."""
MOST_HUNTED = 8
"""The most new optima that are weighed, the highest first. More would find a low, wide mode among
many."""
MOST_COPIES = 8
"""The most further optima that are weighed, each exactly as high as a known one."""
FLOOR_POINTS = 49
"""The points on the way to an optimum at which the floor of the valley is looked for. That places
it to a tenth of an sd, if the optimum is near enough for any draw to reach the valley."""
SAME_OPTIMUM = 0.01
"""Two optima are one if no whitened coordinate differs by this much."""
METRIC_DRAWS = 200
METRIC_DIRECTIONS = 32
"""The draws and the directions of the climbs' metric, if a full one would be too costly."""
DISCRETE_ROUNDS = 4
"""How often the continuous and the discrete coordinates are climbed in turn. More change little."""
MOST_ALTERNATIVES = 10_000
"""The most other values of all discrete coordinates. Each is evaluated in every start and round."""


def why_no_hunt(posterior: Posterior, draws: Draws) -> str:
    """Say what keeps the density from being climbed; empty if nothing does."""
    discrete = Discrete.of(posterior.stepped, draws)
    others = np.setdiff1d(np.arange(draws.dim, draws.points.shape[1]), discrete.all.columns)
    if np.ptp(draws.points[:, others], axis=0).any():
        return "a continuous variable that has no score, or is frozen, cannot climb"
    if 2 * discrete.windows.sum() > MOST_ALTERNATIVES:
        return "the discrete variables have too many values to try"
    if not posterior.can_climb:
        return "too many parameters have no gradient"
    return ""


def why_hunt_is_cut(posterior: Posterior) -> str:
    """Say how the hunt falls short where rounds are dear; empty if it does not."""
    if posterior.rounds >= MOST_STEPS:
        return ""
    return (
        f"each round of evaluations starts a process, so a climb had {posterior.rounds:.0f} steps "
        f"and not {MOST_STEPS}"
    )


def climb_all(
    target: Target,
    starts: Floats,
    metric: Normal,
    discrete: Discrete,
    rounds: float,
    guides: int = 0,
) -> Optima:
    """Climb in the continuous coordinates, and by turns in any discrete ones."""
    optima = climb(target, starts, metric, rounds, guides)
    if not len(discrete.free.columns):
        return optima
    points, heights, converged = optima
    rows = np.flatnonzero(np.isfinite(heights))
    for _ in range(DISCRETE_ROUNDS):
        # Many climbs end at one optimum, and a round is dear, so only the first of them goes on.
        x, values = np.hsplit(points[rows], [len(metric.mean)])
        places = np.hstack([metric.whiten(x).round(1), values])
        _, first = np.unique(places, return_index=True, axis=0)
        converged[np.setdiff1d(rows, rows[first])] = False
        rows = rows[first]
        ascended = [discrete.ascend(target, points[row]) for row in rows]
        raised = np.reshape(ascended, (-1, points.shape[1]))
        moved = (raised != points[rows]).any(axis=1)
        rows = rows[moved]
        if not rows.size:
            break
        points[rows], heights[rows], converged[rows] = climb(target, raised[moved], metric)
    return Optima(points, heights, converged)


class _Search(NamedTuple):
    """Where the climbs ended, and how they were made."""

    known: Optima
    """The climbs from the modes that have draws. The first is from the main one."""
    optima: Optima
    target: Target
    metric: Normal
    is_plain: bool
    """Whether the draws gave no metric, since the chains had not arrived."""
    held: Held


def hunt(
    posterior: Posterior,
    discrete: Discrete,
    bulks: list[Draws],
    chains: Draws,
    search: int,
    rng: np.random.Generator,
) -> list[NewMode]:
    """Find the modes other than those whose typical draws are the `bulks`.

    The climbs start wherever the `chains` stood, and at `search` dispersed points.
    """
    target = posterior.target
    found = _climb_from_far_and_wide(posterior, discrete, bulks, chains, search, rng)
    known, optima, differentiable, metric, is_plain, held = found
    has_held_scales = len(held.columns) > 0
    if not optima.converged.any() or (has_held_scales and not known.converged[0]):
        return []
    centres = [_centre(bulk) for bulk in bulks]
    known_points = [*known.points[known.converged], *held.points(np.array(centres))]
    known_heights = list(known.heights)

    normals = cache(lambda: [normal_of_mode(bulk) for bulk in bulks])
    new_modes: list[NewMode] = []
    copies = 0
    for row in np.argsort(-np.nan_to_num(optima.heights, nan=-np.inf)):
        point = optima.points[row]
        height = float(optima.heights[row])
        is_copy = bool(np.isclose(known_heights, height, rtol=1e-9, atol=1e-4).any())
        has_room = copies < MOST_COPIES if is_copy else len(new_modes) - copies < MOST_HUNTED
        if not has_room or not optima.converged[row]:
            continue
        if any(mode.is_at(point) for mode in new_modes):
            continue
        if not _is_apart(target, point, known_points, metric, rng):
            continue
        if has_false_slope(differentiable, point, metric.sd):
            continue
        known_points.append(point)
        carried = None
        if has_held_scales:
            if _mirrors_a_known_top(Peak(point, metric.sd, height, True), known, posterior):
                continue
            carried = carry(target, bulks[0], normals()[0], known.points[0], point)
            normal = carried.normal
            point = normal.mean
        else:
            guide = metric if is_plain else normals()[0]
            normal = _laplace_normal(differentiable, point, guide, rng)
        unbounded = NewMode(
            point=point,
            height=height,
            normal=normal,
            discrete=discrete,
            categorical=discrete.conditionals(target, point),
            unseen=discrete.is_unseen(point[None])[0],
            valleys=_valleys(target, point, centres, bulks[0].dim),
            carried=carried,
        )
        mode = _beyond_the_draws(unbounded, bulks, normals())
        if mode is None:
            continue
        new_modes.append(mode)
        known_heights.append(height)
        if is_copy:
            copies += 1
    return new_modes


def _climb_from_far_and_wide(
    posterior: Posterior,
    discrete: Discrete,
    bulks: list[Draws],
    chains: Draws,
    search: int,
    rng: np.random.Generator,
) -> _Search:
    main = bulks[0]
    spread = Spread.of(main)
    has_not_arrived = is_on_a_slope(main, FAR_FROM_A_TOP)
    has_every_score = main.points.shape[1] == main.dim and not len(posterior.scoreless)
    held = NOTHING_HELD
    if main.dim > WIDE and has_every_score and not has_not_arrived:
        held = Held.scales_of(posterior.target, main, spread)
    differentiable = held.target(posterior.with_true_gradient(spread.sd))
    metric = plain_metric(main.dim) if has_not_arrived else held.metric(metric_of(main))

    in_bulks = np.vstack([bulk.points[[0, -1]] for bulk in bulks])
    if has_not_arrived:  # Only the draws that are nearest to a top may show which it is.
        in_bulks = np.vstack([in_bulks, highest(main)])
    # Where rounds are dear, each candidate that the model rejects costs one.
    candidates = int(np.clip(posterior.rounds, 3 * search, CANDIDATES * search))
    starts = [
        in_bulks,
        starts_in_chains(chains, spread),
        dispersed_starts(posterior, main, spread, discrete, search, candidates, rng),
        starts_at_unseen_values(discrete, main, search, rng),
    ]
    # Climbs from other discrete values lead elsewhere, so they can follow no guide.
    guides = len(in_bulks) if in_bulks.shape[1] == main.dim else 0
    with progress("Hunting for modes", MOST_STEPS, posterior.progressbar) as advance:

        def in_one_round(points: Floats) -> Evaluation:
            advance()
            return differentiable(points)

        points = held.points(np.vstack(starts))
        ends = climb_all(in_one_round, points, metric, discrete, posterior.rounds, guides)
    if has_not_arrived:
        is_wanted = ends.converged | (np.arange(len(ends.points)) < len(in_bulks))
        ends = reach_tops(differentiable, ends.points[is_wanted], main.dim, posterior.rounds)
    known = ends.take(slice(len(in_bulks)))
    optima = ends.take(slice(len(in_bulks), None))
    return _Search(known, optima, differentiable, metric, has_not_arrived, held)


def _mirrors_a_known_top(top: Peak, known: Optima, posterior: Posterior) -> bool:
    """Tell a mirror image or a relabelling. One that would swap held scales is only a rough one."""
    for point, height in zip(known.points, known.heights, strict=True):
        other = top._replace(point=point, height=height)
        if are_alike(other, top, posterior.natural):
            return True
        rough_other, rough_top = (peak._replace(exact=False) for peak in (other, top))
        if are_alike(rough_other, rough_top, posterior.natural, any_sign=False):
            return True
    return False


def metric_of(bulk: Draws) -> Normal:
    """Fit the normal that whitens the climbs. It may be rough, since they learn the curvature."""
    if bulk.dim > MOST_DIRECTIONS:
        return best_normal(bulk[:: max(len(bulk) // METRIC_DRAWS, 1)], METRIC_DIRECTIONS)
    # Half of the draws must hold three for each direction, if the metric is to have them all.
    enough = max(2 * METRIC_DRAWS, 7 * bulk.dim)
    return best_normal(bulk[:: max(len(bulk) // enough, 1)])


def _beyond_the_draws(mode: NewMode, bulks: list[Draws], normals: list[Normal]) -> NewMode | None:
    """Bound a mode by the draws of the others; None if its optimum lies among those draws."""
    # A few draws may be in it, as when a chain stalls there, though too few for a cluster.
    draws_inside = 0
    outside = []
    for bulk in bulks:
        held = mode.holds(bulk.points)
        draws_inside += len(bulk[held].distinct())
        outside.append(bulk[~held])
    if draws_inside > 4 * SMALLEST_CLUSTER or any(len(draws) == 0 for draws in outside):
        return None
    x = mode.point[: bulks[0].dim]
    sides = [
        HalfSpace.facing(x, draws, normal) for draws, normal in zip(outside, normals, strict=True)
    ]
    bounded = replace(mode, sides=sides)
    return bounded if bounded.is_beyond(mode.point[None])[0] else None


def _centre(draws: Draws) -> Floats:
    """Give the mean of the continuous coordinates, with the first draw's other values."""
    return np.append(draws.x.mean(axis=0), draws.points[0, draws.dim :])


def _valleys(target: Target, point: Floats, centres: list[Floats], dim: int) -> list[Floats]:
    """Find the valleys between an optimum and the `centres` that have its discrete values."""
    alike = (centre for centre in centres if (centre[dim:] == point[dim:]).all())
    floors = (valley_floor(target, point, centre, FLOOR_POINTS) for centre in alike)
    return [floor for floor in floors if floor is not None]


def _is_apart(
    target: Target, point: Floats, others: list[Floats], main: Normal, rng: np.random.Generator
) -> bool:
    """Tell whether an optimum is real, and a valley or a discrete value parts it from `others`."""
    dim = len(main.mean)
    alike = [other for other in others if (other[dim:] == point[dim:]).all()]
    z = main.whiten(point[:dim])
    if any(abs(main.whiten(other[:dim]) - z).max() < SAME_OPTIMUM for other in alike):
        return False
    if is_spike(target, point, main.sd, rng):
        return False
    if not all(has_valley(target, point, other) for other in alike):
        return False
    return not (alike and lies_beyond_noise(target, point, alike[0], main.sd, rng))


def _laplace_normal(
    target: Target, optimum: Floats, guide: Normal, rng: np.random.Generator
) -> Normal:
    """Fit a normal at an optimum, from gradients close by and then at its own width."""
    normal = guide
    dim = len(guide.mean)
    points = np.tile(optimum, (3 * min(dim, MOST_DIRECTIONS) + 30, 1))
    for spread in (0.01, 0.7):
        steps = normal.colour_steps(rng.standard_normal((len(points), dim)))
        points[:, :dim] = optimum[:dim] + spread * steps
        log_density, gradient = target(points)
        usable = np.isfinite(log_density) & np.isfinite(gradient).all(axis=1)
        largest = max(abs(points[usable]).max(initial=0), abs(gradient[usable]).max(initial=0))
        if usable.sum() > len(points) // 4 and largest < LARGEST_VALUE:
            normal = fit_normal(points[usable, :dim], gradient[usable])
    return replace(normal, mean=optimum[:dim])
