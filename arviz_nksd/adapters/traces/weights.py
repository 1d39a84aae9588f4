"""Importance weights: finding them, and drawing an unweighted sample by them.

Keeping each draw with a chance in proportion to its weight leaves exact draws of the weighted
distribution, none of them twice. So the Stein test needs to know nothing of weights. The health of
the chains and their mixing are still judged on all the draws.
"""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import rankdata

from arviz_nksd.adapters.traces.kinds import DrawKind
from arviz_nksd.adapters.traces.layout import Layout
from arviz_nksd.adapters.traces.subset import SOURCE_DRAW, take_draws
from arviz_nksd.adapters.traces.trace import Trace, Weighting
from arviz_nksd.runtime.arrays import Bools, Floats, Ints, as_floats, as_real
from arviz_nksd.runtime.errors import NKSDError

NAME = re.compile(
    r"(?P<log>log|ln|l)?(?P<kind>importance|sample|particle|psis|is|normali[sz]ed)?"
    r"(?P<later_log>log)?(weights?|wts?|w)"
)
"""This matches ``weights``, ``log_weight`` or ``logwt``, in lower case and without punctuation."""
EVEN_SHARE = 0.9999
"""Weights whose effective size is this share of the draws are equal but for rounding. Less would
overlook weights that a long trace can detect."""
SHORTEST_ALONE = 100
"""Shorter chains share one set of weights, since each has too few to be normalised alone. So do
chains that outnumber their draws, in whose pool the bias of normalising each would show."""
NESTED_SPREAD = 0.5
"""The log weights of nested sampling have a larger sd than this, since its volumes shrink by many
factors of e. Weights that are nearly equal are never taken for those."""
SMOOTH = 0.002
"""The mean square step in the weights' ranks, over their variance, below which draws are in the
order of nested sampling. A Markov chain that slow would have hardly any effective draws."""
STRETCHES = 32
MOST_TURNS = 5
"""Over this many stretches, a random walk turns about 13 times. The weights of nested sampling turn
once, twice more for a second phase, and twice for the last live points."""


def find_weights(trace: Trace, given: Any) -> Weighting | None:
    """Read the ``log_weights`` option. Give None if the draws all have the same weight."""
    is_thinned = SOURCE_DRAW in {*trace.data.coords, *trace.stats.coords}
    if given is False or (given is None and is_thinned):
        return None
    if given is None or isinstance(given, str):
        found = _in_the_trace(trace) if given is None else _named(trace, given)
        if found is None:
            return None
        name: str | None
        name, logs = _with_mclmc_sign(trace, *found)
    else:
        name = None
        logs = _as_given(trace, given)
    subject = "log_weights" if name is None else f"The weights {name!r}"
    bad = np.argwhere(~(logs < np.inf))
    if bad.size:
        raise NKSDError(
            f"{subject} must not be NaN or infinite, but are at chain {trace.chains[bad[0, 0]]}, "
            f"draw {trace.draw_numbers[bad[0, 1]]}. A weight of zero has a log of -inf."
        )
    _refuse_plain(subject, logs)
    by_chain = trace.length >= max(SHORTEST_ALONE, len(logs)) and not (logs == logs[:, :1]).all()
    largest = logs.max(axis=1 if by_chain else None, keepdims=True)
    if np.isinf(largest).any():
        raise NKSDError(f"{subject} are all zero, in {'a chain' if by_chain else 'every chain'}.")
    weights = np.exp(logs - largest)
    weights /= weights.sum(axis=1 if by_chain else None, keepdims=True) * largest.size
    weighting = Weighting(name, weights, trace, by_chain, all(map(_is_nested, logs)))
    return weighting if weighting.effective_size < EVEN_SHARE * weights.size else None


def _in_the_trace(trace: Trace) -> tuple[str, Floats] | None:
    """Look among the sampler's statistics, and then among the draws.

    A model may have a quantity called "weight" too. So a variable among the draws counts only if
    it is named for importance sampling, or adds up to one.
    """
    for group in (trace.stats, trace.data):
        for key, array in group.variables.items():
            match = NAME.fullmatch(_plain(key))
            if match and set(array.dims) == set(trace.sample_dims) and array.dtype.kind in "fiu":
                logs = _as_logs(trace, group[key])
                if np.isfinite(logs[0, 0]) and (logs == logs[0, 0]).all():
                    continue  # Equal weights must not hide others.
                modelled = group is trace.data and key in group.data_vars
                is_normalised = _adds_to_one(np.exp(logs.clip(max=1)))
                if not modelled or match["kind"] == "importance" or is_normalised:
                    return str(key), logs
    return None


