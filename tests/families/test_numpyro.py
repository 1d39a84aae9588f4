import arviz as az
import numpy as np
import pytest
from scipy import stats

import arviz_nksd as az_nksd
from arviz_nksd import NKSDError, NumPyroModel
from arviz_nksd.adapters.load import Request
from tests.families import cases
from tests.helpers import STRICT, python, verdicts

numpyro = pytest.importorskip("numpyro")
jax, jnp = pytest.importorskip("jax"), pytest.importorskip("jax.numpy")
dist, infer = numpyro.distributions, numpyro.infer
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def schools(errors, effects=None):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfNormal(5))
    with numpyro.plate("school", 8):
        theta = numpyro.sample("theta", dist.Normal(mu, tau))
        numpyro.sample("y", dist.Normal(theta, errors), obs=effects)


def reparameterised(centered):
    return numpyro.handlers.reparam(schools, {"theta": infer.reparam.LocScaleReparam(centered)})


def scores_of(model, **draws):
    return Request().load(draws, NumPyroModel(model)).whole.scores


def test_nuts_in_single_precision():
    model = reparameterised(0)
    mcmc = infer.MCMC(infer.NUTS(model), num_warmup=300, num_samples=1500, progress_bar=False)
    mcmc.run(jax.random.key(0), ERRORS, effects=EFFECTS, extra_fields=["potential_energy"])
    labels = {"coords": {"school": np.arange(8)[::-1]}, "dims": {"theta_decentered": ["school"]}}
    idata = az.from_numpyro(mcmc, log_likelihood=False, **labels)
    assert idata["posterior"]["tau"].dtype == np.float32
    assert set(verdicts(idata, NumPyroModel(model, ERRORS, effects=EFFECTS))) == {"pass"}
    assert not jax.config.jax_enable_x64
    for wrong, message in [
        (NumPyroModel(model, ERRORS, EFFECTS + 1), "its data 'y' differ"),
        (NumPyroModel(model, ERRORS / 2, EFFECTS), "its log density differs"),
        (NumPyroModel(model, ERRORS), "lacks the model's free variable 'y'"),
        (NumPyroModel(model), "At chain 0, draw 0, the NumPyro model raised TypeError"),
    ]:
        with pytest.raises(NKSDError, match=message):
            az_nksd.summary(idata, wrong)


def test_guides():
    def model():
        x = numpyro.sample("x", dist.MultivariateNormal(jnp.zeros(2), 0.1 * jnp.eye(2) + 0.9))
        numpyro.deterministic("total", x.sum())

    guide = infer.autoguide.AutoNormal(model)
    svi = infer.SVI(model, guide, numpyro.optim.Adam(0.01), infer.Trace_ELBO())

    @jax.jit
    def fit():
        params = svi.run(jax.random.key(0), 1000, progress_bar=False).params
        return guide.sample_posterior(jax.random.key(1), params, sample_shape=(1000,))

    draws = fit()
    assert verdicts(draws, NumPyroModel(model))[-1] == "fail"
    with pytest.raises(NKSDError, match="no chain axis"):
        az_nksd.summary({"x": draws["x"][:50]}, NumPyroModel(model))


def test_a_learned_param_must_be_given(rng):
    draws = {"mu": rng.normal(size=(1, 30)), "tau": rng.gamma(3, size=(1, 30))}
    draws["theta_decentered"] = z = rng.normal(size=(1, 30, 8))
    draws["theta"] = draws["mu"][..., None] + draws["tau"][..., None] * z
    model = reparameterised(None)
    with pytest.raises(NKSDError, match="'theta_centered'.*substitute"):
        Request().load(draws, NumPyroModel(model, ERRORS, EFFECTS))
    learned = numpyro.handlers.substitute(model, {"theta_centered": np.zeros(8)})
    Request().load(draws, NumPyroModel(learned, ERRORS, EFFECTS))


def test_constrained_sites(rng):
    def model():
        top = numpyro.sample("top", dist.Gamma(2, 1))
        numpyro.sample("below", dist.Uniform(0, top))
        numpyro.sample("shares", dist.Dirichlet(jnp.array([2.0, 1.0, 0.3])))
        numpyro.sample("factor", dist.LKJCholesky(2))
        numpyro.sample("angle", dist.VonMises(3.0, 1.0))

    size, ones = (2, 600), np.ones((2, 600))
    top, r = rng.gamma(2, size=size), rng.uniform(-1, 1, size)
    draws = {
        "top": top,
        "below": rng.uniform(0, top),
        "shares": rng.dirichlet([2, 1, 0.3], size),
        "factor": np.stack([ones, 0 * ones, r, np.sqrt(1 - r**2)], 2).reshape(*size, 2, 2),
        "angle": rng.vonmises(3, 1, size),
    }
    single = {name: values.astype(np.float32) for name, values in draws.items()}
    single["shares"][1, 5] *= 2
    with jax.enable_x64(True):  # In single precision, NumPyro rounds off the smallest shares.
        table = az_nksd.summary(single, NumPyroModel(model), alpha=STRICT)
    assert table.loc["chain[0]", "verdict"] == "pass"
    assert "outside the support" in table.loc["chain[1]", "reason"]


