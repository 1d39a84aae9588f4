"""Effects of every family get a new form with the same posterior, in pymc.dims too."""

import numpy as np
import pymc as pm
import pytest

import arviz_nksd as az_nksd
from arviz_nksd.adapters.models.pymc_model.effect_families import family_name
from arviz_nksd.adapters.traces.sampler_options import is_pymc_5
from tests.cure.new_forms import assert_is_exact, conditional_precisions, new_form
from tests.helpers import prior_trace, slow_except

pytestmark = [
    pytest.mark.usefixtures("on_numpy"),
    pytest.mark.filterwarnings("ignore:The `pymc.dims` module is experimental"),
]

PRIORS = {
    "normal": 'Normal("x", mu, sd',
    "Student-t": 'StudentT("x", nu=4, mu=mu, sigma=sd',
    "Cauchy": 'Cauchy("x", mu, sd',
    "Laplace": 'Laplace("x", mu, sd',
    "logistic": 'Logistic("x", mu, sd',
    "log-normal": 'LogNormal("x", mu, sd',
    "logit-normal": 'LogitNormal("x", mu, sd',
    "half-normal": 'HalfNormal("x", sd',
    "truncated normal": 'TruncatedNormal("x", mu, sd, lower=-1',
    "exponential": 'Exponential("x", 1 / sd',
    "gamma": 'Gamma("x", sd**-2, sd**-2',
    "inverse gamma": 'InverseGamma("x", sd**-2, sd**-2',
    "beta": 'Beta("x", sd**-2, 2 * sd**-2',
    "Dirichlet": 'Dirichlet("x", weights / sd**2',
}
OTHERS = {
    "two bounds": 'x = pm.TruncatedNormal("x", mu, sd, lower=-1, upper=2, dims="group")',
    "upper bound": 'x = pm.TruncatedNormal("x", mu, sd, upper=1, dims="group")',
    "learned bound": 'x = pm.TruncatedNormal("x", 0, sd, lower=mu - 1, dims="group")',
    "no transform": 'x = pm.Gamma("x", sd**-2, 9, dims="group", default_transform=None)',
    "non-centred": 'x = mu + sd * pm.StudentT("x", nu=4, dims="group")',
    "rows of shares": 'x = pm.Dirichlet("x", np.ones(3) / sd**2, shape=(2, 3)).ravel()',
}
WITH_DIMS = {
    "non-centred": 'x = mu + sd * pm.Normal("x", dims="group")',
    "zero sum": 'x = pm.ZeroSumNormal("x", sd, core_dims="group")',
    "transposed": 'x = pm.Normal("x", mu, sd * weights, dims=("group", "side")).mean("side")',
    "beside an intercept": 'x = 9 * mu + pm.Normal("x", 0, sd, dims="group")',
}


def library(has_dims):
    return pytest.importorskip("pymc.dims") if has_dims else pm


def build(line, has_dims=False, noise=0.7):
    module = library(has_dims)

    def vector(values):
        return module.as_xtensor(values, dims=("group",)) if has_dims else values

    with pm.Model(coords={"group": list("abcdef"), "side": [0, 1]}) as model:
        names = {"pm": module, "np": np, "weights": vector(np.linspace(1, 2, 6))}
        names["Interval"] = pm.distributions.transforms.Interval
        names["mu"] = module.Normal("mu", 0, 0.3)
        names["sd"] = module.LogNormal("sd", -1.2, 0.4)
        exec(line, names)
        module.Normal("y", names["x"], noise, observed=vector(np.linspace(0.1, 0.6, 6)))
    return model


def of_family(family, has_dims=False, **options):
    prior = PRIORS[family]
    if not hasattr(library(has_dims), prior.partition("(")[0]):
        pytest.skip("pymc.dims lacks this distribution.")
    core = ', core_dims="group"' if has_dims and family == "Dirichlet" else ""
    return build(f'x = pm.{prior}, dims="group"{core})', has_dims, **options)


