"""R-hat, ESS and E-BFMI, which ArviZ computes, and counts of what the sampler recorded."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_nksd import causes
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.selection import match_names
from arviz_nksd.adapters.traces.kinds import are_ample
from arviz_nksd.adapters.traces.layout import Layout, Variable
from arviz_nksd.adapters.traces.run import USUAL_DEPTH, Run
from arviz_nksd.adapters.traces.trace import Trace, positions
from arviz_nksd.adapters.traces.weights import counted_draws
from arviz_nksd.causes.cause import Finding
from arviz_nksd.core.draws.slowest import r_hat_by_chance, slowness
from arviz_nksd.evidence.nested import (
    FALSE_ALARM_RATE,
    arbitrary_groups,
    plain_r_hat_by_chance,
    worst_nested_r_hat,
)
from arviz_nksd.evidence.weights import rank_series, tail_series
from arviz_nksd.runtime.arrays import Floats, Ints, as_floats
from arviz_nksd.runtime.threads import threaded_map
from arviz_nksd.values import Extreme, SamplerSigns

TAIL_SHARE = 0.05
"""The tail ESS is that of the 5% and 95% quantiles, as in Vehtari et al. (2021)."""
SHORTEST_CHAIN = 8
"""Each half of a chain needs four draws."""
LOADED_ELEMENTS = 2**23
"""This many values are loaded at once. More would take more memory."""
PIECE_ELEMENTS = 2**16
"""This many values are handed to one thread."""
LEAST_RANGE = 1e-14
"""An element whose range is a smaller share of its size is a constant, but for rounding."""
SUSPECTS = 6
"""How many elements ArviZ measures for each statistic. With fewer, the worst would at times be
missed for one that is all but as bad."""
SHORTEST_RANKED = 100
"""In shorter chains the corrections that the quick ranking leaves out decide the order."""
UNWRAPPED = "_unwrapped"
"""How NumPyro's ``CircularReparam`` ends the name of an angle that may make any number of turns."""


class _Elements(NamedTuple):
    """Some elements of the variables."""

    labels: np.ndarray
    draws: Floats
    """Shaped (chain, draw, element)."""


def sampler_signs(trace: Trace, run: Run, is_short: bool) -> SamplerSigns:
    """Count the trajectories that were cut off, and measure the E-BFMI of chains that are long."""
    import arviz as az

    def load(name: str) -> Floats:
        return as_floats(trace.values(trace.stats[name])[:, :, -1])

    signs = SamplerSigns(len(trace.chains) * trace.length)
    if "reached_max_treedepth" in trace.stats:
        signs = signs._replace(at_largest_depth=int((load("reached_max_treedepth") > 0).sum()))
    elif "n_steps" in trace.stats:
        # With no record of the limit, only full trees of the usual depth and no deeper tell.
        steps = load("n_steps")
        full = 2 ** (run.max_depth or USUAL_DEPTH) - 1
        count = 0 if (steps > full).any() else int((steps == full).sum())
        signs = signs._replace(at_largest_depth=count)
    if "energy" in trace.stats and trace.length >= SHORTEST_CHAIN and not is_short:
        with np.errstate(all="ignore"):
            bfmi = np.ravel(az.bfmi(load("energy"))).tolist()
        signs = signs._replace(bfmi=dict(zip(trace.chain_names, bfmi, strict=True)))
    return signs


def count_divergences(trace: Trace) -> int | Finding:
    """Count the divergent transitions of all chains."""
    if trace.divergent is None:
        return causes.geometry.divergences_not_recorded()
    return int(as_floats(trace.divergent).sum())


def mixing(
    source: Trace | ScoredTrace,
    request: Request,
    statistics: Mapping[str, float],
    superchains: Ints | None,
) -> dict[str, Extreme]:
    """Find the largest "r_hat" and the smallest bulk or tail "ess", if they have a limit.

    R-hat is nested if there are `superchains`, or if the chains are many and short. The ESS of
    those is that of all of them, end to end. Weighted chains are measured on all their draws.
    """
    trace = source.original if isinstance(source, ScoredTrace) else source
    weights = None
    if trace.weighting:
        weights = trace.weighting.weights
        unthinned = source.unthinned if isinstance(source, ScoredTrace) else None
        source = unthinned or counted_draws(trace.weighting)
        trace = source.original if isinstance(source, ScoredTrace) else source
        trace = trace.apart.with_short_chains_joined()
    arrays = _arrays(source, request)
    coords = request.coords or {}
    variables = {} if isinstance(source, Trace) else {v.name: v for v in source.variables}
    extremes = {}
    if "r_hat" in statistics and (superchains is not None or trace.kind.is_joined):
        groups = arbitrary_groups(len(trace.apart.chains)) if superchains is None else superchains
        batches = _Batches(trace.apart, arrays, variables, coords, shortest=1)
        worst = worst_nested_r_hat(batches, groups, superchains is not None, weights)
        extremes["r_hat"] = batches.completed(worst)
    plain = {name: limit for name, limit in statistics.items() if name not in extremes}
    if plain:
        batches = _Batches(trace, arrays, variables, coords, SHORTEST_CHAIN)
        extremes |= _extremes(batches, plain, weights)
    return extremes


