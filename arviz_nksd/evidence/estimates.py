"""Sharpened means and sds of the rows of ``az.summary``. Their errors take in unvisited mass."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from arviz_nksd import causes
from arviz_nksd.adapters.constrained import constrained_layouts, constrained_values
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.models.interface import Model
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.selection import chosen_elements, match_names, require_dims
from arviz_nksd.adapters.traces.chunks import join, map_draws
from arviz_nksd.adapters.traces.layout import Layout
from arviz_nksd.causes.cause import Finding
from arviz_nksd.core.draws.sample import Sample, load_every
from arviz_nksd.core.estimates.control_sums import SteinFeatures
from arviz_nksd.core.estimates.control_variates import Missed, posterior_estimates
from arviz_nksd.evidence.weights import weighted_estimates
from arviz_nksd.runtime.arrays import Bools, Floats, Ints, Lazy, as_floats
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.values import Regions

QUANTITIES_PER_SWEEP = 1000
"""The most quantities in one sweep. More would save sweeps, but each takes memory per feature."""


@dataclass(frozen=True)
class Quantities:
    """Elements of variables on their own scale."""

    labels: list[str]
    values: Lazy
    """The draws of the quantities, shaped (chain, draw, quantity)."""
    elements: Mapping[str, Ints]
    """The flat elements of each variable that are among the quantities."""

    def at(self, scored: ScoredTrace, points: Floats) -> Floats:
        """Give the values at points of the model, or NaN if it cannot: (point, quantity)."""
        result = np.full((1 + len(points), len(self.labels)), np.nan)
        if scored.model is None or scored.points is None:
            return result[1:]
        first = _finite(as_floats(scored.points[0, 0]))
        start = 0
        known = scored.model.constrain(np.vstack([first, points]))
        for name, kept in self.elements.items():
            if name in known and known[name][0].size > kept.max():
                result[:, start : start + len(kept)] = known[name].reshape(len(result), -1)[:, kept]
            start += len(kept)
        # The first draw shows whether the trace has the elements in the model's order.
        same = np.isclose(result[0], as_floats(self.values[0, 0]), rtol=1e-4, atol=0)
        return np.where(same, result[1:], np.nan)


def _valid_columns(scored: ScoredTrace) -> Ints:
    """Find the columns of `whole` along which the Stein identity holds."""
    valid = [variable.name not in scored.all_defects for variable in scored.variables]
    sizes = np.array([variable.layout.size for variable in scored.variables], dtype=int)
    return np.flatnonzero(np.repeat(valid, sizes))


def select_quantities(scored: ScoredTrace, request: Request) -> Quantities:
    """Choose among the variables of the user's trace, and those that only the model can give."""
    trace = scored.original
    stored = {n: Layout.of(trace.data[n], trace.sample_dims) for n in trace.numeric_names}
    derived = {name: layout for name, layout in _derivable(scored).items() if name not in stored}
    layouts = stored | derived
    coords = request.coords or {}
    names = match_names(list(layouts), request.var_names, request.filter_vars)
    require_dims(coords, trace.sample_dims, layouts.values())
    kept = {name: chosen_elements(layouts[name], coords) for name in names}
    kept = {name: elements for name, elements in kept.items() if len(elements)}
    if not kept:
        raise NKSDError("var_names and coords leave nothing to estimate.")
    values = _derive(scored, {name: derived[name] for name in kept if name in derived})
    values |= {name: trace.values(trace.data[name]) for name in kept if name in stored}
    return Quantities(
        [layouts[name].label(name, i) for name, elements in kept.items() for i in elements],
        join([values[name][:, :, elements] for name, elements in kept.items()], axis=2),
        kept,
    )


def _derivable(scored: ScoredTrace) -> dict[str, Layout]:
    """Lay out what the model can compute. Bambi's has variables that its users never see."""
    if scored.model is None or scored.points is None or scored.trace.from_bambi:
        return {}
    return constrained_layouts(scored.model, scored.trace, _finite(as_floats(scored.points[0, 0])))


def _derive(scored: ScoredTrace, layouts: Mapping[str, Layout]) -> dict[str, Lazy]:
    """Compute variables at every draw, lazily if the draws are lazy."""
    if scored.model is None or not layouts:
        return {}
    edges = np.cumsum([0, *(layout.size for layout in layouts.values())]).tolist()
    constrain = partial(_constrain, scored.model, tuple(layouts))
    values = map_draws(constrain, [scored.points], edges[-1], scored.whole.progressbar)
    return {name: values[:, :, edges[i] : edges[i + 1]] for i, name in enumerate(layouts)}


def _constrain(model: Model, names: tuple[str, ...], arrays: list[Floats]) -> Floats:
    values = constrained_values(model, _finite(arrays[0]), names)
    return np.where(np.isfinite(arrays[0]).all(axis=1, keepdims=True), values, np.nan)


def _finite(points: Floats) -> Floats:
    """Put zeros in the place of values that are not finite, which a model may refuse."""
    return np.where(np.isfinite(points), points, 0.0)


