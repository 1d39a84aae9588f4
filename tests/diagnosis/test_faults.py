"""A failing report opens with the fault of the model, and its look-alikes are not blamed."""

import json
from functools import partial

import numpy as np
import pymc as pm
import pytest
from scipy import special

import arviz_nksd as az_nksd
from arviz_nksd.adapters.models.pymc_model import structure
from benchmarks.models.targets import autoregressive
from tests.diagnosis import fits
from tests.helpers import assert_rate_at_most, normal_trace, slow_except, tree

pytestmark = pytest.mark.usefixtures("interpreted")

FAULTS = {
    "sum": (fits.all_levels, "not identified", ["a", "soil"], "see only a + soil."),
    "ratio": (fits.ratio, "not identified", ["a", "b"], "see only a / b."),
    "scores alone": (
        lambda rng: (fits.sum_of_two(rng), None),
        "not identified",
        ["x"],
        "little but x",
    ),
    "labels": (fits.mixture, "label switching", ["mu", "w"], "R-hat is 1.0"),
    "more than labels": (
        partial(fits.signs, shift=0.4),
        "label switching",
        ["x"],
        "also differ",
    ),
    "signs": (fits.signs, "label switching", ["x"], "x with opposite signs"),
    "improper": (fits.separation, "improper posterior", ["b"], "as b grows, and its prior is flat"),
    "bound": (fits.negative_rate, "hard bound", ["rate"], "counts has a density of zero"),
    "jump": (fits.switch, "jump", ["when"], "jumps along when"),
    "year": (
        fits.calendar_year,
        "unscaled predictor",
        ["slope"],
        "a mean of 2014.6 and an sd of 3.3",
    ),
    "warm-up": (fits.failed_warm_up, "failed warm-up", [], "chain[1], which ended with a step 160"),
}
PICTURES = {
    "not identified": "The pair that trades off",
    "label switching": "Trace after relabelling",
    "improper posterior": "Along the runaway direction",
    "hard bound": "The draws, and points beyond the bound",
    "jump": "With the other variables fixed",
    "unscaled predictor": "The coefficient and its partner",
    "failed warm-up": "Steps after the warm-up",
}


def check(trace, model, **options):
    return az_nksd.check(trace, model, search=0, **options)


@pytest.mark.ci_on_newer
@pytest.mark.parametrize("case", slow_except(FAULTS, "sum", "signs", "year", "warm-up"))
def test_the_report_the_advice_and_the_plot_name_the_fault(case, rng):
    import matplotlib.pyplot as plt

    make, cause, variables, words = FAULTS[case]
    trace, model = make(rng)
    report = check(trace, model)
    assert report.diagnosis == {"cause": cause, "variables": variables}
    assert words in report.likeliest_cause
    assert json.loads(json.dumps(report.to_dict(), allow_nan=False))["diagnosis"]["cause"] == cause

    table = az_nksd.advise(trace, model)
    assert table.attrs["diagnosis"] == report.diagnosis
    assert " ".join(repr(table).split()).startswith(f"Likeliest cause: {report.likeliest_cause}")
    assert np.isnan(table["gain"][0])

    figure = az_nksd.plot_diagnosis(report)
    assert figure.axes[-1].get_title("left") == PICTURES[cause]
    assert all(ax.has_data() for ax in figure.axes)
    plt.close(figure)


LOOK_ALIKES = {
    "a narrow prior pins the sum": partial(fits.all_levels, prior_sd=0.05),
    "a centred predictor": partial(fits.calendar_year, year=fits.YEAR - 2015),
    "a vague but proper prior": partial(fits.separation, prior=partial(pm.Normal, sigma=1e5)),
    "one labelling, with a chain apart": partial(fits.signs, of_chains=[1] * 4, shift=0.4),
}


@pytest.mark.slow
@pytest.mark.ci_on_older
@pytest.mark.parametrize("case", LOOK_ALIKES)
def test_a_look_alike_fails_without_a_fault_being_named(case, rng):
    report = check(*LOOK_ALIKES[case](rng))
    assert report.verdict == "fail"
    assert report.diagnosis["cause"] not in PICTURES