def _extremes(
    batches: "_Batches", statistics: Mapping[str, float], weights: Floats | None
) -> dict[str, Extreme]:
    """Find the worst plain R-hat or ESS, and the variables that fail the limit on it."""
    candidates = _suspects_of_each(batches)
    suspects = _suspects(candidates)
    chains, length, _ = suspects.draws.shape
    elements = len(batches.owners)
    by_chance = plain_r_hat_by_chance(chains, length, elements)
    extremes = {}
    for name, asked in statistics.items():
        values = _ask_arviz(name, suspects.draws, weights).tolist() if len(suspects.labels) else []
        worst = _worst(name, values, suspects, elements)._replace(by_chance=by_chance)
        limit = worst.limit(asked) if name == "r_hat" else asked
        if _fails(name, worst.value, limit):
            if candidates is not suspects:
                values = _ask_arviz(name, candidates.draws, weights).tolist()
            owners = [batches.owners[label] for label in candidates.labels]
            worst = worst._replace(failing=_failing(name, values, owners, limit))
        extremes[name] = batches.completed(worst)
    return extremes


def _worst(statistic: str, values: list[float], suspects: _Elements, elements: int) -> Extreme:
    """Pick the worst of the suspects' values, which stand for this many `elements` in all.

    If the chains are many or short, an R-hat that chance cannot explain comes before a larger one.
    """
    known = [pair for pair in zip(values, suspects.labels, strict=True) if pair[0] > 0]
    if not known:
        return Extreme(np.nan, "any variable")
    if statistic == "ess":
        return Extreme(*min(known))
    if are_ample(*suspects.draws.shape[:2]):
        return Extreme(*max(known))
    limits = r_hat_by_chance(suspects.draws, FALSE_ALARM_RATE / elements).tolist()
    at = np.lexsort((np.nan_to_num(values), np.greater(values, limits)))[-1]
    return Extreme(values[at], suspects.labels[at], if_stationary=limits[at])


def _fails(statistic: str, value: float, limit: float) -> bool:
    return value > limit if statistic == "r_hat" else value < limit


def _failing(
    statistic: str, values: list[float], owners: list[str], limit: float
) -> dict[str, float]:
    """Give the worst value of each variable that fails, the worst first."""
    worst_first = np.argsort(np.negative(values) if statistic == "r_hat" else values)
    failing: dict[str, float] = {}
    for at in worst_first:
        if _fails(statistic, values[at], limit):
            failing.setdefault(owners[at], values[at])
    return failing


def _suspects_of_each(batches: "_Batches") -> _Elements:
    """Join the suspects of every batch."""
    labels = [np.empty(0, dtype=object)]
    draws: list[Floats] = [np.empty((len(batches.trace.chains), batches.trace.length, 0))]
    for batch in batches:
        suspects = _suspects(batch)
        labels.append(suspects.labels)
        draws.append(suspects.draws)
    return _Elements(np.concatenate(labels), np.dstack(draws))


