"""Whether a trace came from a model, as far as its stored data and densities can tell."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from arviz_nksd.adapters.rounding import rounding
from arviz_nksd.adapters.traces.layout import Layout, arrange
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.arrays import Floats, Lazy
from arviz_nksd.runtime.errors import NKSDError

OTHER_STEP_STATS = {"scaling", "nstep_in", "p_jump", "variable_inclusion"}
"""These statistics are written by Metropolis, slice and BART steps, which move variables after NUTS
has stored its density."""
MOST_LAG_PATTERNS = 300
"""The most guesses at which variables a later step moved. More would slow a refusal."""
LEAST_COMPARED = 4
"""The fewest draws of a chain on which densities are compared."""
AGREEING_SHARE = 0.75
"""A chain's densities agree if more than this share of them do."""


class ModelData(NamedTuple):
    """An array that a model's density depends on."""

    group: str
    """The group in which a trace would record the array."""
    name: str
    values: Floats
    layout: Layout


def not_this_model(cause: str, library: str | None = None) -> NKSDError:
    """Explain that the model is not the trace's."""
    when = "then"
    rewritten = ""
    if library == "PyMC":
        when = "before any pm.set_data"
        rewritten = " If you sampled the result of reparametrize, pass that."
    return NKSDError(
        f"This model is not the one that the trace was sampled from: {cause}. Pass that model, "
        f"with its data as they were {when}.{rewritten}"
    )


def other_data(trace: Trace, difference: str, library: str | None) -> NKSDError:
    """Explain that the data differ, and that the densities vouch for neither version of them."""
    if stored_density(trace) is not None:
        unconfirmed = "the log densities in sample_stats confirm neither these nor the trace's"
        return not_this_model(f"{difference}, and {unconfirmed}", library)
    unknown = "the trace stores no log density that could confirm its own"
    return NKSDError(
        f"{not_this_model(f'{difference}, and {unknown}', library)} If predictions have "
        "overwritten that group of the trace instead, delete the group."
    )


def data_differences(trace: Trace, data: Iterable[ModelData]) -> dict[str, str]:
    """Say, by their names, how those of a model's data differ that the trace recorded otherwise."""
    differences = {}
    for group, name, current, layout in data:
        recorded = trace.groups[group].get(name) if group in trace.groups else None
        if recorded is None or recorded.dtype.kind not in "fiub":
            continue
        if recorded.size != current.size:
            differences[name] = (
                f"its data {name!r} have shape {current.shape}, but {recorded.shape} in the "
                f"trace's {group}"
            )
            continue
        try:
            arranged = recorded if current.size == 1 else arrange(recorded, layout, ())
        except NKSDError:
            differences[name] = (
                f"its data {name!r} have other axes or labels in the trace's {group}"
            )
            continue
        if not same_values(arranged.to_numpy().reshape(current.shape), current):
            differences[name] = f"its data {name!r} differ from the trace's {group}"
    return differences


def same_values(first: Floats, second: Floats) -> bool:
    """Tell whether two arrays of data agree, to the precision in which either may be saved."""
    if first.shape != second.shape:
        return False
    return bool(np.allclose(first, second, rtol=1e-6, atol=0, equal_nan=True))


def require_same_data(trace: Trace, data: Iterable[ModelData]) -> None:
    """Refuse a model whose density uses other data than the trace recorded."""
    if differences := data_differences(trace, data):
        raise not_this_model(next(iter(differences.values())))


def stored_density(trace: Trace) -> Lazy | None:
    """Give the sampler's log density, (chain, draw); NaN where it is not that of the draw."""
    stats = trace.stats
    if "lp" not in stats or OTHER_STEP_STATS & set(stats.data_vars):
        return None
    density = stats["lp"]
    if "accepted" in stats and stats["accepted"].dims == density.dims:
        density = density.where(stats["accepted"].astype(bool))
    return trace.values(density)[:, :, -1]  # Of several gradient steps, the last sees the draw.


def densities_agree(stored: Floats, computed: Floats, slack: Floats) -> bool:
    """Tell whether, in some chain, most of `stored` is plus or minus `computed`, and a constant.

    One such chain is enough: the model is then the trace's, and the other chains were altered.
    Arrays are shaped (chain, draw). Densities that cannot be compared count as agreeing.
    """
    verdicts = density_verdicts(stored, computed, slack)
    return any(verdicts) or not verdicts


def density_verdicts(stored: Floats, computed: Floats, slack: Floats) -> list[bool]:
    """Compare each chain, under each sign, whose density varies by more than can be rounding."""
    verdicts = []
    for theirs, ours, allowed in zip(stored, computed, slack + rounding(stored), strict=True):
        known = np.isfinite(theirs) & np.isfinite(ours)
        if known.sum() >= LEAST_COMPARED and np.ptp(ours[known]) > allowed[known].max():
            for sign in (1, -1):
                gap = (sign * theirs - ours)[known]
                agrees = abs(gap - np.median(gap)) <= allowed[known]
                verdicts.append(np.mean(agrees) > AGREEING_SHARE)
    return verdicts


def later_step_explains(
    agrees: Callable[[Floats], bool], now: Floats, before: Floats, columns: Sequence[slice]
) -> bool:
    """Tell whether the densities agree once some variables are taken from the draw before.

    That is the mark of a compound step whose later part leaves no statistics of its own.
    """
    for lagged in islice(_proper_subsets(columns), MOST_LAG_PATTERNS):
        mixed = now.copy()
        for part in lagged:
            mixed[:, part] = before[:, part]
        if agrees(mixed):
            return True
    return False


def _proper_subsets(items: Sequence[slice]) -> Iterator[tuple[slice, ...]]:
    """Yield the smallest and the largest subsets first."""
    for size in sorted(range(1, len(items)), key=lambda size: min(size, len(items) - size)):
        yield from combinations(items, size)
