import numpy as np
import pymc as pm
import pytest

import arviz_nksd as az_nksd
from arviz_nksd import NKSDError, from_arrays
from tests.helpers import assert_same_numbers

X = np.random.default_rng(0).normal(size=(2, 200, 3))


def test_all_forms_agree():
    named = {"a": X[..., 0], "b": X[..., 1:]}
    forms = [
        from_arrays(X.tolist(), lambda x: -x),
        from_arrays(named, {"b": -X[..., 1:], "a": -X[..., 0]}),
        from_arrays(named, lambda draw: {name: -x for name, x in draw.items()}),
    ]
    for trace in forms:
        assert_same_numbers(az_nksd.summary(trace), az_nksd.summary(from_arrays(X, -X)))
    assert from_arrays(X[0], -X[0]).identical(from_arrays(X[:1], -X[:1]))
    assert from_arrays(X[0, :, 0], lambda x: -x)["posterior/x"].shape == (1, 200)


def test_a_dict_with_a_flat_array_is_one_chain():
    draws = {"a": X[0, :, 0], "b": X[0, :, 1:]}
    assert from_arrays(draws, draws)["posterior/b"].shape == (1, 200, 2)


def test_labels():
    trace = from_arrays(X, -X, dims={"x": ["city"]}, coords={"city": ["p", "q", "r"]})
    assert set(az_nksd.parameters(trace).index) == {"x[p]", "x[q]", "x[r]"}


def test_the_users_arrays_stay_theirs():
    x, s = X.copy(), -X
    trace = from_arrays(x, s)
    expected = az_nksd.summary(trace)
    from_arrays(x, lambda draw: np.negative(draw, out=draw))
    assert (x == X).all()
    x[:], s[:] = 0, 0
    assert_same_numbers(az_nksd.summary(trace), expected)


@pytest.mark.parametrize(
    ("draws", "scores", "options", "message"),
    [
        (X, X[..., 0], {}, "shape of its draws"),
        (X, lambda x: x.sum(), {}, "not the density"),
        (X, {"x": X}, {}, "both be dicts"),
        ({"a": X}, {"b": X}, {}, "'a'"),
        ({"a": X, "b": X[:1]}, {"a": X, "b": X[:1]}, {}, "same .chain, draw. axes"),
        ({}, {}, {}, "not be empty"),
        ({"draw": X}, {"draw": X}, {}, "cannot name"),
        (X, None, {}, "real numbers"),
        (X, X, {"dims": {"y": ["k"]}}, "dims names 'y'"),
        (X, X, {"dims": {"x": ["k"]}, "coords": {"k": [1]}}, "does not fit"),
        (X, X, {"coords": {"k": [1]}}, "coords labels 'k'"),
    ],
)
def test_refusals(draws, scores, options, message):
    with pytest.raises(NKSDError, match=message):
        from_arrays(draws, scores, **options)


@pytest.mark.usefixtures("interpreted")
def test_a_pymc_model_asks_for_a_dict_in_place_of_one_array():
    with pm.Model() as model:
        pm.Normal("a")
        pm.Normal("b", shape=2)
    with pytest.raises(NKSDError, match="Pass a dict"):
        az_nksd.summary(X, model)
    assert az_nksd.summary({"a": X[..., 0], "b": X[..., 1:]}, model)["ksd"].notna().all()
