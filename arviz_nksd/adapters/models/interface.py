"""What a family of models must offer. Everything else about models is written against this."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

import numpy as np

from arviz_nksd.adapters.models.effects import FamilyTraits, Hierarchy
from arviz_nksd.adapters.models.plan import RewritingPlan
from arviz_nksd.adapters.traces.layout import Declaration, Layout, Variable
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.core.draws.sample import Evaluation, Points
from arviz_nksd.runtime.arrays import Floats, Ints, Lazy

Value = TypeVar("Value")

DISCRETE = "discrete"
HARD_BOUNDS = "its transform leaves hard bounds"
MOVABLE = (DISCRETE, HARD_BOUNDS)
"""The reasons for fixing a variable under which the density is right, so that moves test it."""


class Unconstrained(NamedTuple):
    """Draws as points of a model."""

    points: Floats
    """The points, shaped (draw, coordinate); NaN for a draw outside the support."""
    status: Ints
    """The `Status` of each draw."""

    @classmethod
    def as_stored(cls, arrays: Sequence[Floats]) -> "Unconstrained":
        """Lay variables that need no transform side by side."""
        return cls(np.hstack(arrays, dtype=float), np.zeros(len(arrays[0]), dtype=np.int8))


class SummedLikelihood(NamedTuple):
    """The observed counts of a model, once an effect is summed out of them."""

    counts: str
    """The name of the observed variable."""
    dims: tuple[str, ...]
    template: str
    """The arguments of its new distribution as code, with braces for the `arguments`."""
    arguments: Mapping[str, tuple[str, ...]]
    """Each is spelled as `Term.formula` has it."""


class Structure(NamedTuple):
    """The parts of a model's density, which tell why sampling fails. Each takes rows of points."""

    families: Mapping[str, str]
    """The family of each variable's prior, such as "normal", "log-normal", "multivariate normal",
    "random walk" or "autoregression". It is empty for a prior that cannot make an effect, and for
    a walk whose steps are not normal."""
    priors: Callable[[Floats, Floats], Evaluation]
    """Sums the log priors, with their Jacobians, under weights shaped (point, variable). The
    likelihood's gradient is the score less the gradient of this."""
    terms: Callable[[Floats], dict[str, Floats]]
    """Gives the log density of each prior, each observed variable and each other factor."""
    observation_parameters: Callable[[Floats], list[Floats]]
    """Gives the parameters of the observed variables, each shaped (point, observation)."""
    arguments: Callable[[str], Mapping[str, tuple[str, ...]]] = lambda name: {}
    """Spells the arguments of a variable's prior, each as `Term.formula` has it."""
    traits: Mapping[str, FamilyTraits] = {}
    """What else is known of each family, by its name in `families`."""
    summed_likelihood: Callable[[str], SummedLikelihood | None] = lambda name: None
    """Sums an effect out, if its prior is conjugate to the one variable that uses it."""
    observed: frozenset[str] = frozenset()
    """The names of the `terms` that belong to observed variables."""
    why_zero: Callable[[Floats], Literal["parameter", "support"] | None] = lambda point: None
    """Tells whether the density is zero at one point because some distribution has an invalid
    parameter, or because a value lies outside its support. It gives None if that is not known."""


class Reparametrized(NamedTuple):
    """A new model of the user's library, with the same posterior."""

    model: Any
    changed: Sequence[str]
    """The variables that are now sampled in another form."""
    left_alone: Mapping[str, str]
    """The effects that keep their form, and why."""


