"""Sharpened means and sds, whose errors take in the mass that the draws did not visit."""

from dataclasses import replace

import numpy as np

from arviz_nksd import causes
from arviz_nksd.adapters.quantities import QUANTITIES_PER_SWEEP, Quantities, valid_columns
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.causes.cause import Finding
from arviz_nksd.core.draws.sample import load_every
from arviz_nksd.core.estimates.control_sums import SteinFeatures
from arviz_nksd.core.estimates.control_variates import Missed, posterior_estimates
from arviz_nksd.evidence.weights import weighted_estimates
from arviz_nksd.runtime.arrays import Bools, Floats
from arviz_nksd.values import Regions

ENOUGH_SWITCHES = 30
"""With fewer switches in or out of a mode, the draws do not show the error in its share."""
CLEAR_GAIN = 4
"""A smaller gain over the plain weighted estimate could be the noise in the two errors."""


def estimate_quantities(
    scored: ScoredTrace,
    quantities: Quantities,
    regions: Regions | Finding | None,
    sharpen: bool,
) -> tuple[Floats, list[Finding]]:
    """Give a row of `PosteriorEstimates` for each quantity, and what held back any gain."""
    columns, notes = valid_columns(scored) if sharpen else np.arange(0), []
    limit = SteinFeatures(len(columns), scored.whole.size).most
    if len(columns) > limit:
        notes.append(causes.estimates.too_many_parameters(len(columns), limit))
        columns = columns[:0]
    missed = (
        _missed(scored, quantities, regions) if sharpen and isinstance(regions, Regions) else []
    )
    parts = []
    for number, sample in enumerate(quantities.samples(scored, columns)):
        part = slice(number * QUANTITIES_PER_SWEEP, (number + 1) * QUANTITIES_PER_SWEEP)
        regions_for = [replace(region, values=region.values[:, part]) for region in missed]
        parts.append(posterior_estimates(sample, regions_for))
    estimates, (by_mass, by_tails) = (np.hstack(part) for part in zip(*parts, strict=True))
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


def _the_better(sharpened: Floats, plain: Floats, has_plain: Bools) -> Floats:
    """Take what all weighted draws give, unless the few that were sharpened clearly do better."""
    with np.errstate(all="ignore"):
        gains = (plain[:, 2:] / sharpened[:, 2:4]) ** 2
    better = (gains > CLEAR_GAIN) & (sharpened[:, 4:] > 1)
    figures = np.where(np.tile(better, 2) | ~has_plain[:, None], sharpened[:, :4], plain)
    return np.column_stack([figures, np.where(better[:, 0], gains[:, 0], 1)])


def _missed(scored: ScoredTrace, quantities: Quantities, regions: Regions) -> list[Missed]:
    """List the unvisited tails, and the modes whose share of the draws cannot be trusted."""
    main = max(regions.modes, key=lambda mode: mode.share, default=None)
    modes = [m for m in regions.modes if m is not main and m.switches < ENOUGH_SWITCHES]
    if not modes and not regions.tails:
        return []
    assert scored.points is not None
    [x], missed = load_every(scored.excerpt_stride, scored.points), []
    mean, sd = x.mean(axis=(0, 1)), x.std(axis=(0, 1))
    sd, unknown = np.where(sd > 0, sd, 1), np.full((1, len(quantities.labels)), np.nan)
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
        missed.append(
            Missed(tail.mass.estimate, unknown, abs(tail.edge - mean[column]) / sd[column] + 1)
        )
    return missed
