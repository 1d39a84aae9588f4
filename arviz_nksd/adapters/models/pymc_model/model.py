"""A PyMC model behind the interface that all models share."""

import pickle
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from arviz_nksd.adapters.models.effects import Hierarchy
from arviz_nksd.adapters.models.frozen import FrozenModel
from arviz_nksd.adapters.models.interface import (
    Model,
    Reparametrized,
    Structure,
    Unconstrained,
    Value,
)
from arviz_nksd.adapters.models.plan import RewritingPlan
from arviz_nksd.adapters.models.pymc_model import effects, graphs, priors, reparametrize, structure
from arviz_nksd.adapters.models.pymc_model.cache import cached, last_result, pytensor_lock
from arviz_nksd.adapters.models.pymc_model.graphs import BatchFunction
from arviz_nksd.adapters.models.pymc_model.rows import Note, RowFunction, runs_user_code
from arviz_nksd.adapters.models.pymc_model.variables import (
    FreeVariable,
    declarations,
    model_layout,
    precision,
)
from arviz_nksd.adapters.rounding import support_status
from arviz_nksd.adapters.traces.layout import Layout, Variable
from arviz_nksd.core.draws.sample import Evaluation, Points, Status
from arviz_nksd.runtime.arrays import Floats, Ints

PRECISION_LOST_AT = 15
"""An unconstrained value this large may have been rounded on its way from a bound."""


class StoredForm(NamedTuple):
    """How a free variable is stored."""

    shape: tuple[int, ...]
    """The shape of one stored draw."""
    transformed: bool
    """Whether the stored values still need their transform."""
    spare: int | None
    """Which array holds the unconstrained values that the sampler stored too, if any."""


class Unconstrainer(NamedTuple):
    """Takes one array for each free variable, and then the spare ones."""

    transform: BatchFunction | None
    forms: tuple[StoredForm, ...]

    def __call__(self, arrays: list[Floats]) -> Unconstrained:
        """Give all free variables, unconstrained and side by side, and each draw's status."""
        stored = [np.asarray(array, dtype=float) for array in arrays[: len(self.forms)]]
        if self.transform is None:
            return Unconstrained.as_stored(stored)
        count = len(stored[0])
        status = np.zeros(count, dtype=np.int8)
        is_present = np.all([np.isfinite(array).all(axis=1) for array in stored], axis=0)
        shaped = [x.reshape(count, *form.shape) for x, form in zip(stored, self.forms, strict=True)]
        parts = []
        with np.errstate(all="ignore"):
            outputs = (output.reshape(count, -1) for output in self.transform(shaped))
            for form, x in zip(self.forms, stored, strict=True):
                if not form.transformed:
                    parts.append(x)
                    continue
                value, back, nudged = islice(outputs, 3)
                spare = None if form.spare is None else arrays[form.spare]
                value, of_variable = _mend(value, support_status(x, value, back, nudged), spare)
                status = np.where(is_present & (status == Status.OK), of_variable, status)
                parts.append(value)
        return Unconstrained(np.hstack(parts), status)


def _mend(value: Floats, status: Ints, spare: Floats | None) -> tuple[Floats, Ints]:
    """Take the sampler's own unconstrained values for draws at a bound.

    Elsewhere the constrained values count, since those are what the user will work with.
    """
    if spare is not None:
        at_bound = status == Status.ON_BOUND
        rounded = (abs(value) > PRECISION_LOST_AT) & (abs(value - spare) < 1)
        value = np.where(at_bound[:, None] | rounded, spare, value)
        status = np.where(at_bound, Status.OK, status)
    return np.where((status == Status.OUTSIDE_SUPPORT)[:, None], np.nan, value), status


@dataclass(frozen=True)
class _Functions:
    """What scoring needs of PyTensor."""

    density: RowFunction
    unconstrain: Unconstrainer


