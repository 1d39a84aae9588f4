"""Maps a trace's values to a PyMC model's unconstrained space."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from arviz_nksd.adapters.models.interface import Unconstrained
from arviz_nksd.adapters.models.pymc_model.graphs import BatchFunction
from arviz_nksd.core.draws.sample import Status
from arviz_nksd.runtime.types import Floats, Ints

PRECISION_LOST_AT = 15
"""An unconstrained value this large may have been rounded on its way from a bound."""
ROUND_TRIP_TOLERANCE = 1e-3
"""A value that its transforms change by more is outside the support. Less would reject values
that were saved with few digits."""


class StoredForm(NamedTuple):
    """How a free variable is stored."""

    shape: tuple[int, ...]
    """Of one draw."""
    transformed: bool
    """Whether the stored values still need their transform."""
    spare: int | None
    """Which array holds the unconstrained values that the sampler stored too, if any."""


@dataclass(frozen=True)
class Unconstrainer:
    """Takes one array for each free variable, and then the spare ones."""

    transform: BatchFunction | None
    forms: tuple[StoredForm, ...]

    def __call__(self, arrays: list[Floats]) -> Unconstrained:
        """Give all free variables, unconstrained and side by side, and each draw's status."""
        stored = [np.asarray(array, dtype=float) for array in arrays[: len(self.forms)]]
        count = len(stored[0])
        status = np.zeros(count, dtype=np.int8)
        if self.transform is None:
            return Unconstrained(np.hstack(stored), status)
        present = np.all([np.isfinite(array).all(axis=1) for array in stored], axis=0)
        shaped = [x.reshape(count, *form.shape) for x, form in zip(stored, self.forms, strict=True)]
        parts = []
        with np.errstate(all="ignore"):
            outputs = [output.reshape(count, -1) for output in self.transform(shaped)]
            values, round_trips = outputs[::2], outputs[1::2]
            for form, x, value, back in zip(self.forms, stored, values, round_trips, strict=True):
                if form.transformed:
                    spare = None if form.spare is None else arrays[form.spare]
                    value, own = _mend(x, value, back, spare)
                    status = np.where(present & (status == Status.OK), own, status)
                parts.append(value if form.transformed else x)
        return Unconstrained(np.hstack(parts), status)


def _mend(x: Floats, value: Floats, back: Floats, spare: Floats | None) -> tuple[Floats, Ints]:
    """Take the sampler's own unconstrained values for draws at a bound, and judge the others.

    Elsewhere the constrained values count, since those are what the user will work with.
    """
    finite = np.isfinite(value).all(axis=1)
    at_bound = ~finite & (np.isinf(value).any(axis=1) | (x.min(axis=1) == 0))
    reach = ROUND_TRIP_TOLERANCE * abs(x).max(axis=1, keepdims=True) + 1e-6
    outside = ~at_bound & ~(finite & ~(abs(back - x) > reach).any(axis=1))
    if spare is not None:
        rounded = (abs(value) > PRECISION_LOST_AT) & (abs(value - spare) < 1)
        value = np.where(at_bound[:, None] | rounded, spare, value)
        at_bound[:] = False
    value = np.where(outside[:, None], np.nan, value)
    return value, np.select([outside, at_bound], [Status.OUTSIDE_SUPPORT, Status.ON_BOUND])
