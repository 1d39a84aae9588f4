"""Checking any model against its trace, and scoring every draw."""

from dataclasses import dataclass

import numpy as np

from arviz_nksd.adapters.models.identity import stored_density
from arviz_nksd.adapters.models.inspection import Inspection
from arviz_nksd.adapters.models.interface import DISCRETE, Binding, Model
from arviz_nksd.adapters.scored import Defect, ScoredTrace
from arviz_nksd.adapters.traces.chunks import DrawError, draw_labels, map_draws
from arviz_nksd.core.draws.sample import Evaluation, Sample, Status
from arviz_nksd.runtime.arrays import Floats, Lazy, is_lazy
from arviz_nksd.runtime.errors import NKSDError

SPOT_CHECK_EVERY = 32
"""Where the sampler stored its gradients, one draw in this many is checked against the model."""
STATUS_COLUMN = 0
DENSITY_COLUMN = 1
FIRST_SCORE_COLUMN = 2
"""A draw's row holds its status, its log density, its score, and then its point."""


def score(binding: Binding, check_model: bool, progressbar: bool) -> ScoredTrace:
    """Refuse a model that is not the trace's, look for its defects, and score the draws."""
    model = binding.model
    trace = binding.trace
    inspection = Inspection(model, binding.arrays)
    # A step for discrete variables moves them after the density has been stored.
    if check_model and DISCRETE not in model.fixed.values():
        inspection.require_same_density(stored_density(trace), trace.written_in(model.library))
    recorded = _recorded_evaluations(binding)
    arrays = [*binding.arrays, *recorded]

    def evaluate() -> tuple[dict[str, Defect], Lazy]:
        defects = inspection.defects()
        scoring_model = model.portable() if any(map(is_lazy, arrays)) else model
        scorer = _Scorer(scoring_model, has_record=bool(recorded))
        width = FIRST_SCORE_COLUMN + model.dim + model.width
        return defects, map_draws(scorer, arrays, width, progressbar, draw_labels(trace))

    defects, rows = model.remembered("scores", arrays, evaluate)
    status = rows[:, :, STATUS_COLUMN].astype(np.int8)
    log_density = rows[:, :, DENSITY_COLUMN]
    first_point_column = FIRST_SCORE_COLUMN + model.dim
    scores = rows[:, :, FIRST_SCORE_COLUMN:first_point_column]
    points = rows[:, :, first_point_column:]
    return ScoredTrace(
        trace=trace,
        whole=Sample(points[:, :, : model.dim], scores, status, progressbar),
        variables=tuple(v for v in model.variables if v.name not in model.fixed),
        left_out=model.fixed,
        unused=binding.unused,
        caveats=binding.caveats,
        declarations=model.declarations,
        all_defects=defects,
        model=model,
        points=points,
        log_density=log_density,
    )


def _recorded_evaluations(binding: Binding) -> list[Lazy]:
    """Give the sampler's log densities and gradients, if it stored both; else nothing."""
    trace = binding.trace
    density = stored_density(binding.trace)
    if density is None or "gradient" not in trace.stats:
        return []
    gradient = trace.values(trace.stats["gradient"])
    return [density[:, :, None], gradient] if gradient.shape[2] == binding.model.dim else []


@dataclass(frozen=True)
class _Scorer:
    """Maps draws to rows of (status, log density, score, point)."""

    model: Model
    has_record: bool
    """Whether the last two arrays are the sampler's log densities and gradients."""

    def __call__(self, arrays: list[Floats]) -> Floats:
        points, status = self.model.unconstrain(arrays[:-2] if self.has_record else arrays)
        is_skipped = ~np.isfinite(points).all(axis=1) | (status != Status.OK)
        rows = np.flatnonzero(~is_skipped)
        usable = rows if is_skipped.any() else slice(None)  # A slice makes no copy.
        evaluation = None
        if self.has_record:
            record = Evaluation(arrays[-2][usable, 0], arrays[-1][usable])
            evaluation = self._confirmed(points[usable], record)
        if evaluation is None:
            evaluation = self.model.evaluate(points[usable])
        status[rows[~np.isfinite(evaluation.gradient).all(axis=1)]] = Status.NO_GRADIENT
        status[rows[~(evaluation.log_density > -np.inf)]] = Status.OUTSIDE_SUPPORT
        for row in rows[status[rows] != Status.OK]:
            try:
                self.model.explain_failure(points[row])
            except NKSDError as error:
                raise DrawError(str(error), int(row)) from error
        first_point_column = FIRST_SCORE_COLUMN + self.model.dim
        table = np.empty((len(points), first_point_column + points.shape[1]))
        table[:, STATUS_COLUMN] = status
        table[is_skipped, DENSITY_COLUMN:first_point_column] = np.nan
        table[usable, DENSITY_COLUMN] = evaluation.log_density
        table[usable, FIRST_SCORE_COLUMN:first_point_column] = evaluation.gradient
        table[:, first_point_column:] = points
        return table

    def _confirmed(self, points: Floats, record: Evaluation) -> Evaluation | None:
        """Give the sampler's values if a spot check finds them to be this model's."""
        if not (len(points) and all(np.isfinite(values).all() for values in record)):
            return None
        checked = slice(None, None, SPOT_CHECK_EVERY)
        ours = self.model.evaluate(points[checked])
        slack = 1e-6 * abs(record.gradient).mean(axis=0)
        same_gradient = (abs(ours.gradient - record.gradient[checked]) <= slack).all()
        same_density = np.allclose(ours.log_density, record.log_density[checked], rtol=1e-9)
        return record if same_gradient and same_density else None
