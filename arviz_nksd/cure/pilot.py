"""What a first run says of a model's effects, in the form in which their curvature is measured."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from arviz_nksd.adapters.models.effects import AS_SAMPLED, Effect, Hierarchy, Usage, padded
from arviz_nksd.adapters.models.interface import Model
from arviz_nksd.cure.bases import lagged
from arviz_nksd.cure.curvature import Component, Frame, block_diagonal
from arviz_nksd.runtime.arrays import Floats

LEAST_FACTOR = 1e-18
"""A smaller factor is taken to be this. One may underflow, as a Gaussian process's does."""
SAME_SCORE = 1e-3
"""Two scores count as one if they differ by at most this share of their largest value."""
LEAST_SCORE = 1e-9
"""A smaller difference between scores says nothing, since rounding could make it."""


@dataclass(frozen=True)
class Pilot:
    """Some draws of a model, and its effects there."""

    model: Model
    points: Floats
    hierarchy: Hierarchy

    def effects(self) -> list[Effect]:
        """Give the effects, with the scales that only the scores show."""
        return [self._with_hidden_scale(_off_zero(effect)) for effect in self.hierarchy.effects]

    def _with_hidden_scale(self, effect: Effect) -> Effect:
        """Look for a scale that the graph does not show.

        Doubling the variable and halving its scale leaves the likelihood as it is, and so halves
        the likelihood's score for the variable.
        """
        is_independent = effect.family and not (effect.is_series or effect.has_rows)
        if not is_independent or effect.size < 2 or effect.scales or effect.is_bounded:
            return effect
        point = self.points[0]
        columns = self.model.columns[effect.name]
        frame = frame_at(effect, 0)
        doubled = frame.whitened + frame.whitening @ point[columns]
        prior_scores = -np.array([frame.whitened, doubled]) @ frame.whitening
        for name, scale in self.hierarchy.top_scales.items():
            if scale.shape[1:] not in ((), effect.sampled.shape[-1:]):
                continue
            pair = np.stack([point, point])
            pair[1, columns] *= 2
            pair[1, self.model.columns[name]] -= np.log(2)
            before, after = self.hierarchy.gradient(pair)[:, columns] - prior_scores
            tolerance = SAME_SCORE * abs(before).max()
            if tolerance > LEAST_SCORE and abs(2 * after - before).max() < tolerance:
                return replace(
                    effect,
                    factor=padded(scale, effect.sampled.ndim),
                    usage=Usage(has_factor=True, hidden_scale=name),
                    factor_parents=(name,),
                )
        return effect

    def component(self, effect: Effect, may_change: bool) -> Component:
        """Give an effect as the likelihood sees it. Unless it `may_change`, it is held fixed."""
        span = self.model.columns[effect.name]
        columns = np.arange(span.start, span.stop)
        if effect.usage.is_transposed:
            columns = columns.reshape(effect.sampled.shape[:0:-1]).T.ravel()

        if effect.usage.is_matrix:
            rows = effect.sampled.reshape(len(effect.sampled), -1, effect.sampled.shape[-1])
            seen = rows @ effect.factor.swapaxes(1, 2)
        else:
            seen = effect.sampled * effect.factor
        if effect.usage.is_summed:
            seen = seen.cumsum(axis=1)
        seen = seen.reshape(len(seen), -1)

        unit = seen.std(axis=0) + 1e-3 * abs(seen).max(axis=0) + 1e-12
        if effect.scales:  # An element that is shrunk to nothing here may be larger elsewhere.
            unit = np.full(len(unit), unit.mean())
        if not may_change:
            return Component(columns, seen, unit, frame=None)
        width = effect.sampled.shape[-1] if effect.has_rows else 1
        return Component(columns, seen, unit, partial(frame_at, effect), width)


def _off_zero(effect: Effect) -> Effect:
    """Keep an effect's factor away from zero, since it will be divided by."""
    if effect.usage.is_matrix:
        return effect
    size = np.maximum(abs(effect.factor), LEAST_FACTOR)
    return replace(effect, factor=np.copysign(size, effect.factor))


def as_sampled(effect: Effect) -> Effect:
    """Forget the factor of a variable that keeps its form, so that others can still follow it."""
    sampled = effect.sampled.swapaxes(1, 2) if effect.usage.is_transposed else effect.sampled
    ones = padded(np.ones(len(sampled)), sampled.ndim)
    return replace(effect, sampled=sampled, factor=ones, usage=AS_SAMPLED, factor_parents=())


def lag_matrices(effect: Effect) -> list[sparse.sparray]:
    """Give what turns the last axis of an effect into innovations, when weighted by its `lags`."""
    size = effect.sampled.shape[-1]
    if effect.usage.is_summed:
        return [sparse.eye_array(size) - sparse.eye_array(size, k=-1)]
    return lagged(size, effect.order)


def frame_at(effect: Effect, draw: int) -> Frame:
    """Relate an effect to its sampled coordinates and to its prior, at one draw."""
    if effect.has_rows:
        return _frame_of_rows(effect, draw)
    sampled = effect.sampled[draw]
    scale = effect.scale[draw]
    factors = np.broadcast_to(effect.factor[draw], sampled.shape).ravel()
    to_sampled = sparse.diags_array(1 / factors, format="csr")
    if effect.usage.is_summed:
        to_sampled = to_sampled @ lag_matrices(effect)[0]

    # Each row of this matrix makes one innovation, over its sd, of a value and those before it.
    shape = (*sampled.shape[:-1], sampled.shape[-1] - effect.order)
    latest = np.arange(sampled.size).reshape(sampled.shape)[..., effect.order :].ravel()
    weights = [np.broadcast_to(lag[draw] / scale, shape).ravel() for lag in effect.lags]
    rows = np.tile(np.arange(len(latest)), len(weights))
    columns = (latest - np.arange(len(weights))[:, None]).ravel()
    whitening = sparse.csr_array((np.concatenate(weights), (rows, columns)))

    whitened_mean = np.broadcast_to(effect.location[draw] / scale, shape).ravel()
    return Frame(to_sampled, whitening @ to_sampled, whitening @ sampled.ravel() - whitened_mean)


def _frame_of_rows(effect: Effect, draw: int) -> Frame:
    sampled = effect.sampled[draw]
    groups, width = sampled.shape
    is_matrix = effect.usage.is_matrix
    chol = effect.factor[draw] if is_matrix else np.linalg.cholesky(effect.scale[draw])
    inverse = np.linalg.inv(chol).reshape(width, width)
    whitening = block_diagonal(np.tile(inverse, (groups, 1, 1)))
    if is_matrix:
        return Frame(whitening, whitening, sampled.ravel())
    deviations = (sampled - effect.location[draw]).ravel()
    return Frame(sparse.eye_array(sampled.size), whitening, whitening @ deviations)
