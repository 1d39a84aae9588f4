"""The KSD against the number of draws, for each panel of a plot."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from arviz_nksd.adapters.panels import Panel
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.traces.layout import Layout, Variable
from arviz_nksd.core.draws.sample import Sample
from arviz_nksd.core.estimates.suspicion import suspicion
from arviz_nksd.evidence.curves import Curves, gather_curves, require_a_curve
from arviz_nksd.evidence.health import screen_chains
from arviz_nksd.runtime.arrays import compute
from arviz_nksd.runtime.progress import progress
from arviz_nksd.runtime.seeds import Streams

CANDIDATES = 3
"""For each panel that is shown, this many are followed. More would cost time in proportion."""
LOADED_ELEMENTS = 2**24
"""The most draws, times coordinates, that are held in memory for the panels. More would spare a
very long trace on Dask some passes."""


def gather_panel_curves(
    scored: ScoredTrace, panels: Sequence[Panel], streams: Streams, alpha: float, most: int
) -> list[tuple[Panel, Curves]]:
    """Follow every panel, in order; or if there are over `most`, so many of the worst."""
    require_a_curve(scored)
    if len(panels) > CANDIDATES * most:
        panels = _most_suspect(scored, panels, streams)[: CANDIDATES * most]
    followed = []
    with progress("KSD of each panel", len(panels), scored.whole.progressbar) as advance:
        for panel, sample in _samples(scored.whole, panels):
            alone = _alone(scored, panel, sample)
            followed.append((panel, gather_curves(alone, streams, alpha, reverse=False)))
            advance()
    if len(followed) > most:
        followed.sort(key=lambda pair: _badness(pair[1]), reverse=True)
    return followed[:most]


def _badness(curves: Curves) -> tuple[int, float]:
    """Rank by broken chains, and then by the end that is highest against its band.

    A curve with no band counts as one that ends on the band's edge.
    """
    running = curves.running
    if running is None:
        return len(curves.faults), 1.0
    with np.errstate(all="ignore"):
        heights = running.ksd[:, -1] / running.upper[:, -1]
    return len(curves.faults), float(np.nan_to_num(heights, nan=1.0).max())


def _most_suspect(scored: ScoredTrace, panels: Sequence[Panel], streams: Streams) -> list[Panel]:
    """Sort the panels by a measure that takes a few passes for them all, the worst first."""
    faults, usable = screen_chains(scored, streams.of_stein_test())
    suspicions = np.zeros(scored.whole.shape[2])
    if usable:
        suspicions[scored.columns] = suspicion(usable.landmarked.sample, usable.landmarked.moments)
    broken_chains = np.zeros(scored.whole.shape[2])
    if faults:
        names = scored.names(np.arange(len(scored.columns)))
        for fault in faults.values():
            broken_chains[scored.columns] += np.isin(names, fault.parameters)

    def rank(panel: Panel) -> tuple[float, float]:
        return broken_chains[panel.columns].max(), suspicions[panel.columns].max()

    return sorted(panels, key=rank, reverse=True)


def _samples(whole: Sample, panels: Sequence[Panel]) -> Iterator[tuple[Panel, Sample]]:
    """Load the columns of many panels at once, since lazy scores are computed at every load."""
    room = LOADED_ELEMENTS // whole.size
    for batch in _batches(panels, room):
        columns = np.unique(np.concatenate([panel.columns for panel in batch]))
        sample = whole.columns(columns)
        if len(columns) <= room:
            sample = Sample(*compute(sample.draws, sample.scores, sample.status))
        for panel in batch:
            yield panel, sample.columns(np.searchsorted(columns, panel.columns))


def _batches(panels: Sequence[Panel], room: int) -> list[list[Panel]]:
    """Group the panels so that each group has at most `room` columns, or only one panel."""
    batches: list[list[Panel]] = []
    width = 0
    for panel in panels:
        if not batches or width + len(panel.columns) > room:
            batches.append([])
            width = 0
        batches[-1].append(panel)
        width += len(panel.columns)
    return batches


def _alone(scored: ScoredTrace, panel: Panel, sample: Sample) -> ScoredTrace:
    """Make a trace whose one variable is a panel's `sample`."""
    name = panel.variable
    variable = Variable(name, name, Layout.plain(name, panel.columns.shape))
    alone = ScoredTrace(scored.trace, sample, (variable,), all_defects=scored.all_defects)
    if scored.unthinned is None:
        return alone
    return replace(alone, unthinned=replace(scored.unthinned, selection=panel.columns))
