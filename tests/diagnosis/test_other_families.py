"""A funnel of any family is named. Its printed edit is run, and must keep the posterior."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import arviz_nksd as az_nksd
from arviz_nksd.adapters.models.pymc_model.summing_out import summed_likelihood
from tests.diagnosis import fits
from tests.helpers import prior_trace, slow_except, tree

pytestmark = pytest.mark.usefixtures("interpreted")

GROUPS = 6
DRAWS = 100
MU = 'mu = pm.Normal("mu", 0.5, 0.3)'
SD = 'sd = pm.LogNormal("sd", -1, 0.8)'
SIZE = 'size = pm.LogNormal("size", 4, 1)'
LOGODDS = "default_transform=pm.distributions.transforms.logodds"
NON_CENTRED = {
    "Student-t": 'StudentT("x", nu=4, mu=mu, sigma=sd, dims="group")',
    "Cauchy": 'Cauchy("x", mu, 2 * sd, dims="group")',
    "Laplace": 'Laplace("x", 0, sd, dims="group")',
    "logistic": 'Logistic("x", mu, sd, dims="group")',
    "log-normal": 'LogNormal("x", mu, sd, dims="group")',
    "logit-normal": f'LogitNormal("x", mu, sd, dims="group", {LOGODDS})',
    "half-normal": 'HalfNormal("x", sd, dims="group")',
    "exponential by its rate": 'Exponential("x", 2 * sd, dims="group")',
    "exponential by its scale": 'Exponential("x", scale=sd, dims="group")',
}


@pytest.fixture
def unplanned(monkeypatch):
    """Make no plan of a rewriting, which takes seconds on an interpreted model."""
    monkeypatch.setattr("arviz_nksd.api.assessment.plan_rewriting", lambda *arguments: None)


def build(*lines, module="pm", **names):
    """Run lines in a new model. Those that start with a class take it from the `module`."""
    code = "\n".join(f"{module}.{line}" if line[0].isupper() else line for line in lines)
    with pm.Model(coords={"group": range(GROUPS), "kind": range(3)}) as model:
        exec(code, {"pm": pm, "np": np, **names})
    return model


def checked(model, trace=None):
    """Check a short run with some divergences. Its ESS is too low for every variable."""
    trace = prior_trace(model, draws=DRAWS) if trace is None else trace
    return az_nksd.check(fits.of_nuts(trace, divergences=9), model, search=0)


def code_of(report):
    return report.next_step.partition("\n")[2]


def assert_same_posterior(old, new, rng):
    """The densities differ by the Jacobian of the map from each offset to its element of x."""
    point = {name: x + rng.normal(0, 0.3, x.shape) for name, x in new.initial_point().items()}
    offset = new.rvs_to_values[new["x_offset"]].name
    [effect] = new.replace_rvs_by_values([getattr(new["x"], "values", new["x"])])
    effect_at = new.compile_fn(effect, inputs=new.value_vars, on_unused_input="ignore")
    name = old.rvs_to_values[old["x"]].name
    forward = {"x": np.asarray, "x_log__": np.log, "x_logodds__": special.logit}[name]
    low, middle, high = (
        forward(effect_at(point | {offset: point[offset] + step})) for step in (-1e-5, 0, 1e-5)
    )
    jacobian = np.log((high - low) / 2e-5).sum()
    shared = {key: value for key, value in point.items() if key != offset}
    before = old.compile_logp()(shared | {name: middle})
    assert before + jacobian == pytest.approx(new.compile_logp()(point))


@pytest.mark.parametrize("case", slow_except(NON_CENTRED, "Student-t"))
@pytest.mark.usefixtures("unplanned")
def test_a_family_with_a_scale_gets_its_non_centred_form(case, rng):
    model = build(MU, SD, NON_CENTRED[case])
    report = checked(model)
    assert report.diagnosis == {"cause": "funnel", "variables": ["x", "sd"]}
    assert "concentration" not in report.likeliest_cause
    cured = build(MU, SD, code_of(report))
    assert cured.named_vars_to_dims["x"] == ("group",)
    assert_same_posterior(model, cured, rng)


def with_dims(*lines):
    return [line.replace("pm.", "pm.dims.") for line in lines]


@pytest.mark.slow
@pytest.mark.parametrize("case", [case for case in NON_CENTRED if case != "logit-normal"])
@pytest.mark.ci_on_newer
@pytest.mark.usefixtures("unplanned")
def test_the_non_centred_form_in_pymc_dims(case, rng):
    pytest.importorskip("pymc", minversion="5.28")
    if not hasattr(pytest.importorskip("pymc.dims"), NON_CENTRED[case].partition("(")[0]):
        pytest.skip("This pymc.dims lacks the family.")
    before = with_dims(MU, SD)
    model = build(*before, NON_CENTRED[case], module="pm.dims")
    report = checked(model)
    assert report.diagnosis == {"cause": "funnel", "variables": ["x", "sd"]}
    cured = build(*before, code_of(report))
    assert type(cured["x"]) is type(model["x"])
    assert_same_posterior(model, cured, rng)


@pytest.mark.slow
@pytest.mark.usefixtures("unplanned")
def test_learned_and_unnamed_arguments_reach_the_line(rng):
    nu = 'nu = pm.Gamma("nu", 50, 10); mean = mu * np.arange(6)'
    model = build(MU, SD, nu, 'StudentT("x", nu=nu, mu=mean, sigma=pm.math.exp(sd), shape=6)')
    code = code_of(checked(model))
    assert "with its present mean:" in code
    assert_same_posterior(model, build(MU, SD, nu, code), rng)


EXPOSURE = np.linspace(0.5, 3, GROUPS)
COUNTS = np.array([0, 2, 1, 3, 2, 4])
TABLE = np.array([[1, 1, 2], [0, 2, 2], [2, 1, 1], [1, 0, 3], [0, 1, 3], [1, 2, 1]])
SHARES = np.array([0.2, 0.3, 0.5])
DATA = {"exposure": EXPOSURE, "observed": COUNTS, "SHARES": SHARES}
BETA = 'x = pm.Beta("x", 0.25 * size, 0.75 * size, dims="group")'
GAMMA = 'x = pm.Gamma("x", size, 2 * size, dims="group")'
DIRICHLET = 'a = size * SHARES; x = pm.Dirichlet("x", a, dims=("group", "kind"))'
CONJUGATE = {
    "BetaBinomial": (
        BETA,
        'Binomial("y", 8, x, observed=observed, dims="group")',
        lambda size: [stats.beta(size / 4 + y, 0.75 * size + 8 - y) for y in COUNTS],
    ),
    "NegativeBinomial": (
        GAMMA,
        'Poisson("y", x * exposure, observed=observed)',
        lambda size: [
            stats.gamma(size + y, scale=1 / (2 * size + time))
            for y, time in zip(COUNTS, EXPOSURE, strict=True)
        ],
    ),
    "NegativeBinomial with no exposure": (
        GAMMA,
        'Poisson("y", x, observed=observed)',
        lambda size: [stats.gamma(size + y, scale=1 / (2 * size + 1)) for y in COUNTS],
    ),
    "DirichletMultinomial": (
        DIRICHLET,
        'Multinomial("y", 4, x, observed=observed)',
        lambda size: [stats.dirichlet(size * SHARES + row) for row in TABLE],
    ),
}
"""Each prior, its counts, and the posterior of its elements. The counts say little of the size."""


@pytest.mark.parametrize("case", slow_except(CONJUGATE, "BetaBinomial"))
@pytest.mark.usefixtures("unplanned")
def test_a_conjugate_effect_is_summed_out(case):
    prior, likelihood, posteriors = CONJUGATE[case]
    data = DATA | {"observed": TABLE} if prior is DIRICHLET else DATA
    model = build(SIZE, prior, likelihood, **data)
    trace = prior_trace(model, draws=DRAWS)
    report = checked(model, trace)
    assert report.diagnosis == {"cause": "funnel", "variables": ["x", "size"]}
    assert "where the concentration is large" in report.likeliest_cause
    assert f"pm.{case.split()[0]}(" in code_of(report)

    # By Bayes' rule, the marginal density is the joint one over the effect's posterior.
    summed = build(SIZE, "a = size * SHARES", code_of(report), **data)
    assert summed.named_vars_to_dims.get("y") == model.named_vars_to_dims.get("y")
    joint = model.compile_logp(jacobian=False)
    marginal = summed.compile_logp(jacobian=False)
    x = trace["posterior"]["x"].to_numpy()[0, 0]
    value = model.rvs_to_transforms[model["x"]].forward(pm.math.constant(x)).eval()
    for size in (3.0, 200.0):
        point = {"size_log__": np.log(size)}
        of_effect = sum(p.logpdf(at) for p, at in zip(posteriors(size), x, strict=True))
        expected = joint(point | {model.value_vars[1].name: value}) - of_effect
        assert marginal(point) == pytest.approx(expected)


OTHER_USES = {
    "several counts for an element": 'Binomial("y", 4, x[[0, 0, 1, 2, 3, 4]], observed=observed)',
    "a row of counts for each": 'Binomial("y", 4, x, observed=[observed, observed])',
    "a multiple": 'Binomial("y", 4, 0.9 * x, observed=observed)',
    "a Deterministic": 'Binomial("y", 4, x, observed=observed); pm.Deterministic("odds", 1 / x)',
    "a second likelihood": 'Binomial("y", 4, x, observed=observed); pm.Potential("more", x.sum())',
    "other counts": 'Poisson("y", x, observed=observed)',
}


@pytest.mark.parametrize("case", OTHER_USES)
def test_an_effect_with_another_use_is_not_summed_out(case):
    model = build(SIZE, BETA, OTHER_USES[case], **DATA)
    assert summed_likelihood(model, "x") is None


REWRITTEN = {
    "beta": (f'{SIZE}; mean = pm.Beta("mean", 30, 60)', 'Beta("x", mean * size, (1 - mean) * size'),
    "gamma": (SIZE, 'Gamma("x", size, size'),
    "inverse gamma": (SIZE, 'InverseGamma("x", size, size'),
    "gamma with a fixed shape": (SD, 'Gamma("x", 3, 1 / sd'),
    "truncated normal": (SD, 'TruncatedNormal("x", 1, sd, lower=0'),
    "truncated at its mean": (SD, 'TruncatedNormal("x", 0, sd, lower=0'),
}


def on_its_stack(case, module="pm"):
    marker = pytest.mark.ci_on_newer if case == "truncated at its mean" else pytest.mark.ci_on_older
    return pytest.param(case, module, marks=marker)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "module"), [*map(on_its_stack, REWRITTEN), on_its_stack("gamma", "pm.dims")]
)
def test_a_family_with_no_other_form_gets_the_call_of_reparametrize(case, module):
    before, prior = REWRITTEN[case]
    if case == "truncated at its mean":
        # PyMC 5 never finishes rewriting this density for its gradient, so it cannot sample it.
        pytest.importorskip("pymc", minversion="6")
    if module == "pm.dims":
        pytest.importorskip("pymc", minversion="5.28")
        pytest.importorskip(module)
        [before] = with_dims(before)
    model = build(before, f'{prior}, dims="group")', module=module)
    trace = prior_trace(model, draws=DRAWS)
    report = checked(model, trace)
    scale = before.split()[0]
    assert report.diagnosis == {"cause": "funnel", "variables": ["x", scale]}
    assert ("concentration is large" in report.likeliest_cause) == (scale == "size")
    assert ("pm.BetaBinomial" in report.next_step) == (case == "beta")
    assert "Or sample" not in report.next_step

    names = {"az_nksd": az_nksd, "idata": trace, "model": model}
    exec(code_of(report), names)  # The call itself verifies the density.
    assert "x_informed__" in names["better"].initial_point()


@pytest.mark.slow
@pytest.mark.ci_on_newer
def test_advise_lists_the_call_once_with_its_gain():
    model = build(SIZE, GAMMA, BETA.replace("x", "p"))
    table = az_nksd.advise(fits.of_nuts(prior_trace(model, draws=DRAWS), 9), model)
    [row] = table.itertuples()
    assert (row.change, row.variable, row.scale) == ("reparametrize", "x", "size")
    assert row.gain > 1
    assert not any("reparametrize" in note for note in table.attrs["notes"])


@pytest.mark.slow
@pytest.mark.usefixtures("unplanned")
def test_the_call_is_not_printed_if_it_would_leave_the_effect_alone():
    report = checked(build(SIZE, GAMMA))
    assert report.diagnosis == {"cause": "funnel", "variables": ["x", "size"]}
    assert "concentration is large" in report.likeliest_cause
    assert "reparametrize" not in report.next_step
    assert "target_accept=0.99" in code_of(report)


FIXED = np.array([0.1, 0.25, 0.3, 0.45, 0.6, 0.8])
LOOK_ALIKES = {
    **NON_CENTRED,
    "beta": 'Beta("x", 1 / sd, 1 / sd, dims="group")',
    "gamma": 'Gamma("x", 1 / sd, 2 / sd, dims="group")',
    "truncated normal": 'TruncatedNormal("x", mu, sd, lower=0, dims="group")',
}


@pytest.mark.parametrize("case", slow_except(LOOK_ALIKES, "gamma"))
@pytest.mark.ci_on_older
@pytest.mark.usefixtures("unplanned")
def test_effects_that_the_data_fix_are_not_blamed(case, rng):
    """The scale is as uncertain as in the funnels above, and the run diverges as often."""
    data = 'Normal("y", pm.modelcontext(None)["x"], 0.01, observed=FIXED)'
    model = build(MU, SD, LOOK_ALIKES[case], data, FIXED=FIXED)
    trace = tree(
        mu=rng.normal(0.5, 0.3, fits.SHAPE),
        sd=rng.lognormal(-1, 0.8, fits.SHAPE),
        x=rng.normal(FIXED, 0.01, (*fits.SHAPE, GROUPS)),
    )
    table = az_nksd.advise(fits.of_nuts(trace, divergences=9), model)
    assert table.attrs["diagnosis"]["cause"] != "funnel"
    assert not {"non-centre", "sum out"} & set(table["change"])
    assert not any("not examined for x" in note for note in table.attrs["notes"])


def crossed_factors(rng, levels):
    """Give a model of two crossed factors, and its exact draws, by resampling the two scales."""
    codes = np.indices(levels).reshape(2, -1)
    design = np.column_stack([np.ones(codes.shape[1]), *map(pd.get_dummies, codes)]).astype(float)
    y = design @ rng.normal(size=design.shape[1]) + rng.normal(0, 0.3, len(design))
    with pm.Model() as model:
        mean = pm.Normal("intercept", 0, 30)
        for name, code, count in zip("ab", codes, levels, strict=True):
            mean += pm.LogNormal(f"{name}_sd", 0.5, 1) * pm.Normal(name, shape=count)[code]
        pm.Normal("y", mean, 0.3, observed=y)

    scales = rng.lognormal(0.5, 1, (20_000, 2))
    sds = np.column_stack([np.full(len(scales), 30), np.repeat(scales, levels, axis=1)])
    precisions = np.eye(sds.shape[1]) + design.T @ design / 0.09 * sds[:, None] * sds[..., None]
    information = sds * (design.T @ y) / 0.09
    means = np.linalg.solve(precisions, information[..., None])[..., 0]
    log_weights = ((means * information).sum(axis=1) - np.linalg.slogdet(precisions)[1]) / 2
    chosen = rng.choice(len(scales), (4, 300), p=special.softmax(log_weights))
    roots = np.linalg.cholesky(np.linalg.inv(precisions[chosen]))
    z = means[chosen] + (roots @ rng.normal(size=(*means[chosen].shape, 1)))[..., 0]
    intercept, a, b = np.split(z, [1, 1 + levels[0]], axis=-1)
    a_sd, b_sd = np.moveaxis(scales[chosen], -1, 0)
    return tree(intercept=30 * intercept[..., 0], a_sd=a_sd, a=a, b_sd=b_sd, b=b), model


def diverging_at(trace, is_divergent):
    trace["sample_stats"] = tree(diverging=is_divergent)["posterior"].to_dataset()
    return trace


@pytest.mark.slow
@pytest.mark.ci_on_newer
def test_an_intercept_beside_few_levels_is_blamed_only_for_divergences_along_its_funnel(rng):
    trace, model = crossed_factors(rng, (2, 3))
    a_sd = trace["posterior"]["a_sd"].to_numpy()
    report = az_nksd.check(diverging_at(trace, a_sd > np.quantile(a_sd, 0.97)), model, search=0)
    assert report.diagnosis == {
        "cause": "funnel",
        "variables": ["a", "b", "a_sd", "b_sd", "intercept"],
    }
    names = {"az_nksd": az_nksd, "idata": trace, "model": model}
    exec(code_of(report), names)
    assert "a_informed__" in names["better"].initial_point()

    anywhere = diverging_at(trace, rng.random(a_sd.shape) < 0.1)
    assert az_nksd.check(anywhere, model, search=0).diagnosis["cause"] != "funnel"


def latent_gp(y, noise, **options):
    with pm.Model() as model:
        length = pm.LogNormal("length", 0, 0.3)
        kernel = pm.LogNormal("amplitude", 0, 0.7) ** 2 * pm.gp.cov.Matern12(1, length)
        f = pm.gp.Latent(cov_func=kernel).prior("f", np.arange(6.0)[:, None], **options)
        pm.Normal("y", f, noise, observed=y)
    return model


def factor_of_the_gp(length, amplitude):
    distances = abs(np.subtract.outer(np.arange(6), np.arange(6)))
    kernel = amplitude[..., None, None] ** 2 * np.exp(-distances / length[..., None, None])
    return np.linalg.cholesky(kernel + 1e-6 * np.eye(6))


def argument_in(code):
    return eval(f"dict({code.split()[-1].rstrip('.')})")


def assert_same_process(centred, non_centred, rng):
    z = rng.normal(size=6)
    chol = factor_of_the_gp(np.exp(np.array(0.2)), np.exp(np.array(-0.4)))
    shared = {"length_log__": 0.2, "amplitude_log__": -0.4}
    of_values = centred.compile_logp()(shared | {"f": chol @ z}) + np.log(np.diag(chol)).sum()
    assert non_centred.compile_logp()(shared | {"f_rotated_": z}) == pytest.approx(of_values, 1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("unplanned")
def test_a_centred_latent_gp_of_which_the_data_say_little(rng):
    model = latent_gp(FIXED, 100, reparameterize=False)
    report = checked(model)
    assert report.diagnosis == {"cause": "funnel", "variables": ["f", "length", "amplitude"]}
    assert_same_process(model, latent_gp(FIXED, 100, **argument_in(code_of(report))), rng)


@pytest.mark.slow
@pytest.mark.usefixtures("unplanned")
def test_a_non_centred_latent_gp_that_the_data_fix(rng):
    y = rng.normal(size=6)
    model = latent_gp(y, 0.01)
    length, amplitude = rng.lognormal(0, 0.3, (2, *fits.SHAPE))
    f = rng.normal(y, 0.01, (*fits.SHAPE, 6))
    z = np.linalg.solve(factor_of_the_gp(length, amplitude), f[..., None])[..., 0]
    report = checked(model, tree(length=length, amplitude=amplitude, f_rotated_=z))
    assert report.diagnosis["cause"] == "wrong form"
    assert set(report.diagnosis["variables"]) == {"f_rotated_", "length", "amplitude"}
    assert_same_process(latent_gp(y, 0.01, **argument_in(code_of(report))), model, rng)
