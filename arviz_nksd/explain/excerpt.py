"""The draws from which a failure is explained, with what the model offers of its structure."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from arviz_nksd.adapters.constrained import constrained_values, on_an_axis
from arviz_nksd.adapters.models.interface import Structure
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.causes.changes import Picture
from arviz_nksd.core.draws.sample import Evaluation, Points, is_new, load_every
from arviz_nksd.explain.numerics.priors import Prior, read_priors
from arviz_nksd.explain.numerics.symmetries import Search, Symmetry, inflation
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

FEWEST_DRAWS, MOST_DRAWS, MOST_ELEMENTS = 100, 4096, 2**20
"""These limit the subsample that is examined. A wide model still gets about 500 draws."""
ASKED_DRAWS = 256
"""The priors are evaluated at about this many of those."""
MOST_DRAWN = 2000
EXACT = 1e-6
"""The relative error up to which an identity holds in double precision."""
NUDGE = 1e-4
"""The step by which a transform is differentiated."""
OVERFLOWED = 50.0
"""This stands in for a coordinate that is infinite in every draw."""


def attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a part of the model that sampling never needed; None if it fails, in whatever way."""
    try:
        return function(*arguments)
    except Exception:
        return None


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Evenly spread draws that are finite and distinct."""

    scored: ScoredTrace
    grid: Floats
    """The points before any was dropped, with the fixed variables: (chain, draw, coordinate)."""
    rows: Floats
    """The points that were kept."""
    points: Points
    """Their coordinates that have a score, and those scores."""
    first: tuple[int, int]
    """The chain and draw of the first of them."""
    stride: int

    @classmethod
    def load(cls, scored: ScoredTrace, most: int = MOST_DRAWS) -> "Excerpt":
        """Load at `most` so many draws, from all chains."""
        sample, dim = scored.whole, scored.whole.shape[2]
        most = min(max(MOST_ELEMENTS // dim, 5 * FEWEST_DRAWS), most)
        stride, draws = -(-sample.size // most), scored.points if scored.model else sample.draws
        grid, scores = load_every(stride, draws, sample.scores)
        rows, scores = np.concatenate(grid), np.concatenate(scores)
        if np.isinf(rows).any(axis=1).all():  # The other coordinates may show why these ran off.
            rows, scores = (
                np.where(np.isinf(rows), np.sign(rows) * OVERFLOWED, rows),
                np.zeros(scores.shape),
            )
        kept = np.isfinite(rows[:, :dim] + scores).all(axis=1) & is_new(rows[:, :dim])
        chain, draw = divmod(int(kept.argmax()), grid.shape[1])
        points = Points(rows[kept, :dim], scores[kept])
        return cls(scored, grid, rows[kept], points, (chain, draw * stride), stride)

    @cached_property
    def shaped(self) -> list[Ints]:
        """The columns of each variable that has a score, in its shape."""
        columns, spans = np.arange(self.scored.whole.shape[2]), self.scored.spans
        return [columns[spans[v.name]].reshape(v.layout.shape) for v in self.scored.variables]

    def marked(self, names: Collection[str]) -> Bools:
        """Tell which columns belong to some variables."""
        is_named = np.array([variable.name in names for variable in self.scored.variables], bool)
        return np.repeat(is_named, np.diff(self.scored.offsets))

    def transformed_by(self, *transforms: str) -> Bools:
        """Tell which columns have one of these transforms, where "" is none."""
        return self.marked([v.name for v in self.scored.variables if v.transform in transforms])

    @cached_property
    def inflation(self) -> Floats:
        """Each coordinate's variance over its variance given the others."""
        return np.nan_to_num(inflation(self.points.take(self.asked)))

    @property
    def asked(self) -> slice:
        """The rows at which the priors are evaluated."""
        return slice(None, None, max(len(self.rows) // ASKED_DRAWS, 1))

    @cached_property
    def structure(self) -> Structure | None:
        """The parts of the model's density."""
        return self.scored.model.structure() if self.scored.model else None

    @cached_property
    def priors(self) -> dict[str, Prior]:
        """The prior of each variable that has a score; empty if they are not known."""

        def density(points: Floats, weights: Floats) -> Evaluation:
            assert self.structure is not None
            return self.structure.priors(points, np.pad(weights, [(0, 0), (0, fixed)]))

        fixed = len(self.scored.all_variables) - len(self.shaped)
        columns = [each.ravel() for each in self.shaped]
        found = self.structure and attempt(read_priors, density, self.rows, columns)
        return dict(zip((v.name for v in self.scored.variables), found or (), strict=False))

    def having(self, test: Callable[[Prior], object]) -> list[str]:
        """Name the variables whose prior passes a test."""
        return [name for name, prior in self.priors.items() if test(prior)]

    def prior_density(self, names: Collection[str], points: Floats) -> Evaluation:
        """Sum the log priors of some variables; zero if the priors are not known."""
        if self.structure is None or not self.priors:
            return Evaluation(
                np.zeros(len(points)), np.zeros(points.shape)[:, : len(self.inflation)]
            )
        weights = [variable.name in names for variable in self.scored.all_variables]
        return self.structure.priors(points, np.tile(np.array(weights, float), (len(points), 1)))

    def top_priors(self, points: Floats) -> Evaluation:
        """Sum the priors that depend on nothing. Without them, a hierarchy has its symmetries."""
        return self.prior_density(self.having(lambda prior: not prior.parents), points)

    @cached_property
    def likelihood_scores(self) -> Floats:
        """The gradient of the likelihood at the `asked` rows, with rounding errors set to zero."""
        scores = self.points.scores[self.asked]
        of_data = scores - self.prior_density(self.priors, self.rows[self.asked]).gradient
        return np.where(abs(of_data) > self.tolerance * abs(scores), of_data, 0)

    @property
    def tolerance(self) -> float:
        """The relative error up to which an identity of the model's gradients holds."""
        return max(EXACT, 3000 * (self.scored.model.epsilon if self.scored.model else 0))

    @cached_property
    def search(self) -> Search:
        """The search for symmetries of the likelihood and the hierarchy together."""
        points = self.points.take(self.asked)
        gradient = points.scores - self.top_priors(self.rows[self.asked]).gradient
        gradient[abs(gradient) < self.tolerance * abs(points.scores)] = 0
        return Search(points, gradient, self.shaped, *self._natural())

    def _natural(self) -> tuple[Floats, Floats]:
        """Undo the transforms that act on each element alone, and give their slopes."""
        x, is_log, model = (
            self.points.draws[self.asked],
            self.transformed_by("log"),
            self.scored.model,
        )
        values, slopes = np.where(is_log, np.exp(x), x), np.where(is_log, np.exp(x), 1)
        bounded = self.transformed_by("logodds", "interval")
        if model is not None and self.priors and bounded.any():
            step = NUDGE * np.pad(bounded, (0, model.width - model.dim))
            names = self.owners(np.flatnonzero(bounded))
            points = (self.rows[self.asked] + side * step for side in (0, -1, 1))
            middle, low, high = (constrained_values(model, each, names) for each in points)
            if middle.shape[1] == bounded.sum():
                values[:, bounded], slopes[:, bounded] = middle, (high - low) / (2 * NUDGE)
        return values, slopes

    @cached_property
    def standard(self) -> Bools:
        """The columns of the vectors that have a standard normal prior."""
        return self.marked(self.having(lambda prior: prior.is_standard)) & self.transformed_by("")

    @cached_property
    def symmetries(self) -> list[Symmetry]:
        """The exact symmetries. None can be found without the priors."""
        return self.search.exact(self.tolerance, last=self.standard) if self.priors else []

    def owners(self, columns: Ints) -> tuple[str, ...]:
        """Name the variables that have these columns."""
        return tuple(dict.fromkeys(self.scored.locate_column(at)[0].name for at in columns))

    def names(self, columns: Ints) -> tuple[str, ...]:
        """Name variables; or a few elements, if they are only part of one."""
        elements: dict[str, list[int]] = {}
        for variable, element in map(self.scored.locate_column, np.sort(columns)):
            elements.setdefault(variable.name, []).append(element)
        names = []
        for name, chosen in elements.items():
            variable = self.scored.locate_column(self.scored.spans[name].start)[0]
            whole = len(chosen) == variable.layout.size or len(chosen) > 3
            names += [name] if whole else [variable.own_label(variable.layout, i) for i in chosen]
        return tuple(names)

    def spoken(self, column: int) -> str:
        """Name a coordinate for an axis."""
        variable, element = self.scored.locate_column(column)
        return variable.spoken(element, beside_value=True)

    def pair(self, title: str, first: int, second: int) -> Picture:
        """Show the draws of two coordinates, on scales that the user knows."""
        axes = [on_an_axis(self.scored, at, self.rows[:, at]) for at in (first, second)]
        return scatter(title, *axes)

    def partner(self, column: int, among: Ints) -> int:
        """Choose the coordinate that is most correlated with one."""
        x = self.points.draws[self.asked] - self.points.draws[self.asked].mean(axis=0)
        among = among[among != column] if len(among) > 1 else among
        closeness = abs(x[:, column] @ x[:, among]) / x[:, among].std(axis=0)
        return int(among[np.nan_to_num(closeness).argmax()])


def scatter(title: str, x: tuple[str, Floats], y: tuple[str, Floats]) -> Picture:
    """Show some of the draws along two named axes."""
    draws = np.column_stack([x[1], y[1]])
    return Picture(title, (x[0], y[0]), {"draws": draws[:: -(-len(draws) // MOST_DRAWN)]})
