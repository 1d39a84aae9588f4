"""Models that run the user's own code, which may fail at any point that it is asked about."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from arviz_nksd.adapters.models.frozen import FrozenModel
from arviz_nksd.adapters.models.interface import Model
from arviz_nksd.core.draws.sample import Evaluation
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import NKSDError


class GuardedModel(Model):
    """Takes a failure for zero density, and explains it when it happens at a draw."""

    subject: str
    """What a message calls the user's code."""
    batched: bool = True
    """Whether `compute` gains from many points at once. If not, it gets one at a time."""

    @abstractmethod
    def compute(self, points: Floats) -> Evaluation:
        """Run the user's code on at least one point. It may raise, or give NaN."""

    def evaluate(self, points: Floats) -> Evaluation:
        """Compute the density, with zero wherever that fails."""
        return self.evaluate_noting(points, lambda error: None)

    def evaluate_noting(self, points: Floats, note: Callable[[Exception], None]) -> Evaluation:
        """Compute the density, and halve a batch that raises until the bad points are alone."""
        count = len(points)
        log_density = np.full(count, -np.inf)
        gradient = np.zeros((count, self.dim))
        step = max(count, 1) if self.batched else 1
        pending = [(start, start + step) for start in reversed(range(0, count, step))]
        with np.errstate(all="ignore"):
            while pending:
                start, stop = pending.pop()
                try:
                    log_density[start:stop], gradient[start:stop] = self.compute(points[start:stop])
                except Exception as error:
                    if stop - start > 1:
                        middle = (start + stop) // 2
                        pending += [(middle, stop), (start, middle)]
                    else:
                        note(error)
        failed = ~np.isfinite(log_density)
        log_density[failed] = -np.inf
        gradient[failed] = 0
        return Evaluation(log_density, gradient)

    def explain_failure(self, point: Floats) -> None:
        """Refuse an exception, or a log density that is NaN or plus infinity."""
        try:
            with np.errstate(all="ignore"):
                [log_density] = self.compute(point[None]).log_density
        except Exception as error:
            raise failure(self.subject, error) from error
        if not log_density < np.inf:
            raise NKSDError(
                f"{self.subject} gave a log density of {'inf' if log_density > 0 else 'NaN'}. "
                "It must be finite, or -inf outside the support."
            )

    def portable(self) -> Model:
        """Freeze the code with its data. Code that does not pickle serves Dask's threads only."""
        try:
            return FrozenModel(self)
        except Exception:  # Each kind of object refuses in its own way.
            return self


def failure(subject: str, error: Exception) -> NKSDError:
    """Word an exception from the user's code."""
    if isinstance(error, NKSDError):
        return NKSDError(str(error))
    first_line = str(error).strip().partition("\n")[0].rstrip(".")
    return NKSDError(f"{subject} raised {type(error).__name__}: {first_line}.")
