"""Importance weights that a trace holds beside its draws."""

import re
from typing import NamedTuple

import numpy as np

from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.arrays import Floats, as_floats

NAME = re.compile(
    r"(log|ln|l)?(importance|sample|particle|psis|is|normali[sz]ed)?(log)?(weights?|wts?|w)"
)
"""Matches a name in lower case without its punctuation: ``weights``, ``log_weight``, ``logwt``."""
EVEN_SHARE = 0.9999
"""Weights whose effective size is this share of the draws are equal but for rounding. Less would
overlook weights that a long trace can detect."""


class Weights(NamedTuple):
    """Where the weights are, and how many unweighted draws they are worth."""

    name: str
    effective_size: float


def find_weights(trace: Trace) -> Weights | None:
    """Find unequal weights among the sampler's statistics, or among the draws.

    A model may have a quantity called "weight" too. So a variable among the draws counts only if
    it is named for importance sampling, or adds up to one.
    """
    for group in (trace.stats, trace.data):
        for key, array in group.variables.items():
            match = NAME.fullmatch(re.sub("[^a-z0-9]", "", str(key).lower()))
            one_a_draw = set(array.dims) == set(trace.sample_dims)
            if not (match and one_a_draw and array.dtype.kind in "fiu"):
                continue
            values = as_floats(trace.values(group[key]))[:, :, 0]
            logs = bool(match[1] or match[3] or (values < 0).any())
            modelled = group is trace.data and key in group.data_vars
            with np.errstate(all="ignore"):
                if modelled and not (match[2] == "importance" or _adds_to_one(values, logs)):
                    continue
                values = values[~np.isnan(values)]
                weights = np.exp(values - values.max(initial=-np.inf)) if logs else values
                size = weights.sum() ** 2 / (weights**2).sum()
            if size < EVEN_SHARE * weights.size:
                return Weights(str(key), float(size))
    return None


def _adds_to_one(values: Floats, logs: bool) -> bool:
    totals = (np.exp(values) if logs else values).sum(axis=1)
    return bool(np.allclose(totals, 1) or np.allclose(totals.sum(), 1))