def _plain(name: Any) -> str:
    return re.sub("[^a-z0-9]", "", str(name).lower())


def _as_logs(trace: Trace, array: xr.DataArray) -> Floats:
    """Take a variable for log weights, unless it is named for plain ones and could hold them."""
    values = as_floats(trace.values(array))[:, :, 0]
    match = NAME.fullmatch(_plain(array.name))
    is_named_plain = match and not (match["log"] or match["later_log"])
    if not is_named_plain or (values < 0).any():
        return values
    with np.errstate(divide="ignore"):
        return np.log(values)


def _with_mclmc_sign(trace: Trace, name: str, logs: Floats) -> tuple[str, Floats]:
    """Turn round the ``log_weight`` of nutpie's MCLMC, if it is plus the change in energy.

    A step that gains energy must lose weight. Against exact moments, the weights as nutpie 0.16
    stores them double the sampler's bias, and with the opposite sign they remove it.
    """
    if name != "log_weight" or "energy_change" not in trace.stats:
        return name, logs
    energy_change = as_floats(trace.values(trace.stats["energy_change"]))[:, :, 0]
    if not np.array_equal(logs, energy_change, equal_nan=True):
        return name, logs
    return "-energy_change", -energy_change


def _adds_to_one(weights: Floats) -> bool:
    totals = weights.sum(axis=1)
    return bool(np.allclose(totals, 1, rtol=1e-4) or np.allclose(totals.sum(), 1, rtol=1e-4))


def _refuse_plain(subject: str, logs: Floats) -> None:
    """Refuse plain weights that are taken for logs, as which they would be all but equal."""
    if (logs >= 0).all() and _adds_to_one(logs) and np.ptp(logs) > 0:
        raise NKSDError(
            f"{subject} are not negative and add up to 1, so they are plain weights, not their "
            "logs. Pass log_weights=np.log(weights)."
        )


def _named(trace: Trace, name: str) -> tuple[str, Floats]:
    for group in (trace.stats, trace.data, *map(trace.beside, trace.groups)):
        if group is not None and name in group.variables:
            if set(group[name].dims) != set(trace.sample_dims):
                raise NKSDError(
                    f"log_weights={name!r} has the dimensions {group[name].dims}, and must have "
                    f"one value for each draw: {trace.sample_dims}."
                )
            return name, _as_logs(trace, group[name])
    raise NKSDError(f"log_weights={name!r} names no variable that has the draws of {trace.name!r}.")


def _as_given(trace: Trace, given: Any) -> Floats:
    """Line an array up with all draws of the group, and keep those that were asked for."""
    whole = trace.groups[trace.name]
    dims = trace.sample_dims
    if isinstance(given, xr.DataArray) and set(given.dims) == set(dims):
        group = replace(trace, groups={**trace.groups, "": given.to_dataset(name="")}).beside("")
        if group is not None:
            return _as_logs(trace, group[""])
    shape = tuple(whole.sizes[dim] for dim in dims)
    logs = as_real("log_weights", given)
    if logs.dtype == bool or [n for n in logs.shape if n > 1] != [n for n in shape if n > 1]:
        got = repr(given) if not logs.shape else f"{logs.dtype} values of shape {logs.shape}"
        raise NKSDError(
            f"log_weights must be a name, False, or numbers of shape {shape}, one for each "
            f"{' and '.join(dims)}; got {got}."
        )
    _refuse_plain("log_weights", as_floats(logs).reshape(-1, shape[-1]))
    return _as_logs(trace, xr.DataArray(logs.reshape(shape), dims=dims).isel(trace.kept))


