"""Small versions of the studies in benchmarks/calibration."""

import numpy as np
import pytest

import arviz_nksd as az_nksd
from benchmarks.models import faults, paper
from benchmarks.models.targets import TARGETS, autoregressive, correct_draws
from benchmarks.study import generators
from tests.helpers import assert_rate_at_least, assert_rate_at_most, assert_rates_at_most

pytestmark = [pytest.mark.study, pytest.mark.ci_on_older]

CORRECT = [
    ("Gaussian", "AR(0.8)", (4, 1000, 10)),
    ("Student-t", "Metropolis", (4, 1000, 1)),
    ("ill-conditioned", "AR(-0.5)", (4, 500, 10)),
    ("Gaussian", "AR(0.8)", (1, 1000, 300)),
    ("log-gamma", "AR(0.8)", (1, 1000, 100)),
]


def test_false_alarms():
    pooled, chains, fails = {}, {}, {}
    for case in CORRECT:
        name, sampler, shape = case
        target = TARGETS[name](shape[2])
        draws = (correct_draws(rng, shape, target, sampler) for rng in generators(case, 175))
        tables = [az_nksd.summary(az_nksd.from_arrays(x, target.score(x))) for x in draws]
        p_values = np.array([table["p_value"] for table in tables])
        assert np.isnan(p_values).mean() < 0.05, case
        pooled[case], chains[case] = p_values[:, -1] <= 0.05, p_values[:, :-1] <= 0.05
        fails[case] = [(table["verdict"] == "fail").any() for table in tables]
    assert_rates_at_most(pooled, 0.05, catches_alone=0.15)
    assert_rates_at_most(chains, 0.05, catches_alone=0.15)
    assert_rates_at_most(fails, 0.01, catches_alone=0.07)


def test_only_independent_signs_reject_correct_chains():
    alarms = {null: [] for null in ("independent", "markov", "blocks")}
    for rng in generators("signs", 210):
        x = autoregressive(rng, (2, 1000, 10), 0.5)
        for null, events in alarms.items():
            events.append(az_nksd.ksd_test(x, -x, null=null, n_bootstrap=99).p_value <= 0.05)
    assert_rate_at_least(alarms["independent"], 0.7)
    assert_rate_at_most(alarms["markov"], 0.08)
    assert_rate_at_most(alarms["blocks"], 0.05)


@pytest.mark.parametrize("name", faults.FAULTS)
def test_power(name):
    traces = map(faults.FAULTS[name], generators(name, 60))
    assert_rate_at_least([az_nksd.summary(t)["p_value"].iloc[-1] <= 0.05 for t in traces], 0.95)


def test_only_the_shifted_chain_fails():
    traces = map(faults.one_chain_shifted, generators("chain", 310))
    fails = np.array([az_nksd.summary(trace)["verdict"] == "fail" for trace in traces])
    assert_rate_at_least(fails[:, 0], 0.9)
    assert_rate_at_most(fails[:, 1:4].any(axis=1), 0.01, catches=0.05)


@pytest.mark.parametrize("experiment", [paper.EXPERIMENTS[i] for i in (2, 4, 6)], ids=str)
def test_the_papers_experiments(experiment):
    theirs, ours = [], []
    for rng in generators(experiment, 80):
        x, scores, kernel = paper.draw(experiment, rng)
        theirs.append(paper.paper_test(x, scores, kernel, 4, rng))
        ours.append(az_nksd.summary(az_nksd.from_arrays(x, scores))["p_value"].iloc[-1] <= 0.05)
    assert_rate_at_least(theirs, experiment.imq / 100)
    assert_rate_at_least(ours, experiment.best / 100)
