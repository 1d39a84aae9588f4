"""A prediction from a rewritten copy is the original model's, or an error that says to use that."""

import numpy as np
import pymc as pm
import pytest

import arviz_nksd as az_nksd
from arviz_nksd.adapters.traces.sampler_options import is_pymc_5

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(12), [1] * 6 + [12] * 6)
    y = 5 + rng.normal(0, 1.5, 12)[group] + rng.normal(size=len(group))
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.HalfNormal("tau", 2), shape=12)
        mu = pm.Deterministic("mu", pm.Normal("a", 0, 10) + u[group])
        pm.Normal("y", mu, pm.HalfNormal("noise", 2), observed=y)
        idata = pm.sample(200, tune=300, chains=1, random_seed=0, progressbar=False)
    return idata, model, az_nksd.reparametrize(idata, model, progressbar=False)


CALLS = {
    "plain": (lambda model: model, ["mu"]),
    "do": (lambda model: pm.do(model, {"noise": 0.1}), ["mu"]),
    "do on the intercept": (lambda model: pm.do(model, {"a": 0.0}), ["mu"]),
    "observe": (lambda model: pm.observe(model, {"noise": 0.1}), ["mu"]),
    "var_names": (lambda model: model, ["noise", "mu"]),
}


@pytest.mark.parametrize("call", CALLS)
def test_the_copy_never_silently_differs(call, fitted, on_numpy):
    idata, original, copy = fitted
    change, names = CALLS[call]

    def predict(model):
        options = {"var_names": names, "progressbar": False, "random_seed": 0}
        drawn = pm.sample_posterior_predictive(idata, change(model), **options)
        return drawn.posterior_predictive["mu"]

    if is_pymc_5() and call != "plain":
        with pytest.raises(az_nksd.NKSDError, match="Use the original model"):
            predict(copy)
    else:
        np.testing.assert_allclose(predict(copy), predict(original))


def test_the_prior_of_the_copy_can_still_be_drawn(fitted, on_numpy):
    prior = pm.sample_prior_predictive(2000, model=fitted[2], random_seed=0).prior
    assert float((prior["u"] / prior["tau"]).std()) == pytest.approx(1, abs=0.03)
