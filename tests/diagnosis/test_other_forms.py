"""The lines for effects that only the structure reveals are run, and must keep the posterior."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import arviz_nksd as az_nksd
from arviz_nksd.adapters.traces.run import Run
from arviz_nksd.causes.changes import Centre, NonCentre
from arviz_nksd.reporting.code_lines import how
from tests.diagnosis import fits
from tests.helpers import prior_trace, slow_except, tree
from tests.verdict.made import FORM

pytestmark = pytest.mark.usefixtures("interpreted")

SD, RHO = 'sd = pm.LogNormal("sd")', 'rho = pm.Normal("rho", [0.1, 0.5, 0.2], 0.05)'
START = "init_dist=pm.Normal.dist(1, 2)"
LKJ = (
    'mu = pm.Normal("mu", shape=2); sds = pm.LogNormal.dist(shape=2)\n'
    'chol = pm.LKJCholeskyCov("cov", n=2, eta=2, sd_dist=sds)[0]'
)
CENTRED = {
    "walk": (SD, f'x = pm.GaussianRandomWalk("x", 0.5, sd, {START}, shape=6)', ["sd"]),
    "AR(1)": (SD, f'x = pm.AR("x", [0.7], sigma=sd, {START}, shape=6)', ["sd"]),
    "AR(2) with a constant": (
        f"{SD}; {RHO}",
        f'x = pm.AR("x", rho, sigma=sd, constant=True, {START}, shape=6)',
        ["sd", "rho"],
    ),
    "LKJ": (LKJ, 'x = pm.MvNormal("x", mu, chol=chol, shape=(4, 2))', ["cov"]),
    "one correlated vector": (
        f"{SD}; chol = sd * np.linalg.cholesky(0.7 * np.eye(5) + 0.3)",
        'x = pm.MvNormal("x", np.zeros(5), chol=chol)',
        ["sd"],
    ),
    "horseshoe": (
        f'{SD}; lam = pm.LogNormal("lam", shape=5)',
        'x = pm.Normal("x", 0, sd * lam, shape=5)',
        ["sd", "lam"],
    ),
}


def build(*lines, **names):
    with pm.Model() as model:
        exec("\n".join(lines), {"pm": pm, "np": np, **names})
    return model


def diagnosed(model, trace=None):
    trace = fits.of_nuts(prior_trace(model, draws=100) if trace is None else trace, divergences=9)
    report = az_nksd.check(trace, model, search=0)
    return report.diagnosis, report.next_step.partition("\n")[2]


def assert_same_posterior(old, new, names, rng):
    """The densities differ by the Jacobian of the map from the new variables to the old `names`."""
    point = {k: v + rng.normal(0, 0.3, v.shape) for k, v in new.initial_point().items()}
    own = [name for name in point if name not in old.initial_point()]
    outputs = new.replace_rvs_by_values([new[name] for name in names])
    values = new.compile_fn(outputs, inputs=new.value_vars, on_unused_input="ignore")
    flat = lambda point: np.concatenate([np.ravel(each) for each in values(point)])  # noqa: E731
    units = [(n, unit.reshape(point[n].shape)) for n in own for unit in np.eye(point[n].size)]
    jacobian = [flat(point | {name: point[name] + unit}) - flat(point) for name, unit in units]
    shared = {name: value for name, value in point.items() if name not in own}
    before = old.compile_logp()(shared | dict(zip(names, values(point), strict=True)))
    assert before + np.linalg.slogdet(jacobian)[1] == pytest.approx(new.compile_logp()(point))


@pytest.mark.parametrize("case", slow_except(CENTRED, "horseshoe"))
def test_non_centring_in_pymc(case, rng):
    before, line, scales = CENTRED[case]
    diagnosis, code = diagnosed(model := build(before, line))
    assert diagnosis == {"cause": "funnel", "variables": ["x", *scales]}
    assert_same_posterior(model, build(before, code), ["x"], rng)


@pytest.mark.slow
def test_effects_that_share_a_scale_change_together(rng):
    model = build(SD, 'a = pm.Normal("a", 0, sd, shape=4); b = pm.Normal("b", 1, 2 * sd, shape=5)')
    diagnosis, code = diagnosed(model)
    assert diagnosis == {"cause": "funnel", "variables": ["a", "b", "sd"]}
    assert_same_posterior(model, build(SD, code), ["a", "b"], rng)


@pytest.mark.slow
def test_the_argument_for_a_gaussian_process():
    kernel = f'{SD}; kernel = sd**2 * pm.gp.cov.Matern32(1, pm.LogNormal("ell", 0, 0.3))'
    process = 'pm.gp.HSGP([5], c=2, cov_func=kernel, {}).prior("f", np.linspace(-1, 1, 9)[:, None])'
    diagnosis, code = diagnosed(build(kernel, process.format('parametrization="centered"')))
    assert diagnosis["cause"] == "funnel"
    cured = build(kernel, process.format(code.splitlines()[-1]))
    assert diagnosed(cured)[0]["cause"] == "divergences"


@pytest.mark.slow
def test_the_argument_for_a_gaussian_process_in_bambi(bambi_with_hsgp):
    bambi, data = bambi_with_hsgp, pd.DataFrame({"x": np.arange(9.0), "y": np.arange(9.0) % 3})
    formula = "y ~ 0 + hsgp(x, m=5, c=2, {})"
    for kind, had in ((NonCentre, True), (Centre, False)):
        change = kind(**vars(FORM) | {"family": "HSGP"})
        model = bambi.Model(formula.format(how(change, Run("Bambi")).splitlines()[-1]), data)
        model.build()
        assert any(rv.name.endswith("_raw") for rv in model.backend.model.free_RVs) == had


def pinned(rng, y):
    """Give the effects that data fix to within 0.01, and a scale for them."""
    return rng.normal(y, 0.01, (*fits.SHAPE, *y.shape)), rng.lognormal(0, 0.3, fits.SHAPE)


@pytest.mark.slow
def test_centring_correlated_effects(rng):
    effects, _ = pinned(rng, y := rng.normal(size=(6, 2)))
    packed = np.exp(rng.normal(0, 0.3, (*fits.SHAPE, 3))) - [0, 1, 0]
    chol, mu = packed[..., [[0, 0], [1, 2]]] * np.tri(2), rng.normal(0, 0.3, (*fits.SHAPE, 2))
    z = (effects - mu[:, :, None]) @ np.linalg.inv(chol).swapaxes(2, 3)
    data = 'pm.Normal("y", {}, 0.01, observed=y)'
    model = build(LKJ, data.format('mu + pm.Normal("z", shape=(6, 2)) @ chol.T'), y=y)
    diagnosis, code = diagnosed(model, tree(mu=mu, cov=packed, z=z))
    assert diagnosis == {"cause": "wrong form", "variables": ["z", "cov"]}

    cured = build(LKJ, "mean = mu", code, data.format("z_centred"), y=y)
    (a, b, c), shared = packed[0, 0], {"mu": mu[0, 0]}
    shared[model.value_vars[1].name] = np.array([np.log(a), b, np.log(c)])
    centred = cured.compile_logp()(shared | {"z_centred": effects[0, 0]})
    assert model.compile_logp()(shared | {"z": z[0, 0]}) == pytest.approx(
        centred + 6 * np.log(a * c)
    )


@pytest.mark.slow
def test_a_horseshoe_that_is_non_centred_already_gets_smaller_steps(rng):
    """The data fix two coefficients, and say nothing of the others."""
    beta, tau = pinned(rng, y := np.array([1.0, -2.0]))
    lam, z = rng.lognormal(size=(*fits.SHAPE, 8)), rng.normal(size=(*fits.SHAPE, 8))
    z[..., :2] = beta / (tau[..., None] * lam[..., :2])
    product = 'pm.LogNormal("tau", 0, 0.3) * pm.LogNormal("lam", shape=8) * pm.Normal("z", shape=8)'
    model = build(f'pm.Normal("y", ({product})[:2], 0.01, observed=y)', y=y)
    trace = fits.of_nuts(tree(tau=tau, lam=lam, z=z), divergences=30)
    steps = []
    for rate in (0.8, 0.99):
        report = az_nksd.check(fits.of_nuts(trace, 30, acceptance_rate=rate), model, search=0)
        assert report.diagnosis["cause"] == "funnel"
        steps.append(report.next_step)
    assert ["target_accept=0.99" in step for step in steps] == [True, False]


NUMPYRO_SD = 'sd_ = numpyro.sample("sd", dist.LogNormal())'
NUMPYRO_CHOL = (
    'mean_ = numpyro.sample("mean", dist.Normal().expand([2]))\n'
    'chol = numpyro.sample("sd", dist.LogNormal().expand([2]))[:, None]'
    " * jnp.array([[1, 0], [0.6, 0.8]])"
)
IN_NUMPYRO = {
    "walk": (NUMPYRO_SD, "dist.GaussianRandomWalk(sd_, 6)"),
    "correlated": (NUMPYRO_CHOL, "dist.MultivariateNormal(mean_, scale_tril=chol).expand([4])"),
}


def numpyro_model(*lines, **names):
    numpyro, jnp = pytest.importorskip("numpyro"), pytest.importorskip("jax.numpy")
    names |= {"numpyro": numpyro, "dist": numpyro.distributions, "jnp": jnp}
    return lambda: exec("\n".join(lines), dict(names))


@pytest.mark.slow
@pytest.mark.ci_on_newer
@pytest.mark.parametrize("case", IN_NUMPYRO)
def test_non_centring_in_numpyro(case, rng):
    (before, prior), jax = IN_NUMPYRO[case], pytest.importorskip("jax")
    model, infer = (
        numpyro_model(before, f'numpyro.sample("x", {prior})'),
        pytest.importorskip("numpyro.infer"),
    )
    draws = infer.Predictive(model, num_samples=300)(jax.random.key(0))
    trace = tree(**{name: np.asarray(x).reshape(2, 150, *x.shape[1:]) for name, x in draws.items()})
    diagnosis, code = diagnosed(az_nksd.NumPyroModel(model), trace)
    assert diagnosis == {"cause": "funnel", "variables": ["x", "sd"]}

    point = {name: x[0] for name, x in draws.items()}
    z = rng.normal(size=point.pop("x").shape)
    new, sites = infer.util.log_density(
        numpyro_model(before, code), (), {}, point | {"x_offset": z}
    )
    old, _ = infer.util.log_density(model, (), {}, point | {"x": sites["x"]["value"]})
    jacobian = len(z) * (np.log(point["sd"]).sum() + np.log(0.8) * (case == "correlated"))
    assert float(old + jacobian) == pytest.approx(float(new), abs=1e-3)


@pytest.mark.slow
@pytest.mark.ci_on_newer
def test_centring_correlated_effects_in_numpyro(rng):
    effects, _ = pinned(rng, y := rng.normal(size=(6, 2)))
    sd, mean = rng.lognormal(0, 0.3, (*fits.SHAPE, 2)), rng.normal(0, 0.3, (*fits.SHAPE, 2))
    chol = sd[..., None] * [[1, 0], [0.6, 0.8]]
    z = (effects - mean[:, :, None]) @ np.linalg.inv(chol).swapaxes(2, 3)
    data = 'numpyro.sample("y", dist.Normal({}, 0.01), obs=y)'
    built = 'mean_ + numpyro.sample("z", dist.Normal().expand([6, 2])) @ chol.T'
    model = numpyro_model(NUMPYRO_CHOL, data.format(built), y=y)
    diagnosis, code = diagnosed(az_nksd.NumPyroModel(model), tree(mean=mean, sd=sd, z=z))
    assert diagnosis == {"cause": "wrong form", "variables": ["z", "sd"]}

    density, point = (
        pytest.importorskip("numpyro.infer.util").log_density,
        {"mean": mean[0, 0], "sd": sd[0, 0]},
    )
    cured = numpyro_model(NUMPYRO_CHOL, code, data.format("z_centred"), y=y)
    new = density(cured, (), {}, point | {"z_centred": effects[0, 0]})[0]
    old = density(model, (), {}, point | {"z": z[0, 0]})[0]
    assert float(old) == pytest.approx(float(new) + 6 * np.log(np.linalg.det(chol[0, 0])), abs=0.01)


@pytest.mark.slow
@pytest.mark.ci_on_newer
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (fits.all_levels, "not identified"),
        (fits.calendar_year, "unscaled predictor"),
        (fits.negative_rate, "hard bound"),
    ],
)
def test_numpyro_offers_what_pymc_does(make, cause, rng):
    trace, in_pymc = make(rng)
    y = in_pymc.rvs_to_values[in_pymc.observed_RVs[0]].eval()
    lines = {
        "not identified": 'N("y", N("a", 0, 10) + N("soil", jnp.zeros(4), 10)[GROUP], 0.1, y)',
        "unscaled predictor": 'N("y", N("a", 0, 1000) + N("slope", 0, 1000) * YEAR, 0.1, y)',
        "hard bound": 'N("other", 0, 1); r = N("rate", 0, 1)\n'
        'numpyro.factor("counts", jnp.where(r > 0, -3 * r, -jnp.inf))',
    }
    normal = "N = lambda name, mean, sd, y=None: numpyro.sample(name, dist.Normal(mean, sd), obs=y)"
    model = numpyro_model(normal, lines[cause], y=y, GROUP=fits.GROUP, YEAR=fits.YEAR)
    with pytest.importorskip("jax").enable_x64(True):
        report = az_nksd.check(trace, az_nksd.NumPyroModel(model), search=0)
    assert report.diagnosis["cause"] == cause
    assert report.likeliest_cause == az_nksd.check(trace, in_pymc, search=0).likeliest_cause
