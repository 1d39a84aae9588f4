"""A small version of the study of the diagnosis, on real runs of the simulated models."""

import pytest

import arviz_nksd as az_nksd
from benchmarks.models import reported  # noqa: F401  # It joins the gallery.
from benchmarks.models.troubled import CASES
from benchmarks.study import nuts_runs

pytestmark = [pytest.mark.study, pytest.mark.ci_on_newer]


@pytest.mark.parametrize("name", ["all_levels", "calendar_year", "flat_log_scale", "centred_walk"])
def test_real_runs_get_their_true_cause(name):
    pytest.importorskip("nutpie")
    model = CASES[name].model()
    reports = [az_nksd.check(run, model, search=0) for run in nuts_runs(model, name, 3, None)]
    assert {report.diagnosis["cause"] for report in reports if not report} == {*CASES[name].causes}


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("extreme_values", "moves with the parameters: y has a density of zero"),
        ("times_behind_a_floor", "times has a log density that drops to a floor"),
        ("rounded_probit", "only rounding makes"),
        ("constant_group", "no end as sd[1] goes to zero"),
        ("rotating_factors", "see loadings and scores only up to a rotation"),
        ("effect_for_each_row", "see only tau ** 2 + sigma ** 2"),
    ],
)
def test_faults_from_users_reports_are_named_in_the_models_terms(name, words):
    pytest.importorskip("nutpie")
    model = CASES[name].model()
    for run in nuts_runs(model, name, 2, None):
        report = az_nksd.check(run, model, search=0)
        assert report.diagnosis["cause"] == CASES[name].causes[0]
        assert words in report.likeliest_cause


def test_an_hsgp_under_precise_data_is_not_told_to_centre():
    """Centred, it would diverge a hundred times as often."""
    pytest.importorskip("nutpie")
    model = CASES["precise_process"].model()
    reports = [az_nksd.check(run, model, search=0) for run in nuts_runs(model, "HSGP", 2, None)]
    steps = [report.next_step for report in reports if not report]
    assert steps
    assert all("reparametrize" in step and "centered" not in step for step in steps)
