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
BY_CHANCE, POWER = 1e-3, 0.9
"""A study of a rate fails this often if the claim is true, and if it is clearly false."""
CLEARLY_HIGHER, CLEARLY_LOWER = 0.1, 0.25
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


def allowed_events(runs, rate):
    """The count that a true `rate` exceeds in less than one study of 1,000."""
    return stats.binom.ppf(1 - BY_CHANCE, runs, rate)


def power(runs, rate, true_rate):
    """The chance that a study refutes the claimed `rate`."""
    return stats.binom.sf(allowed_events(runs, rate), runs, true_rate)


def runs_needed(rate, catches):
    """The number of runs from which on every study of `rate` has the power to catch `catches`."""
    runs = np.arange(1, 100 / (catches - rate) ** 2 * catches, dtype=int)
    return runs[power(runs, rate, catches) < POWER].max(initial=0) + 1


def assert_rate_at_most(events, rate, *, catches=None):
    """Fail if so many independent events would happen in less than one study of 1,000 at `rate`.

    The study is refused, whatever its events, unless it would fail nine times in ten at the true
    rate `catches`. That is three times `rate`, or ten points above it if that is less. Where runs
    are too dear for this, name the higher rate that the study does catch.
    """
    events = np.ravel(events)
    assert events.dtype == bool or not events.size, "each event must be true or false"
    runs, count = events.size, events.sum()
    catches = min(3 * rate, rate + CLEARLY_HIGHER) if catches is None else catches
    assert 0 <= rate < catches <= 1, "the rate to catch must lie beyond the claimed one"
    assert power(runs, rate, catches) >= POWER, (
        f"too few runs: {runs} cannot tell {catches:.3g} from {rate:.3g}, "
        f"which takes {runs_needed(rate, catches)}"
    )
    assert count <= allowed_events(runs, rate), f"{count} of {runs} is above a rate of {rate:.3g}"


def assert_rates_at_most(cases, rate, *, catches=None, catches_alone):
    """The same for the events of independent cases, by name, as one study and then one by one.

    The pool has the runs to catch a small excess in all the cases. One case catches a large one.
    """
    assert_rate_at_most(np.concatenate([*map(np.ravel, cases.values())]), rate, catches=catches)
    for name, events in cases.items():
        try:
            assert_rate_at_most(events, rate, catches=catches_alone)
        except AssertionError as error:
            error.add_note(f"in the case {name}")
            raise


def assert_rate_at_least(events, rate):
    """The same for misses. The study must catch a rate that is 25 points lower."""
    assert_rate_at_most(np.logical_not(events), 1 - rate, catches=1 - rate + CLEARLY_LOWER)


def slow_except(cases, *quick):
    """Parameters for a test, of which `make test` runs only those that are named."""
    assert set(quick) <= set(cases)
    return [pytest.param(case, marks=() if case in quick else pytest.mark.slow) for case in cases]


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
