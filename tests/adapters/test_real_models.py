"""Models and traces that belong together are not refused or failed, and others are noticed."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.tensor.random.op import RandomVariable
from scipy import stats

import arviz_nksd as az_nksd
from arviz_nksd import NKSDError
from arviz_nksd.adapters.models.identity import rounding
from arviz_nksd.adapters.models.pymc_model.graphs import on_batches
from benchmarks.models.targets import autoregressive
from tests.helpers import STRICT, assert_same_numbers, prior_trace, tree, verdicts

pytestmark = pytest.mark.usefixtures("interpreted")
SHAPE, DIMS, PASS = (2, 300), ("chain", "draw"), ["pass"] * 3


def with_density(trace, lp):
    trace["sample_stats"] = xr.Dataset({"lp": (DIMS, lp)}, {"chain": range(len(lp))})
    return trace


def saved(values, form):
    return np.char.mod(form, values).astype(float)


def scores(trace, model, name):
    return az_nksd.add_scores(trace, model)["posterior_nksd_scores"][name].to_numpy()


def offset_normal(mean=0.0, sd=1.0):
    with pm.Model() as model:
        pm.Normal("x", mean, sd)
        pm.Potential("as_if_much_data", pt.constant(np.float64(-1243)))
    return model


@pytest.mark.parametrize("form", ["%.6g", "%.5g", "%.1f"])
def test_a_density_that_was_saved_with_few_digits(rng, form):
    x = rng.normal(size=SHAPE)
    trace = with_density(tree(x=x), saved(stats.norm.logpdf(x) - 1243, form))
    assert verdicts(trace, offset_normal()) == PASS
    with pytest.raises(NKSDError, match="log density differs"):
        az_nksd.summary(trace, offset_normal(mean=1.0))


def test_draws_that_were_saved_with_few_digits(rng):
    x = rng.normal(1500, 0.2, SHAPE)
    trace = with_density(tree(x=saved(x, "%.6g")), stats.norm.logpdf(x, 1500, 0.2))
    assert az_nksd.add_scores(trace, offset_normal(1500.0, 0.2))


def test_the_rounding_of_a_format_is_recovered(rng):
    values = rng.normal(-1244, 3, 100)
    np.testing.assert_allclose(rounding(saved(values, "%.6g")), 0.01)
    np.testing.assert_allclose(rounding(saved(values, "%.6g").astype("f4").astype(float)), 0.01)
    assert not rounding(values).any()


def test_a_float32_model_with_a_float64_trace(rng):
    with pytensor.config.change_flags(floatX="float32"):
        with pm.Model() as model:
            pm.Potential("as_if_much_data", -3e5 + 0 * pm.Normal("x", shape=20).sum())
        x = rng.normal(size=(*SHAPE, 20))
        assert verdicts(with_density(tree(x=x), stats.norm.logpdf(x).sum(axis=2)), model) == PASS


def test_a_frozen_model():
    optimization = pytest.importorskip("pymc.model.transform.optimization")
    if not hasattr(optimization, "freeze_model"):
        pytest.skip("This PyMC has no FrozenModel.")
    with pm.Model() as model:
        pm.Normal("x", pm.Data("centre", 1.0), pm.LogNormal("sd", 0, 0.1))
    trace, frozen = prior_trace(model, 300), optimization.freeze_model(model)
    assert_same_numbers(az_nksd.summary(trace, frozen), az_nksd.summary(trace, model))
    with frozen:
        assert verdicts(trace) == PASS


@pytest.mark.parametrize("chains", [1, 2])
def test_a_squeezed_posterior(rng, chains):
    with pm.Model(coords={"one": ["only"], "two": ["a", "b"]}) as model:
        pm.Normal("x", [[0, 5]], dims=("one", "two"))
        pm.Normal("y", shape=1)
    x, y = rng.normal([[0, 5]], size=(chains, 300, 1, 2)), rng.normal(size=(chains, 300, 1))
    lp = stats.norm.logpdf(x, [[0, 5]]).sum(axis=(2, 3)) + stats.norm.logpdf(y[..., 0])
    trace = with_density(tree(x=x, y=y), lp)
    posterior, first = (
        trace["posterior"].to_dataset(),
        az_nksd.summary(trace, model, coords={"chain": 0}),
    )
    for whole, own_model in ((trace, model), (az_nksd.add_scores(trace, model), None)):
        expected = az_nksd.summary(whole, own_model)
        whole["posterior"] = posterior.squeeze()
        assert_same_numbers(az_nksd.summary(whole, own_model), expected)
        whole["posterior"] = posterior.isel(chain=0)
        assert_same_numbers(az_nksd.summary(whole, own_model), first)


@pytest.mark.parametrize("index", ["kept", "reset"])
def test_draws_from_extract(rng, index):
    x, model = autoregressive(rng, (2, 600, 1), 0.9)[..., 0], offset_normal()
    posterior = tree(x=x)["posterior"].to_dataset()
    drawn = az.extract(posterior, num_samples=1200, keep_dataset=True)
    drawn = drawn.reset_index("sample") if index == "reset" else drawn
    trace = xr.DataTree.from_dict({"posterior": drawn})
    expected = az_nksd.summary(tree(x=x.reshape(1, -1)), model)
    assert_same_numbers(az_nksd.summary(trace, model, sample_dims="sample"), expected)
    assert_same_numbers(az_nksd.summary(az_nksd.add_scores(trace, model)), expected)


@pytest.mark.parametrize("labels", [None, [0, 1, 2], [1, 2, 3]])
def test_default_labels_are_positions(rng, labels):
    means = 10.0 * np.arange(9).reshape(3, 3)
    with pm.Model(coords={"name": list("abc"), "g": [2, 0, 1]}) as model:
        pm.Normal("t", means, dims=("name", "g"))
    x = rng.normal(means, size=(2, 20, 3, 3))
    data = tree(t=x)["posterior"].to_dataset()
    if labels:
        data = data.assign_coords(t_dim_0=labels, t_dim_1=labels).isel(t_dim_1=[1, 2, 0])
    trace = xr.DataTree.from_dict({"posterior": data})
    np.testing.assert_allclose(scores(trace, model, "t"), means - x, atol=1e-6)


def test_repeated_labels_in_another_order_are_refused(rng):
    with pm.Model(coords={"g": list("aab")}) as model:
        pm.Normal("t", [0, 5, 10], dims="g")
    data = xr.Dataset(
        {"t": ((*DIMS, "g"), rng.normal([0, 5, 10], size=(*SHAPE, 3)))}, {"g": list("aab")}
    )
    assert verdicts(xr.DataTree.from_dict({"posterior": data}), model) == PASS
    with pytest.raises(NKSDError, match="another order.*a is repeated"):
        az_nksd.summary(xr.DataTree.from_dict({"posterior": data.isel(g=[2, 1, 0])}), model)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["int32", "float64"])
def test_changed_counts_are_noticed(rng, dtype):
    counts = np.array([3, 4, 5], dtype=dtype)
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=pm.Data("counts", counts))
    trace = tree(rate=rng.gamma(14, 1 / 4, SHAPE))
    trace["observed_data"] = xr.Dataset({"y": ("y_dim_0", counts)})
    assert verdicts(trace, model) == PASS
    pm.set_data({"counts": 2 * counts}, model=model)
    with pytest.raises(NKSDError, match="'y' differ.*observed_data"):
        az_nksd.summary(trace, model)


@pytest.mark.parametrize("for_prediction", [[7.0, 8.0], [7.0, 8.0, 9.0]])
def test_overwritten_data_are_forgiven_only_if_the_densities_agree(rng, for_prediction):
    with pm.Model() as model:
        pm.Normal("x", pm.Data("centre", np.array([1.0, 2.0])), shape=2)
    x = rng.normal([1, 2], size=(*SHAPE, 2))
    trace = tree(x=x)
    trace["constant_data"] = xr.Dataset({"centre": ("centre_dim_0", for_prediction)})
    with pytest.raises(NKSDError, match="constant_data"):
        az_nksd.summary(trace, model)
    assert verdicts(with_density(trace, stats.norm.logpdf(x, [1, 2]).sum(axis=2)), model) == PASS
    for centre in ([3.0, 2.0], [1.0, 2.0, 3.0, 4.0]):
        pm.set_data({"centre": centre}, model=model)
        with pytest.raises(NKSDError, match="constant_data"):
            az_nksd.summary(trace, model)


def test_one_tensor_in_two_potentials(rng):
    with pm.Model() as model:
        term = -(pm.Flat("x") ** 2) / 2
        pm.Potential("once", term)
        pm.Potential("again", term)
    x = rng.normal(size=(2, 20))
    np.testing.assert_allclose(scores(tree(x=x), model, "x"), -2 * x)


class BARTRV(RandomVariable):
    """Has the name and the zero density of pymc-bart's Op."""

    name, signature, dtype = "BART", "()->()", "floatX"


