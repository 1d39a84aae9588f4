import numba
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from arviz_nksd.core.bootstrap.draw_signs import markov_signs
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
    signs = markov_signs(replicates, start + size, 0.5, rng)
    rows = slice(start, start + size)
    values = rng.normal(size=(size, width))
    found = signs.times(start, np.array_split(values, min(size, 3)), width)
    np.testing.assert_allclose(found, signs[rows] @ values, atol=1e-12)
