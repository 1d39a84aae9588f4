import arviz as az
import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from arviz_nksd.core.bootstrap.draw_signs import markov_signs
from arviz_nksd.core.draws.mixing import TAILS, measure_mixing
from arviz_nksd.core.stein.tiles import exp_of_negative, log_from_one

EPSILON = np.finfo(float).eps


@numba.njit
def each(function, values):
    out = np.empty_like(values)
    for i in range(len(values)):
        out[i] = function(values[i])
    return out


def test_exp_is_right_to_rounding(rng):
    x = -np.concatenate([[0.0], 10 ** rng.uniform(-20, 0, 10_000), rng.uniform(0, 708, 100_000)])
    np.testing.assert_allclose(each(exp_of_negative, x), np.exp(x), rtol=4 * EPSILON)
    far = each(exp_of_negative, np.array([-709.0, -1e5, -1e300, -np.inf, np.nan]))
    np.testing.assert_array_equal(far, [0, 0, 0, 0, np.nan])


def test_log_is_right_to_rounding(rng):
    x = np.concatenate([1 + 10 ** rng.uniform(-17, 1, 50_000), 10 ** rng.uniform(0, 308, 50_000)])
    np.testing.assert_allclose(each(log_from_one, x), np.log(x), rtol=4 * EPSILON)


@given(st.integers(1, 200), st.integers(1, 300), st.integers(1, 40), st.integers(0, 9))
def test_signed_sums_are_the_matrix_product(size, width, replicates, start):
    rng = np.random.default_rng(size)
    signs, rows = markov_signs(replicates, start + size, 0.5, rng), slice(start, start + size)
    values = rng.normal(size=(size, width))
    found = signs.times(start, np.array_split(values, min(size, 3)), width)
    np.testing.assert_allclose(found, signs[rows] @ values, atol=1e-12)


@pytest.mark.parametrize("shape", [(4, 1000), (2, 8), (3, 9), (2, 11), (2, 12), (5, 37), (8, 201)])
def test_r_hat_and_ess_are_those_of_arviz(shape, rng):
    noise = rng.normal(size=(4, *shape))
    chains = np.concatenate([lfilter([1], [1, -rho], noise) for rho in (-0.9, 0, 0.7, 0.999)])
    apart = noise + np.arange(shape[0])[:, None]
    draws = np.concatenate([chains, apart, noise**5, noise.round(), 1.0 * (noise > 0.5)])
    for x, r_hat, ess in zip(draws, *measure_mixing(draws), strict=True):
        tails = [az.ess(1.0 * (x <= edge), method="mean") for edge in np.quantile(x, TAILS)]
        np.testing.assert_allclose(r_hat, az.rhat(x, method="rank"), rtol=1e-10)
        np.testing.assert_allclose(ess, min(az.ess(x, method="bulk"), *tails), rtol=1e-8)