ENOUGH_SWITCHES = 30
"""With fewer switches in or out of a mode, the draws do not show the error in its share."""
CLEAR_GAIN = 4
"""A smaller gain over the plain weighted estimate could be the noise in the two errors."""
CHOSEN_WIDENING = 1.3
"""The error of a fit to the few draws that were chosen by weight is multiplied by this. Less covers
the truth less often than the plain weighted mean does (`benchmarks.calibration.weighted`)."""


def estimate_quantities(
    scored: ScoredTrace,
    quantities: Quantities,
    regions: Regions | Finding | None,
    sharpen: bool,
) -> tuple[Floats, list[Finding]]:
    """Give a row of `PosteriorEstimates` for each quantity, and what held back any gain."""
    columns = _valid_columns(scored) if sharpen else np.arange(0)
    notes = []
    limit = SteinFeatures(len(columns), scored.whole.size).most
    if len(columns) > limit:
        notes.append(causes.estimates.too_many_parameters(len(columns), limit))
        columns = columns[:0]
    regions = regions if sharpen and isinstance(regions, Regions) else Regions()
    missed = _missed(scored, quantities, regions)
    estimates, (by_mass, by_tails) = _in_sweeps(scored.whole, columns, quantities, missed)
    labels = np.array(quantities.labels)
    if by_mass.any():
        mass = sum(region.mass for region in missed)
        notes.append(causes.estimates.missed_mass(mass, labels[by_mass].tolist()))
    if by_tails.any():
        notes.append(causes.estimates.heavy_residuals(labels[by_tails].tolist()))
    if scored.trace.weighting:
        plain = weighted_estimates(scored.trace.weighting, quantities.elements)
        stored = scored.trace.numeric_names
        is_known = [name in stored for name, chosen in quantities.elements.items() for _ in chosen]
        return _the_better(estimates.T, plain, np.array(is_known)), []
    return estimates.T, notes


def _in_sweeps(
    whole: Sample, columns: Ints, quantities: Quantities, missed: list[Missed]
) -> tuple[Floats, Bools]:
    """Call `posterior_estimates` on a share of the quantities at a time, and join the results.

    The scores in `columns` make the control variates.
    """
    dim = len(columns)
    controls = [whole.columns(columns).scores, whole.columns(columns).draws] if dim else []
    results = []
    for start in range(0, len(quantities.labels), QUANTITIES_PER_SWEEP):
        part = slice(start, start + QUANTITIES_PER_SWEEP)
        rows = join([*controls, quantities.values[:, :, part]], axis=2)
        status = np.zeros_like(rows[:, :, 0], dtype=np.int8)
        sample = Sample(rows[:, :, dim:], rows[:, :, :dim], status, whole.progressbar)
        missed_in_part = [replace(region, values=region.values[:, part]) for region in missed]
        results.append(posterior_estimates(sample, missed_in_part))
    estimates, flags = zip(*results, strict=True)
    return np.hstack(estimates), np.hstack(flags)


def _the_better(sharpened: Floats, plain: Floats, has_plain: Bools) -> Floats:
    """Take what all weighted draws give, unless the few that were sharpened clearly do better.

    The columns are the mean, the sd and their two errors. `sharpened` also has the gain.
    """
    is_fit = sharpened[:, 4:] > 1
    fitted = sharpened[:, :4] * np.where(is_fit, [1, 1, CHOSEN_WIDENING, CHOSEN_WIDENING], 1)
    with np.errstate(all="ignore"):
        gains = (plain[:, 2:] / fitted[:, 2:]) ** 2
    better = (gains > CLEAR_GAIN) & is_fit
    figures = np.where(np.tile(better, 2) | ~has_plain[:, None], fitted, plain)
    return np.column_stack([figures, np.where(better[:, 0], gains[:, 0], 1)])


def _missed(scored: ScoredTrace, quantities: Quantities, regions: Regions) -> list[Missed]:
    """List the unvisited tails, and the modes whose share of the draws cannot be trusted."""
    main = max(regions.modes, key=lambda mode: mode.share, default=None)
    modes = [m for m in regions.modes if m is not main and m.switches < ENOUGH_SWITCHES]
    if not modes and not regions.tails:
        return []
    assert scored.points is not None
    [x] = load_every(scored.excerpt_stride, scored.points)
    mean = x.mean(axis=(0, 1))
    sd = x.std(axis=(0, 1))
    sd = np.where(sd > 0, sd, 1)
    unknown = np.full((1, len(quantities.labels)), np.nan)
    missed = []
    for mode in modes:
        members = [regions.record.modes[number] for number in mode.members]
        distance = min(
            max(abs(at - mean[column]) / sd[column] for column, at, _ in member.marginals)
            for member in members
        )
        centres = np.array([member.centre for member in members])
        values = quantities.at(scored, centres) if centres.size else unknown
        missed.append(Missed(max(mode.mass.estimate, mode.share), values, distance))
    for tail in regions.tails:
        assert tail.curve is not None
        column = tail.curve.column
        # The mass lies about an sd beyond the last draw.
        distance = abs(tail.edge - mean[column]) / sd[column] + 1
        missed.append(Missed(tail.mass.estimate, unknown, distance))
    return missed
