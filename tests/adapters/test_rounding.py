import numpy as np
import pymc as pm
import pytensor
import pytest
from hypothesis import given
from hypothesis import strategies as st

import arviz_nksd as az_nksd
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.rounding import restore_sums
from tests.helpers import STRICT, normal_trace


def to_digits(x, digits):
    return np.char.mod(f"%.{digits}g", x).astype(float)


FORMATS = {
    "single": lambda x: x.astype(np.float32).astype(float),
    "6 digits": lambda x: to_digits(x, 6),
    "8 digits": lambda x: to_digits(x, 8),
    "12 digits": lambda x: to_digits(x, 12),
    "4 decimals": lambda x: x.round(4),
}


def centred(x, *axes):
    for axis in axes:
        x = x - x.mean(axis, keepdims=True)
    return x


CONSTRAINTS = {
    "simplex": (lambda x: x**4 / (x**4).sum(-1, keepdims=True), lambda x: x.sum(-1) - 1),
    "columns": (lambda x: x**2 / (x**2).sum(-2, keepdims=True), lambda x: x.sum(-2) - 1),
    "zero sum": (lambda x: centred(100 * x, -1), lambda x: x.sum(-1)),
    "zero sums": (lambda x: centred(x, -1, -2), lambda x: np.hstack([x.sum(-1), x.sum(-2)])),
    "unit rows": (
        lambda x: x / np.linalg.norm(x, axis=-1, keepdims=True),
        lambda x: (x**2).sum(-1) - 1,
    ),
}


@pytest.mark.parametrize("constraint", CONSTRAINTS)
@given(st.sampled_from(list(FORMATS)), st.integers(2, 5), st.integers(2, 5), st.integers(0, 99))
def test_sums_are_restored_only_within_rounding(constraint, saved_as, rows, columns, seed):
    constrain, miss = CONSTRAINTS[constraint]
    exact = constrain(np.random.default_rng(seed).normal(size=(30, rows, columns)))
    exact[0] += 0.05
    saved = FORMATS[saved_as](exact)
    restored = restore_sums(saved)
    assert abs(miss(restored[1:])).max() < 1e-10
    np.testing.assert_array_equal(restored[0], saved[0])
    np.testing.assert_allclose(restored, exact, atol=1e-3, rtol=1e-5)


def test_pymc_takes_single_precision_draws_in_a_wide_interval(rng, on_numpy):
    wide = rng.normal(0, 0.2, (1, 50))
    wide[0, 7] = 1001
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        pm.Normal("y", pm.Uniform("wide", -1000, 1000), 0.2, observed=0)
        status = Request().load({"wide": wide}, model).whole.status
    assert np.flatnonzero(status).tolist() == [7]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_pymc_takes_rounded_draws_but_not_wrong_ones(dtype, rng, on_numpy):
    if dtype == "float32" and pm.__version__.startswith("5"):
        pytest.skip("PyMC 5's own density is zero at most such draws in single precision.")
    zero = centred(rng.normal(size=(1, 50, 3)), -1).round(3)
    zero[0, 7] += 0.1
    with pytensor.config.change_flags(floatX=dtype), pm.Model() as model:
        pm.ZeroSumNormal("zero", shape=3)
        status = Request().load({"zero": zero}, model).whole.status
    assert np.flatnonzero(status).tolist() == [7]


def causes(trace):
    report = az_nksd.check(trace, alpha=STRICT, max_rhat=None, min_ess=None)
    return {cause["cause"] for cause in report.causes if cause["verdict"] != "pass"}


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(("mean", "expected"), [(2e4, set()), (5e5, {"rounded draws"})])
def test_single_precision_repeats_by_chance(rng, dim, mean, expected):
    x = rng.normal(mean, 0.05, (4, 1000, dim)).astype(np.float32)
    assert causes(az_nksd.from_arrays(x, (mean - x.astype(float)) / 0.05**2)) == expected


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("dtype", [float, np.float32])
def test_resampled_draws_are_still_copies(rng, dim, dtype):
    x = rng.normal(size=(8000, dim)).astype(dtype)[rng.integers(8000, size=(4, 1000))]
    assert causes(normal_trace(x)) == {"repeated draws"}