@pytest.mark.slow
@pytest.mark.ci_on_older
def test_two_collinear_predictors_are_a_ridge_and_not_an_unscaled_predictor(rng):
    inches = rng.normal(size=24)
    design = np.column_stack([inches, 2.54 * inches + rng.normal(0, 0.1, 24)])
    y, x = fits.regression(rng, design, 10)
    with pm.Model() as model:
        pm.Normal("y", design @ pm.Normal("beta", 0, 10, shape=2), 0.1, observed=y)
    assert check(fits.of_nuts(tree(beta=x)), model).diagnosis["cause"] == "ridge"


@pytest.mark.slow
@pytest.mark.ci_on_older
def test_draws_that_overflowed_are_explained_by_their_flat_prior(rng):
    with pm.Model() as model:
        pm.HalfFlat("spare"), pm.Normal("a")
    trace = tree(spare=np.full(fits.SHAPE, np.inf), a=rng.normal(size=fits.SHAPE))
    assert check(trace, model).diagnosis == {"cause": "improper posterior", "variables": ["spare"]}


@pytest.mark.slow
@pytest.mark.ci_on_older
def test_an_exact_copy_of_an_unscaled_predictor_is_not_identified(rng):
    design = np.column_stack([np.ones(24), fits.YEAR - 1980, 32 + 1.8 * (fits.YEAR - 1980)])
    y, x = fits.regression(rng, design, 10)
    with pm.Model() as model:
        pm.Normal("y", design @ pm.Normal("beta", 0, 10, shape=3), 0.1, observed=y)
    report = check(fits.of_nuts(tree(beta=x)), model)
    assert "the data see only certain sums of beta" in report.likeliest_cause


@pytest.mark.slow
@pytest.mark.ci_on_older
def test_a_product_of_probabilities_is_not_identified(rng):
    with pm.Model() as model:
        pm.Binomial("y", 10**5, pm.Beta("present", 1, 1) * pm.Uniform("seen"), observed=20_000)
    share = special.ndtr(autoregressive(rng, (*fits.SHAPE, 1), 0.95)[..., 0])
    product = rng.beta(20_001, 80_001, fits.SHAPE)
    trace = fits.of_nuts(tree(present=product**share, seen=product ** (1 - share)))
    assert "the data see only present * seen" in check(trace, model).likeliest_cause


@pytest.mark.slow
@pytest.mark.ci_on_older
def test_the_sign_that_the_prior_favours_is_the_one_to_keep(rng):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", -1, 2) ** 2, 0.1, observed=4)
    a = rng.normal(2, 0.025, fits.SHAPE) * [[1], [-1], [1], [-1]]
    step = check(fits.of_nuts(tree(a=a)), model).next_step
    assert step.startswith("Keep a negative")
    assert "changes the posterior" in step


@pytest.mark.slow
@pytest.mark.ci_on_older
def test_a_bound_without_its_transform_is_a_hard_bound(rng):
    with pm.Model() as model:
        pm.HalfNormal("tau", default_transform=None)
    trace = fits.of_nuts(tree(tau=abs(rng.normal(size=fits.SHAPE))), divergences=300)
    assert check(trace, model).diagnosis == {"cause": "hard bound", "variables": ["tau"]}


@pytest.mark.slow
def test_a_logit_normal_is_told_of_the_transform_that_it_lacks(rng):
    with pm.Model() as model:
        pm.LogitNormal("p", 0, 3)
    if model.rvs_to_transforms[model["p"]] is not None:
        pytest.skip("This PyMC gives it one.")
    draws = 1 / (1 + np.exp(rng.normal(0, 3, fits.SHAPE)))
    assert "log-odds transform" in check(fits.of_nuts(tree(p=draws), 300), model).next_step


def test_a_brief_warm_up_explains_slow_chains(rng):
    trace = fits.of_nuts(normal_trace(autoregressive(rng, (4, 300, 2), 0.9)), step_size=0.1)
    for tune, cause in ((5, "failed warm-up"), (500, "too short")):
        trace["posterior"].attrs["tuning_steps"] = tune
        assert az_nksd.check(trace, alpha=1e-3).diagnosis["cause"] == cause


