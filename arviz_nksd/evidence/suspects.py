"""Plain R-hat and ESS: a quick screen of all elements, and ArviZ's values for the worst of them.

All elements are screened by coarse ranks, and a shortlist of the worst by exact ones. The worst of
those are the *suspects*, which ArviZ measures, so every printed value is ArviZ's.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_nksd.adapters.traces.kinds import are_ample
from arviz_nksd.core.draws.slowest import Mixing, quick_mixing, r_hat_by_chance, rough_mixing
from arviz_nksd.evidence.elements import Batch, Elements
from arviz_nksd.evidence.nested import FALSE_ALARM_RATE, plain_r_hat_by_chance
from arviz_nksd.evidence.weights import rank_series, tail_series
from arviz_nksd.runtime.arrays import Floats, Ints, as_floats
from arviz_nksd.runtime.threads import threaded_map
from arviz_nksd.values import USUAL_ESS, USUAL_RHAT, Extreme

TAIL_SHARE = 0.05
"""The tail ESS is that of the 5% and 95% quantiles, as in Vehtari et al. (2021)."""
PIECE_VALUES = 2**17
"""This many values are handed to one thread."""
SHORTLISTED = 32
"""How many elements get exact ranks for each way of being worst."""
SUSPECTS = 6
"""How many elements ArviZ measures for each way of being worst. With fewer, the worst would at
times be missed for one that is all but as bad."""
SHORTEST_RANKED = 100
"""In shorter chains the corrections that `quick_mixing` leaves out decide the order."""
SHORTEST_BATCHED = 400
"""Shorter chains have too few batches for `rough_mixing`."""

_Method = Callable[[Floats], Mixing]
"""A way to screen draws shaped (chain, draw, element)."""


class _Measured(NamedTuple):
    """The statistics of some elements. The last two are explained in `Extreme`."""

    numbers: Ints
    r_hat: Floats
    ess: Floats
    r_hat_limit: Floats
    if_stationary: Floats
    ess_shortfall: Floats


@dataclass(frozen=True)
class _Rule:
    """What sets each element's own limit on R-hat."""

    max_rhat: float
    """The limit that was asked for."""
    min_ess: float
    """An element with a lower ESS gets no allowance for chance."""
    elements: int
    """This many elements share the rate of false alarms."""

    def apply(self, batch: Batch, mixing: Mixing, with_slow: bool) -> _Measured:
        """Raise the limit of the elements that exceed it to what chance explains.

        That value is no limit for slow elements, so they get it only `with_slow`.
        """
        # Many or short chains have too rough an ESS to go by, and too rough a mean of each chain.
        are_long = are_ample(*batch.draws.shape[:2])
        ess_shortfall = np.ones(len(batch.numbers))
        if are_long:
            ess_shortfall = np.fmax(self.min_ess / mixing.ess, 1)
        is_slow = ess_shortfall > 1
        is_wanted = (mixing.r_hat > self.max_rhat) & (with_slow | ~is_slow)
        if_stationary = np.ones(len(batch.numbers))
        if is_wanted.any() and self.max_rhat >= USUAL_RHAT:
            draws = _compared(batch.draws[:, :, is_wanted])
            probability = FALSE_ALARM_RATE / self.elements
            if_stationary[is_wanted] = r_hat_by_chance(draws, probability, chain_by_chain=are_long)
        limits = np.where(is_slow, self.max_rhat, np.maximum(self.max_rhat, if_stationary))
        return _Measured(batch.numbers, *mixing, limits, if_stationary, ess_shortfall)


def plain_extremes(
    elements: Elements, limits: Mapping[str, float], weights: Floats | None
) -> dict[str, Extreme]:
    """Find the worst "r_hat" and "ess" that have `limits`, and the variables that fail those."""
    min_ess = limits.get("ess", USUAL_ESS)
    rule = _Rule(limits.get("r_hat", np.inf), min_ess, elements.count)
    method = _first_screen(elements.count, elements.trace.length)
    screened = _screen(elements.batches(), rule, method)
    if screened is None:
        return dict.fromkeys(limits, elements.extreme())
    rule = replace(rule, elements=len(screened.numbers))
    measured = _measure_worst(screened, elements, rule, weights, by_variable=False)
    fails_r_hat = (measured.r_hat > measured.r_hat_limit).any()
    fails_ess = "ess" in limits and (measured.ess < min_ess).any()
    has_several_variables = np.ptp(elements.owners(screened.numbers)) > 0
    is_partial = len(measured.numbers) < len(screened.numbers)
    if (fails_r_hat or fails_ess) and has_several_variables and is_partial:
        # Every variable that fails is to be listed.
        measured = _measure_worst(screened, elements, rule, weights, by_variable=True)
    extremes = {}
    if "r_hat" in limits:
        chains = len(elements.trace.chains)
        by_chance = plain_r_hat_by_chance(chains, elements.trace.length, rule.elements)
        extremes["r_hat"] = _worst_r_hat(measured, elements)._replace(by_chance=by_chance)
    if "ess" in limits:
        extremes["ess"] = _worst_ess(measured, elements, min_ess)
    return extremes