class Model(ABC):
    """A posterior on unconstrained space.

    A point holds the elements of all `variables`, flat and side by side. Methods take a batch of
    points, shaped (point, coordinate), and may be called from any thread.
    """

    variables: tuple[Variable, ...]
    """All free variables, with those in `fixed` last."""
    fixed: Mapping[str, str]
    """The variables that have no score, and why: one of `MOVABLE`, or a few other words."""
    without_gradient: frozenset[str] = frozenset()
    """Continuous variables whose gradient is not known. `evaluate` gives zeros for them."""
    library: str | None = None
    """The library in which the user wrote the model, so that advice can be in its words."""
    epsilon: float = float(np.finfo(float).eps)
    """The relative precision of the model's arithmetic."""
    rounds: float = np.inf
    """How often one kind of move may call `evaluate`, if each call has a high fixed cost."""
    layouts: Mapping[str, Layout] = {}
    """The trace's dimensions and labels for what `constrain` returns, if the model has none."""
    declarations: Mapping[str, Declaration] = {}
    """The variables that the model gives dims, so that advice can keep them."""
    untransformed: tuple[str, ...] = ()
    """The bounded variables that the user has the sampler take without a transform."""
    can_round_trip: bool = False
    """Whether `unconstrain` takes just the free variables, as `constrain` gives them."""
    can_be_rewritten: bool = False
    """Whether it offers `effects`, `apply` and `in_new_form`."""
    before_rewriting: Any = None
    """The library's model in its own form, with the data that were sampled. None stands for the
    one that the user gave."""

    @abstractmethod
    def evaluate(self, points: Floats) -> Evaluation:
        """Give the log density, and its gradient for the variables that are not fixed.

        A point may be far from any draw. Where the density cannot be computed it counts as zero.
        """

    def evaluate_noting(self, points: Floats, note: Callable[[Exception], None]) -> Evaluation:
        """Evaluate, and `note` each exception of the user's code, which counts as zero density."""
        return self.evaluate(points)

    @abstractmethod
    def unconstrain(self, arrays: list[Floats]) -> Unconstrained:
        """Map a few draws of each of `Binding.arrays`, shaped (draw, element), to points."""

    @abstractmethod
    def constrain(self, points: Floats) -> dict[str, Floats]:
        """Give the free variables and all that is derived from them, each shaped (point, ...).

        A variable that the model cannot compute is left out.
        """

    def explain_failure(self, point: Floats) -> None:  # noqa: B027
        """Raise `NKSDError` if faulty code is why a draw's density or gradient is not finite."""

    def layout(self, name: str, shape: tuple[int, ...]) -> Layout:
        """Give the dimensions and labels of a variable that `constrain` returns."""
        return self.layouts.get(name) or Layout.plain(name, shape)

    def prior_points(self, count: int, rng: np.random.Generator) -> Floats | None:
        """Draw points from the prior, with NaN for variables that have none; or give None."""
        return None

    def structure(self) -> Structure | None:
        """Take the density apart; None if the model is known only as a whole."""
        return None

    def effects(self, points: Floats) -> Hierarchy:
        """Read the effects from the model, at some draws."""
        raise NotImplementedError

    def apply(self, plan: RewritingPlan, points: Floats) -> Reparametrized:
        """Give a copy of the user's model that follows a plan, and verify it at some draws."""
        raise NotImplementedError

    def in_new_form(self, plan: RewritingPlan, points: Floats, scores: Floats) -> Points:
        """Map draws and their scores to those of the model that `apply` would give."""
        raise NotImplementedError

    def points_at(self, values: Mapping[str, Floats]) -> Floats | None:
        """Map the free variables, as `constrain` gives them, back to points; or give None."""
        if not self.can_round_trip:
            return None
        arrays = [values[v.name].reshape(len(values[v.name]), -1) for v in self.variables]
        return self.unconstrain(arrays).points

    def integer_range(self, name: str) -> tuple[float, float]:
        """Give bounds, inclusive, outside which a discrete variable must not be evaluated."""
        return -np.inf, np.inf

    def sampler_density(self, points: Floats, evaluation: Evaluation) -> Floats:
        """Give the log density that a sampler would have stored, up to its sign and a constant."""
        return evaluation.log_density

    def lost_to_rounding(self, points: Floats) -> Floats:
        """Give how far each coordinate is off once it has been constrained, if that is known."""
        if not self.can_round_trip:
            return np.zeros(points.shape)
        back = self.points_at(self.constrain(points))
        if back is None:
            return np.zeros(points.shape)
        return np.nan_to_num(abs(back - points), nan=np.inf)

    def remembered(self, use: str, inputs: Sequence[Any], compute: Callable[[], Value]) -> Value:
        """Give what `compute` gives, perhaps from an earlier call with the same `inputs`.

        The result may depend on nothing else but the model, and must not be changed or hold any of
        the user's objects. Only a model that can tell whether it has changed may keep it.
        """
        return compute()

    def portable(self) -> "Model":
        """Give a model that pickles, and that later changes to this one leave alone.

        Dask workers call only its `unconstrain`, `evaluate` and `explain_failure`.
        """
        return self

    def split(self, points: Floats) -> dict[str, Floats]:
        """Cut points into their unconstrained variables, each shaped (point, ...)."""
        return {
            name: points[:, self.columns[name]].reshape(len(points), *layout.shape)
            for name, _, layout in self.variables
        }

    @cached_property
    def columns(self) -> dict[str, slice]:
        """Where each variable lies in a point."""
        offsets = np.cumsum([0, *(variable.layout.size for variable in self.variables)]).tolist()
        spans = zip(self.variables, pairwise(offsets), strict=True)
        return {variable.name: slice(*span) for variable, span in spans}

    @cached_property
    def width(self) -> int:
        """The number of coordinates in a point."""
        return sum(variable.layout.size for variable in self.variables)

    @cached_property
    def dim(self) -> int:
        """The number of coordinates that have a score."""
        return sum(v.layout.size for v in self.variables if v.name not in self.fixed)


@dataclass(frozen=True)
class Binding:
    """A model, and where its variables are in a trace."""

    model: Model
    trace: Trace
    """The trace that was given, or a copy with the draws as the sampler made them."""
    arrays: list[Lazy]
    """What `Model.unconstrain` needs of the trace, each shaped (chain, draw, element)."""
    unused: tuple[str, ...] = ()
    """Variables of the trace that the user may take for the model's, though they are not."""
    caveats: Mapping[str, list[str]] = field(default_factory=dict)
    """What else the user should know of the model: a cause, and the variables that it concerns."""


class Family(Protocol):
    """A module that serves one library's models. It imports that library only in `bind`."""

    DESCRIPTION: str
    """What to call such a model, in a list of those that are supported."""

    def recognises(self, model: Any) -> bool:
        """Tell whether `model` is of this family. None asks whether it has an enclosing model."""

    def bind(self, trace: Trace, model: Any, check_model: bool) -> Binding:
        """Find the model's variables in the trace, or refuse with the cause."""
