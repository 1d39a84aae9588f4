import json

import numpy as np
import pytest
import xarray as xr

import arviz_nksd as az_nksd
from benchmarks.models.targets import autoregressive
from tests.helpers import STRICT, normal_trace, tree


@pytest.fixture
def x(rng):
    return rng.normal(size=(4, 1000, 3))


def failing(report):
    return [name for name, c in report.criteria.items() if c["verdict"] == "fail"]


def test_a_pass(x):
    report = az_nksd.check(normal_trace(x), alpha=STRICT)
    assert (report.verdict, report.passed, bool(report)) == ("pass", True, True)
    assert (report.reasons, report.accepted_chains) == ([], [0, 1, 2, 3])
    assert not report.tolerance_used
    report.raise_if_failed()


def test_chains_that_agree_and_are_wrong(x):
    trace = normal_trace(1.2 * x)
    report = az_nksd.check(trace)
    assert (failing(report), bool(report), report.accepted_chains) == (["stein"], False, [])
    assert "parameters()" in report.reasons[0]
    with pytest.raises(az_nksd.NKSDError, match="worst is"):
        report.raise_if_failed()
    assert az_nksd.check(trace, alpha=None)


def test_chains_in_separate_modes_fail_by_r_hat(x):
    modes = np.array([-20, -20, 20, 20])[:, None, None]
    trace = az_nksd.from_arrays(x + modes, -x)
    report = az_nksd.check(trace, alpha=STRICT)
    assert (failing(report), report.accepted_chains) == (["r_hat", "ess"], [])
    assert az_nksd.check(trace, alpha=STRICT, max_rhat=None, min_ess=None)


def test_one_bad_chain_leaves_the_others_accepted(x):
    x[2, :, 0] += 1
    trace = normal_trace(x).map_over_datasets(
        lambda data: data.assign_coords(chain=list("abcd")) if data else data
    )
    report = az_nksd.check(trace, alpha=STRICT)
    assert (report.verdict, report.accepted_chains) == ("fail", ["a", "b", "d"])
    assert any("hide a mode" in note for note in report.notes)


def test_divergences(x):
    trace, diverging = normal_trace(x), np.zeros((4, 1000), dtype=bool)
    diverging[1, :3] = True
    trace["sample_stats"] = xr.Dataset({"diverging": (("chain", "draw"), diverging)})
    report = az_nksd.check(trace, alpha=STRICT)
    assert (failing(report), report.accepted_chains) == (["divergences"], [])
    assert "no unvisited mass could be looked for" in report.reasons[0]
    assert az_nksd.check(trace, alpha=STRICT, max_divergences=3)
    assert az_nksd.check(trace, alpha=STRICT, max_divergences=None)


def test_inconclusive_is_no_pass(rng):
    trace = normal_trace(autoregressive(rng, (2, 300, 2), 0.99))
    report = az_nksd.check(trace, max_rhat=None, min_ess=None)
    assert (report.verdict, bool(report), report.accepted_chains) == ("inconclusive", False, [])
    with pytest.raises(AssertionError, match="too few effective draws"):
        report.raise_if_failed()


def test_strict_json(x):
    x[0, -5:] = np.nan
    data = json.loads(json.dumps(az_nksd.check(normal_trace(x)).to_dict(), allow_nan=False))
    assert (data["verdict"], data["passed"], data["accepted_chains"]) == ("fail", False, [1, 2, 3])
    assert data["summary"]["chain[0]"]["p_value"] is None


def test_without_the_stein_test_no_model_is_needed(x):
    assert az_nksd.check(tree(x=x, constant=np.ones((4, 1000))), alpha=None)
    x[:, :, 0] = np.arange(4)[:, None]
    assert "r_hat" in failing(az_nksd.check(tree(x=x), alpha=None))


@pytest.mark.parametrize(
    ("shift", "scale", "tolerance", "accepted"),
    [
        (0.04, 1.03, 0.1, True),
        (0.04, 1.03, 0.02, False),
        (0.2, 1.0, (0.3, 0.05), True),
        (0.2, 1.0, (0.05, 0.3), False),
        (0.0, 1.2, (0.3, 0.05), False),
        (9.0, 1.0, 20, False),
    ],
)
def test_tolerance(rng, shift, scale, tolerance, accepted):
    trace = normal_trace(rng.normal(shift, scale, (4, 5000, 2)))
    assert not az_nksd.check(trace)
    report = az_nksd.check(trace, tolerance=tolerance)
    assert report.passed == report.tolerance_used == accepted
    assert "tolerance" in " ".join(report.notes if accepted else report.reasons)


def test_tolerance_needs_confidence_and_excuses_no_broken_chain(x):
    x = (x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True) + 0.19
    assert not az_nksd.check(normal_trace(x), tolerance=0.2)
    assert az_nksd.check(normal_trace(x), tolerance=0.3)
    x[0, 0] = np.nan
    assert not az_nksd.check(normal_trace(x), tolerance=0.3)


@pytest.mark.parametrize(
    "options",
    [
        {"max_rhat": 0.9},
        {"min_ess": -1},
        {"max_divergences": 0.5},
        {"tolerance": (1, 2, 3)},
        {"tolerance": -1},
        {"tolerance": 0.1, "alpha": None},
        {"alpha": None, "max_rhat": None, "min_ess": None},
    ],
)
def test_bad_thresholds(x, options):
    with pytest.raises(az_nksd.NKSDError):
        az_nksd.check(normal_trace(x), **options)
