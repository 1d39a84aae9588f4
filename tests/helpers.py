import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import arviz_nksd as az_nksd

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
STRICT = 1e-3
"""The alpha for a single run on correct draws, so that the suite as a whole rarely trips."""
CLEARLY_LOWER = 0.25
NUMBERS = ["ksd", "ksd_threshold", "p_value", "p_adjusted"]


def normal_trace(x):
    """Draws to be judged against a standard normal."""
    return az_nksd.from_arrays(x, -x)


def tree(**variables):
    """A trace with a posterior and nothing else."""
    data = {
        name: (("chain", "draw", *(f"{name}_dim_{i}" for i in range(x.ndim - 2))), x)
        for name, x in variables.items()
    }
    chains, draws = next(iter(variables.values())).shape[:2]
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(data, coords)})


def as_tree(idata):
    return idata.copy(deep=True) if isinstance(idata, xr.DataTree) else idata.copy().to_datatree()


def prior_trace(model, draws=500, chains=2):
    """Exact draws, for a model that has no data."""
    import pymc as pm

    tensors = [getattr(rv, "values", rv) for rv in model.free_RVs]
    values = pm.draw(tensors, draws=chains * draws, random_seed=0)
    shaped = [np.asarray(v).reshape(chains, draws, *np.shape(v)[1:]) for v in values]
    return tree(**{rv.name: x for rv, x in zip(model.free_RVs, shaped, strict=True)})


def verdicts(idata, model=None, **options):
    return az_nksd.summary(idata, model, **{"alpha": STRICT, **options})["verdict"].tolist()


def assert_same_numbers(left, right):
    np.testing.assert_allclose(left[NUMBERS], right[NUMBERS], rtol=1e-6)
    assert left["verdict"].tolist() == right["verdict"].tolist()


def assert_rate_at_most(events, rate):
    """Fail if so many events would happen less than once in 1,000 studies at this rate."""
    assert sum(events) <= stats.binom.ppf(0.999, len(events), rate), np.mean(events)


def assert_rate_at_least(events, rate):
    """The same for misses. There must be enough runs to catch a rate that is clearly lower."""
    allowed = stats.binom.ppf(0.999, len(events), 1 - rate)
    assert stats.binom.sf(allowed, len(events), 1 - rate + CLEARLY_LOWER) > 0.9, "too few runs"
    assert_rate_at_most([not event for event in events], 1 - rate)


def slow_except(cases, *quick):
    """Parameters for a test, of which `make test` runs only those that are named."""
    assert set(quick) <= set(cases)
    return [pytest.param(case, marks=() if case in quick else pytest.mark.slow) for case in cases]


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
