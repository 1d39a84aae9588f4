"""The draws of a few coordinates, beside what the model says of them, for a picture."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np

from arviz_nksd.adapters.constrained import on_an_axis
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.core.draws.sample import Status
from arviz_nksd.core.estimates import marginals
from arviz_nksd.core.mcmc.short_chains import Reference, discrete_chains
from arviz_nksd.evidence.errors import exact_chains
from arviz_nksd.evidence.mismatch import marginal_excerpt
from arviz_nksd.evidence.moves import Tally, posterior_of
from arviz_nksd.runtime.arrays import Bools, Floats, Ints, as_floats, divide_up
from arviz_nksd.runtime.seeds import Streams
from arviz_nksd.values import LEAST_MASS, POOLED, Evidence, Regions

Source = Literal["exact chains", "unsettled chains", "scores", "rough scores", "moves"]

BINS = 60
"""More bins would show narrower modes, and more noise."""
MOST_POINTS = 2000
"""More points in a scatter would hide the model's outline."""
MOST_MODES = 4
"""This many modes are labelled, the heaviest first."""
THREE_SD = np.array([-3, 3])
"""A normal curve is shown between these many sd from its centre."""
TAIL_LEFT_OUT = 50
"""An unvisited tail is shown until one part in this many of its mass is left."""


class Marginal(NamedTuple):
    """Shares of the draws, and of the posterior, in bins along one coordinate."""

    name: str
    edges: Floats
    draws: Floats
    model: Floats
    source: Source
    """How `model` was found."""
    discrete: bool = False
    modes: tuple[tuple[float, float], ...] = ()
    """The centre and mass of each."""
    unvisited: tuple[float, float, float] | None = None
    """The ends of a stretch that has no draws, and its mass."""


class Pair(NamedTuple):
    """Draws of two coordinates, and the posterior's first two moments."""

    names: list[str]
    draws: Floats
    mean: Floats
    sd: Floats
    correlation: float
    source: Source


def column_values(scored: ScoredTrace, column: int) -> Floats:
    """Load one coordinate: (chain, draw)."""
    return as_floats((scored.whole.draws if scored.points is None else scored.points)[:, :, column])


class TraceView(NamedTuple):
    """One coordinate, draw by draw."""

    name: str
    draws: Ints
    """The labels of the draws."""
    values: Floats
    divergent: Bools
    impossible: Bools
    """Each shaped (chain, draw). The last marks draws that have zero density."""


def trace_view(scored: ScoredTrace, column: int) -> TraceView:
    """Load one coordinate, on a scale that the user knows."""
    name, values = on_an_axis(scored, column, column_values(scored, column))
    recorded = scored.trace.divergent
    divergent = np.zeros(values.shape, bool) if recorded is None else as_floats(recorded) > 0
    impossible = as_floats(scored.whole.status) == Status.OUTSIDE_SUPPORT
    return TraceView(name, scored.trace.draw_numbers, values, divergent, impossible)


def columns_named(scored: ScoredTrace, names: Sequence[str]) -> list[int]:
    """Look up coordinates by the names that findings give them. A variable is its first element."""
    columns = {}
    for variable in scored.all_variables:
        first = scored.spans[variable.name].start
        columns[variable.name] = first
        for element in range(variable.layout.size):
            columns[variable.own_label(variable.layout, element)] = first + element
            columns[variable.spoken(element)] = first + element
    return [columns[name] for name in names if name in columns]


