"""A plan is plain data, and `reparametrize` is offered just when the plan changes something."""

import pickle

import numpy as np
import pymc as pm
import pytest

import arviz_nksd as az_nksd
from arviz_nksd.adapters.load import Request
from arviz_nksd.api.assessment import assess
from arviz_nksd.api.reparametrize import rewritten
from arviz_nksd.cure import rewriting
from arviz_nksd.evidence.gather import Needs
from arviz_nksd.evidence.stein import Settings
from arviz_nksd.explain.excerpt import Excerpt
from arviz_nksd.verdict.findings import USUAL_LIMITS
from tests.cure.test_reparametrize import FORMS, build, flat_functions
from tests.diagnosis import fits
from tests.diagnosis.test_other_forms import SD
from tests.diagnosis.test_other_forms import build as without_data
from tests.helpers import prior_trace, slow_except, tree

pytestmark = pytest.mark.usefixtures("interpreted")

FUNNEL = 'pm.Normal("x", 0, sd, shape=6)'


def planned(model):
    """Give the assessment of some draws, and its plan."""
    assessment = assess(prior_trace(model, draws=30), model, Request(), Needs(None, scored=True))
    streams = assessment.request.streams
    return assessment, rewriting.plan_rewriting(assessment.scored, assessment.evidence, streams)


def leaves(value):
    if isinstance(value, dict):
        value = tuple(value.items())
    if isinstance(value, tuple):
        return [leaf for part in value for leaf in leaves(part)]
    return [value]


@pytest.fixture
def plans_made(monkeypatch):
    made = []
    make_plan = rewriting.make_plan

    def counting(*arguments):
        made.append(make_plan(*arguments))
        return made[-1]

    monkeypatch.setattr(rewriting, "make_plan", counting)
    return made


@pytest.mark.slow
@pytest.mark.parametrize("case", ["nested", "walk", "non-centred LKJ"])
def test_a_plan_is_plain_data_that_suits_another_copy_of_the_model(case):
    lines, sampled = FORMS[case]
    _, plan = planned(build(lines))
    assert {*sampled} <= {*plan.changed}
    for leaf in leaves(plan):
        assert isinstance(leaf, str | int | None) or leaf.dtype.kind in "if"
    other, _ = planned(build(lines))
    new = rewriting.apply_plan(other.scored, other.evidence, pickle.loads(pickle.dumps(plan))).model
    assert {f"{name}_informed__" for name in sampled} <= {value.name for value in new.value_vars}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lines", "said"),
    [(FORMS["centred"][0], "no free variable z"), (FORMS["non-centred walk"][0], "another way")],
)
def test_the_plan_of_another_model_is_refused(lines, said):
    _, plan = planned(build(FORMS["horseshoe"][0]))
    other, _ = planned(build(lines))
    with pytest.raises(az_nksd.NKSDError, match=f"for another model.*{said}"):
        rewriting.apply_plan(other.scored, other.evidence, plan)


@pytest.mark.parametrize(
    "case", slow_except(["centred", "nested", "non-centred zero sum", "walk", "LKJ"], "centred")
)
def test_the_scores_that_predict_the_gain_are_those_of_the_new_model(case):
    assessment, plan = planned(build(FORMS[case][0]))
    old = assessment.scored.model
    excerpt = Excerpt.load(assessment.scored)
    draws, scores = old.in_new_form(plan, excerpt.rows[:1], excerpt.points.scores[:1])
    new = old.apply(plan, excerpt.rows[:1]).model
    names = [new.values_to_rvs[value].name for value in new.value_vars]
    order = np.concatenate([np.arange(old.dim)[old.columns[name]] for name in names])
    score, _ = flat_functions(new, new.dlogp(new.free_RVs))
    np.testing.assert_allclose(scores[0, order], score(draws[0, order]), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("line", "is_offered"),
    [
        (FUNNEL, True),
        pytest.param(
            'pm.MvNormal("x", 0, chol=sd * np.tri(8), shape=(2, 8))', False, marks=pytest.mark.slow
        ),
    ],
)
def test_a_report_offers_the_rewriting_only_if_it_changes_the_model(line, is_offered):
    model = without_data(SD, line)
    trace = fits.of_nuts(prior_trace(model, draws=100), divergences=9)
    report = az_nksd.check(trace, model, search=0)
    assert report.diagnosis["cause"] == "funnel"
    assert ("reparametrize" in report.next_step) == is_offered
    assert ("x_informed__" in az_nksd.reparametrize(trace, model).initial_point()) == is_offered


@pytest.mark.slow
def test_a_failure_is_planned_for_once_and_a_pass_or_a_fault_never(plans_made, rng):
    model = without_data(SD, FUNNEL)
    trace = prior_trace(model, draws=100)
    lenient = {"search": 0, "max_rhat": None, "min_ess": None}
    assert az_nksd.check(fits.of_nuts(trace), model, **lenient).passed
    assert az_nksd.check(*fits.all_levels(rng), search=0).diagnosis["cause"] == "not identified"
    assert plans_made == []

    needs = Needs(Settings(), divergences=True, geometry="of a failure")
    failed = assess(fits.of_nuts(trace, divergences=9), model, Request(), needs, USUAL_LIMITS)
    assert rewritten(failed).changed == ["x"]
    assert len(plans_made) == 1


@pytest.mark.slow
def test_advise_lists_the_gain_where_no_line_would_help(rng):
    """Two crossed factors beside an intercept, with scales that the data fix, form two ridges."""
    rows = np.arange(120)
    design = np.column_stack([np.ones(120), np.eye(6)[rows % 6], np.eye(5)[rows % 5]])
    y, x = fits.regression(rng, design, prior_sd=1, rho=0)
    with pm.Model() as model:
        mean = pm.Normal("a")
        for name, levels in (("u", 6), ("v", 5)):
            sd = pm.LogNormal(f"sd_{name}", 0, 0.001)
            mean += pm.Normal(name, 0, sd, shape=levels)[rows % levels]
        pm.Normal("y", mean, 0.1, observed=y)
    sds = {f"sd_{name}": rng.lognormal(0, 0.001, fits.SHAPE) for name in "uv"}
    idata = fits.of_nuts(tree(a=x[..., 0], u=x[..., 1:7], v=x[..., 7:], **sds))

    table = az_nksd.advise(idata, model)
    row = table.iloc[-1]
    assert (row["change"], row["variable"]) == ("reparametrize", "v, u")
    assert row["gain"] > 50  # The ridges are over a hundred times as long as they are wide.
    assert "takes the place of the rows above" in repr(table)
    exec(row["how"], names := {"az_nksd": az_nksd, "idata": idata, "model": model})
    assert "u_informed__" in names["better"].initial_point()


@pytest.mark.slow
def test_beside_the_lines_for_a_funnel_the_gain_is_a_note():
    model = without_data(SD, FUNNEL)
    table = az_nksd.advise(fits.of_nuts(prior_trace(model, draws=200), divergences=9), model)
    assert table["change"].tolist() == ["non-centre"]
    # With no data the plan is non-centring, so both are predicted to gain the same.
    gain = f"{table['gain'][0]:.2g}" if table["gain"][0] <= 50 else "over 50"
    assert f"{gain} times this run's effective draws" in table.attrs["notes"][0]