@pytest.mark.parametrize("has_dims", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("family", slow_except(PRIORS, "gamma"))
def test_each_family_keeps_its_posterior_and_loses_its_funnel(family, has_dims):
    model = of_family(family, has_dims)
    if type(model["x"].owner.op).__name__ == "LogitNormalRV":
        pytest.skip("An older PyMC has another operation for this prior.")
    assert family_name(model["x"]) == family
    form = new_form(model)
    assert "x" in form.plan.changed
    assert_is_exact(form)
    if family == "half-normal":
        return  # Its logarithm has no funnel, and docs/method.md says what limits its new form.
    # As written, the precision of most of these grows 400 times from the one sd to the other.
    wide, narrow = (conditional_precisions(form.model, "x", sd=sd) for sd in (0.2, 0.01))
    assert 0.5 < np.median(narrow / wide) < 2


@pytest.mark.slow
@pytest.mark.parametrize("case", OTHERS)
def test_other_ways_to_write_them(case):
    form = new_form(build(OTHERS[case]))
    assert "x" in form.plan.changed
    assert_is_exact(form)


@pytest.mark.slow
@pytest.mark.parametrize("case", WITH_DIMS)
def test_other_ways_to_write_them_with_dims(case):
    model = build(WITH_DIMS[case], has_dims=True)
    form = new_form(model)
    assert "x" in form.plan.changed
    assert tuple(form.model.named_vars_to_dims["x"]) == model["x"].dims
    assert_is_exact(form)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["Student-t", "Cauchy", "Laplace", "logistic"])
def test_the_curvature_is_that_of_the_data_whatever_the_prior(family):
    [standardisation] = new_form(of_family(family)).plan.standardisations
    np.testing.assert_allclose(standardisation.curvature, 0.7**-2, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "why"),
    [
        ('x = pm.Weibull("x", 3, sd, shape=6)', "its prior is of a kind that is not taken"),
        ('x = pm.Poisson("x", sd, shape=6)', "it is discrete"),
        ('x = pm.Normal("x", mu, 0.1, shape=6)', "its scale is not learned"),
        (
            'x = pm.Normal("x", 0, sd, shape=6, transform=Interval(-9, 9))',
            "its transform is not the usual one of a normal prior",
        ),
    ],
)
def test_what_is_left_alone_has_its_true_reason(line, why):
    assert new_form(build(line)).plan.left_alone == {"x": why}


@pytest.mark.slow
def test_a_prediction_with_dims_keeps_the_draws_of_the_effect_or_is_refused():
    line = 'x = 9 * mu + pm.Deterministic("own", 2 * pm.Normal("x", 0, sd, dims="group"))'
    model = build(line, has_dims=True)
    draws = prior_trace(model, draws=5).posterior.to_dataset()
    draws = draws.rename(x_dim_0="group").assign_coords(group=list("abcdef"))
    new = new_form(model).model

    def predict(*names):
        drawn = pm.sample_posterior_predictive(draws, new, var_names=names, progressbar=False)
        return drawn.posterior_predictive["own"]

    np.testing.assert_allclose(predict("own"), 2 * draws["x"])
    if is_pymc_5():
        with pytest.raises(az_nksd.NKSDError, match="Use the original model"):
            predict("mu", "own")
    else:
        np.testing.assert_allclose(predict("mu", "own"), 2 * draws["x"])


@pytest.mark.slow
def test_many_nested_elements_share_a_few_curvatures():
    group = np.repeat(np.arange(48), 1 + np.arange(48) % 3)
    with pm.Model() as model:
        top = pm.Normal("top", 0, pm.LogNormal("top_sd", 1, 0.2), shape=6)
        x = top[np.arange(48) % 6] + pm.LogNormal("sd", 0, 0.2) * pm.Normal("x", shape=48)
        pm.Normal("y", x[group], 0.7, observed=np.sin(group))
    form = new_form(model)
    last = form.plan.standardisations[-1]
    assert (last.name, last.followed[0].name) == ("x", "top")
    np.testing.assert_allclose(np.unique(last.curvature), np.arange(1, 4) / 0.7**2, rtol=0.06)
    assert_is_exact(form)