@dataclass(frozen=True)
class ModelView:
    """The draws of one `row` in some `columns`, to be set against the model by the `evidence`."""

    scored: ScoredTrace
    evidence: Evidence
    row: str
    columns: list[int]
    streams: Streams

    def tail(self, regions: Regions) -> Marginal:
        """Show the worst unvisited tail."""
        worst = regions.tails[0]
        curve = worst.curve
        assert curve is not None
        of_element = curve.beyond(worst.edge).estimate
        mass = of_element if worst.elements > 1 else worst.mass.estimate
        far = curve.cuts[curve.masses > of_element / TAIL_LEFT_OUT][-1:]
        view = self._marginal(partial(marginals.with_tail, curve, self._draws[:, 0]), far, "moves")
        end = view.edges[-1] if curve.side > 0 else view.edges[0]
        unvisited = worst.edge, end, mass
        return self._on_its_axis(view._replace(unvisited=unvisited))

    def modes(self, regions: Regions) -> Marginal:
        """Show every mode with its mass."""
        record = regions.record
        column = self.columns[0]
        assert record.labels is not None
        heavy = [mode for mode in regions.modes if mode.mass.estimate >= LEAST_MASS]
        heavy.sort(key=lambda mode: -mode.mass.estimate)
        places = [record.modes[number].along(column) for mode in heavy for number in mode.members]
        reach = np.array([centre + way * sd for centre, sd in places for way in THREE_SD])
        values = column_values(self.scored, column)[self._usable]
        labels = record.labels[self._usable]
        masses = partial(marginals.of_modes, record.modes, column, values, labels)
        labelled = tuple(
            (record.modes[mode.members[0]].along(column)[0], mode.mass.estimate)
            for mode in heavy[:MOST_MODES]
        )
        return self._on_its_axis(self._marginal(masses, reach, "moves")._replace(modes=labelled))

    def measured(self, by_shape: bool) -> Marginal | None:
        """Show the posterior by exact chains or the regression, or `by_shape` by the scores."""
        scored = self.scored
        errors = self.evidence.errors
        column = self.columns[0]
        has_scores = column in scored.columns[~scored.owned_by(scored.defects)]
        if scored.model is not None and (not has_scores or errors.exact_states is not None):
            states, source = self._exact_states()
            masses = partial(marginals.of_states, states)
            reach = np.quantile(states, [0.002, 0.998])
        elif not has_scores:
            return None
        elif by_shape:
            assert errors.regression is not None
            assert errors.regressed is not None
            sample = scored.whole.columns(errors.regressed).chains(self._chains)
            position = np.searchsorted(errors.regressed, self.columns)
            x, scores = marginal_excerpt(sample, errors.regression, position)
            source = "scores" if scored.whole.shape[2] == 1 else self._regressed()[2]
            masses = partial(marginals.of_scores, x[:, 0], scores[:, 0])
            reach = np.empty(0)
        else:
            [mean], [sd], source = self._regressed()
            if not np.isfinite(mean + sd):
                return None
            masses = partial(marginals.of_normal, mean, sd)
            reach = mean + sd * THREE_SD
        return self._on_its_axis(self._marginal(masses, reach, source))

    def pair(self, correlation: float) -> Pair:
        """Show two coordinates whose `correlation` in the posterior is not that of the draws."""
        if self.evidence.errors.exact_states is not None:
            states, source = self._exact_states()
            mean = states.mean(axis=0)
            sd = states.std(axis=0)
        else:
            mean, sd, source = self._regressed()
        located = map(self.scored.locate_column, self.columns)
        names = [variable.spoken(element, beside_value=True) for variable, element in located]
        draws = self._draws[:: divide_up(len(self._draws), MOST_POINTS)]
        return Pair(names, draws, mean, sd, correlation, source)

    @cached_property
    def _usable(self) -> Ints:
        return np.flatnonzero([chain not in self.evidence.faults for chain in self.evidence.chains])

    @cached_property
    def _chains(self) -> Ints:
        chains = self.evidence.chains
        return self._usable if self.row == POOLED else np.array([chains.index(self.row)])

    @cached_property
    def _draws(self) -> Floats:
        """The draws of the row, shaped (draw, column)."""
        columns = [column_values(self.scored, column) for column in self.columns]
        return np.column_stack([values[self._chains].ravel() for values in columns])

    def _marginal(
        self, masses: Callable[[Floats], Floats], reach: Floats, source: Source
    ) -> Marginal:
        """Choose bins that cover the draws, and the values in `reach`."""
        shown = self._draws[:, 0]
        ends = np.concatenate([np.quantile(shown, [0.001, 0.999]), reach])
        low = ends.min()
        high = ends.max()
        discrete = bool((shown == shown.round()).all())
        margin = 0.05 * (high - low) or 0.5
        edges = np.linspace(low - margin, high + margin, BINS + 1)
        if discrete:
            width = np.ceil((high - low + 1) / BINS)
            edges = np.arange(np.floor(low) - 0.5, high + width, width)
        of_draws = marginals.of_draws(shown, edges)
        return Marginal("", edges, of_draws, masses(edges), source, discrete)

    def _on_its_axis(self, view: Marginal) -> Marginal:
        """Move a view from the unconstrained scale to one that the user knows."""
        name, edges = on_an_axis(self.scored, self.columns[0], view.edges)

        def moved(place: float) -> float:
            return float(np.interp(place, view.edges, edges))

        unvisited = None
        if view.unvisited:
            start, end, mass = view.unvisited
            unvisited = moved(start), moved(end), mass
        return view._replace(
            name=name,
            edges=edges,
            modes=tuple((moved(centre), mass) for centre, mass in view.modes),
            unvisited=unvisited,
        )

    def _exact_states(self) -> tuple[Floats, Source]:
        """Give the later states of exact chains, shaped (state, column)."""
        errors = self.evidence.errors
        usable = self.scored.chains(self._usable)
        states = errors.exact_states
        settled = errors.settled
        if states is None and usable.whole.shape[2]:
            chains = exact_chains(usable, self.streams, Tally())
            settled = chains.run().settled
            states = chains.points
        elif states is None:
            posterior = posterior_of(usable, Tally())
            rng = self.streams.of("exact chains")
            states = discrete_chains(posterior, usable.excerpt().flat(), rng)
        states = states[:, :, self.columns]
        bound = errors.mismatches.get(self.row, {}).get("lower_bound")
        settled = settled and Reference(states).settled and not bound
        return np.concatenate(states), "exact chains" if settled else "unsettled chains"

    def _regressed(self) -> tuple[Floats, Floats, Source]:
        """Give the posterior's means and sds, by the errors that the regression finds."""
        estimates, doubts = self.evidence.errors.rows[self.row]
        positions = np.searchsorted(self.scored.columns, self.columns)
        with np.errstate(all="ignore"):
            sd = self._draws.std(axis=0) / estimates.sd_ratio[positions]
        mean = self._draws.mean(axis=0) - estimates.mean_error[positions] * sd
        return mean, sd, "rough scores" if any(doubts[at] for at in positions) else "scores"
