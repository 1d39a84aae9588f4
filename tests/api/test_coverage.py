"""Every printed error or interval covers the truth about as often as it claims.

Each test also asks that the error is not much wider than the scatter of the figure.
"""

import numpy as np
import pytest
from scipy import special

import arviz_nksd as az_nksd
from benchmarks.models.hard_targets import Mixture, neals_funnel, skewed, switching
from benchmarks.models.targets import autoregressive
from benchmarks.study import generators
from tests.helpers import assert_rate_at_least, assert_rate_at_most, normal_trace, tree

pytestmark = [pytest.mark.study, pytest.mark.ci_on_newer]

SHAPE, RUNS = (4, 500), 60


def assert_covers(errors, standard_errors, widest=3):
    """Check both ways. Runs whose error was withheld, as after a false alarm, must be few."""
    errors, standard_errors = np.ravel(errors), np.ravel(standard_errors)
    given = np.isfinite(standard_errors)
    assert given.mean() > 0.9
    assert_rate_at_least(abs(errors[given]) <= 2 * standard_errors[given], 0.93)
    assert np.median(standard_errors[given]) < widest * np.sqrt(np.mean(errors[given] ** 2))


def masses(name, make, model, choose, **options):
    tables = (
        az_nksd.regions(make(rng), model, random_seed=rng, **options)
        for rng in generators(name, RUNS)
    )
    return [choose(table) for table in tables]


def test_the_mass_of_a_mode_with_draws():
    mixture = Mixture((0.7, 0.3), dim=5, skew=True)

    def make(rng):
        return tree(x=mixture.in_modes(rng, switching(rng, SHAPE, (0.5, 0.5), stay=5), rho=0.5))

    rows = masses("bridge", make, mixture.model(), lambda table: table.iloc[0], search=0)
    assert_covers([row["mass"] - 0.7 for row in rows], [row["mass_se"] for row in rows])


def test_the_mass_of_a_missed_mode():
    mixture = Mixture((0.3, 0.7), dim=3, skew=True)

    def make(rng):
        return tree(x=mixture.in_modes(rng, np.zeros(SHAPE, dtype=int), rho=0.5))

    rows = masses("hunt", make, mixture.model(), lambda table: table.iloc[0], search=16)
    assert_covers([row["mass"] - 0.7 for row in rows], [row["mass_se"] for row in rows])


def test_the_mass_of_a_tail():
    funnel = neals_funnel(5)

    def make(rng):
        z = autoregressive(rng, (*SHAPE, 5), 0.5)
        z[..., 0] = special.ndtri(0.1 + 0.9 * special.ndtr(z[..., 0]))
        return tree(x=funnel.from_normal(z))

    rows = masses("tail", make, funnel.model(), lambda table: table.iloc[1], search=0)
    true = [special.ndtr(float(row["where"].split()[-1]) / 3) for row in rows]
    assert_covers([row["mass"] for row in rows] - np.array(true), [row["mass_se"] for row in rows])


@pytest.mark.parametrize("by_chains", [False, True], ids=["regression", "exact chains"])
def test_the_errors_of_parameters(by_chains):
    errors, standard_errors, target = [], [], skewed(2)
    for rng in generators(("parameters", by_chains), RUNS):
        z = autoregressive(rng, (*SHAPE, 2), 0.5)
        inputs = (
            (tree(x=0.3 + 0.8 * target.from_normal(z)), target.model())
            if by_chains
            else (normal_trace(0.3 + 0.8 * z),)
        )
        table = az_nksd.parameters(*inputs, random_seed=rng)
        errors.append(table[["mean_error", "sd_ratio"]] - [0.3, 0.8])
        standard_errors.append(table[["mean_error_se", "sd_ratio_se"]])
    assert_covers(errors, standard_errors)


def test_the_bounds_of_a_tolerance():
    def passes(tolerance, runs):
        draws = (autoregressive(rng, (1, 4000, 2), 0.5) for rng in generators("tolerance", runs))
        traces = (normal_trace(x + 0.3) for x in draws)
        return [az_nksd.check(trace, tolerance=tolerance, max_rhat=None).passed for trace in traces]

    assert_rate_at_most(passes(0.3, 480), 0.01, catches=0.04)
    assert_rate_at_least(passes(0.45, RUNS), 0.95)


def test_the_errors_of_estimates():
    errors, standard_errors, target = [], [], skewed(3)
    for rng in generators("estimate", RUNS):
        x = target.from_normal(autoregressive(rng, (4, 1000, 3), 0.3))
        table = az_nksd.estimate(az_nksd.from_arrays(x, target.score(x)))
        errors.append(table[["mean", "sd"]] - [0, 1])
        standard_errors.append(table[["mcse_mean", "mcse_sd"]])
    assert_covers(errors, standard_errors)


def test_the_error_of_a_compared_ksd():
    rows = [
        az_nksd.compare({"fit": normal_trace(autoregressive(rng, (*SHAPE, 3), 0.5) + 0.3)}).iloc[0]
        for rng in generators("compare", RUNS)
    ]
    ksd = np.array([row["ksd"] for row in rows])
    assert_covers(ksd - ksd.mean(), [row["ksd_se"] for row in rows])


def test_the_threshold_and_the_band_of_the_ksd():
    above, outside = [], []
    for rng in generators("band", 100):
        trace = normal_trace(autoregressive(rng, (4, 1000, 3), 0.5))
        table = az_nksd.summary(trace, alpha=0.2, n_bootstrap=199, landmarks=50)
        last = az_nksd.trajectory(trace, alpha=0.2).isel(t=-1)
        above += (table["ksd"] > table["ksd_threshold"])[:-1].tolist()
        outside += ((last["ksd"] > last["upper"]) | (last["ksd"] < last["lower"]))[
            :-1
        ].values.tolist()
    for events in (above, outside):
        assert_rate_at_most(events, 0.2)
        assert np.mean(events) > 0.05