def test_a_bart_variable_is_fixed_and_named(rng):
    op = type("BART_f", (BARTRV,), {})()
    pm.logprob.abstract._logprob.register(BARTRV)(lambda op, values, *_, **__: 0 * values[0])
    with pm.Model() as model:
        pm.Normal("x", model.register_rv(op(0.0), "f"))
    f = rng.normal(size=SHAPE)
    table = az_nksd.summary(tree(f=f, x=rng.normal(f)), model, alpha=STRICT)
    assert table["verdict"].tolist() == PASS
    assert table["reason"].str.match(r"not tested: f \(a BART variable").all()


NAMED_DIMS = {
    "VonMises": ({"mu": 2.0, "kappa": 1.0}, {}),
    "HalfNormal": ({"sigma": 2.0}, {"default_transform": None}),
    "Beta": ({"alpha": 1.0, "beta": 2.0}, {"default_transform": None}),
    "Uniform": ({"lower": 1.0, "upper": 3.0}, {"default_transform": None}),
    "TruncatedNormal": ({"mu": 0.0, "sigma": 1.0, "lower": 0.5}, {"default_transform": None}),
    "Pareto": ({"alpha": 3.0, "m": 2.0}, {"default_transform": None}),
}


@pytest.mark.parametrize("name", NAMED_DIMS)
def test_named_dims_give_the_scores_of_plain_variables(name):
    named = pytest.importorskip("pymc.dims")
    if not hasattr(named, name):
        pytest.skip(f"This pymc.dims has no {name}.")
    parameters, options = NAMED_DIMS[name]
    with pm.Model(coords={"k": range(2)}) as plain:
        getattr(pm, name)("x", **parameters, dims="k")
    with pm.Model(coords={"k": range(2)}) as model:
        getattr(named, name)("x", **parameters, **options, dims="k")
    trace = prior_trace(plain, 20)
    found, expected = (
        az_nksd.add_scores(trace, m)["posterior_nksd_scores"] for m in (model, plain)
    )
    xr.testing.assert_allclose(found.to_dataset(), expected.to_dataset(), atol=1e-6)


