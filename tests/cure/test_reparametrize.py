"""The new model has the same posterior, a better shape, and all that users do with a model."""

from itertools import cycle

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import sparse, stats

import arviz_nksd as az_nksd
from arviz_nksd.adapters.models.pymc_model import informed
from arviz_nksd.cure import bases
from benchmarks.models.hierarchical import SCHOOL_EFFECTS, SCHOOL_ERRORS
from tests.diagnosis.test_other_forms import LKJ, RHO, SD, START
from tests.helpers import normal_trace, prior_trace, slow_except, tree

GROUP = np.arange(12) % 6
QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False, "random_seed": 0}
STACKS = pytest.mark.ci_on_older, pytest.mark.ci_on_newer
A = 'a = pm.Normal("a")'
FORMS = {
    "centred": (f'{SD}; {A}; x = pm.Normal("x", a, sd, dims="group")', ["x"]),
    "non-centred": (f'{SD}; {A}; x = a + sd * pm.Normal("z", dims="group")', ["z"]),
    "beside an intercept": (f'{SD}; {A}; x = a + pm.Normal("u", 0, sd, shape=6)', ["u"]),
    "nested": (
        f'{SD}; top = pm.LogNormal("t") * pm.Normal("w", shape=2)\n'
        'x = top[np.arange(6) % 2] + sd * pm.Normal("z", shape=6)',
        ["w", "z"],
    ),
    "two in one sum": (
        f'{SD}; x = sd * pm.Normal("w", shape=6) + pm.LogNormal("t") * pm.Normal("z", shape=6)',
        ["w", "z"],
    ),
    "horseshoe": (
        f'{SD}; x = pm.Normal("z", shape=6) * sd * pm.LogNormal("lam", shape=6)',
        ["z"],
    ),
    "zero sum": (f'{SD}; x = pm.ZeroSumNormal("x", sd, shape=6)', ["x"]),
    "non-centred zero sum": (f'{SD}; x = sd * pm.ZeroSumNormal("z", dims="group")', ["z"]),
    "walk": (f'{SD}; x = pm.GaussianRandomWalk("x", 0.5, sd, {START}, shape=6)', ["x"]),
    "non-centred walk": (f'{SD}; x = sd * pm.Normal("z", shape=6).cumsum()', ["z"]),
    "AR": (f'{SD}; {RHO}; x = pm.AR("x", rho, sigma=sd, constant=True, {START}, shape=6)', ["x"]),
    "LKJ": (f'{LKJ}; x = pm.MvNormal("x", mu, chol=chol, shape=(3, 2)).ravel()', ["x"]),
    "non-centred LKJ": (
        f'{LKJ}; x = (mu + (chol @ pm.Normal("z", shape=(2, 3))).T).ravel()',
        ["z"],
    ),
}


def build(lines):
    with pm.Model(coords={"group": list("abcdef")}) as model:
        exec(lines, names := {"pm": pm, "np": np})
        pm.Normal("y", names["x"][pm.Data("g", GROUP)], 0.7, observed=np.sin(np.arange(12)))
    return model


def rewritten(model, **options):
    """Any draws will do for a posterior that must stay the same."""
    return az_nksd.reparametrize(prior_trace(model, draws=30), model, **options)


def flat_functions(model, outputs):
    """Compile some graphs as functions of one vector."""
    point = model.initial_point()
    function = model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")
    edges = np.cumsum([value.size for value in point.values()])

    def call(x):
        parts = zip(point.items(), np.split(x, edges[:-1]), strict=True)
        return function({name: part.reshape(value.shape) for (name, value), part in parts})

    return call, edges[-1]


def jacobian(function, x):
    return (
        np.array([function(x + 1e-5 * unit) - function(x - 1e-5 * unit) for unit in np.eye(len(x))])
        / 2e-5
    )