def test_no_rough_symmetry_is_blamed_after_a_brief_warm_up(rng):
    trace = fits.of_nuts(fits.sum_of_two(rng), step_size=0.1)
    for tune, is_blamed in ((30, False), (500, True)):
        trace["posterior"].attrs["tuning_steps"] = tune
        assert (az_nksd.check(trace).diagnosis["cause"] == "not identified") == is_blamed


def test_a_pass_notes_a_grossly_wide_direction_and_otherwise_asks_the_model_nothing(
    rng, monkeypatch
):
    built, build = [], structure._priors
    monkeypatch.setattr(structure, "_priors", lambda *args: built.append(1) or build(*args))
    loose = {"min_ess": 200, "max_rhat": 1.05, "alpha": 1e-3}
    sound = check(*fits.all_levels(rng, rho=0, prior_sd=0.05), **loose)
    assert (sound.passed, sound.notes, built) == (True, sound.notes[:1], [])
    assert "identified" not in str(sound)
    wide = check(*fits.all_levels(rng, rho=0), **loose)
    assert (wide.passed, wide.diagnosis, built) == (True, None, [1])
    assert any("the data see only a + soil" in note for note in wide.notes)


@pytest.mark.slow
@pytest.mark.ci_on_older
def test_a_structure_that_cannot_be_built_leaves_a_note_and_no_error(rng, monkeypatch):
    monkeypatch.setattr(structure, "_priors", lambda *args: 1 / 0)
    report = check(*fits.all_levels(rng, prior_sd=0.5))
    assert report.diagnosis["cause"] == "ridge"
    assert any("could not be told from the likelihood" in note for note in report.notes)


def test_every_variable_that_fails_is_listed(rng):
    slow = {f"slow{i}": autoregressive(rng, (4, 500, 20), 0.97) for i in range(7)}
    report = az_nksd.check(tree(quick=rng.normal(size=(4, 500)), **slow), alpha=None)
    for found in report.causes[:2]:
        listed = {found["facts"]["parameter"].partition("[")[0], *found["facts"]["others"]}
        assert listed == set(slow), found["cause"]
    assert [str(report).count(name) for name in ("quick", *slow)] == [0, *[2] * 7]


def test_the_elements_of_a_slow_effect_are_not_taken_for_components(rng):
    model = fits.density_of_x(lambda x: -(x**2).sum(axis=1) / 2, lambda x: -x)
    report = check(tree(x=autoregressive(rng, (4, 300, 2), 0.995)), model)
    assert report.diagnosis["cause"] not in PICTURES


@pytest.mark.study
@pytest.mark.ci_on_newer
@pytest.mark.parametrize("signs", [[1, 1, 1, -1], [1, 1, -1, -1]])
def test_exact_chains_in_mirrored_modes_have_no_mismatch(signs, rng):
    def fails(seed):
        noise = rng.normal(size=(4, 1000, 10))
        x = noise + np.reshape(signs, (4, 1, 1)) * np.resize([1, 2, 3, 4, 5], 10)
        table = az_nksd.summary(az_nksd.from_arrays(x, -noise), random_seed=seed)
        return table.attrs["verdict"] == "fail"

    assert_rate_at_most([fails(seed) for seed in range(100)], 0.01, catches=0.12)


def test_advice_never_calls_a_run_with_divergences_fine(rng):
    table = az_nksd.advise(fits.of_nuts(normal_trace(rng.normal(size=(4, 500, 2))), 545))
    assert table.empty
    assert repr(table).startswith("Likeliest cause: Somewhere the posterior curves too sharply")
    assert "Nothing is worth" not in repr(table)


@pytest.mark.slow
@pytest.mark.ci_on_older
def test_bounded_vectors_are_not_listed_as_unexamined_effects(rng):
    with pm.Model() as model:
        (
            pm.Beta("p", 3, 3, shape=3),
            pm.Gamma("rate", 3, 1, shape=3),
            pm.StudentT("t", nu=9, shape=3),
        )
    shape = (*fits.SHAPE, 3)
    trace = tree(p=rng.beta(3, 3, shape), rate=rng.gamma(3, size=shape), t=rng.standard_t(9, shape))
    found = {c["cause"]: c["facts"] for c in az_nksd.advise(trace, model).attrs["causes"]}
    assert set(found.get("centring not examined", {}).get("variables", ())) <= {"t"}
