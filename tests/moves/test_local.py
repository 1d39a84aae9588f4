import numpy as np
import pytest
from scipy import special, stats

import arviz_nksd as az_nksd
from arviz_nksd.core.statistics.local_flows import flows_and_variances
from benchmarks.models import multimodal
from benchmarks.models.hard_targets import half_normal
from benchmarks.models.targets import correct_draws
from benchmarks.study import generators
from tests.helpers import (
    assert_rate_at_least,
    assert_rate_at_most,
    assert_same_numbers,
    tree,
    verdicts,
)

pytestmark = pytest.mark.ci_on_newer

SHAPE = (4, 1000)


@pytest.mark.study
def test_hard_bounds_are_calibrated():
    target = half_normal(3)
    draws = (
        correct_draws(rng, (*SHAPE, 3), target, "AR(0.8)") for rng in generators("bounds", 480)
    )
    tables = [az_nksd.summary(tree(x=x), target.model()) for x in draws]
    p_values = np.array([table["p_value"] for table in tables])
    assert np.isnan(p_values).mean() < 0.05
    assert_rate_at_most(p_values[:, -1] <= 0.05, 0.05)
    assert_rate_at_most(p_values[:, :-1] <= 0.05, 0.05)
    assert_rate_at_most(
        [(table["verdict"] == "fail").any() for table in tables], 0.01, catches=0.04
    )


@pytest.mark.study
def test_many_skewed_coordinates_with_few_steps_each_raise_no_alarm():
    model = half_normal(60).model()
    traces = (tree(x=abs(rng.normal(size=(2, 500, 60)))) for rng in generators("skewed", 20))
    p_values = np.array([az_nksd.summary(t, model).loc["pooled", "p_value"] for t in traces])
    assert np.isfinite(p_values).all()
    assert_rate_at_most(p_values <= 0.05, 0.05, catches=0.5)


@pytest.mark.parametrize(("rate", "step"), [(0.01, 1), (2, 1), (10, 4)])
def test_the_variance_of_a_flow_is_unbiased_and_needs_no_draw_from_the_tail(rate, step):
    counts = np.arange(80)
    poisson = stats.poisson(rate)
    changes = np.tile([step, -step], (len(counts), 1))
    log_ratios = poisson.logpmf(counts[:, None] + changes) - poisson.logpmf(counts[:, None])
    flows, variances = flows_and_variances(special.expit(log_ratios), changes, repeats=1)
    chances = poisson.pmf(counts)
    in_bulk = counts <= poisson.ppf(0.9)
    assert chances @ flows == pytest.approx(0, abs=1e-12)
    assert chances @ variances == pytest.approx(chances @ flows**2)
    assert (chances * variances)[in_bulk].sum() > 0.49 * chances @ flows**2


@pytest.mark.study
def test_a_wrong_sd_behind_a_hard_bound_is_found():
    model = half_normal(3).model()
    found = []
    for rng in generators("wide", 50):
        stored = az_nksd.add_scores(
            tree(x=abs(rng.normal(0, [1, 1.2, 1], (*SHAPE, 3)))), model, search=0
        )
        found.append("worst is x[1]" in az_nksd.summary(stored).loc["pooled", "reason"])
    assert_rate_at_least(found, 0.95)


@pytest.mark.study
def test_values_too_rare_to_be_drawn_raise_no_alarm():
    model = multimodal.counts_and_coins()
    traces = (multimodal.counts_and_coins_draws(rng, (2, 500)) for rng in generators("rare", 50))
    assert_rate_at_least(
        [set(az_nksd.summary(t, model)["verdict"]) == {"pass"} for t in traces], 0.99
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "draw", "fault", "name"),
    [
        (multimodal.change_point, multimodal.change_point_draws, {"offset": 1}, "year"),
        (multimodal.latent_classes, multimodal.gibbs_draws, {"forget_weights": True}, "z"),
    ],
)
def test_a_change_point_and_a_gibbs_sampler(build, draw, fault, name, rng):
    model = build()
    wrong = draw(rng, SHAPE, **fault)
    assert verdicts(draw(rng, SHAPE), model) == ["pass"] * 5
    table = az_nksd.summary(wrong, model)
    assert table.loc["pooled", "reason"].startswith(f"mismatch: worst is {name}")
    assert_same_numbers(az_nksd.summary(az_nksd.add_scores(wrong, model)), table)
    assert_same_numbers(az_nksd.summary(wrong.chunk(draw=400), model), table)
    assert not az_nksd.check(wrong, model, tolerance=10)


def test_stored_scores_do_not_blame_a_variable_for_its_bound(rng):
    def log_density(draws):
        return np.where(draws["edge"] > 0, -(draws["edge"] ** 2 + draws["free"] ** 2) / 2, -np.inf)

    model = az_nksd.Density(log_density, lambda d: {k: -v for k, v in d.items()}, vectorized=True)
    trace = tree(edge=abs(rng.normal(size=SHAPE)), free=rng.normal(0.3, 1, SHAPE))
    stored = az_nksd.add_scores(trace, model, search=0)
    assert "worst is free" in az_nksd.summary(stored).loc["pooled", "reason"]
    assert az_nksd.parameters(stored)["p_adjusted"].isna().to_dict() == {
        "free": False,
        "edge": True,
    }
