"""A Stan executable behind the interface that all models share.

The executable cannot constrain a point. So Stan's transforms of single numbers are recognised from
a few draws in both forms. These cover bounds, offsets and multipliers that are data.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from arviz_nksd.adapters.models.cmdstan_model.executable import Executable
from arviz_nksd.adapters.models.interface import Unconstrained
from arviz_nksd.adapters.models.stan_shared import StanOrderModel, as_draws
from arviz_nksd.adapters.traces.layout import Layout
from arviz_nksd.adapters.traces.stan_columns import StanVariable
from arviz_nksd.core.draws.sample import Evaluation, Status
from arviz_nksd.runtime.arrays import Floats

Link = Callable[[Floats], Floats]
LINKS: list[tuple[Link, Link]] = [(np.positive, np.positive), (np.exp, np.log), (expit, logit)]
"""The links that are tried, each with its inverse."""
FIT_TOLERANCE = 1e-11
"""The relative error that rounding can leave in the fit of the right link."""
FEWEST_VALUES = 4
"""An offset and a factor are fitted to at least this many values. A wrong link could fit fewer."""


class Elementwise(NamedTuple):
    """The map ``offset + factor * link(u)``, with an offset and a factor for each element."""

    link: Link
    inverse: Link
    offset: Floats | float = 0.0
    factor: Floats | float = 1.0

    def constrain(self, values: Floats) -> Floats:
        """Map draws shaped (draw, element)."""
        with np.errstate(all="ignore"):
            return self.offset + self.factor * self.link(values)

    def unconstrain(self, x: Floats) -> Floats:
        """Map them back. Outside the bounds that gives NaN, and on one an infinity."""
        with np.errstate(all="ignore"):
            return self.inverse((x - self.offset) / self.factor)


def recognise(values: Floats, x: Floats) -> Elementwise | None:
    """Find the map from unconstrained `values` to `x`, both shaped (draw, element), if any fits."""
    if values.shape != x.shape:
        return None
    plain = [Elementwise(*pair) for pair in LINKS]
    exact = _best(plain, values, x)
    if exact is not None or len(np.unique(values, axis=0)) < FEWEST_VALUES:
        return exact
    return _best([_fitted(candidate, values, x) for candidate in plain], values, x)


def _best(candidates: Sequence[Elementwise], values: Floats, x: Floats) -> Elementwise | None:
    """Give the map that comes closest to `x`, if it misses by no more than rounding."""
    size = abs(x).max(axis=0)
    errors = [(abs(candidate.constrain(values) - x) / size).max() for candidate in candidates]
    if np.nan_to_num(errors, nan=np.inf).min() < FIT_TOLERANCE:
        return candidates[int(np.nanargmin(errors))]
    return None


def _fitted(plain: Elementwise, values: Floats, x: Floats) -> Elementwise:
    """Fit each element's offset and factor by least squares."""
    with np.errstate(all="ignore"):
        linked = plain.link(values)
        centred = linked - linked.mean(axis=0)
        factor = (centred * (x - x.mean(axis=0))).sum(axis=0) / (centred**2).sum(axis=0)
        offset = (x - factor * linked).mean(axis=0)
        # A bound of zero must be exact, since draws can be as close to it as they like.
        offset[abs(offset) < FIT_TOLERANCE * abs(x).max(axis=0)] = 0
    return plain._replace(offset=offset, factor=factor)


class ExecutableModel(StanOrderModel):
    """A Stan program that is run as a process for each batch of points."""

    library = "CmdStan"

    def __init__(
        self,
        executable: Executable,
        variables: Sequence[StanVariable],
        layouts: Mapping[str, Layout],
        transforms: Mapping[str, Elementwise],
        has_unconstrained: bool,
        rounds: float,
    ) -> None:
        """Take the `transforms` that are known. The trace may hold the unconstrained draws."""
        super().__init__(variables, layouts)
        self._executable = executable
        self._transforms = transforms
        self._has_unconstrained = has_unconstrained
        self.rounds = rounds

    def evaluate(self, points: Floats) -> Evaluation:
        """Run the executable, once more for each point that it rejects."""
        log_density = np.full(len(points), -np.inf)
        gradient = np.zeros(points.shape)
        finite = np.isfinite(points).all(axis=1)
        if finite.any():
            ordered = points[finite][:, self._to_stan]
            log_density[finite], gradient[finite] = self._executable.log_prob(ordered)
        failed = ~np.isfinite(log_density)
        log_density[failed] = -np.inf
        gradient[failed] = 0
        return Evaluation(log_density, gradient[:, self._from_stan])

    def unconstrain(self, arrays: list[Floats]) -> Unconstrained:
        """Undo the transforms here if all are known, and else let the executable do it."""
        stored = Unconstrained.as_stored(arrays)
        if self._has_unconstrained:
            return stored
        present = np.isfinite(stored.points).all(axis=1)
        values = dict(zip(self._parameter_layouts, arrays, strict=True))
        points = np.zeros((len(present), self.width))
        for name, transform in self._transforms.items():
            points[:, self.columns[name]] = transform.unconstrain(values[name].astype(float))
        rows = np.flatnonzero(present & np.isfinite(points).all(axis=1))
        if len(self._transforms) < len(self.variables) and len(rows):
            points[rows] = self._by_the_executable([array[rows] for array in arrays])
        points[~present] = np.nan
        status = np.select(
            [~present, np.isnan(points).any(axis=1), np.isinf(points).any(axis=1)],
            [Status.OK, Status.OUTSIDE_SUPPORT, Status.ON_BOUND],
        )
        return Unconstrained(points, status.astype(np.int8))

    def _by_the_executable(self, arrays: list[Floats]) -> Floats:
        draws = as_draws(arrays, self._parameter_layouts)
        table = self._executable.starts(draws).unconstrained.values
        points = table[:, self._from_stan] if table.size else np.full(self.width, np.nan)
        # Stan gives no reason by draw. A share that was rounded to zero is the usual one.
        is_zero = np.hstack(arrays) == 0
        on_bound = (is_zero & ~is_zero.all(axis=0)).any(axis=1)
        return np.where(np.isnan(points) & on_bound[:, None], np.inf, points)

    def constrain(self, points: Floats) -> dict[str, Floats]:
        """Give the parameters whose transform is known."""
        values = {}
        for name, transform in self._transforms.items():
            flat = transform.constrain(points[:, self.columns[name]])
            values[name] = flat.reshape(len(points), *self.layouts[name].shape)
        return values