@pytest.mark.parametrize(("concentration", "verdict"), [(1, "pass"), (2, "fail")])
def test_an_unrolled_angle(rng, concentration, verdict):
    @numpyro.handlers.reparam(config={"angle": infer.reparam.CircularReparam()})
    def model():
        numpyro.sample("angle", dist.VonMises(3.0, 1.0))

    turns = 2 * np.pi * rng.integers(-3, 3, (2, 600))
    draws = {"angle_unwrapped": rng.vonmises(3, concentration, (2, 600)) + turns}
    assert verdicts(draws, NumPyroModel(model))[-1] == verdict


def test_a_subsampled_plate_is_taken_in_full(rng):
    def model():
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("rows", 8, subsample_size=2):
            numpyro.sample("y", dist.Normal(mu), obs=numpyro.subsample(jnp.array(EFFECTS), 0))

    mu = rng.normal(size=(1, 20))
    np.testing.assert_allclose(scores_of(model, mu=mu)[..., 0], EFFECTS.sum() - 9 * mu, rtol=1e-5)


def test_scan(rng):
    from numpyro.contrib.control_flow import scan

    def model():
        def step(last, _):
            return numpyro.sample("x", dist.LogNormal(jnp.log(last))), None

        scan(step, 1.0, None, length=3)

    steps = rng.normal(size=(1, 20, 3))
    scores = scores_of(model, x=np.exp(steps.cumsum(2)))
    np.testing.assert_allclose(scores, np.diff(steps, append=0), atol=1e-5)


def mixture():
    k = numpyro.sample("k", dist.Categorical(jnp.array([0.25, 0.75]), validate_args=False))
    numpyro.sample("x", dist.Normal(jnp.array([-1.0, 1.0])[k]))


def test_a_discrete_site_in_the_trace(rng):
    k = rng.binomial(1, 0.75, (2, 500))
    draws = {"k": k, "x": rng.normal(2 * k - 1)}
    assert set(verdicts(draws, NumPyroModel(mixture))) == {"pass"}
    model = Request().load(draws, NumPyroModel(mixture)).model
    assert (model.fixed, model.integer_range("k")) == ({"k": "discrete"}, (0, 1))
    assert model.evaluate(np.array([[0.0, 2.0]])).log_density == -np.inf


def test_a_discrete_site_that_is_summed_out(rng):
    pytest.importorskip("funsor")
    x = rng.normal(size=(1, 20))
    low, high = 0.25 * stats.norm.pdf(x, -1), 0.75 * stats.norm.pdf(x, 1)
    expected = (high - low) / (high + low) - x
    np.testing.assert_allclose(scores_of(mixture, x=x)[..., 0], expected, atol=1e-5)


def test_prior_points(rng):
    model = Request().load(cases.mixture_draws(rng, 0.5), cases.numpyro_model("mixture")).model
    points = model.prior_points(1000, rng)
    assert np.isnan(points[:, model.columns["x"]]).all()
    rate = np.exp(points[:, model.columns["rate"]]).ravel()
    assert stats.kstest(rate, stats.gamma(2).cdf).pvalue > 1e-3


def test_nan_is_reported_with_its_draw(rng):
    def model():
        numpyro.factor("root", jnp.sqrt(numpyro.sample("x", dist.Normal())))

    x = abs(rng.normal(size=(2, 100)))
    x[1, 17] = -1
    with pytest.raises(NKSDError, match="At chain 1, draw 17, the NumPyro model gave .* NaN"):
        az_nksd.summary({"x": x}, NumPyroModel(model))


def test_no_library_is_imported_until_it_is_used():
    code = (
        "import sys, arviz_nksd as nk; nk.Density(abs, 'jax'); nk.NumPyroModel(abs); "
        "print({'jax', 'numpyro', 'stan', 'httpstan'} & set(sys.modules))"
    )
    assert python("-c", code).stdout.strip() == "set()"
