"""Every transform: exact draws of a model without data must pass, with the right scores."""

import numpy as np
import pymc as pm
import pytest
from pymc.distributions import transforms

import arviz_nksd as az_nksd
from tests.helpers import STRICT, prior_trace, slow_except, tree, verdicts

pytestmark = pytest.mark.usefixtures("interpreted")


def scalars():
    pm.HalfNormal("log", 2)
    pm.Beta("logodds", 3, 2)
    pm.Uniform("interval", -1, 3, shape=2)
    pm.Gamma("softplus", 3, 1, default_transform=transforms.log_exp_m1)


def dependent_interval():
    top = pm.Gamma("top", 5, 1)
    pm.Uniform("below", 0, top)


def truncated():
    edge = pm.Normal("edge")
    pm.Truncated("above", pm.Normal.dist(), lower=edge)
    pm.Truncated("generic", pm.Logistic.dist(), lower=-1, upper=2)


def shape_changing():
    pm.Dirichlet("simplex", np.array([[2.0, 3, 4], [5, 2, 2]]))
    pm.ZeroSumNormal("zero_sum", shape=(3, 4), n_zerosum_axes=2)


def lkj_cholesky():
    pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.Gamma.dist(4, 2), compute_corr=False)


def nested():
    with pm.Model("inner"):
        scale = pm.Gamma("scale", 5, 5)
    pm.Normal("x", 0, scale)


def imputed():
    mu = pm.Normal("mu")
    pm.Gamma("y", 3, pm.math.exp(mu / 4), observed=np.array([np.nan, 1.0, 2.0]))


def observed_bound():
    low = pm.Normal("low", observed=0.5)
    pm.Uniform("x", low, 3)


def ordered():
    pm.Normal("ordered", shape=3, transform=transforms.ordered, initval=[-1, 0, 1])
    pm.Gamma("chained", 3, 1, shape=2, transform=transforms.ordered, initval=[1, 2])


def wishart():
    if pm.__version__.startswith("5"):
        pytest.skip("PyMC 5 cannot sample a Wishart")
    pm.Wishart("wishart", nu=6, V=np.eye(2))
    pm.LKJCorr("corr", n=3, eta=2)


def named_dims():
    import pymc.dims as pmd

    pm.modelcontext(None).add_coord("city", ["a", "b", "c"])
    scale = pmd.HalfNormal("scale", 1)
    pmd.Normal("effect", 0, 1 + scale, dims="city")
    pmd.ZeroSumNormal("contrast", core_dims="city", dims="city")


def untransformed():
    top = pm.Gamma("top", 5, 1, default_transform=None)
    pm.Uniform("below", 0, top, default_transform=None)
    pm.HalfNormal("half", default_transform=None)
    pm.Dirichlet("weights", np.ones(3), default_transform=None)


def circular():
    pm.VonMises("angle", 0.5, 1.0)
    pm.VonMises("across_the_cut", 3.0, 2.0)


OWN = [scalars, dependent_interval, truncated, shape_changing, lkj_cholesky, nested, imputed]
OWN += [observed_bound, ordered, wishart, named_dims]


def build(define):
    with pm.Model() as model:
        define()
    return model


@pytest.mark.parametrize(
    "define", slow_except(OWN, scalars, dependent_interval, shape_changing, ordered)
)
def test_scores_match_finite_differences_of_logp(define, rng):
    model = build(define)
    start = model.initial_point()
    points = [{k: v + 0.3 * rng.normal(size=v.shape) for k, v in start.items()} for _ in range(3)]
    outputs = model.replace_rvs_by_values(model.free_RVs)
    outputs = [getattr(output, "values", output) for output in outputs]
    constrain = model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")
    values = zip(model.free_RVs, *map(constrain, points), strict=True)
    stored = az_nksd.add_scores(tree(**{rv.name: np.array([x]) for rv, *x in values}), model)
    logp = model.compile_logp()
    for draw, point in enumerate(points):
        for name, value in point.items():
            np.testing.assert_allclose(stored["posterior_nksd_draws"][name][0, draw], value)
            steps = 1e-5 * np.eye(value.size).reshape(value.size, *value.shape)
            slopes = [
                (logp({**point, name: value + step}) - logp({**point, name: value - step})) / 2e-5
                for step in steps
            ]
            scores = stored["posterior_nksd_scores"][name][0, draw].to_numpy().ravel()
            np.testing.assert_allclose(scores, slopes, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "define",
    [scalars, dependent_interval, shape_changing, nested, named_dims, untransformed, circular],
)
def test_exact_draws_pass(define):
    model = build(define)
    assert verdicts(prior_trace(model), model) == ["pass"] * 3


def test_our_own_transforms_have_the_right_scores_and_power(rng):
    with pm.Model() as model:
        pm.HalfNormal("half", default_transform=None)
        pm.VonMises("angle", 0.0, 2.0)
    half, angle = abs(rng.normal(size=(2, 500))), rng.vonmises(0, 4.0, size=(2, 500))
    stored = az_nksd.add_scores(tree(half=half, angle=angle), model)
    scores, p = stored["posterior_nksd_scores"], (angle + np.pi) / (2 * np.pi)
    np.testing.assert_allclose(scores["half_log__"], 1 - half**2, atol=1e-9)
    expected = -2 * np.sin(angle) * 2 * np.pi * p * (1 - p) + 1 - 2 * p
    np.testing.assert_allclose(scores["angle_interval__"], expected, atol=1e-9)
    assert "worst is angle" in az_nksd.summary(stored).loc["pooled", "reason"]


@pytest.mark.slow
def test_lkj_corr_is_tested():
    with pm.Model() as model:
        pm.LKJCorr("corr", n=4, eta=2)
        pm.Normal("x")
    table = az_nksd.summary(prior_trace(model), model, alpha=STRICT)
    assert set(table["verdict"]) == {"pass"}
    assert not table.loc["pooled", "reason"]
    trace = prior_trace(model, draws=1000)
    with pm.Model() as tighter:
        pm.LKJCorr("corr", n=4, eta=6)
        pm.Normal("x")
    assert verdicts(trace, tighter)[-1] == "fail"


def test_draws_rounded_onto_a_bound(rng):
    with pm.Model() as model:
        pm.Beta("p", 0.05, 0.05)
    logs = np.log(rng.gamma(1.05, size=(2, 2, 500))) - rng.exponential(20, size=(2, 2, 500))
    logodds = logs[0] - logs[1]
    p = 1 / (1 + np.exp(-logodds))
    table = az_nksd.summary(tree(p=p), model)
    assert set(table["verdict"]) == {"inconclusive"}
    assert table["reason"].str.contains("on a bound.*logit.p.").all()
    stored = az_nksd.add_scores(tree(p=p, p_logodds__=logodds), model)
    np.testing.assert_allclose(stored["posterior_nksd_draws"]["p_logodds__"], logodds, atol=1e-8)
    assert "fail" not in verdicts(stored)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sd", "weights"])
def test_draws_outside_the_support_fail(name, rng):
    with pm.Model() as model:
        pm.HalfNormal("sd")
        pm.Dirichlet("weights", np.ones(3))
    draws = {"sd": abs(rng.normal(size=(2, 300))), "weights": rng.dirichlet([1] * 3, (2, 300))}
    draws[name][1, :7] *= {"sd": -1, "weights": 2}[name]
    table = az_nksd.summary(tree(**draws), model, alpha=STRICT)
    assert table["verdict"].tolist() == ["pass", "fail", "fail"]
    assert table.loc["chain[1]", "reason"].startswith("outside the support: 7 of 300")
    assert name in table.loc["chain[1]", "reason"]
