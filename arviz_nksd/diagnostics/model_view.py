"""The draws of the coordinates at fault, beside what the model says of them."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from arviz_nksd.adapters.constrained import on_an_axis
from arviz_nksd.adapters.moves import posterior_of
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.core.estimates import marginals
from arviz_nksd.core.mcmc.metropolis import walk
from arviz_nksd.core.mcmc.short_chains import Reference
from arviz_nksd.core.record import MATTERS, joint_mass
from arviz_nksd.diagnostics.assessment import Assessment
from arviz_nksd.diagnostics.culprit import Culprit
from arviz_nksd.diagnostics.mismatch import marginal_excerpt
from arviz_nksd.runtime.arrays import Floats, as_floats

Source = Literal["exact chains", "unsettled chains", "scores", "rough scores", "moves"]

BINS = 60
"""More would show narrower modes, and more noise."""
MOST_POINTS = 2000
"""In a scatter. More would hide the model's outline."""
WALKS, WALK_STEPS = 64, 600
"""For a model with no continuous variable. More steps would let a larger one settle."""
MOST_MODES = 4
"""That are labelled, the heaviest first."""


class Marginal(NamedTuple):
    """Shares of the draws, and of the posterior, in bins along one coordinate."""

    name: str
    edges: Floats
    draws: Floats
    model: Floats
    source: Source
    """Of `model`."""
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


def column_name(scored: ScoredTrace, column: int) -> str:
    """Name a coordinate for an axis."""
    variable, element = scored.locate_column(column)
    return variable.spoken(element, beside_value=True)


def model_view(assessment: Assessment, culprit: Culprit) -> Marginal | Pair | None:
    """Set the culprit's draws against the model; None if the finding says nothing of the model."""
    if culprit.finding is None or not culprit.columns:
        return None
    view, cause, facts = _View(assessment, culprit), culprit.finding.cause, culprit.finding.facts
    if cause == "mismatch" and facts["fault"] == "correlation":
        return view.pair()
    marginal = None
    if cause == "unvisited tail":
        marginal = view.tail()
    elif "where" in facts and cause != "modes not weighed":
        marginal = view.modes()
    elif cause in ("mismatch", "stalled"):
        marginal = view.measured()
    return marginal and _for_its_axis(marginal, assessment.scored, culprit.columns[0])


def _for_its_axis(view: Marginal, scored: ScoredTrace, column: int) -> Marginal:
    name, edges = on_an_axis(scored, column, view.edges)

    def moved(place: float) -> float:
        return float(np.interp(place, view.edges, edges))

    unvisited = view.unvisited
    return view._replace(
        name=name,
        edges=edges,
        modes=tuple((moved(centre), mass) for centre, mass in view.modes),
        unvisited=unvisited and (moved(unvisited[0]), moved(unvisited[1]), unvisited[2]),
    )


