"""Bambi's centred intercepts, which have one name and two values."""

import numpy as np

from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.runtime.arrays import as_floats

COMPARED_DRAWS = 20
"""A few draws show whether a variable was moved. More would only take longer to load."""
ROUNDING = 1e-5
"""Values that differ by less than this share may be the same ones, stored in single precision."""


def centred_intercepts(scored: ScoredTrace) -> list[str]:
    """Name the intercepts that are tested at the predictors' means, and not as the user has them.

    They are the variables of a Bambi fit whose tested draws differ from those in the trace. That
    finds them under any alias, and from stored scores too.
    """
    original = scored.original
    if not original.from_bambi:
        return []
    first_draws = {original.sample_dims[-1]: slice(COMPARED_DRAWS)}
    names = []
    for variable in scored.variables:
        if variable.name not in original.data or (variable.transform and scored.given is None):
            continue
        if scored.given is None:
            tested = scored.part(scored.whole.draws, variable)
        else:
            tested = scored.trace.data[variable.name]
        # Sorting makes the order of the elements immaterial.
        ours, theirs = (
            np.sort(as_floats(array.isel(first_draws).data), axis=None)
            for array in (tested, original.data[variable.name])
        )
        if not np.allclose(ours, theirs, rtol=ROUNDING, atol=0, equal_nan=True):
            names.append(variable.name)
    return names