def _suspects(elements: _Elements) -> _Elements:
    """Keep the elements that may have the worst R-hat or ESS, for ArviZ to measure.

    They are ranked by `slowness`, our own R-hat and ESS, since ArviZ takes one element at a time.
    For 300 elements in 4 chains of 1,000 draws, ArviZ 0.23 and 1.3 need about 0.75 s on one core,
    and the ranking with ArviZ on its suspects needs 0.18 s. Every printed value is still ArviZ's.
    """
    labels, draws = elements
    if len(labels) <= 2 * SUSPECTS:
        return elements
    chains, length, count = draws.shape
    step = max(1, PIECE_ELEMENTS // chains // length)
    pieces = (draws[:, :, start : start + step] for start in range(0, count, step))
    with threaded_map(_slowness, pieces) as results:
        slowest_first = np.argsort(-np.hstack(list(results)), axis=1)
    kept = np.unique(slowest_first[:, :SUSPECTS])
    return _Elements(labels[kept], draws[:, :, kept])


def largest_r_hat(draws: Floats) -> float:
    """Give the largest R-hat of draws shaped (chain, draw, element)."""
    suspects = _suspects(_Elements(np.arange(draws.shape[2]), draws))
    return float(np.fmax.reduce(_ask_arviz("r_hat", suspects.draws)))


def _slowness(draws: Floats) -> Floats:
    """Give a row that rises with each element's R-hat, and one that rises as its ESS falls."""
    if draws.shape[1] < SHORTEST_RANKED:
        return np.array([_ask_arviz("r_hat", draws), -_ask_arviz("ess", draws)])
    rows = slowness(draws, TAIL_SHARE)
    if len(draws) == 1:
        rows[0] = slowness(_compared(draws), TAIL_SHARE)[0]
    return rows


def _compared(draws: Floats) -> Floats:
    """Give the chains that R-hat compares: the halves of a single one."""
    chains, length, elements = draws.shape
    if chains > 1:
        return draws
    return draws[:, length % 2 :].reshape(2, -1, elements)


def _ask_arviz(statistic: str, draws: Floats, weights: Floats | None = None) -> Floats:
    """Measure the "r_hat" or "ess" of draws shaped (chain, draw, element).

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

    if weights is None and statistic == "r_hat":
        return call(az.rhat, draws, method="rank")
    if weights is None:
        tail = call(az.ess, draws, method="tail", prob=(TAIL_SHARE, 1 - TAIL_SHARE))
        return np.fmin(call(az.ess, draws, method="bulk"), tail)
    weights = weights.ravel()
    flat = draws.reshape(weights.size, -1)
    bulk, folded = rank_series(flat, weights)
    if statistic == "r_hat":
        return np.fmax(*(call(az.rhat, series, method="split") for series in (bulk, folded)))
    tails = tail_series(flat, weights, TAIL_SHARE)
    sizes = [call(az.ess, series, method="mean") for series in (bulk, *tails)]
    design_effect = weights.size * (weights**2).sum()  # Kish's: the draws over what they are worth.
    return np.fmin.reduce(sizes) / design_effect


def _arrays(source: Trace | ScoredTrace, request: Request) -> dict[str, xr.DataArray]:
    """Give the free variables where they are known, and else all numeric ones."""
    if isinstance(source, Trace):
        names = match_names(source.numeric_names, request.var_names, request.filter_vars)
        angles = [n for n in names if n.endswith(UNWRAPPED) and n[: -len(UNWRAPPED)] in source.data]
        return _wrapped({name: source.data[name] for name in names}, angles)
    arrays = {v.name: source.part(source.whole.draws, v) for v in source.selected}
    stored = source.original.data
    arrays |= {name: stored[name] for name in (*arrays, *source.left_out) if name in stored}
    angles = [v.name for v in source.selected if v.value_name.endswith(f"{UNWRAPPED}_circular__")]
    return _wrapped(arrays, angles)


def _wrapped(arrays: dict[str, xr.DataArray], angles: list[str]) -> dict[str, xr.DataArray]:
    """Take the whole turns off angles. The posterior says nothing of those."""
    return arrays | {name: (arrays[name] + np.pi) % (2 * np.pi) - np.pi for name in angles}


@dataclass
class _Batches:
    """The elements that are finite and vary, loaded a few at a time to save memory."""

    trace: Trace
    arrays: Mapping[str, xr.DataArray]
    variables: Mapping[str, Variable]
    coords: Mapping[str, Any]
    shortest: int
    unknown: str | None = None
    """The first element so far that is not finite, or whose chains are below the `shortest`."""
    owners: dict[str, str] = field(default_factory=dict)
    """The variable that each label so far belongs to."""

    def completed(self, worst: Extreme) -> Extreme:
        """Add the variable of the worst element, and any element that could not be measured."""
        owner = self.owners.get(worst.parameter)
        return worst._replace(unknown=self.unknown, variables=(owner,) if owner else ())

    def __iter__(self) -> Iterator[_Elements]:
        for labels, draws in self._load():
            known = np.isfinite(draws).all(axis=(0, 1)) & (self.trace.length >= self.shortest)
            if not self.unknown and not known.all():
                self.unknown = labels[~known][0]
            draws = draws[:, :, known]
            labels = labels[known]
            # Constants, such as the diagonal of a correlation matrix, have nothing to mix.
            varies = np.ptp(draws, axis=(0, 1)) > LEAST_RANGE * abs(draws).max(axis=(0, 1))
            if varies.any():
                yield _Elements(labels[varies], draws[:, :, varies])

    def _load(self) -> Iterator[_Elements]:
        trace = self.trace
        coords = self.coords
        step = max(1, LOADED_ELEMENTS // (len(trace.chains) * trace.length))
        for name, array in self.arrays.items():
            dims = [dim for dim in coords if dim in array.dims and dim not in trace.sample_dims]
            array = array.isel({d: positions(array.get_index(d), d, coords[d]) for d in dims})
            layout = Layout.of(array, trace.sample_dims)
            values = trace.values(array)
            variable = self.variables.get(name, Variable(name, name, layout))
            for start in range(0, layout.size, step):
                elements = range(layout.size)[start : start + step]
                labels = [variable.own_label(layout, element) for element in elements]
                self.owners |= dict.fromkeys(labels, name)
                draws = as_floats(values[:, :, start : start + step])
                yield _Elements(np.array(labels, dtype=object), draws)