@pytest.mark.usefixtures("on_numpy")
@pytest.mark.parametrize("case", slow_except(FORMS, "non-centred"))
def test_each_kind_keeps_its_posterior_and_becomes_standard(case, rng):
    lines, sampled = FORMS[case]
    before = str((model := build(lines)).rvs_to_transforms), [*model.named_vars]
    new = rewritten(model)
    assert (str(model.rvs_to_transforms), [*model.named_vars]) == before
    assert {f"{name}_informed__" for name in sampled} <= {v.name for v in new.value_vars}
    assert {rv.name for rv in new.free_RVs} == {rv.name for rv in model.free_RVs}
    assert all(tuple(new.named_vars_to_dims[n]) == d for n, d in model.named_vars_to_dims.items())

    def unconstrained(rv):
        transform, value = model.rvs_to_transforms[rv], new[rv.name]
        return (transform.forward(value, *rv.owner.inputs) if transform else value).ravel()

    old_point = pm.math.concatenate(
        new.replace_rvs_by_values([*map(unconstrained, model.free_RVs)])
    )
    (as_old, size), old_density = (
        flat_functions(new, old_point),
        flat_functions(model, model.logp())[0],
    )
    new_density, x = flat_functions(new, new.logp())[0], rng.normal(0, 0.5, size)
    assert new_density(x) == pytest.approx(
        old_density(as_old(x)) + np.linalg.slogdet(jacobian(as_old, x))[1]
    )

    # The data are normal, so each element next to them has a conditional sd near 1 at any scale.
    is_last = [
        [name.startswith(f"{sampled[-1]}_inf")] * v.size for name, v in new.initial_point().items()
    ]
    is_effect = np.concatenate(is_last)
    units = np.eye(size)[is_effect]
    precisions = [
        2 * new_density(x) - new_density(x + unit) - new_density(x - unit) for unit in units
    ]
    assert 0.4 < min(precisions) <= max(precisions) < 2.5


ROWS = "np.arange(12)"
TIED = {
    "crossed": f'{SD}; {A}; x = a + sd * pm.Normal("u", shape=3)[{ROWS} % 3]\n'
    f'x += pm.Normal("v", 0, pm.LogNormal("t"), shape=4)[{ROWS} % 4]',
    "nested": f'{SD}; {A}; x = a + sd * pm.Normal("u", shape=2)[{ROWS} % 2]\n'
    f'x += pm.LogNormal("t") * pm.Normal("v", shape=6)[{ROWS} % 6]',
    "two walks": f'{SD}; x = pm.GaussianRandomWalk("x", 0, sd, {START}, shape=(2, 6)).ravel()',
    "long walk": f'{SD}; x = pm.GaussianRandomWalk("x", 0, sd, {START}, shape=12)',
}


@pytest.mark.slow
@pytest.mark.usefixtures("on_numpy")
@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=mark) for case, mark in zip(TIED, cycle(STACKS), strict=False)],
)
def test_effects_that_the_data_tie_together_become_independent(case, monkeypatch):
    if case == "long walk":
        monkeypatch.setattr(bases, "STRETCH", 3)
        monkeypatch.setattr(bases, "LONGEST_WHOLE", 4)
    with pm.Model() as model:
        exec(TIED[case], names := {"pm": pm, "np": np})
        log_noise = 1 if "walk" in case else -2  # The prior ties a walk, and the data the others.
        pm.Normal(
            "y", names["x"], pm.LogNormal("noise", log_noise, 0.3), observed=np.sin(np.arange(12))
        )

    def condition(form):
        """Give that of the Hessian at fixed scales, after a diagonal mass matrix."""
        point = form.initial_point()
        is_free = np.concatenate([["log__" not in k] * v.size for k, v in point.items()])
        score, start = flat_functions(form, form.dlogp())[0], [*map(np.ravel, point.values())]
        hessian = -jacobian(score, np.concatenate(start))[np.ix_(is_free, is_free)]
        return np.linalg.cond(hessian / np.outer(*[hessian.diagonal() ** 0.5] * 2))

    assert condition(rewritten(model)) < 1 + (condition(model) - 1) / 10


@pytest.mark.parametrize(("size", "order"), [(40, 1), (200, 1), (170, 2)])
def test_the_basis_of_a_series_has_no_jacobian_and_unties_it(size, order, rng):
    innovations = sum(
        w * lag for w, lag in zip([1, -0.6, -0.3], bases.lagged(size, order), strict=False)
    )
    prior, of_data = innovations.T @ innovations, sparse.diags_array(rng.exponential(0.1, size))
    stages, basis = bases.joint_basis(prior, of_data.tocsr(), order)
    whole = (basis.T @ (prior + of_data) @ basis).toarray()
    assert whole / np.outer(*[whole.diagonal() ** 0.5] * 2) == pytest.approx(np.eye(size), abs=1e-6)
    assert np.linalg.slogdet(basis.toarray())[1] == pytest.approx(0, abs=1e-6)
    assert sum(stage.matrices.size for stage in stages) < 50 * size


@pytest.mark.slow
@pytest.mark.ci_on_older
@pytest.mark.usefixtures("on_numpy")
def test_single_precision_with_a_scale_in_double():
    with pytensor.config.change_flags(floatX="float32"):
        new = rewritten(build(f'{SD}; x = pm.Normal("x", 0, sd * np.linspace(0.7, 1.1, 6))'))
        assert new.initial_point()["x_informed__"].dtype == np.float32


