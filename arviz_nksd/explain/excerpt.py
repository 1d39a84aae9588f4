"""The draws from which a failure is explained, with what the model offers of its structure."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from arviz_nksd.adapters.constrained import constrained_values, on_an_axis
from arviz_nksd.adapters.models.effects import Effect
from arviz_nksd.adapters.models.interface import Structure
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.causes.changes import Picture
from arviz_nksd.core.draws.sample import Evaluation, Points, is_new, load_every, log_densities
from arviz_nksd.explain.numerics.priors import Prior, read_priors
from arviz_nksd.explain.numerics.symmetries import Search, Symmetry, inflation
from arviz_nksd.runtime.arrays import Bools, Floats, Ints, divide_up
from arviz_nksd.values import Evidence

Result = TypeVar("Result")

FEWEST_DRAWS = 100
MOST_DRAWS = 4096
MOST_ELEMENTS = 2**20
"""These limit the subsample that is examined. A wide model still gets about 500 draws."""
ASKED_DRAWS = 256
"""The priors are evaluated at about this many of those."""
MOST_DRAWN = 2000
"""A picture shows at most this many draws."""
MOST_NAMED = 3
"""With more of its elements than this, a variable is named as a whole."""
EXACT = 1e-6
"""The relative error up to which an identity holds in double precision."""
NUDGE = 1e-4
"""The step by which a transform is differentiated."""
OVERFLOWED = 50.0
"""This value is given to a coordinate that is infinite in every draw."""


def attempt(function: Callable[..., Result], *arguments: object) -> Result | None:
    """Call a part of the model that sampling never needed; None if it fails, in whatever way."""
    try:
        return function(*arguments)
    except Exception:
        return None


def sound_chains(evidence: Evidence) -> Ints:
    """Give the positions of the chains that have no fault, and whose warm-up did not fail."""
    unsound = {*evidence.faults, *evidence.run.failed_warm_ups}
    return np.flatnonzero([chain not in unsound for chain in evidence.chains])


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
        sample = scored.whole
        dim = sample.shape[2]
        most = min(max(MOST_ELEMENTS // dim, 5 * FEWEST_DRAWS), most)
        stride = divide_up(sample.size, most)
        draws = scored.points if scored.model else sample.draws
        grid, scores_by_chain = load_every(stride, draws, sample.scores)
        rows = np.concatenate(grid)
        scores = np.concatenate(scores_by_chain)
        if np.isinf(rows).any(axis=1).all():  # The other coordinates may show why these ran off.
            rows = np.where(np.isinf(rows), np.sign(rows) * OVERFLOWED, rows)
            scores = np.zeros(scores.shape)
        kept = np.isfinite(rows[:, :dim] + scores).all(axis=1) & is_new(rows[:, :dim])
        chain, draw = divmod(int(kept.argmax()), grid.shape[1])
        points = Points(rows[kept, :dim], scores[kept])
        return cls(scored, grid, rows[kept], points, (chain, draw * stride), stride)

    @cached_property
    def shaped(self) -> list[Ints]:
        """The columns of each variable that has a score, in its shape."""
        columns = np.arange(self.scored.whole.shape[2])
        spans = self.scored.spans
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
    def effects(self) -> dict[str, Effect]:
        """The effects at the `asked` rows, as the model itself gives them; empty if it does not."""
        model = self.scored.model
        if model is None or not model.can_be_rewritten:
            return {}
        hierarchy = attempt(model.effects, self.rows[self.asked])
        return {effect.name: effect for effect in hierarchy.effects} if hierarchy else {}

    @cached_property
    def priors(self) -> dict[str, Prior]:
        """The prior of each variable that has a score; empty if they are not known."""
        structure = self.structure
        if structure is None:
            return {}
        fixed_count = len(self.scored.all_variables) - len(self.shaped)

        def density(points: Floats, weights: Floats) -> Evaluation:
            return structure.priors(points, np.pad(weights, [(0, 0), (0, fixed_count)]))

        columns = [shaped.ravel() for shaped in self.shaped]
        priors = attempt(read_priors, density, self.rows, columns)
        if priors is None:
            return {}
        return {v.name: prior for v, prior in zip(self.scored.variables, priors, strict=True)}

    def having(self, test: Callable[[Prior], object]) -> list[str]:
        """Name the variables whose prior passes a test."""
        return [name for name, prior in self.priors.items() if test(prior)]

    def prior_density(self, names: Collection[str], points: Floats) -> Evaluation:
        """Sum the log priors of some variables; zero if the priors are not known."""
        if self.structure is None or not self.priors:
            dim = self.points.draws.shape[1]
            return Evaluation(np.zeros(len(points)), np.zeros((len(points), dim)))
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
        return Search(points, self.gradient_without_top_priors, self.shaped, *self._natural())

    @cached_property
    def gradient_without_top_priors(self) -> Floats:
        """The gradient of the likelihood and the hierarchy together, at the `asked` rows."""
        scores = self.points.scores[self.asked]
        gradient = scores - self.top_priors(self.rows[self.asked]).gradient
        return np.where(abs(gradient) < self.tolerance * abs(scores), 0, gradient)

    def _natural(self) -> tuple[Floats, Floats]:
        """Undo the transforms that act on each element alone, and give their slopes."""
        x = self.points.draws[self.asked]
        is_log = self.transformed_by("log")
        values = np.where(is_log, np.exp(x), x)
        slopes = np.where(is_log, np.exp(x), 1)
        model = self.scored.model
        is_bounded = self.transformed_by("logodds", "interval")
        if model is not None and self.priors and is_bounded.any():
            step = NUDGE * np.pad(is_bounded, (0, model.width - model.dim))
            names = self.owners(np.flatnonzero(is_bounded))
            nudged = [self.rows[self.asked] + side * step for side in (0, -1, 1)]
            middle, low, high = (constrained_values(model, points, names) for points in nudged)
            if middle.shape[1] == is_bounded.sum():
                values[:, is_bounded] = middle
                slopes[:, is_bounded] = (high - low) / (2 * NUDGE)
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
            if len(chosen) == variable.layout.size or len(chosen) > MOST_NAMED:
                names.append(name)
            else:
                names += [variable.own_label(variable.layout, element) for element in chosen]
        return tuple(names)

    def spoken(self, column: int) -> str:
        """Name a coordinate for an axis."""
        variable, element = self.scored.locate_column(column)
        return variable.spoken(element, beside_value=True)

    def pair(self, title: str, first: int, second: int) -> Picture:
        """Show the draws of two coordinates, on scales that the user knows."""
        axes = [on_an_axis(self.scored, at, self.rows[:, at]) for at in (first, second)]
        return scatter(title, *axes)

    def curve(self, title: str, axis: tuple[str, Floats], points: Floats) -> Picture:
        """Show the model's log density at some points, against a named axis."""
        assert self.scored.model is not None
        label, positions = axis
        curve = np.column_stack([positions, log_densities(self.scored.model.evaluate, points)])
        return Picture(title, (label, "log density"), {"model": curve}, has_lines=True)

    def with_defect(self, defect: str) -> tuple[str, ...]:
        """Name the variables along which the model's inspection found one kind of defect."""
        return tuple(name for name, kind in self.scored.all_defects.items() if kind == defect)

    def partner(self, column: int, among: Ints) -> int:
        """Choose the coordinate that is most correlated with one."""
        x = self.points.draws[self.asked] - self.points.draws[self.asked].mean(axis=0)
        among = among[among != column] if len(among) > 1 else among
        closeness = abs(x[:, column] @ x[:, among]) / x[:, among].std(axis=0)
        return int(among[np.nan_to_num(closeness).argmax()])


def scatter(title: str, x: tuple[str, Floats], y: tuple[str, Floats]) -> Picture:
    """Show some of the draws along two named axes."""
    x_label, x_values = x
    y_label, y_values = y
    draws = np.column_stack([x_values, y_values])
    stride = divide_up(len(draws), MOST_DRAWN)
    return Picture(title, (x_label, y_label), {"draws": draws[::stride]})
