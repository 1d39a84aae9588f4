"""The reason names the fault that was found."""

import numpy as np
import pytest
from scipy import stats

import arviz_nksd as az_nksd
from arviz_nksd.adapters.traces.layout import Layout, Variable
from benchmarks.models import targets
from benchmarks.study import generators
from tests.helpers import assert_rate_at_least, normal_trace

pytestmark = pytest.mark.ci_on_older

SHAPE = (4, 1000)


def pooled_facts(trace):
    causes = az_nksd.summary(trace, landmarks=100).attrs["causes"]
    return next((cause["facts"] for cause in causes if cause["row"] == "pooled"), {})


def uncorrelated(rng):
    covariance = np.eye(3)
    covariance[0, 2] = covariance[2, 0] = 0.7
    x = rng.normal(size=(*SHAPE, 3))
    return az_nksd.from_arrays(x, targets.correlated_gaussian(covariance).score(x))


def with_second(distribution):
    def make(rng):
        x = rng.normal(size=(*SHAPE, 3))
        x[..., 1] = stats.zscore(distribution.rvs(SHAPE, random_state=rng), axis=None)
        return normal_trace(x)

    return make


FAULTS = {
    "correlation": (uncorrelated, {"fault": "correlation", "parameters": ["x[0]", "x[2]"]}),
    "heavy": (with_second(stats.laplace()), {"kind": "heavier tails", "parameters": ["x[1]"]}),
    "light": (with_second(stats.uniform()), {"kind": "lighter tails", "parameters": ["x[1]"]}),
    "skew": (with_second(stats.gamma(6)), {"kind": "right skew", "parameters": ["x[1]"]}),
    "many": (
        lambda rng: normal_trace(rng.normal(0, 1.02, (*SHAPE, 30))),
        {"fault": "many small errors"},
    ),
    "one small": (
        lambda rng: normal_trace(rng.normal(0.12 * (np.arange(8) == 2), 1, (*SHAPE, 8))),
        {"fault": "parameter", "parameter": "x[2]"},
    ),
}


@pytest.mark.study
@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_is_named(name):
    make, expected = FAULTS[name]
    found = [pooled_facts(make(rng)) for rng in generators(name, 50)]
    assert_rate_at_least([expected.items() <= facts.items() for facts in found], 0.95)


def test_the_sentence_has_both_correlations(rng):
    trace = uncorrelated(rng)
    own = np.corrcoef(np.concatenate(trace["posterior/x"].to_numpy()).T)[0, 2]
    assert az_nksd.summary(trace).loc["pooled", "reason"] == (
        f"mismatch: x[0] and x[2] have correlation {own:z.2f} in the draws, but 0.70 in the "
        "posterior"
    )


@pytest.mark.parametrize(("shift", "scale"), [(0.5, 1), (5, 1), (0, 3)])
def test_the_threshold_does_not_grow_with_the_bias(shift, scale, rng):
    x = rng.normal(size=(*SHAPE, 5))
    x[0] = scale * x[0] + shift
    table = az_nksd.summary(normal_trace(x))
    assert table.loc["chain[0]", "ksd"] > 3 * table.loc["chain[0]", "ksd_threshold"]
    thresholds = table["ksd_threshold"].to_numpy()
    np.testing.assert_allclose(thresholds[0], thresholds[1:4].mean(), rtol=0.35)
    np.testing.assert_allclose(thresholds[4], thresholds[1:4].mean() / 2, rtol=0.35)


@pytest.mark.parametrize(
    ("value_name", "spoken"),
    [
        ("w_log__", "log(w[1])"),
        ("w_interval__", "w[1]"),
        ("w_simplex__", "transformed w[1]"),
        ("w_cholesky-cov-packed__", "scaled w_corr[1, 0]"),
    ],
)
def test_a_transform_that_mixes_elements_blames_none_of_them(value_name, spoken):
    assert Variable("w", value_name, Layout.plain("w", (3,))).spoken(1) == spoken