@pytest.mark.slow
@pytest.mark.usefixtures("on_numpy")
def test_what_is_left_alone_is_said(capsys):
    model = build(
        f'{SD}; x = pm.Gumbel("x", 0, sd, shape=6); pm.Normal("b", initval=0.5)\n'
        'x = x + 1e-4 * sd * pm.Normal("z", shape=6)'.replace("1e-4 * sd", "(1e-4 * sd)")
    )
    new = rewritten(model)
    assert new is not model
    assert new.initial_point()["b"] == 0.5
    assert {v.name for v in new.value_vars} == {v.name for v in model.value_vars}
    assert capsys.readouterr().err.splitlines()[-1] == (
        "No effect was reparametrised. x was left alone, since its prior is of a kind that is not "
        "taken. z was left alone, since its non-centred form suits it."
    )


@pytest.mark.slow
@pytest.mark.usefixtures("on_numpy")
def test_predictions_for_new_data_keep_the_draws_of_the_effect():
    line = f'{SD}; {A}; x = a * pm.Data("u", np.arange(6.0)) + 1 + sd * pm.Normal("z", shape=6)'
    model = build(f'{line}; pm.Deterministic("x", x)')
    trace = prior_trace(new := rewritten(model), draws=5)
    pm.set_data({"u": np.zeros(6)}, model=new)
    again = pm.sample_posterior_predictive(
        trace.posterior.to_dataset(), new, var_names=["x"], progressbar=False
    )
    np.testing.assert_allclose(
        again.posterior_predictive["x"], 1 + (trace.posterior["sd"] * trace.posterior["z"]).values
    )


@pytest.mark.slow
@pytest.mark.ci_on_older
@pytest.mark.usefixtures("on_numpy")
def test_new_data_for_one_effect_keep_the_draws_of_another():
    mean = 'top = pm.Normal("top", pm.Data("u", np.zeros(2)), pm.LogNormal("t"))'
    line = 'x = top[np.arange(6) % 2] + pm.Deterministic("own", pm.Normal("v", 0, sd, shape=6))'
    trace = prior_trace(new := rewritten(build(f"{SD}; {mean}; {line}")), draws=5)
    assert "v_informed__" in new.initial_point()
    pm.set_data({"u": np.ones(2)}, model=new)
    again = pm.sample_posterior_predictive(
        trace.posterior.to_dataset(), new, var_names=["own"], progressbar=False
    )
    np.testing.assert_allclose(again.posterior_predictive["own"], trace.posterior["v"])


@pytest.mark.slow
@pytest.mark.usefixtures("on_numpy")
@pytest.mark.parametrize("sd", [16, 20])
def test_a_prior_with_a_whole_number_for_its_sd(sd):
    """PyMC 5 keeps these in one byte, in which their squares are zero and negative."""
    model = build(f'{SD}; x = sd * pm.Normal("z", 0, {sd}, shape=6)')
    as_float = build(f'{SD}; x = sd * pm.Normal("z", 0, np.float64({sd}), shape=6)')
    trace = prior_trace(as_float, draws=30)
    densities = []
    for each in (model, as_float):
        new = az_nksd.reparametrize(trace, each, random_seed=0)
        assert "z_informed__" in new.initial_point()
        density, size = flat_functions(new, new.logp())
        densities.append(density(np.full(size, 0.3)))
    assert densities[0] == pytest.approx(densities[1])


@pytest.mark.slow
@pytest.mark.usefixtures("on_numpy")
def test_the_copy_keeps_the_name_the_bounds_and_the_initial_values():
    with pm.Model("farm", check_bounds=False) as model:
        sd = pm.LogNormal("sd", initval=2 * pm.Data("guess", 1.5))
        x = pm.Normal("x", 0, sd, shape=6, initval=pytensor.tensor.zeros(6))
        pm.Normal("y", x[GROUP], 0.7, observed=np.sin(np.arange(12)))
    new = rewritten(model)
    assert "farm::x_informed__" in new.initial_point()
    assert (new.name, new.check_bounds) == ("farm", False)
    assert new.rvs_to_initial_values[new["x"]].eval().tolist() == [0] * 6
    pm.set_data({"guess": 4.0}, model=new)
    assert np.exp(new.initial_point()["farm::sd_log__"]) == pytest.approx(8)
    assert np.exp(model.initial_point()["farm::sd_log__"]) == pytest.approx(3)


@pytest.mark.usefixtures("on_numpy")
def test_a_wrong_jacobian_is_refused(monkeypatch):
    monkeypatch.setattr(informed.Informed, "log_jac_det", lambda self, value, *inputs: 0 * value)
    with pytest.raises(az_nksd.NKSDError, match="not rewritten. With x in another form"):
        rewritten(build(FORMS["centred"][0]))