def largest_r_hat(draws: Floats) -> float:
    """Give the largest R-hat of draws shaped (chain, draw, element)."""
    count = draws.shape[2]
    numbers = np.arange(count)
    if count > SUSPECTS:
        ranked = _screen([Batch(numbers, draws)], _Rule(np.inf, 0, count), _by_exact_ranks)
        assert ranked is not None
        numbers = np.argsort(-ranked.r_hat)[:SUSPECTS]
    return float(np.fmax.reduce(_ask_arviz(draws[:, :, numbers]).r_hat))


def _measure_worst(
    screened: _Measured, elements: Elements, rule: _Rule, weights: Floats | None, by_variable: bool
) -> _Measured:
    """Give ArviZ's values for the worst of all elements, or for the worst of each variable."""

    def worst(measured: _Measured, count: int) -> Ints:
        owners = elements.owners(measured.numbers)
        return _worst_numbers(measured, owners if by_variable else np.zeros_like(owners), count)

    ranked: _Measured | None = screened
    if _first_screen(elements.count, elements.trace.length) is _by_coarse_ranks:
        ranked = _screen(elements.reload(worst(screened, SHORTLISTED)), rule, _by_exact_ranks)
    assert ranked is not None
    numbers = worst(ranked, SUSPECTS)
    draws = np.dstack([batch.draws for batch in elements.reload(numbers)])
    return rule.apply(Batch(numbers, draws), _ask_arviz(draws, weights), with_slow=True)


def _worst_r_hat(measured: _Measured, elements: Elements) -> Extreme:
    """Pick the largest R-hat that is above its own limit, or else the largest."""
    fails = measured.r_hat > measured.r_hat_limit
    worst_first = np.lexsort((np.nan_to_num(measured.r_hat), fails))[::-1]
    worst = worst_first[0]
    if not measured.r_hat[worst] > 0:
        return elements.extreme()
    failing = _worst_of_each_variable(measured, elements, worst_first[fails[worst_first]])
    return elements.extreme(measured.r_hat[worst], measured.numbers[worst])._replace(
        if_stationary=float(measured.if_stationary[worst]),
        ess_shortfall=float(measured.ess_shortfall[worst]),
        failing={name: float(measured.r_hat[at]) for name, at in failing.items()},
        failing_limits={name: float(measured.r_hat_limit[at]) for name, at in failing.items()},
    )


def _worst_ess(measured: _Measured, elements: Elements, limit: float) -> Extreme:
    """Pick the smallest ESS."""
    known = np.flatnonzero(measured.ess > 0)
    if not known.size:
        return elements.extreme()
    worst_first = known[np.argsort(measured.ess[known], kind="stable")]
    worst = worst_first[0]
    below = worst_first[measured.ess[worst_first] < limit]
    failing = _worst_of_each_variable(measured, elements, below)
    return elements.extreme(measured.ess[worst], measured.numbers[worst])._replace(
        failing={name: float(measured.ess[at]) for name, at in failing.items()}
    )


def _worst_of_each_variable(
    measured: _Measured, elements: Elements, worst_first: Ints
) -> dict[str, int]:
    """Keep the first of these positions in `measured` for each variable, by its name."""
    worst: dict[str, int] = {}
    for at in worst_first:
        worst.setdefault(elements.variable_name(measured.numbers[at]), at)
    return worst


def _screen(batches: Iterable[Batch], rule: _Rule, method: _Method) -> _Measured | None:
    """Measure some elements on all cores. Give None if there is none."""

    def measure(piece: Batch) -> _Measured:
        return rule.apply(piece, method(piece.draws), with_slow=False)

    with threaded_map(measure, _pieces(batches)) as results:
        columns = [np.concatenate(column) for column in zip(*results, strict=True)]
    return _Measured(*columns) if columns else None