class PyMCModel(Model):
    """A PyMC model, with the shapes that its variables have now."""

    library = "PyMC"
    can_be_rewritten = True

    def __init__(
        self,
        model: pm.Model,
        free: list[FreeVariable],
        variables: tuple[Variable, ...],
        unconstrainer: Unconstrainer,
    ) -> None:
        self._model = model
        self._free = free
        self.variables = variables
        self.fixed = {variable.name: variable.left_out for variable in free if variable.left_out}
        self.epsilon = precision(free)
        self._adds_transforms = any(variable.added for variable in free)
        self.declarations = declarations(model)
        bare = (v for v in free if v.added and model.rvs_to_transforms[v.rv] is None)
        self.untransformed = tuple(variable.name for variable in bare)
        shapes = tuple(variable.layout.shape for variable in variables)
        build = partial(graphs.density_function, model, free, shapes)
        density, self.without_gradient = cached(model, ("density", shapes), build)
        self._functions = _Functions(density, unconstrainer)

    def remembered(self, use: str, inputs: Sequence[Any], compute: Callable[[], Value]) -> Value:
        """Keep the last result, with the data that it was for. Ops of the user's may hide state."""
        density = self._functions.density
        transform, forms = self._functions.unconstrain
        if density.runs_user_code or (transform and runs_user_code(transform.function)):
            return compute()
        of_priors = cached(self._model, "data", partial(graphs.data_of_priors, self._free))
        with pytensor_lock:
            shared = dict.fromkeys([*density.function.get_shared(), *of_priors])
            data = [variable.get_value(borrow=True) for variable in shared]
        return last_result(self._model, use, [*inputs, repr(forms), *data], compute)

    def portable(self) -> Model:
        """Freeze the functions with the present data.

        The ``pymc.Model`` stays behind, so what only its Deterministics use need not pickle.
        """
        functions_only = copy(self)
        functions_only._model = None
        functions_only._free = []
        functions_only.before_rewriting = None
        with pytensor_lock:
            return FrozenModel(functions_only, _unpickle)

    def unconstrain(self, arrays: list[Floats]) -> Unconstrained:
        """Apply the transforms."""
        return self._functions.unconstrain(arrays)

    def evaluate(self, points: Floats) -> Evaluation:
        """Call the compiled density on each point."""
        return self.evaluate_noting(points, None)

    def evaluate_noting(self, points: Floats, note: Note) -> Evaluation:
        """Do the same, and note what the user's own Ops raise."""
        rows = self._density_rows(points, note)
        return Evaluation(rows[:, 0], rows[:, 1 : 1 + self.dim])

    def sampler_density(self, points: Floats, evaluation: Evaluation) -> Floats:
        """Leave out the Jacobians of the transforms that the sampler did not use."""
        if not self._adds_transforms:
            return evaluation.log_density
        return self._density_rows(points)[:, -1]

    def constrain(self, points: Floats) -> dict[str, Floats]:
        """Give the free variables and the Deterministics."""
        return self._values_of([*self._model.free_RVs, *self._model.deterministics], points)

    def _values_of(self, variables: Sequence[Any], points: Floats) -> dict[str, Floats]:
        names = tuple(variable.name for variable in variables)
        build = partial(graphs.constrain_function, self._model, self._free, names)
        with np.errstate(all="ignore"):
            function = cached(self._model, ("constrain", names), build)
            return dict(zip(names, function(list(self.split(points).values())), strict=True))

    def points_at(self, values: Mapping[str, Floats]) -> Floats:
        """Apply the transforms, whichever form the trace has its variables in."""
        parts = {v.name: np.asarray(values[v.name], dtype=v.rv.dtype) for v in self._free}
        transformed = [v.name for v in self._free if v.transform is not None]
        if transformed:
            is_unconstrained = (False,) * len(self._free)
            build = partial(graphs.transform_function, self._model, self._free, is_unconstrained)
            function = cached(self._model, ("transform", is_unconstrained), build)
            with np.errstate(all="ignore"):
                outputs = function(list(parts.values()))
            parts.update(zip(transformed, outputs[::3], strict=True))
        return np.hstack([part.reshape(len(part), -1) for part in parts.values()], dtype=float)

    def structure(self) -> Structure:
        """Take the density apart."""
        return structure.structure(self._model, self._free, self.split)

    def effects(self, points: Floats) -> Hierarchy:
        """Read the effects from the graph."""
        values = self._values_of(self._model.free_RVs, points)
        with pytensor_lock, np.errstate(all="ignore"):
            model = reparametrize.copy_of(self._model, plain=values.keys())
            return effects.read_hierarchy(self, model, points, values)

    def apply(self, plan: RewritingPlan, points: Floats) -> Reparametrized:
        """Give the variables of a plan their new transforms, in a copy of the model."""
        with pytensor_lock, np.errstate(all="ignore"):
            new = reparametrize.rewrite(self._model, plan)
            if plan.changed:
                values = self._values_of(self._model.free_RVs, points)
                reparametrize.verify(self, new, plan.changed, points, values)
        return Reparametrized(new, list(plan.changed), plan.left_alone)

    def in_new_form(self, plan: RewritingPlan, points: Floats, scores: Floats) -> Points:
        """Take draws and scores through the new transforms, which are interpreted."""
        values = self._values_of(self._model.free_RVs, points)
        with pytensor_lock, np.errstate(all="ignore"):
            new = reparametrize.rewrite(self._model, plan)
            draws = Points(points, scores)
            return reparametrize.in_new_form(self, new, plan.changed, draws, values)

    def prior_points(self, count: int, rng: np.random.Generator) -> Floats | None:
        """Draw from the priors, as far as they can be drawn from."""
        return priors.prior_points(self._model, self._free, self.variables, count, rng)

    def integer_range(self, name: str) -> tuple[float, float]:
        """Give the support of the distributions whose values are used as indices."""
        return priors.integer_range(self._model[name])

    def layout(self, name: str, shape: tuple[int, ...]) -> Layout:
        """Give the dims and coords that the model declares."""
        return model_layout(self._model, name, shape)

    def _density_rows(self, points: Floats, note: Note = None) -> Floats:
        """Give the log density, the gradient, and the sampler's own density if that differs."""
        width = 1 + self.dim + int(self._adds_transforms)
        rows = np.full((len(points), width), np.nan)
        rows[:, 0] = -np.inf
        rows[:, 1 + self.dim :] = -np.inf
        self._functions.density(points, out=rows, note=note)
        return rows


def _unpickle(pickled: bytes) -> Model:
    """Rebuild a frozen model under the lock, since that builds PyTensor functions."""
    with pytensor_lock:
        model: Model = pickle.loads(pickled)
    return model
