"""All the modes that can be found, with their masses and their symmetries."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from arviz_nksd.core.draws.sample import Draws
from arviz_nksd.core.mcmc.normal import normal_of_mode
from arviz_nksd.core.mcmc.posterior import Posterior
from arviz_nksd.core.modes.bridges import log_masses
from arviz_nksd.core.modes.discrete import Discrete
from arviz_nksd.core.modes.hunt import climb_all, hunt, metric_of, why_no_hunt
from arviz_nksd.core.modes.importance import NewMode, log_normaliser
from arviz_nksd.core.modes.symmetry import Peak, originals
from arviz_nksd.core.modes.tops import highest
from arviz_nksd.core.modes.visited import Visited, bulk_of
from arviz_nksd.core.record import Interval, Mode
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

NEGLIGIBLE_LOG_MASS = -25.0
"""A hunted mode whose log mass is lower, relative to the main one, is not worth a row."""
MASS_SLACK = 0.2
"""Two modes that look alike are mirror images only if their log masses agree to within this."""
MODE_SEPARATION = 3.0
"""A coordinate tells two modes apart if they lie this many sd from each other along it."""
FIXED_WIDTH = 0.25
"""The sd with which a mode is drawn along a coordinate that is held fixed, as a discrete one is."""


class FoundMode(NamedTuple):
    """A mode, and the place by which to describe it."""

    mode: Mode
    centre: Floats
    sd: Floats
    """The centre and sd in every coordinate. The sd is zero for those that are held fixed."""

    def in_columns(self, order: Ints) -> "FoundMode":
        """Undo a change of the coordinates' `order`."""
        columns = order.tolist()
        back = np.argsort(order)
        mode = self.mode._replace(
            columns=tuple(columns[column] for column in self.mode.columns),
            marginals=tuple((columns[column], at, sd) for column, at, sd in self.mode.marginals),
            centre=tuple(self.centre[back].tolist()),
        )
        return FoundMode(mode, self.centre[back], self.sd[back])


def survey_modes(
    posterior: Posterior,
    visited: Visited,
    chains: Draws,
    budget: int,
    search: int,
    rng: np.random.Generator,
) -> tuple[list[FoundMode], Callable[[Floats], Ints]]:
    """Weigh the visited modes in about `budget` evaluations, and hunt from `search` starts.

    Also give the function that tells each point's mode. The hunt uses all `chains`.
    """
    dim = chains.dim
    if len(visited.draws) == 1 and not search:
        return [], lambda points: visited.label(points[:, :dim])
    masses = log_masses(posterior.target, visited, budget)
    typical = [bulk_of(draws) for draws in visited.draws]
    bulks = [draws[test(draws.x)] for draws, test in zip(visited.draws, typical, strict=True)]
    discrete = Discrete.of(posterior.stepped, visited.all)

    hunted = hunt(posterior, discrete, bulks, chains, search, rng) if search else []
    new_modes = []
    first = cache(
        lambda: _first_log_mass(posterior, visited, bulks[0], typical[0], discrete, hunted, rng)
    )
    for mode in hunted:
        rivals = [other for other in hunted if other is not mode]
        if mode.carried:
            mass = mode.weigh(mode.carried.points, mode.carried.log_weights, rivals)
        else:
            unit = first()
            mass = _log_ratio(mode.log_mass(posterior.target, rivals, rng), unit)
        if mass.estimate > NEGLIGIBLE_LOG_MASS:
            new_modes.append(mode)
            masses.append(mass)
    label = _Labeller(visited, typical, bulks, new_modes)
    if len(masses) == 1:
        return [], label

    peaks = _means(bulks)
    if not any(mode.carried for mode in new_modes):  # Else the tops lie far from the draws.
        peaks = _tops(posterior, visited, bulks, discrete, peaks) or peaks
    centres = [
        np.append(bulk.x.mean(axis=0), peak.point[dim:])
        for bulk, peak in zip(bulks, peaks, strict=True)
    ]
    for mode in new_modes:
        sd = np.pad(mode.normal.sd, (0, len(mode.point) - dim))
        top = mode.carried.top if mode.carried else mode.point
        peaks.append(Peak(top, sd, mode.height, exact=not mode.carried))
        centres.append(mode.point)
    return _described(posterior, peaks, centres, masses, len(bulks)), label


@dataclass(frozen=True)
class _Labeller:
    """Tells the mode of each point. The visited modes are numbered first, and then the hunted."""

    visited: Visited
    typical: list[Callable[[Floats], Bools]]
    bulks: list[Draws]
    """For each visited mode, the test for a typical draw, and the draws that pass it."""
    hunted: list[NewMode]

    def __call__(self, points: Floats) -> Ints:
        """Give a hunted mode the draws in it, and the strays to which it is the nearest."""
        x = points[:, : self.visited.all.dim]
        labels = self.visited.label(x)
        if not self.hunted:
            return labels
        # This is the squared distance from each point's mode. A typical draw counts as at it.
        nearest = np.zeros(len(x))
        for number, bulk in enumerate(self.bulks):
            strays = (labels == number) & ~self.typical[number](x)
            if strays.any():
                nearest[strays] = (normal_of_mode(bulk).whiten(x[strays]) ** 2).sum(axis=1)
        for number, mode in enumerate(self.hunted, start=len(self.bulks)):
            if mode.unseen.any():  # No draw has its discrete values.
                continue
            distances = mode.squared_distance(points)
            claimed = (mode.holds(points) | (distances < nearest)) & mode.is_beyond(points)
            labels[claimed] = number
            nearest[claimed] = distances[claimed]
        return labels