def test_other_models_are_sent_to_advise(rng):
    x = rng.normal(size=(2, 50, 2))
    density = az_nksd.Density(lambda point: -(point["x"] ** 2).sum() / 2)
    for trace, model in ((normal_trace(x), None), (tree(x=x), density)):
        with pytest.raises(az_nksd.NKSDError, match=r"PyMC or Bambi model.*advise\(\)"):
            az_nksd.reparametrize(trace, model)


@pytest.mark.slow
def test_the_new_model_samples_the_neck_and_serves_as_the_old_one_did():
    with pm.Model(coords={"school": list("abcdefgh")}) as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", dims="school"), dims="school")
        pm.Normal(
            "y",
            theta,
            pm.Data("se", SCHOOL_ERRORS, dims="school"),
            observed=SCHOOL_EFFECTS,
            dims="school",
        )
        new = az_nksd.reparametrize(prior_trace(model, draws=30))
    with new:
        idata = pm.sample(700, tune=300, chains=2, **QUIET)
        assert idata.posterior["z"].coords["school"].values.tolist() == list("abcdefgh")
        with pytest.raises(az_nksd.NKSDError, match="the result of reparametrize, pass that"):
            az_nksd.check(idata, model)
        pm.compute_log_likelihood(idata, progressbar=False)
        assert idata.log_likelihood["y"].shape == (2, 700, 8)
        assert pm.sample_prior_predictive(5).prior["theta"].shape == (1, 5, 8)
        pm.set_data({"se": np.full(8, 1e-6)})
        again = pm.sample_posterior_predictive(idata, progressbar=False).posterior_predictive
    np.testing.assert_allclose(again["y"], idata.posterior["theta"], atol=1e-4)
    np.testing.assert_array_equal(model["se"].get_value(), SCHOOL_ERRORS)

    # The share below tau = 1, by quadrature of the marginal density.
    grid = np.linspace(0, 200, 20001)[1:, None]
    precision = 1 / (grid**2 + SCHOOL_ERRORS**2)
    total, pull = precision.sum(axis=1) + 1 / 25, precision @ SCHOOL_EFFECTS
    log_density = (
        np.log(precision).sum(axis=1)
        - np.log(total)
        + pull**2 / total
        - precision @ SCHOOL_EFFECTS**2
    )
    density = np.exp(log_density / 2) / (1 + grid[:, 0] ** 2 / 25)
    in_neck = (idata.posterior["tau"] < 1).to_numpy() * 1.0
    assert abs(in_neck.mean() - density[:100].sum() / density.sum()) < 4 * az.mcse(in_neck)


@pytest.mark.slow
@pytest.mark.ci_on_newer
def test_beta_effects_are_sampled_up_to_a_large_concentration():
    """The batting averages of Efron and Morris (1975), whose effects can be summed out."""
    hits = np.array([18, 17, 16, 15, 14, 14, 13, 12, 11, 11, 10, 10, 10, 10, 10, 9, 8, 7])
    with pm.Model() as model:
        size = pm.LogNormal("size", 6, 1.5)
        pm.Binomial("hits", 45, pm.Beta("rate", size / 4, 3 * size / 4, shape=18), observed=hits)
    idata = pm.sample(700, tune=300, chains=2, model=rewritten(model), **QUIET)

    log_size = np.linspace(-2, 14, 1600)
    sizes = np.exp(log_size)[:, None]
    likelihood = stats.betabinom.pmf(hits, 45, sizes / 4, 3 * sizes / 4).prod(axis=1)
    density = likelihood * stats.norm.pdf(log_size, 6, 1.5)
    in_neck = (np.log(idata.posterior["size"]) > 8).to_numpy() * 1.0
    assert abs(in_neck.mean() - density[log_size > 8].sum() / density.sum()) < 4 * az.mcse(in_neck)
    assert az.ess(np.log(idata.posterior["size"]).to_numpy()) > 400


@pytest.mark.slow
def test_a_bambi_model_with_a_group_term_and_a_gaussian_process(rng, bambi_with_hsgp):
    data = pd.DataFrame(
        {"g": [*"abc"] * 8, "x": np.arange(24.0), "y": rng.normal(np.arange(24) % 3)}
    )
    model = bambi_with_hsgp.Model("y ~ hsgp(x, m=4, c=2) + (1 | g)", data)
    new = az_nksd.reparametrize(
        model.fit(50, tune=100, chains=2, omit_offsets=False, **QUIET), model
    )
    rewritten = {
        value.name.partition("_")[0] for value in new.value_vars if "_informed" in value.name
    }
    assert rewritten == {"hsgp(x, m=4, c=2)", "1|g", "Intercept"}  # Three levels take it along.
    assert pm.sample(20, tune=20, chains=1, model=new, nuts_sampler="pymc", **QUIET).posterior[
        "1|g"
    ].shape == (1, 20, 3)