def test_a_named_bound_that_is_another_variable():
    named = pytest.importorskip("pymc.dims")
    if not hasattr(named, "Uniform"):
        pytest.skip("This pymc.dims has no Uniform.")
    with pm.Model() as plain:
        pm.Uniform("x", 0, pm.LogNormal("top"))
    with pm.Model() as model:
        named.Uniform("x", 0, named.LogNormal("top"), default_transform=None)
    trace = prior_trace(plain, 20)
    for name in ("top_log__", "x_interval__"):
        np.testing.assert_allclose(scores(trace, model, name), scores(trace, plain, name))


@pytest.mark.parametrize("has_named_input", [True, False])
def test_a_graph_with_named_dims_takes_all_draws_at_once(rng, has_named_input):
    named = pytest.importorskip("pymc.dims")
    x = pt.vector(shape=(3,))
    with_dims = named.as_xtensor(x, dims=("k",))
    if has_named_input:
        x = with_dims = with_dims.type()
    function = on_batches([x], [(with_dims**2).sum("k").values])
    draws = rng.normal(size=(5, 3))
    assert function.vectorised
    np.testing.assert_allclose(function([draws])[0], (draws**2).sum(axis=1))


@pytest.mark.slow
def test_a_named_simplex_without_its_transform():
    named = pytest.importorskip("pymc.dims")
    if not hasattr(named, "Dirichlet"):
        pytest.skip("This pymc.dims has no Dirichlet.")
    with pm.Model(coords={"k": range(3)}) as model:
        weights = named.as_xtensor(np.array([1.0, 2.0, 3.0]), dims=("k",))
        named.Dirichlet("x", weights, core_dims="k", dims="k", default_transform=None)
    assert verdicts(prior_trace(model, 300), model) == PASS


def test_bambi_with_aliases_and_warmup(rng):
    bambi = pytest.importorskip("bambi")
    import pandas as pd

    data = pd.DataFrame({"x": rng.normal(3, 1, 24), "g": np.arange(24) % 4})
    data["y"] = rng.normal(data["x"])
    model = bambi.Model("y ~ x + (1|g)", data)
    model.set_alias({"Intercept": "a", "x": "b", "1|g": "u", "sigma": "tau", "y": "response"})
    model.build()
    options = {"chains": 1, "cores": 1, "progressbar": False, "random_seed": 0, "max_treedepth": 3}
    idata = model.fit(30, 30, False, inference_method="pymc", **options)
    stored = az_nksd.add_scores(idata, model)  # It refuses draws that miss their stored density.
    warmup = stored["warmup_posterior_nksd_draws"]["a"]
    np.testing.assert_array_equal(warmup, idata["warmup_posterior"]["a"])
    assert "u_offset" in stored["posterior_nksd_draws"]


def test_a_zarr_trace(tmp_path):
    pytest.importorskip("pymc", minversion="6")  # That of PyMC 5 needs Zarr 2, and its pickles.
    pytest.importorskip("zarr", minversion="3")
    from pymc.backends.zarr import ZarrTrace

    with offset_normal():
        options = {"chains": 1, "cores": 1, "progressbar": False, "random_seed": 0}
        step = pm.NUTS(step_scale=30, adapt_step_size=False)
        idata = pm.sample(20, tune=0, step=step, trace=ZarrTrace(), **options)
    count = idata["sample_stats"]["sampler_0__diverging"].sum().item()
    assert az_nksd.check(idata, alpha=None).criteria["divergences"]["value"] == count > 0
