import numpy as np
import pytest

from arviz_nksd import IMQ, Gaussian, NKSDError, ksd_squared, ksd_test

X = np.random.default_rng(0).normal(size=(50, 2))
HUGE = np.broadcast_to(X[0], (10**7, 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "imq"}, "kernel must be"),
        ({"kernel": IMQ}, "kernel must be"),
        ({"estimator": "w"}, "estimator must be one of"),
        ({"precondition": None}, "precondition must be one of"),
        ({"null": "wild"}, "null must be one of"),
        ({"landmarks": 0}, "at least 1"),
        ({"landmarks": 2.5}, "whole number"),
        ({"landmarks": [0, 50]}, "from 0 to 49"),
        ({"landmarks": []}, "non-empty"),
        ({"landmarks": 10**9}, "limit of 10,000"),
        ({"landmarks": 5, "estimator": "v"}, "landmarks apply to"),
        ({"n_bootstrap": 10**10}, "limit of 1,000,000"),
        ({"flip_probability": 0.1}, "applies to"),
        ({"flip_probability": 0, "null": "markov"}, "between 0 and 1"),
        ({"random_seed": "a"}, "random_seed"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(NKSDError, match=message):
        ksd_test(X, -X, **options)


@pytest.mark.parametrize(
    ("draws", "scores", "message"),
    [
        (X, X[:, :1], "same shape"),
        (X[:, 0], X[:, 0], "single parameter"),
        (X[:0], X[:0], "not empty"),
        (X + 0j, X, "real numbers"),
        ([[1, 2], [3]], X, "rectangular"),
        (np.where(X > 1.9, np.nan, X), X, "draws are not finite"),
        (np.ma.masked_greater(X, 1.9), X, "draws are not finite"),
        (X, np.where(X > 1.9, np.inf, X), "scores are not finite"),
        (X * 1e200, X * 1e200, "overflowed"),
    ],
)
def test_bad_arrays(draws, scores, message):
    with pytest.raises(NKSDError, match=message):
        ksd_squared(draws, scores)


def test_absurd_sizes():
    with pytest.raises(NKSDError, match="limit of 8,192 chains"):
        ksd_test(HUGE[:, None], HUGE[:, None])
    with pytest.raises(NKSDError, match="limit is 100,000 draws"):
        ksd_test(HUGE, HUGE, estimator="v")
    with pytest.raises(NKSDError, match="limit of 2 GiB"):
        ksd_test(HUGE, HUGE, null="independent", n_bootstrap=10**5)
    with pytest.raises(NKSDError, match="more draws than dimensions"):
        ksd_squared(X.T, X.T, precondition="full")


@pytest.mark.parametrize("make", [lambda: IMQ(0), lambda: IMQ(1, -0.5), lambda: Gaussian(np.nan)])
def test_bad_kernels(make):
    with pytest.raises(NKSDError, match="above 0"):
        make()


def test_too_few_blocks_is_no_pass():
    assert np.isnan(ksd_test(X[:8] + 9, -X[:8] - 9).p_value)