def _first_log_mass(
    posterior: Posterior,
    visited: Visited,
    bulk: Draws,
    is_typical: Callable[[Floats], Bools],
    discrete: Discrete,
    hunted: list[NewMode],
    rng: np.random.Generator,
) -> Interval:
    """Weigh the first mode: the mass of its `bulk`, over the bulk's share of its draws."""

    def is_in_bulk(x: Floats) -> Bools:
        return (visited.label(x) == 0) & is_typical(x)

    def is_unclaimed(draws: Draws) -> Bools:
        return np.asarray(~np.any([mode.holds(draws.points) for mode in hunted], axis=0))

    kept = bulk[is_unclaimed(bulk)]
    bulk_mass = log_normaliser(posterior.target, kept, discrete, is_in_bulk, rng)
    correction = np.log(is_unclaimed(visited.draws[0]).sum() / len(kept))
    return Interval(*(value + correction for value in bulk_mass))


def _log_ratio(top: Interval, bottom: Interval) -> Interval:
    """Divide one mass by another, given their logs, with the widest limits that theirs allow."""
    return Interval(top.estimate - bottom.estimate, top.low - bottom.high, top.high - bottom.low)


def _described(
    posterior: Posterior,
    peaks: list[Peak],
    centres: list[Floats],
    masses: list[Interval],
    visited_count: int,
) -> list[FoundMode]:
    """Find each mode's original, and the coordinates that tell it from the others."""
    telling = [_telling(peaks, number) for number in range(len(peaks))]
    clearest = sorted({columns[0] for columns in telling})
    modes = []
    for number, original in enumerate(originals(peaks, posterior.natural)):
        mass = masses[number]
        original_mass = masses[original]
        is_hunted = number >= visited_count
        masses_agree = mass.low - MASS_SLACK < original_mass.estimate < mass.high + MASS_SLACK
        is_copy = is_hunted or masses_agree
        centre = centres[number].tolist()
        widths = [sd or FIXED_WIDTH for sd in peaks[number].sd.tolist()]
        mode = Mode(
            # A relabelling has exactly the mass of its original.
            log_mass=original_mass if is_copy and peaks[number].exact else mass,
            original=original if is_copy else number,
            hunted=is_hunted,
            columns=telling[number],
            marginals=tuple((column, centre[column], widths[column]) for column in clearest),
        )
        modes.append(FoundMode(mode, centres[number], peaks[number].sd))
    return modes


def _means(bulks: list[Draws]) -> list[Peak]:
    """Place each visited mode at the mean of its draws."""
    dim = bulks[0].dim
    means = []
    for bulk in bulks:
        point = np.append(bulk.x.mean(axis=0), highest(bulk)[dim:])
        sd = np.pad(bulk.x.std(axis=0), (0, len(point) - dim))
        means.append(Peak(point, sd, float(bulk.log_density.mean()), exact=False))
    return means


def _tops(
    posterior: Posterior,
    visited: Visited,
    bulks: list[Draws],
    discrete: Discrete,
    means: list[Peak],
) -> list[Peak] | None:
    """Give the optimum of every visited mode; None if any has none."""
    if why_no_hunt(posterior, discrete.draws):
        return None
    # A gradient by differences would take a passing test over its budget.
    if len(posterior.scoreless) and len(bulks) > 1:
        return None
    differentiable = posterior.with_true_gradient(means[0].sd)
    peaks = []
    for number, (mean, bulk) in enumerate(zip(means, bulks, strict=True)):
        [point], [height], [converged] = climb_all(
            differentiable, mean.point[None], metric_of(bulk), discrete, posterior.rounds
        )
        if not (converged and visited.label(point[None, : bulk.dim])[0] == number):
            return None
        peaks.append(Peak(point, mean.sd, height, exact=True))
    return peaks


def _telling(peaks: list[Peak], number: int) -> tuple[int, ...]:
    """Rank the coordinates that set a mode apart from the first, or the first from the next."""
    peak = peaks[number]
    other = peaks[0 if number else 1]
    distances = distances_apart(peak.point - other.point, np.hypot(peak.sd, other.sd))
    ranked = np.argsort(-distances, kind="stable")
    separating = (distances > MODE_SEPARATION / 2**0.5).sum()
    return tuple(ranked[: max(separating, 1)].tolist())


def distances_apart(differences: Floats, sd: Floats) -> Floats:
    """Put differences between modes in units of `sd`. A discrete one counts as just apart."""
    if_discrete = np.where(differences != 0, MODE_SEPARATION, 0.0)
    return np.divide(abs(differences), sd, out=if_discrete, where=sd > 0)