def _pieces(batches: Iterable[Batch]) -> Iterator[Batch]:
    for numbers, draws in batches:
        chains, length, count = draws.shape
        step = max(1, PIECE_VALUES // (chains * length))
        for start in range(0, count, step):
            yield Batch(numbers[start : start + step], draws[:, :, start : start + step])


def _first_screen(count: int, length: int) -> _Method:
    """Choose how to screen `count` elements, in chains of this `length`."""
    if count <= SUSPECTS:
        return _unmeasured
    if count <= 2 * SHORTLISTED or length < SHORTEST_BATCHED:
        return _by_exact_ranks
    return _by_coarse_ranks


def _unmeasured(draws: Floats) -> Mixing:
    """Spare the work on elements that are so few that all will be suspects."""
    unknown = np.full(draws.shape[2], np.nan)
    return Mixing(unknown, unknown)


def _by_coarse_ranks(draws: Floats) -> Mixing:
    return _as_compared(rough_mixing, draws)


def _by_exact_ranks(draws: Floats) -> Mixing:
    if draws.shape[1] < SHORTEST_RANKED:
        return _ask_arviz(as_floats(draws))
    return _as_compared(quick_mixing, draws)


def _as_compared(measure: Callable[[Floats, float], Mixing], draws: Floats) -> Mixing:
    """Measure the ESS of the chains, and the R-hat of those that it compares."""
    mixing = measure(draws, TAIL_SHARE)
    if len(draws) == 1:
        return Mixing(measure(_compared(draws), TAIL_SHARE).r_hat, mixing.ess)
    return mixing


def _worst_numbers(screened: _Measured, groups: Ints, count: int) -> Ints:
    """Pick each group's `count` worst elements: by R-hat, against their own limit, and by ESS.

    So a fast element that is apart cannot hide behind slow ones whose R-hat is high by chance.
    """
    r_hat = screened.r_hat
    limit = screened.r_hat_limit
    with np.errstate(all="ignore"):
        # This is above 1 for the elements that fail, and below it for the others.
        against_limit = np.where(r_hat > limit, r_hat, (r_hat - 1) / (limit - 1))
    picked = []
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        for badness in (r_hat, against_limit, -screened.ess):
            worst_first = members[np.argsort(-badness[members], kind="stable")]
            picked.append(screened.numbers[worst_first[:count]])
    return np.unique(np.concatenate(picked))


def _compared(draws: Floats) -> Floats:
    """Give the chains that R-hat compares: the halves of a single one."""
    chains, length, elements = draws.shape
    if chains > 1:
        return draws
    return draws[:, length % 2 :].reshape(2, -1, elements)


def _ask_arviz(draws: Floats, weights: Floats | None = None) -> Mixing:
    """Measure draws shaped (chain, draw, element).

    Every option that ArviZ would take from the user's settings is given.
    """
    import arviz as az

    dims = {"sample_dims": ["chain", "draw"]} if "data.sample_dims" in az.rcParams else {}

    def call(function: Any, values: Floats, **options: Any) -> Floats:
        values = values.reshape(draws.shape)
        values = _compared(values) if function is az.rhat else values
        data = xr.Dataset({"x": (("chain", "draw", "element"), values)})
        with np.errstate(all="ignore"):
            return np.asarray(function(data, **options, **dims)["x"])

    if weights is None:
        tail = call(az.ess, draws, method="tail", prob=(TAIL_SHARE, 1 - TAIL_SHARE))
        ess = np.fmin(call(az.ess, draws, method="bulk"), tail)
        return Mixing(call(az.rhat, draws, method="rank"), ess)
    weights = weights.ravel()
    flat = draws.reshape(weights.size, -1)
    bulk, folded = rank_series(flat, weights)
    r_hat = np.fmax(*(call(az.rhat, series, method="split") for series in (bulk, folded)))
    tails = tail_series(flat, weights, TAIL_SHARE)
    sizes = [call(az.ess, series, method="mean") for series in (bulk, *tails)]
    design_effect = weights.size * (weights**2).sum()  # Kish's: the draws over what they are worth.
    return Mixing(r_hat, np.fmin.reduce(sizes) / design_effect)
