"""Real traces with default settings, on the compiled backend that users get."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest
from pymc.step_methods.arraystep import BlockedStep

import arviz_nksd as az_nksd
from arviz_nksd import NKSDError
from arviz_nksd.adapters.models.pymc_model.model import PyMCModel
from tests.helpers import STRICT, as_tree, assert_same_numbers, slow_except, verdicts

RUN = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 0}
PASS = ["pass"] * 3
QUICK_SAMPLERS = [] if pm.__version__.startswith("5") else ["nutpie"]
"""PyMC 5 compiles to C, so nutpie would need a second compilation with Numba."""


def regression(prior_sd=10.0, slopes=2):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(60), rng.normal(2, 1, (60, slopes - 1))])
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, prior_sd, shape=slopes)
        sigma = pm.HalfNormal("sigma", 2)
        pm.Normal("y", pm.Data("x", x) @ beta, sigma, observed=rng.normal(x[:, :2] @ [1, 2]))
    return model


@pytest.fixture(scope="module")
def model():
    return regression()


@pytest.fixture(scope="module")
def nuts(model):
    return pm.sample(model=model, nuts_sampler="pymc", discard_tuned_samples=False, **RUN)


def eight_schools(centred):
    y, sigma = [28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        if centred:
            theta = pm.Normal("theta", mu, tau, shape=8)
        else:
            theta = mu + tau * pm.Normal("theta_t", shape=8)
        pm.Normal("obs", theta, np.array(sigma, float), observed=np.array(y, float))
    return model


def test_bundled_non_centred_eight_schools_passes():
    idata, model = az.load_arviz_data("non_centered_eight"), eight_schools(centred=False)
    assert az_nksd.summary(idata, model)["verdict"].tolist() == ["pass"] * 5
    assert "theta_t[Choate]" in az_nksd.parameters(idata, model).index
    for result in (az_nksd.add_scores(idata, model), az_nksd.thin(idata, model)):
        assert type(result) is type(idata)


def test_bundled_centred_eight_schools_is_not_accepted():
    report = az_nksd.check(az.load_arviz_data("centered_eight"), eight_schools(centred=True))
    assert report.verdict == "fail"
    assert report.criteria["divergences"]["verdict"] == "fail"


def test_nuts_passes_with_warmup_and_without_a_warning(model, nuts):
    before = as_tree(nuts)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert verdicts(nuts, model) == PASS
        assert verdicts(nuts, model, coords={"chain": 0}) == ["pass"] * 2
    curves = az_nksd.trajectory(nuts, model, warmup=True)
    assert curves["t"][-1] == 2000
    assert 0 < curves.attrs["suggested_discard"] <= 1000
    assert curves.identical(az_nksd.trajectory(az_nksd.add_scores(nuts, model), warmup=True))
    assert as_tree(nuts).identical(before)


@pytest.mark.slow
@pytest.mark.ci_on_older
def test_mean_field_advi_fails_where_r_hat_passes(model):
    fit = pm.fit(30_000, model=model, progressbar=False, random_seed=0).sample(4000, random_seed=0)
    report = az_nksd.check(fit, model)
    assert report.criteria["r_hat"]["verdict"] == "pass"
    assert report.summary["verdict"].tolist() == ["fail"] * 2
    assert "worst is beta" in report.summary.loc["pooled", "reason"]


@pytest.mark.parametrize("sampler", slow_except(["nutpie", "numpyro"], *QUICK_SAMPLERS))
def test_other_nuts_samplers(model, sampler):
    pytest.importorskip(sampler)
    idata = pm.sample(model=model, nuts_sampler=sampler, **RUN)
    assert verdicts(idata, model) == PASS
    with pytest.raises(NKSDError, match="log density differs"):
        az_nksd.summary(idata, regression(prior_sd=1.0))


@pytest.mark.slow
def test_smc(model):
    idata = pm.sample_smc(1000, model=model, **RUN)
    assert verdicts(idata, model) == PASS


@pytest.mark.slow
def test_gradients_stored_by_nutpie_are_reused_only_if_right(model, monkeypatch):
    nutpie = pytest.importorskip("nutpie")
    compiled = nutpie.compile_pymc_model(model)
    idata = as_tree(
        nutpie.sample(compiled, chains=2, store_gradient=True, progress_bar=False, seed=0)
    )
    counts, evaluate = [], PyMCModel.evaluate
    monkeypatch.setattr(PyMCModel, "evaluate", lambda s, x: counts.append(len(x)) or evaluate(s, x))
    reused, work = az_nksd.summary(idata, model), sum(counts)
    counts.clear()
    idata["sample_stats/gradient"] = 2 * idata["sample_stats/gradient"]
    assert_same_numbers(az_nksd.summary(idata, model), reused)
    assert sum(counts) == work + 2000


class Conjugate(BlockedStep):
    """Draws beta exactly given sigma, and records no statistics."""

    def __init__(self, model):
        self.vars, self.rng = [model.rvs_to_values[model["beta"]]], np.random.default_rng(0)
        self.x, self.y = model["x"].get_value(), model.rvs_to_values[model["y"]].data

    def __new__(cls, model):
        return object.__new__(cls)

    def step(self, point):
        precision = np.exp(-2 * point["sigma_log__"])
        covariance = np.linalg.inv(precision * self.x.T @ self.x + np.eye(2) / 100)
        mean = covariance @ (precision * self.x.T @ self.y)
        return {**point, "beta": self.rng.multivariate_normal(mean, covariance)}, []


STEPS = {
    "hmc": lambda m: pm.HamiltonianMC(),
    "two_nuts": lambda m: [pm.NUTS([m["beta"]]), pm.NUTS([m["sigma"]])],
    "nuts_and_slice": lambda m: [pm.NUTS([m["beta"]]), pm.Slice([m["sigma"]])],
    "nuts_and_gibbs": lambda m: [pm.NUTS([m["sigma"]]), Conjugate(m)],
    "metropolis": lambda m: pm.Metropolis(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STEPS)
def test_other_and_compound_steps_pass(model, name):
    with model:
        length = 10_000 if name == "metropolis" else 1000  # For enough effective draws.
        assert verdicts(pm.sample(length, step=STEPS[name](model), **RUN)) == PASS


def test_a_model_that_is_not_the_traces(model, nuts):
    other = regression()
    pm.set_data({"x": other["x"].get_value() * 1.1}, model=other)
    assert verdicts(nuts, other) == PASS
    assert verdicts(nuts, other, check_model=False) == ["fail"] * 3
    with pytest.raises(NKSDError, match="not the one.*log density differs"):
        az_nksd.summary(nuts, regression(prior_sd=3.0))
    with pytest.raises(NKSDError, match=r"'beta' has shape \(2,\).*\(3,\)"):
        az_nksd.summary(nuts, regression(slopes=3), check_model=False)


def test_data_outside_the_density_may_change(nuts):
    other, trace = regression(), as_tree(nuts)
    with other:
        pm.Deterministic("forecast", pm.Data("x_new", np.ones(2)) @ other["beta"])
    trace["constant_data/x_new"] = ("new", np.zeros(5))
    assert verdicts(trace, other) == PASS


def test_after_posterior_predictive_sampling(nuts):
    model = regression()
    pm.sample_posterior_predictive(nuts.isel(draw=slice(3)), model=model, progressbar=False)
    assert verdicts(nuts, model) == PASS


def test_one_altered_chain_is_blamed_rather_than_the_model(model, nuts):
    trace = as_tree(nuts)
    trace["posterior/sigma"][1] *= 1.1
    assert verdicts(trace, model) == ["pass", "fail", "fail"]


@pytest.mark.slow
def test_bambi():
    bambi = pytest.importorskip("bambi")
    import pandas as pd

    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"x": rng.normal(3, 1, 120), "g": np.arange(120) % 12, "f": list("abc") * 40}
    )
    data["y"] = rng.normal(data["x"] + rng.normal(size=12)[data["g"]])
    model = bambi.Model("y ~ x + f + (1|g)", data)
    idata = model.fit(target_accept=0.95, **RUN)
    assert az_nksd.summary(idata, model, alpha=STRICT)["verdict"].tolist() == PASS
    stored = az_nksd.add_scores(idata, model)
    assert az_nksd.check(stored).criteria == az_nksd.check(idata, model).criteria
    thinned = az_nksd.thin(stored, size=10)
    assert model.predict(thinned, inplace=False).posterior["mu"].shape == (1, 10, 120)
    assert set(verdicts(thinned, model)) == {"inconclusive"}
    with pytest.raises(NKSDError, match="Pass the Bambi model"):
        az_nksd.summary(idata, model.backend.model)
