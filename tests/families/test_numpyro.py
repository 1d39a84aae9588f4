from contextlib import ExitStack

import arviz as az
import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import arviz_nksd as az_nksd
from arviz_nksd import NKSDError, NumPyroModel
from arviz_nksd.adapters.load import Request
from tests.families import cases
from tests.helpers import STRICT, python, verdicts

numpyro = pytest.importorskip("numpyro")
jax, jnp = pytest.importorskip("jax"), pytest.importorskip("jax.numpy")
dist, infer = numpyro.distributions, numpyro.infer
scan = pytest.importorskip("numpyro.contrib.control_flow").scan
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_no_library_is_imported_until_it_is_used():
    code = (
        "import sys, arviz_nksd as nk; nk.Density(abs, 'jax'); nk.NumPyroModel(abs); "
        "print({'jax', 'numpyro', 'stan', 'httpstan'} & set(sys.modules))"
    )
    assert python("-c", code).stdout.strip() == "set()"


def converted(model, *args, kernel=None, draws=500):
    kernel = kernel or infer.NUTS(model)
    mcmc = infer.MCMC(kernel, num_warmup=draws // 2, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0), *args)
    return az.from_numpyro(mcmc, log_likelihood=False)


LENGTHS = st.lists(st.integers(1, 3), max_size=2)


@pytest.mark.slow
@settings(max_examples=4)
@example(plates=[3], event=[3], steps=0)
@example(plates=[2], event=[2, 2], steps=2)
@given(plates=LENGTHS, event=LENGTHS, steps=st.sampled_from([0, 2]))
def test_the_converter_s_dimensions_keep_their_axes(plates, event, steps):
    shape = (*[steps] * bool(steps), *plates, *event)
    means = 3.0 * np.arange(np.prod(shape)).reshape(shape)

    def site(_, mean):
        with ExitStack() as stack:
            for axis, size in enumerate(plates, start=-len(plates)):
                stack.enter_context(numpyro.plate(f"plate{axis}", size, dim=axis))
            return None, numpyro.sample("x", dist.Normal(mean).to_event(len(event)))

    def model():
        scan(site, None, jnp.array(means)) if steps else site(None, means)

    mcmc = infer.MCMC(infer.BarkerMH(model), num_warmup=1, num_samples=5, progress_bar=False)
    mcmc.run(jax.random.key(0))
    scored = Request().load(az.from_numpyro(mcmc, log_likelihood=False), NumPyroModel(model))
    expected = (means - mcmc.get_samples()["x"]).reshape(5, -1)
    np.testing.assert_allclose(scored.whole.scores[0], expected, atol=1e-4)


@pytest.mark.slow
def test_rounding_in_a_wide_interval_and_near_the_edge_of_a_simplex():
    def model():
        numpyro.sample(
            "y", dist.Normal(numpyro.sample("mu", dist.Uniform(-1e3, 1e3)), 0.2), obs=0.0
        )
        numpyro.sample("shares", dist.Dirichlet(jnp.full(3, 0.3)))

    idata = converted(model, draws=2000)
    assert not Request().load(idata, NumPyroModel(model)).defects
    assert az_nksd.summary(idata, NumPyroModel(model), alpha=STRICT)["verdict"].eq("pass").all()


def test_r_hat_is_that_of_the_wrapped_angle(rng):
    @numpyro.handlers.reparam(config={"angle": infer.reparam.CircularReparam()})
    def model():
        numpyro.sample("angle", dist.VonMises(3.0, 1.0))

    angle = rng.vonmises(3, 1, (2, 600))
    draws = {"angle": angle, "angle_unwrapped": angle + 2 * np.pi * np.array([[0], [7]])}
    stored = az_nksd.add_scores(draws, NumPyroModel(model), search=0)
    for report in (az_nksd.check(stored), az_nksd.check(draws, alpha=None)):
        assert report.criteria["r_hat"]["value"] == pytest.approx(float(az.rhat(angle)), abs=1e-3)


def test_names_with_a_slash(rng, tmp_path):
    def model():
        with numpyro.handlers.scope(prefix="a"):
            numpyro.sample("x", dist.LogNormal().expand([2]))

    draws = {"a/x": rng.lognormal([0, 0.5], size=(2, 500, 2))}
    az_nksd.add_scores(draws, NumPyroModel(model), search=0).to_netcdf(tmp_path / "trace.nc")
    with xr.open_datatree(tmp_path / "trace.nc") as stored:
        assert az_nksd.parameters(stored, var_names="a/x").index[0] == "a/x_log__[1]"
        assert "worst is log(a/x[1])" in az_nksd.check(stored).reasons[0]


@pytest.mark.slow
def test_the_converter_records_one_batch_of_a_subsampled_plate(rng):
    def model(y):
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("rows", len(y), subsample_size=4):
            numpyro.sample("y", dist.Normal(mu), obs=numpyro.subsample(y, 0))

    y = jnp.array(rng.normal(size=20))
    idata = converted(model, y, kernel=infer.HMCECS(infer.NUTS(model)), draws=10)
    assert idata["observed_data"]["y"].size == 4
    scores = Request().load(idata, NumPyroModel(model, y)).whole.scores[..., 0]
    np.testing.assert_allclose(scores, y.sum() - 21 * idata["posterior"]["mu"].values, atol=1e-4)
    with pytest.raises(NKSDError, match="its data 'y' lack the batch"):
        az_nksd.summary(idata, NumPyroModel(model, y + 1))


def test_a_scaled_or_masked_constrained_site_gets_a_note(rng):
    def model():
        with numpyro.handlers.scale(scale=3.0):
            numpyro.sample("scaled", dist.Gamma(2, 1))
            numpyro.sample("free", dist.Normal())
        with numpyro.handlers.mask(mask=jnp.array([True, True])):
            numpyro.sample("masked", dist.Exponential(jnp.ones(2)))
        numpyro.sample("own_mask", dist.Exponential().mask(jnp.array(True)))

    size = (2, 500)
    draws = {"scaled": rng.gamma(6, 1 / 3, size), "free": rng.normal(0, 3**-0.5, size)}
    draws |= {"masked": rng.exponential(size=(*size, 2)), "own_mask": rng.exponential(size=size)}
    stored = az_nksd.add_scores(draws, NumPyroModel(model), search=0)
    report = az_nksd.check(stored, alpha=STRICT)
    assert report.passed
    assert "constrained site scaled, masked. NumPyro's" in " ".join(report.notes)