def _is_nested(logs: Floats) -> bool:
    """Tell whether one chain's weights rise and fall along a smooth curve, as nested sampling's do.

    Those of a slow Markov chain are smooth too, but wander. Step sizes start at their largest.
    """
    logs = logs[np.isfinite(logs)]
    if len(np.unique(logs)) < max(SHORTEST_ALONE, len(logs) / 2) or logs.std() < NESTED_SPREAD:
        return False
    is_smooth = np.mean(np.diff(rankdata(logs)) ** 2) < SMOOTH * len(logs) ** 2 / 12
    rises = np.diff([part.mean() for part in np.array_split(logs, STRETCHES)]) > 0
    return bool(is_smooth and np.diff(rises).sum() <= MOST_TURNS and logs[0] < logs.max() - 1)


def unweighted(weighting: Weighting, rng: np.random.Generator) -> Trace:
    """Keep each draw with the chance that its weight has of the largest, and as many in each chain.

    The order is kept, since it shows the dependence of a Markov chain, or of particles that share
    an ancestor. That of nested sampling would only show a trend, so those draws are shuffled.
    """
    trace = weighting.trace
    weights = weighting.weights
    sets = weights if weighting.by_chain else weights.reshape(1, -1)
    accepted: Bools = rng.random(sets.shape) < sets / sets.max(axis=1, keepdims=True)
    count = int(accepted.sum(axis=1).min())
    if weighting.is_nested:
        most = weighting.effective_size / len(sets) / _nested_dependence(dimension(weighting))
        count = min(count, math.ceil(most))
    rows = np.array([rng.choice(np.flatnonzero(kept), count, replace=False) for kept in accepted])
    rows = rows if weighting.is_nested else np.sort(rows, axis=1)
    is_pooled = len(trace.chains) > 1 and not weighting.by_chain
    kind = DrawKind.WEIGHTED_POOL if is_pooled else DrawKind.WEIGHTED_CHAINS
    weighting = replace(weighting, sources=rows[0] // trace.length if is_pooled else None)
    return replace(_at(trace, rows), weighting=weighting, kind=kind)


def counted_draws(weighting: Weighting) -> Trace:
    """Give all draws in their places, for the checks that thinning must not hide anything from.

    A draw whose weight adds nothing may be anything, even NaN. The two heaviest draws take turns
    to replace those, so that they look like no stall.
    """
    trace = weighting.trace
    sets = weighting.weights.reshape(len(trace.chains) if weighting.by_chain else 1, -1)
    counts = weighting.counts.reshape(sets.shape)
    places = np.arange(sets.shape[1])
    if counts.all():
        return trace
    heaviest = np.argsort(-sets, axis=1)[:, :2]
    heaviest = np.where(np.take_along_axis(counts, heaviest, axis=1), heaviest, heaviest[:, :1])
    rows = np.where(counts, places, heaviest[:, places % 2])
    if not weighting.by_chain:  # Each row then counts on from the start of its own chain.
        rows = rows.reshape(-1, trace.length) - places[:: trace.length, None]
    return _at(trace, rows)


def _at(trace: Trace, rows: Ints) -> Trace:
    """Take a row of draws for each chain, or one row that runs on through all the chains."""
    if len(trace.chains) == 1:  # Its draws then keep their labels.
        dim = trace.sample_dims[-1]
        kept = trace.kept[dim][rows[0]] if dim in trace.kept else rows[0]
        return replace(trace, kept={**trace.kept, dim: kept})
    groups = take_draws(trace, rows + trace.length * np.arange(len(rows))[:, None])
    return replace(trace, groups=groups, kept={})


def _nested_dependence(dim: int) -> float:
    """Give the effective draws of nested sampling that count as one. More would raise alarms.

    Its weights share the noise of its volumes. For the spread of a normal posterior, that is the
    noise of 2 / dim times the effective size. In more dimensions new points come from short walks
    that start at old ones. The second term was fitted to dynesty's default walks, and
    `benchmarks.calibration.weighted` sets the draws that are kept beside what they are worth.
    """
    return max(dim + 2, dim**2 / 6)


def dimension(weighting: Weighting) -> int:
    """Count the elements of the draws. Derived ones count too, which errs on the safe side."""
    trace = weighting.trace
    names = [name for name in trace.numeric_names if name != weighting.name]
    return max(sum(Layout.of(trace.data[name], trace.sample_dims).size for name in names), 1)
