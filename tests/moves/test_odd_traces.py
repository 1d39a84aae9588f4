"""With a model, traces that nothing can be fitted to get a verdict and no warning."""

import warnings

import numpy as np
import pytest

import arviz_nksd as az_nksd
from benchmarks.models.hard_targets import Mixture, half_normal, neals_funnel, skewed
from tests.helpers import STRICT, tree

TARGETS = {"skewed": skewed, "bounded": half_normal, "funnel": neals_funnel}


def everything(trace, model):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        report = az_nksd.check(trace, model, alpha=STRICT, search=4, tolerance=0.01)
        stored = az_nksd.add_scores(trace, model, search=4)
        assert az_nksd.summary(stored, alpha=STRICT)["verdict"].equals(report.summary["verdict"])
        assert az_nksd.regions(stored)["mass"].sum() == pytest.approx(1)
    return report.summary["verdict"].tolist()


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.parametrize("shape", [(1, 2, 2), (2, 3, 2), (128, 2, 3), (1, 30, 60), (2, 70, 2)])
def test_odd_shapes(name, shape, rng):
    target = TARGETS[name](shape[2])
    trace = tree(x=target.from_normal(rng.normal(size=shape)))
    assert "fail" not in everything(trace, target.model())


@pytest.mark.slow
@pytest.mark.ci_on_newer
@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.parametrize("fault", ["nan", "frozen", "jittering", "huge"])
def test_a_broken_chain_does_not_frame_the_others(name, fault, rng):
    target = TARGETS[name](3)
    x = target.from_normal(rng.normal(size=(3, 600, 3)))
    x[1] = {
        "nan": np.where(np.arange(600)[:, None] < 590, x[1], np.nan),
        "frozen": 0.7,
        "jittering": 0.7 + 1e-13 * x[1],
        "huge": 1e80 * x[1],
    }[fault]
    found = everything(tree(x=x), target.model())
    assert [verdict == "fail" for verdict in found] == [False, True, False, True]


def test_a_tolerance_excuses_no_chain_when_a_mode_is_missed(rng):
    mixture = Mixture((0.5, 0.5), dim=2)
    x = mixture.in_modes(rng, np.zeros((2, 1000), dtype=int)) + 0.2
    report = az_nksd.check(tree(x=x), mixture.model(), tolerance=1)
    assert (report.verdict, report.tolerance_used) == ("fail", False)