class _View:
    def __init__(self, assessment: Assessment, culprit: Culprit) -> None:
        assert culprit.finding is not None
        self._assessment, self._scored = assessment, assessment.scored
        self._facts, self._columns = culprit.finding.facts, culprit.columns
        self._column, sound = culprit.columns[0], assessment.sound.positions
        self._chains = sound if culprit.row == -1 else np.array([culprit.row])
        self._index = -1 if culprit.row == -1 else int(np.searchsorted(sound, culprit.row))
        self._values = column_values(self._scored, self._column)
        self._shown = self._values[self._chains].ravel()

    def _marginal(
        self, masses: Callable[[Floats], Floats], reach: Floats, source: Source
    ) -> Marginal:
        """Choose bins that hold the draws, and the values in `reach`."""
        ends = np.concatenate([np.quantile(self._shown, [0.001, 0.999]), reach])
        low, high = ends.min(), ends.max()
        discrete = bool((self._shown == self._shown.round()).all())
        margin = 0.05 * (high - low) or 0.5
        edges = np.linspace(low - margin, high + margin, BINS + 1)
        if discrete:
            width = np.ceil((high - low + 1) / BINS)
            edges = np.arange(np.floor(low) - 0.5, high + width, width)
        name, draws = (
            column_name(self._scored, self._column),
            marginals.of_draws(self._shown, edges),
        )
        return Marginal(name, edges, draws, masses(edges), source, discrete)

    def tail(self) -> Marginal:
        tail, edge, mass, _ = self._assessment.by_moves.tails[0]
        far = tail.cuts[tail.masses > mass.estimate / 50][-1:]
        view = self._marginal(partial(marginals.with_tail, tail, self._shown), far, "moves")
        return view._replace(unvisited=(edge, view.edges[-(tail.side > 0)], mass.estimate))

    def modes(self) -> Marginal:
        record, values = self._assessment.by_moves.record, self._values
        assert record.labels is not None
        found = [
            (joint_mass(record.modes, np.array([number])).estimate, *mode.along(self._column))
            for number, mode in enumerate(record.modes)
        ]
        heavy = [mode for mode in sorted(found, reverse=True) if mode[0] >= MATTERS]
        reach = np.array([centre + way * sd for _, centre, sd in heavy for way in (-3, 3)])
        values = values[self._assessment.sound.positions]
        masses = partial(marginals.of_modes, record.modes, self._column, values, record.labels)
        labelled = tuple((centre, mass) for mass, centre, _ in heavy[:MOST_MODES])
        return self._marginal(masses, reach, "moves")._replace(modes=labelled)

    def measured(self) -> Marginal | None:
        measurement = self._assessment.measurement
        has_scores = self._column in self._assessment.with_scores.columns
        if self._scored.model is not None and (not has_scores or measurement.by_chains):
            states, source = self._exact_states()
            reach = np.quantile(states, [0.002, 0.998])
            return self._marginal(partial(marginals.of_states, states), reach, source)
        if not has_scores:
            return None
        if self._facts.get("fault") in ("shape", "shapes"):
            position = np.searchsorted(self._scored.columns, self._column)
            x, scores = (part[:, position] for part in marginal_excerpt(measurement, self._index))
            source = "scores" if self._scored.whole.shape[2] == 1 else self._regressed()[2]
            return self._marginal(partial(marginals.of_scores, x, scores), np.empty(0), source)
        [mean], [sd], source = self._regressed()
        if not np.isfinite(mean + sd):
            return None
        reach = mean + sd * np.array([-3, 3])
        return self._marginal(partial(marginals.of_normal, mean, sd), reach, source)

    def pair(self) -> Pair:
        if self._assessment.measurement.by_chains:
            states, source = self._exact_states()
            mean, sd = states.mean(axis=0), states.std(axis=0)
        else:
            mean, sd, source = self._regressed()
        draws = self._draws()[:: -(-len(self._shown) // MOST_POINTS)]
        names = [column_name(self._scored, column) for column in self._columns]
        return Pair(names, draws, mean, sd, self._facts["in_posterior"], source)

    def _draws(self) -> Floats:
        columns = [column_values(self._scored, column) for column in self._columns]
        return np.column_stack([values[self._chains].ravel() for values in columns])

    def _exact_states(self) -> tuple[Floats, Source]:
        """Give the later states of exact chains, shaped (state, column)."""
        measurement, settled = self._assessment.measurement, True
        if self._scored.whole.shape[2]:
            settled = measurement.reference().settled
            states = measurement.chains.points[:, :, self._columns]
        else:
            posterior, rng = posterior_of(self._scored), self._assessment.rng
            draws = measurement.scored.excerpt().flat()
            start = draws[rng.integers(len(draws), size=WALKS)]
            steps = walk(posterior.target, start, posterior.sites, WALK_STEPS, rng)
            states = np.array([points[:, self._columns] for points in steps])[WALK_STEPS // 2 :]
        settled = settled and Reference(states).settled and not self._facts.get("lower_bound")
        return np.concatenate(states), "exact chains" if settled else "unsettled chains"

    def _regressed(self) -> tuple[Floats, Floats, Source]:
        """Give the posterior's means and sds, by the errors that the regression finds."""
        estimates, doubts = self._assessment.measurement.of(self._index)
        positions, draws = np.searchsorted(self._scored.columns, self._columns), self._draws()
        with np.errstate(all="ignore"):
            sd = draws.std(axis=0) / estimates.sd_ratio[positions]
        mean = draws.mean(axis=0) - estimates.mean_error[positions] * sd
        return mean, sd, "rough scores" if any(doubts[at] for at in positions) else "scores"
