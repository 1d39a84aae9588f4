"""Models get the right verdict, or a refusal that names the variable; never a false fail."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile import ops
from scipy import stats

import arviz_nksd as az_nksd
from arviz_nksd import NKSDError
from arviz_nksd.adapters.load import Request
from tests.helpers import STRICT, assert_same_numbers, prior_trace, tree, verdicts

pytestmark = pytest.mark.usefixtures("interpreted")
SHAPE = (2, 500)
PASS = ["pass"] * 3


def defects(trace, model):
    return Request().load(trace, model).defects


def test_discrete_variables_are_tested_with_the_others():
    with pm.Model() as model:
        k = pm.Poisson("k", 3)
        pm.Normal("x", k, 1)
    trace = prior_trace(model)
    table = az_nksd.summary(trace, model, alpha=STRICT)
    assert (table["verdict"].tolist(), set(table["reason"])) == (PASS, {""})
    assert verdicts(trace, model, var_names="k") == PASS
    for name in ("k", "x"):
        trace[f"posterior/{name}"] = trace[f"posterior/{name}"] + 1
    assert verdicts(trace, model, var_names="~k") == PASS
    assert "worst is k (its draws are too high" in az_nksd.summary(trace, model)["reason"].iloc[-1]


def test_no_continuous_variable(rng):
    with pm.Model() as model:
        pm.Bernoulli("coin", 0.5)
    assert verdicts(prior_trace(model), model) == PASS
    unfair = tree(coin=rng.binomial(1, 0.7, SHAPE))
    assert verdicts(unfair, model) == verdicts(az_nksd.add_scores(unfair, model)) == ["fail"] * 3
    assert az_nksd.check(unfair, model).criteria["stein"]["verdict"] == "fail"
    for function in (az_nksd.parameters, az_nksd.trajectory, az_nksd.thin):
        with pytest.raises(NKSDError, match="no continuous variable.*'coin'"):
            function(unfair, model)


def test_what_cannot_be_moved_is_named():
    with pm.Model() as model:
        pm.Potential(
            "sparse", pm.math.switch(pm.DiscreteUniform("counts", 0, 10**7) % 10**6, -np.inf, 0)
        )
        pm.Normal("x")
    trace = prior_trace(model)
    trace["posterior/counts"] = trace["posterior/counts"] // 10**6 * 10**6
    table = az_nksd.summary(trace, model, alpha=STRICT)
    assert table["verdict"].tolist() == PASS
    assert table["reason"].str.startswith("not tested: counts (no step").all()
    assert set(verdicts(trace, model, var_names="counts")) == {"inconclusive"}


@pytest.mark.slow
def test_imputed_counts(rng):
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, 1)
        pm.Poisson("y", rate, observed=np.array([3, np.nan, 5]))
    rates = rng.gamma(10, 1 / 3, SHAPE)
    trace = tree(rate=rates, y_unobserved=rng.poisson(rates)[..., None])
    table = az_nksd.summary(trace, model, alpha=STRICT)
    assert table["verdict"].tolist() == PASS
    trace["posterior/y_unobserved"] = trace["posterior/y_unobserved"] + 1
    assert verdicts(trace, model, var_names="y_unobserved")[-1] == "fail"


@pytest.mark.slow
def test_a_bound_from_the_likelihood(rng):
    with pm.Model() as model:
        top = pm.HalfFlat("top")
        pm.Normal("other")
        pm.Uniform("y", 0, top, observed=np.linspace(0.1, 2, 10))
    trace = tree(top=2 * (1 + rng.pareto(9, SHAPE)), other=rng.normal(size=SHAPE))
    assert defects(trace, model) == {"top": "hard bound"}
    assert verdicts(trace, model) == verdicts(trace, model, var_names="~top") == PASS
    stored = az_nksd.add_scores(trace, model)
    assert_same_numbers(az_nksd.summary(stored), az_nksd.summary(trace, model))
    trace["posterior/top"] = trace["posterior/top"] ** 2 / 2
    assert "worst is log(top)" in az_nksd.summary(trace, model).loc["pooled", "reason"]
    with pytest.raises(NKSDError, match="hard bound"):
        az_nksd.thin(stored)


def test_a_slanted_bound_from_a_potential(rng):
    with pm.Model() as model:
        a, b, _ = (pm.Normal(name) for name in "abc")
        pm.Potential("order", pt.switch(a < b, 0, -np.inf))
    low, high = np.sort(rng.normal(size=(2, *SHAPE)), axis=0)
    trace = tree(a=low, b=high, c=rng.normal(size=SHAPE))
    assert defects(trace, model) == {"a": "hard bound", "b": "hard bound"}
    assert verdicts(trace, model) == PASS


@pytest.mark.parametrize("edge", [0.0, 1.0, 2.0, 2.5])
def test_a_bound_in_the_tail_is_found(edge, rng):
    with pm.Model() as model:
        x = pm.Normal("x", shape=5)
        pm.Potential("cut", pt.switch(x[3] < edge, 0, -np.inf))
    draws = rng.normal(size=(*SHAPE, 5))
    draws[..., 3] = stats.truncnorm.rvs(-np.inf, edge, size=SHAPE, random_state=rng)
    assert defects(tree(x=draws), model) == {"x": "hard bound"}
    assert verdicts(tree(x=draws), model) == PASS


def test_harmless_bounds_and_kinks_raise_no_doubt(rng):
    with pm.Model() as model:
        far = pm.Normal("far")
        pm.Potential("cut", pt.switch(far < 30, 0, -np.inf))
        fading = pm.Flat("fading")
        pm.Potential("gamma", pm.logp(pm.Gamma.dist(8, 1), fading))
        pm.Laplace("kinked", 0, 1, shape=30)
    trace = tree(
        far=rng.normal(size=SHAPE),
        fading=rng.gamma(8, size=SHAPE),
        kinked=rng.laplace(size=(*SHAPE, 30)),
    )
    assert not defects(trace, model)
    assert verdicts(trace, model) == PASS


def test_a_jump(rng):
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("step", pt.switch(x > 0, np.log(4), 0))
    draws = abs(rng.normal(size=SHAPE)) * rng.choice([1, -1], SHAPE, p=[0.8, 0.2])
    assert defects(tree(x=draws), model) == {"x": "jump"}
    assert verdicts(tree(x=draws), model) == PASS
    assert verdicts(tree(x=rng.normal(size=SHAPE)), model)[-1] == "fail"


@pytest.mark.parametrize("share", [1.0, 0.7])
def test_a_gradient_that_misses_part_of_the_density(share, rng):
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Normal("y", (1 - share) * x + share * pt.floor(1e4 * x) / 1e4, 1, observed=2.0)
    x = rng.normal(1, 0.5**0.5, SHAPE)
    assert defects(tree(x=x), model) == {"x": "wrong gradient"}
    assert verdicts(tree(x=x), model) == PASS
    assert verdicts(tree(x=x - 0.5), model)[-1] == "fail"


def test_no_gradient(rng):
    wrap_py = getattr(ops, "wrap_py", None) or ops.as_op  # Its name under PyMC 5.25.

    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def black_box(x):
        return x

    with pm.Model() as wrapped:
        pm.Normal("y", black_box(pm.Normal("a")) + pm.Normal("b"), observed=1.0)
    with pm.Model() as simulated:
        pm.Normal("b")
        pm.Simulator(
            "y", lambda rng, a, size: rng.normal(a, 1, size), pm.Normal("a"), observed=[1.0]
        )
    a, b = np.moveaxis(rng.multivariate_normal([1 / 3] * 2, np.eye(2) - 1 / 3, SHAPE), 2, 0)
    assert defects(tree(a=a, b=b), wrapped) == {"a": "no gradient"}
    assert verdicts(tree(a=a, b=b), wrapped) == PASS
    assert verdicts(tree(a=1.5 * a, b=b), wrapped, var_names="a")[-1] == "fail"
    with pytest.raises(NKSDError, match="no gradient for a"):
        az_nksd.trajectory(tree(a=a, b=b), wrapped)
    with pytest.raises(NKSDError, match="Simulator"):
        az_nksd.summary(tree(a=a, b=b), simulated)


def test_minibatch_uses_the_full_data(rng):
    x, y = rng.normal(size=(2, 40))
    with pm.Model() as model:
        x_batch, y_batch = pm.Minibatch(x, pm.Data("y_data", y), batch_size=5)
        pm.Normal("y", pm.Flat("slope", initval=1) * x_batch, 1, observed=y_batch, total_size=40)
    slope = rng.normal(x @ y / (x @ x), (x @ x) ** -0.5, (2, 50))
    for data in (y, y + x):
        pm.set_data({"y_data": data}, model=model)
        scores = az_nksd.add_scores(tree(slope=slope), model)["posterior_nksd_scores"]
        np.testing.assert_allclose(scores["slope"], x @ data - slope * (x @ x), atol=1e-8)


@pytest.mark.slow
def test_float32(rng):
    y = rng.normal(3, 1, 16).astype("float32")
    with pytensor.config.change_flags(floatX="float32"):
        with pm.Model() as model:
            pm.Normal("y", pm.Flat("mu"), 1, observed=y)
            pm.HalfNormal("sd")
            pm.Potential("as_if_much_data", pt.constant(np.float32(-1400)))
        mu, sd = rng.normal(y.mean(), 0.25, SHAPE), abs(rng.normal(size=SHAPE))
        for dtype in ("float32", "float64"):
            assert verdicts(tree(mu=mu.astype(dtype), sd=sd.astype(dtype)), model) == PASS
        assert verdicts(tree(mu=mu + 0.1, sd=sd), model)[-1] == "fail"


def gaussian_process():
    cov = pm.gp.cov.ExpQuad(1, pm.Gamma("length", 8, 8))
    pm.gp.Latent(cov_func=cov).prior("f", X=np.linspace(0, 4, 5)[:, None])


def scan():
    rho = pm.Uniform("rho", -0.7, 0.7)
    path = pytensor.scan(
        lambda last, r: r * last + 1, outputs_info=pt.zeros(()), non_sequences=rho, n_steps=3
    )[0]
    pm.Normal("x", path, 1)


def mixture():
    pm.NormalMixture("x", pm.Dirichlet("w", [4.0, 4.0]), mu=[-1.5, 1.5], sigma=1)


@pytest.mark.slow
@pytest.mark.parametrize("define", [gaussian_process, scan, mixture])
def test_structured_models(define):
    with pm.Model() as model:
        define()
    trace = prior_trace(model, draws=300)
    assert verdicts(trace, model) == PASS
    last = f"posterior/{model.free_RVs[-1].name}"
    trace[last] = trace[last] * 1.5
    assert verdicts(trace, model)[-1] == "fail"


def test_a_second_call_compiles_nothing_yet_sees_new_data(rng, monkeypatch):
    with pm.Model() as model:
        pm.Normal("x", pm.Data("centre", 0.0), 1)
        pm.HalfNormal("sd")
    trace = prior_trace(model)
    assert verdicts(trace, model) == PASS
    with monkeypatch.context() as patch:
        patch.setattr(pytensor, "function", None)
        pm.set_data({"centre": 1.0}, model=model)
        assert verdicts(trace, model) == ["fail"] * 3
    with model:
        pm.set_data({"centre": 0.0})
        pm.Potential("tilt", 2 * model["x"])
        assert verdicts(trace) == ["fail"] * 3


def test_the_cache_lets_a_model_go():
    with pm.Model() as model:
        pm.HalfNormal("x")
    trace = tree(x=np.array(abs(np.random.default_rng(0).normal(size=SHAPE))))
    az_nksd.check(trace, model)
    draws = trace["posterior"]["x"].values
    references = [weakref.ref(trace), weakref.ref(draws), weakref.ref(model)]
    del trace, draws
    gc.collect()
    assert [reference() is None for reference in references] == [True, True, False]
    del model
    gc.collect()
    assert references[-1]() is None


@pytest.mark.slow
def test_kept_results_are_those_of_a_new_model(rng, monkeypatch):
    def build(weight):
        with pm.Model() as model:
            w = pm.Data("weight", weight)
            pm.NormalMixture("x", pt.stack([w, 1 - w]), [0, 9], 1, initval=0.0)
        return model

    def assert_fresh(weight, **options):
        kept, fresh = (az_nksd.check(trace, m, **options) for m in (model, build(weight)))
        assert kept.to_dict() == fresh.to_dict()
        return " ".join(kept.reasons)

    model, trace = build(0.5), tree(x=rng.normal(size=SHAPE))
    assert "missed mode" in assert_fresh(0.5)
    with monkeypatch.context() as patch:
        patch.setattr("arviz_nksd.evidence.moves.explore", None)
        assert "missed mode" in az_nksd.check(trace, model).reasons[0]
    assert_fresh(0.5, random_seed=5)
    assert "missed mode" not in assert_fresh(0.5, random_seed=5, search=0)
    assert_fresh(0.5)
    pm.set_data({"weight": 1 - 1e-9}, model=model)
    assert "missed mode" not in assert_fresh(1 - 1e-9)
    trace["posterior"]["x"].values[1] += 1
    assert assert_fresh(1 - 1e-9)


def test_one_model_from_several_threads(rng):
    with pm.Model() as model:
        pm.HalfNormal("x", shape=2)
    traces = [tree(x=abs(rng.normal(size=(2, 200, 2)))) for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        tables = list(pool.map(lambda trace: az_nksd.summary(trace, model), traces))
    for table, trace in zip(tables, traces, strict=True):
        assert_same_numbers(table, az_nksd.summary(trace, model))
