"""A Stan executable behind the interface that all models share."""

from collections.abc import Mapping, Sequence

import numpy as np

from arviz_nksd.adapters.models.cmdstan_model.executable import Executable
from arviz_nksd.adapters.models.cmdstan_model.transforms import Elementwise
from arviz_nksd.adapters.models.interface import Model, Unconstrained
from arviz_nksd.adapters.rounding import restore_sums
from arviz_nksd.adapters.traces.layout import Layout
from arviz_nksd.adapters.traces.stan_columns import StanVariable
from arviz_nksd.core.draws.sample import Evaluation, Status
from arviz_nksd.runtime.arrays import Floats


class ExecutableModel(Model):
    """Points are in NumPy's order, and are rearranged for each call."""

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
        self._executable, self._layouts, self._transforms = executable, layouts, transforms
        self._has_unconstrained, self.rounds = has_unconstrained, rounds
        self.variables, self.fixed = tuple(variable for variable, _ in variables), {}
        self._from_stan = np.concatenate([columns for _, columns in variables])

    def evaluate(self, points: Floats) -> Evaluation:
        """Run the executable, once more for each point that it rejects."""
        log_density, gradient = np.full(len(points), -np.inf), np.zeros(points.shape)
        if (finite := np.isfinite(points).all(axis=1)).any():
            ordered = points[finite][:, np.argsort(self._from_stan)]
            log_density[finite], gradient[finite] = self._executable.log_prob(ordered)
        failed = ~np.isfinite(log_density)
        log_density[failed], gradient[failed] = -np.inf, 0
        return Evaluation(log_density, gradient[:, self._from_stan])

    def unconstrain(self, arrays: list[Floats]) -> Unconstrained:
        """Undo the transforms here if all are known, and else let the executable do it."""
        stored = np.hstack(arrays, dtype=float)
        if self._has_unconstrained:
            return Unconstrained(stored, np.zeros(len(stored), dtype=np.int8))
        present, values = (
            np.isfinite(stored).all(axis=1),
            dict(zip(self.columns, arrays, strict=True)),
        )
        points = np.zeros((len(stored), self.width))
        for name, transform in self._transforms.items():
            points[:, self.columns[name]] = transform.unconstrain(values[name].astype(float))
        rows = np.flatnonzero(present & np.isfinite(points).all(axis=1))
        if len(self._transforms) < len(self.variables) and len(rows):
            points[rows] = self._by_the_executable({name: x[rows] for name, x in values.items()})
        points[~present] = np.nan
        status = np.select(
            [~present, np.isnan(points).any(axis=1), np.isinf(points).any(axis=1)],
            [Status.OK, Status.OUTSIDE_SUPPORT, Status.ON_BOUND],
        )
        return Unconstrained(points, status.astype(np.int8))

    def _by_the_executable(self, values: Mapping[str, Floats]) -> Floats:
        shaped = {
            name: restore_sums(x.astype(float).reshape(len(x), *self._layouts[name].shape))
            for name, x in values.items()
        }
        count = len(next(iter(shaped.values())))
        draws = [{name: x[row] for name, x in shaped.items()} for row in range(count)]
        found = self._executable.starts(draws).unconstrained.values
        points = found[:, self._from_stan] if found.size else np.full((count, self.width), np.nan)
        # Stan gives no reason by draw. A share that was rounded to zero is the usual one.
        on_bound = np.hstack([(x == 0) & ~(x == 0).all(axis=0) for x in values.values()]).any(
            axis=1
        )
        return np.where(np.isnan(points) & on_bound[:, None], np.inf, points)

    def constrain(self, points: Floats) -> dict[str, Floats]:
        """Give the parameters whose transform is known."""
        return {
            name: transform.constrain(points[:, self.columns[name]]).reshape(
                len(points), *self._layouts[name].shape
            )
            for name, transform in self._transforms.items()
        }

    def layout(self, name: str, shape: tuple[int, ...]) -> Layout:
        """Give the trace's dimensions and labels."""
        return self._layouts[name]
