import gc
import pickle
import weakref
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from scipy import stats

import arviz_nksd as az_nksd
from arviz_nksd.adapters.centred import centred_intercepts
from arviz_nksd.adapters.load import Request
from arviz_nksd.api.check import ASSESSMENTS, MOST_KEPT
from arviz_nksd.causes.changes import Picture
from tests.helpers import STRICT, normal_trace, tree
from tests.plots import cases

pytestmark = pytest.mark.ci_on_older

HEADLINES = {
    cases.good: "Pass: no criterion objects",
    cases.good_with_a_model: "Pass: no criterion objects",
    cases.shifted_chain: "Fail in chain[2] (mismatch): worst is x[3]",
    cases.narrow_and_skewed: "Fail (mismatch): worst is a",
    cases.correlation: "have correlation",
    cases.wrong_tails: "heavier tails",
    cases.stalled: "Fail in chain[1] (stalled)",
    cases.missed_mode: "Fail (missed mode): about 70%",
    cases.minor_mode: "Fail in chain[3] (minor mode)",
    cases.unvisited_tail: "Fail (unvisited tail)",
    cases.wrong_counts: "worst is k (its draws are too high",
    cases.no_gradient: "worst is a (mean off by",
    cases.broken_chain: "Fail in chain[1] (non-finite draws)",
    cases.all_broken: "Fail in chain[0] (frozen)",
    cases.too_short: "Inconclusive (too few effective draws)",
    cases.many_chains: "(mismatch): worst is",
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def diagnose(trace, model):
    return cases.pictured(trace, model, alpha=STRICT)


def words(figure):
    return " ".join(" ".join(text.get_text() for text in figure.findobj(Text)).split())


@pytest.mark.slow
@pytest.mark.parametrize("case", HEADLINES)
def test_the_verdict_is_given_and_all_text_fits(case, rng):
    report = az_nksd.check(*case(rng), alpha=STRICT)
    figure = az_nksd.plot_diagnosis(report)
    figure.canvas.draw()
    assert HEADLINES[case] in figure.get_suptitle()
    assert figure.get_suptitle().lower().startswith(report.verdict)
    assert len(figure.get_suptitle().strip().splitlines()) <= 2
    assert report.likeliest_cause in words(figure)
    legends = [ax.get_legend() for ax in figure.axes if ax.get_legend()]
    boxes = [legend.get_window_extent() for legend in legends]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    in_panels = [text for ax in figure.axes for text in ax.texts]
    for text in (*figure.texts, *figure.artists, *legends, *in_panels):
        assert all(figure.bbox.contains(*corner) for corner in text.get_window_extent().corners())


@pytest.mark.parametrize(
    ("case", "cdf"),
    [
        (cases.shifted_chain, stats.norm.cdf),
        (cases.narrow_and_skewed, stats.loggamma(2).cdf),
        (cases.wrong_tails, stats.norm.cdf),
        (cases.stalled, stats.norm.cdf),
        (cases.missed_mode, lambda x: 0.3 * stats.norm.cdf(x + 5) + 0.7 * stats.norm.cdf(x - 5)),
        (cases.minor_mode, stats.norm(5).cdf),
        (cases.unvisited_tail, stats.norm(0, 3).cdf),
        (cases.wrong_counts, stats.poisson(4).cdf),
        (cases.no_gradient, stats.norm.cdf),
    ],
)
def test_the_models_curve_is_the_true_marginal(case, cdf, rng):
    view = diagnose(*case(rng)).against_model
    true = np.diff(cdf(view.edges))
    assert abs(np.cumsum(view.model - true)).max() < 0.06
    assert abs(np.cumsum(view.draws - true)).max() > 0.06


def test_an_upper_tail_is_the_mirror_image_of_a_lower_one(rng):
    trace, model = cases.unvisited_tail(rng, side=1)
    view = diagnose(trace, model).against_model
    assert view.unvisited[:2] == (pytest.approx(3, abs=0.05), view.edges[-1])
    assert abs(np.cumsum(view.model - np.diff(stats.norm(0, 3).cdf(view.edges)))).max() < 0.06


def test_a_wrong_correlation_shows_the_pair(rng):
    view = diagnose(*cases.correlation(rng)).against_model
    assert sorted(view.names) == ["x[1]", "x[3]"]
    np.testing.assert_allclose(
        [*view.mean, *view.sd, view.correlation], [0, 0, 1, 1, 0.7], atol=0.05
    )


def test_the_chain_and_stretch_at_fault_are_marked(rng):
    trace, _ = cases.stalled(rng)

    def found(*inputs):
        report = az_nksd.check(*inputs, alpha=STRICT)
        return ASSESSMENTS[report].diagnosis

    late = trace.isel(draw=slice(100, None))
    stretch = [found(late).finding.facts[end] for end in ("first", "last")]
    assert (found(late).chains, stretch) == (("chain[1]",), [600, 849])
    assert diagnose(late, None).trace.draws[0] == 100
    assert found(*cases.narrow_and_skewed(rng)).chains == ()
    marked = found(*cases.many_chains(rng)).chains
    assert set(marked) == {f"chain[{chain}]" for chain in (3, 9, 12, 20, 25, 30)}


def test_a_neck_is_shown_before_a_stall(rng):
    trace, model = cases.unvisited_tail(rng)
    for values in trace["posterior"].data_vars.values():
        values[1, 500:700] = values[1, 500]
    text = words(az_nksd.plot_diagnosis(trace, model))
    assert "Fail (unvisited tail)" in text
    assert "stalled (chain[1]" in text


def test_the_worst_of_two_faults_is_shown_and_the_other_named(rng):
    trace, model = cases.minor_mode(rng)
    trace["posterior/mu"][1] += 0.6
    text = words(az_nksd.plot_diagnosis(trace, model))
    assert "Fail in chain[3] (minor mode)" in text
    assert "Also found: mismatch (pooled, chain[1])" in text

    trace, model = cases.missed_mode(rng)
    trace["posterior/mu"][1, 7] = np.nan
    text = words(az_nksd.plot_diagnosis(trace, model))
    assert "Fail in chain[1] (non-finite draws)" in text
    assert "Also found: missed mode" in text


def test_a_burn_in_and_a_selection_are_not_passed_in_silence(rng):
    x = rng.normal(size=(4, 1000, 5))
    x[0] += 20 * 0.95 ** np.arange(1000)[:, None]
    assert "look like a burn-in" in words(az_nksd.plot_diagnosis(normal_trace(x)))
    text = words(az_nksd.plot_diagnosis(normal_trace(x[1:]), coords={"x_dim_0": [0]}, alpha=STRICT))
    assert "not tested: 4 parameters outside the selection" in text
    assert "divergences skipped" in text


def test_a_pass_says_what_was_tested_and_what_was_not(rng):
    assert "tails were not tested" in words(az_nksd.plot_diagnosis(*cases.good(rng), alpha=STRICT))
    figure = az_nksd.plot_diagnosis(*cases.good_with_a_model(rng), alpha=STRICT, search=7)
    assert "4 chains of 1000 draws" in words(figure)
    assert "from 7 starts" in words(figure)


def test_the_title_is_that_of_the_whole_check_at_the_users_limits(rng):
    trace = normal_trace(rng.normal(size=(2, 120, 1)))
    failed = az_nksd.plot_diagnosis(trace, alpha=STRICT, max_rhat=None)
    assert failed.get_suptitle().startswith("Fail (low ESS)")
    assert "below 400" in words(failed)
    passed = az_nksd.plot_diagnosis(trace, alpha=STRICT, max_rhat=None, min_ess=50)
    assert passed.get_suptitle().startswith("Pass")
    assert az_nksd.plot_diagnosis(trace, alpha=None).get_suptitle().startswith("Fail")


def test_a_stall_beside_a_shifted_chain_has_one_account(rng):
    x = rng.normal(size=(4, 1000, 2))
    x[0, 300:600] = x[0, 300]
    x[2, :, 1] += 0.5
    report, figure = az_nksd.check(normal_trace(x)), az_nksd.plot_diagnosis(normal_trace(x))
    assert report.diagnosis == {"cause": "mismatch", "variables": ["x"]}
    assert report.likeliest_cause in figure.get_suptitle()
    assert words(figure) == words(az_nksd.plot_diagnosis(report))
    assert "Also found: stalled (chain[0]" in words(figure)


def test_the_ksd_is_called_blind_only_if_its_curves_look_right(rng):
    blind = "does not show this fault"
    assert blind in words(az_nksd.plot_diagnosis(*cases.missed_mode(rng), alpha=STRICT))
    x = rng.normal(size=(4, 1000, 2))
    x[0, 500:] = 2
    assert blind not in words(az_nksd.plot_diagnosis(normal_trace(x)))


def test_a_report_takes_no_options_and_is_drawn_as_text_once_its_draws_are_gone(rng):
    report = az_nksd.check(*cases.shifted_chain(rng))
    for options in ({"min_ess": 1}, {"superchains": [0, 0, 1, 1]}, {"var_names": "x"}):
        with pytest.raises(az_nksd.NKSDError, match="already a result of check"):
            az_nksd.plot_diagnosis(report, **options)
    figure = az_nksd.plot_diagnosis(pickle.loads(pickle.dumps(report)))
    assert figure.get_suptitle().startswith("Fail")
    assert report.likeliest_cause in figure.get_suptitle()
    assert "worst is x[3]" in words(figure)


def test_reports_keep_few_traces_alive(rng):
    draws = [rng.normal(size=(2, 50, 1)) for _ in range(MOST_KEPT + 2)]
    reports = [az_nksd.check(normal_trace(x)) for x in draws]
    kept = [weakref.ref(ASSESSMENTS[report]) for report in reports if report in ASSESSMENTS]
    assert len(kept) == MOST_KEPT
    assert reports[-1] in ASSESSMENTS
    del reports
    gc.collect()
    assert not any(reference() for reference in kept)


@pytest.mark.parametrize("case", [cases.missed_mode, cases.unvisited_tail])
def test_stored_scores_on_dask_show_the_same(case, rng):
    trace, model = case(rng)
    stored = az_nksd.add_scores(trace, model).chunk(draw=500)
    expected, found = diagnose(trace, model).against_model, diagnose(stored, None).against_model
    np.testing.assert_allclose(found.model, expected.model, atol=1e-9)


def test_a_transform_with_no_familiar_name_is_undone(on_numpy, rng):
    import pymc as pm

    with pm.Model() as model:
        pm.Uniform("b", 0, 1 + pm.Uniform("a", 8, 14))
    a = rng.uniform(8, 14, size=(2, 200))
    trace = tree(a=a, b=rng.uniform(0, 1 + a))
    own, dependent = (cases.pictured(trace, model, search=0, var_names=name).trace for name in "ab")
    assert (own.name, dependent.name) == ("a", "transformed b")
    np.testing.assert_allclose(own.values, a, atol=1e-3)


def test_a_selection_keeps_its_names(rng):
    trace, _ = cases.shifted_chain(rng)
    figure = az_nksd.plot_diagnosis(trace, coords={"x_dim_0": [1, 3], "chain": [1, 2, 3]})
    assert "chain[2] (mismatch): worst is x[3]" in figure.get_suptitle()
    assert figure.axes[1].get_ylabel() == figure.axes[2].get_xlabel() == "x[3]"


def titles_as_read(figure):
    def corner(ax):
        place = ax.get_subplotspec()
        return place.rowspan.start, place.colspan.start

    return [ax.get_title("left") for ax in sorted(figure.axes, key=corner)]


@pytest.mark.parametrize(
    ("case", "first"),
    [
        (cases.good, "KSD as draws accumulate"),
        (cases.shifted_chain, "Draws against the model"),
        (cases.stalled, "Trace"),
        (cases.broken_chain, "Trace"),
        (cases.slow_ridge, "As sampled"),
    ],
)
def test_the_first_panel_shows_the_cause(case, first, rng):
    assert titles_as_read(az_nksd.plot_diagnosis(*case(rng), alpha=STRICT))[0] == first


def test_a_cause_may_have_any_number_of_pictures(rng):
    report = az_nksd.check(*cases.slow_ridge(rng))
    assessment = ASSESSMENTS[report]
    own = [Picture(f"${n}$", ("a", "b"), {"draws": rng.normal(size=(9, 2))}) for n in range(4)]
    change = replace(assessment.diagnosis.changes[0], pictures=tuple(own))
    diagnosis = replace(assessment.diagnosis, changes=(change,))
    ASSESSMENTS[report] = replace(assessment, diagnosis=diagnosis)
    titles = titles_as_read(az_nksd.plot_diagnosis(report))
    assert titles[:4] == [rf"\${n}\$" for n in range(4)]
    assert titles[5:] == ["KSD as draws accumulate"]


def test_long_names_leave_a_title_of_two_lines_and_are_given_in_full_below_it(rng):
    x = rng.normal(size=(4, 300, 2))
    x[2, :, 1] += 1
    name = "saturation_beta_of_the_MEDIA_CHANNEL"
    label = "Mecklenburg-Western Pomerania, $paid_search_{brand_spend$ <b>"
    trace = az_nksd.from_arrays(
        {name: x}, {name: -x}, dims={name: ["channel"]}, coords={"channel": ["tv", label]}
    )
    figure = az_nksd.plot_diagnosis(trace)
    figure.canvas.draw()
    assert figure.get_suptitle().strip().splitlines() == [
        "Fail in chain[2] (mismatch).",
        "Likeliest cause: The draws do not follow the model.",
    ]
    assert f"worst is {name}[{label}] (mean off by" in words(figure).replace(r"\$", "$")
    assert "Pomerania" in figure.axes[1].get_ylabel()
    labels = [axis.label for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)]
    for text in (*figure.texts, *figure.artists, *labels):
        assert all(figure.bbox.contains(*corner) for corner in text.get_window_extent().corners())


@pytest.mark.slow
def test_bambis_centred_intercept_is_labelled_as_such(interpreted, rng):
    trace, model = cases.from_bambi(rng)
    stored = az_nksd.add_scores(trace, model, search=0)
    for inputs in [(trace, model), (stored,)]:
        figure = az_nksd.plot_diagnosis(*inputs, var_names="level", search=0)
        assert "level (centred)" in [ax.get_ylabel() for ax in figure.axes]
        assert "Bambi samples level at the means of the predictors" in words(figure)
    assert "Bambi samples" not in words(az_nksd.plot_diagnosis(stored, var_names="x", search=0))
    assert not centred_intercepts(Request().load(*cases.from_bambi(rng, center_predictors=False)))
