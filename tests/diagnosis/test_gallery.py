"""A small version of the study of the diagnosis, on real runs of the simulated models."""

import pytest

import arviz_nksd as az_nksd
from benchmarks.models.troubled import CASES
from benchmarks.study import nuts_runs

pytestmark = [pytest.mark.study, pytest.mark.ci_on_newer]


@pytest.mark.parametrize("name", ["all_levels", "calendar_year", "flat_log_scale", "centred_walk"])
def test_real_runs_get_their_true_cause(name):
    pytest.importorskip("nutpie")
    model = CASES[name].model()
    reports = [az_nksd.check(run, model, search=0) for run in nuts_runs(model, name, 3, None)]
    assert {report.diagnosis["cause"] for report in reports if not report} == {*CASES[name].causes}
