"""Chains that are unlike all the others, where chains are too many or too short to test alone."""

from dataclasses import replace
from itertools import groupby

import numpy as np

from arviz_nksd import causes
from arviz_nksd.adapters.models.interface import DISCRETE
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.traces.kinds import are_ample
from arviz_nksd.causes.cause import Finding
from arviz_nksd.core.draws.sample import Sample
from arviz_nksd.core.draws.strays import Stray, find_strays
from arviz_nksd.evidence.health import UsableChains
from arviz_nksd.runtime.arrays import as_floats
from arviz_nksd.runtime.errors import listing
from arviz_nksd.values import POOLED

FAR_LOWER = 20
"""A chain that lies apart in a count is blamed only if its log density is always lower by this.
Exact chains that move slowly can lie apart too, but hardly ever that far down."""


def stray_chains(scored: ScoredTrace, usable: UsableChains) -> dict[str, tuple[Finding, ...]]:
    """Compare chains that are many or short with each other, and give each row's findings."""
    trace = scored.trace
    each_is_tested = are_ample(*usable.landmarked.sample.shape[:2]) and not trace.kind.is_joined
    if each_is_tested or not len(scored.columns):
        return {}
    continuous = _continuous_strays(scored, usable)
    by_position = _discrete_strays(scored, usable) | continuous
    names = trace.sampled.chain_names if trace.kind.is_joined else list(usable.rows)
    in_order = sorted(by_position, key=lambda chain: by_position[chain].way)
    strays = {names[chain]: by_position[chain] for chain in in_order}
    everything = replace(scored, selection=None)

    def finding(labels: list[str]) -> Finding:
        """Describe some chains that all stray in one way."""
        at = np.unique(np.concatenate([strays[label].coordinates for label in labels]))
        way = strays[labels[0]].way
        chains = listing(labels)
        parameters = everything.names(at)
        if way == "frozen":
            return causes.chains.frozen(chains, parameters).about(everything.owners(at))
        return causes.chains.stray_chain(chains, way, parameters).about(everything.owners(at))

    if trace.kind.is_joined:
        groups = [list(labels) for _, labels in groupby(strays, lambda label: strays[label].way)]
    else:
        groups = [[label] for label in strays]
    return {name: (finding([name]),) for name in strays} | {POOLED: tuple(map(finding, groups))}


def _continuous_strays(scored: ScoredTrace, usable: UsableChains) -> dict[int, Stray]:
    """Find the chains that stray in a coordinate under test, which is given as a model's column.

    Weighted chains may each have their own proposal, so all their draws show only how they move.
    """
    trace = scored.trace
    weighting = trace.weighting
    sources = weighting.sources if weighting else None
    strays = find_strays(usable.landmarked.sample, trace.apart.length, sources)
    if weighting and scored.unthinned and weighting.counts.all():
        all_draws = scored.unthinned.sample.chains(usable.positions)
        for chain, stray in find_strays(all_draws, trace.sampled.length).items():
            if stray.way not in ("location", "scale"):
                strays[chain] = stray
    return {
        chain: stray._replace(coordinates=scored.columns[stray.coordinates])
        for chain, stray in strays.items()
    }


def _discrete_strays(scored: ScoredTrace, usable: UsableChains) -> dict[int, Stray]:
    """Find chains that lie apart in a count, at a far lower density. A count may well rest."""
    spans = [
        scored.spans[name]
        for name, why in scored.left_out.items()
        if why == DISCRETE and name in scored.spans
    ]
    if not spans or scored.points is None or scored.log_density is None or scored.trace.weighting:
        return {}
    columns = np.concatenate([np.arange(span.start, span.stop) for span in spans])
    discrete = as_floats(scored.points[:, :, columns][usable.positions])
    varies = np.ptp(np.quantile(discrete, [0.25, 0.75], axis=(0, 1)), axis=0) > 1
    if not varies.any():  # An indicator has no usual distance that a chain could be beyond.
        return {}
    counts = discrete[:, :, varies]
    length = scored.trace.apart.length
    log_density = as_floats(scored.log_density[usable.positions])
    # For a normal, the size of the score is the root of twice the drop in log density.
    sizes = np.sqrt(2 * (log_density.max() - log_density))
    scores = np.broadcast_to(sizes[:, :, None], counts.shape)
    sample = Sample(counts, scores, np.zeros(counts.shape[:2], np.int8))
    apart = find_strays(sample, length, ways=("location",))
    highest = log_density.reshape(-1, length).max(axis=1)
    unlikely = highest < np.median(log_density) - FAR_LOWER
    return {
        chain: Stray(stray.way, columns[varies][stray.coordinates])
        for chain, stray in apart.items()
        if unlikely[chain]
    }
