"""Each option and each call that is printed is run, on every sampler, and must take effect."""

import functools
import re
from dataclasses import replace
from types import SimpleNamespace

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import arviz_nksd as az_nksd
from arviz_nksd import causes
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.traces.run import Run, read_run
from arviz_nksd.causes.cause import word
from arviz_nksd.causes.changes import DenseMass, MoreDraws
from arviz_nksd.causes.faults import LongerWarmUp
from arviz_nksd.causes.options import option
from arviz_nksd.reporting.code_lines import how
from benchmarks.models.prophet_case import prophet_data, prophet_model
from tests.helpers import as_tree, tree

DENSE = DenseMass(subjects=(), variables=())
LONGER = MoreDraws(subjects=(), variables=(), draws=120)
QUIET = {"chains": 1, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
X = np.linspace(99, 101, 20)
Y = X + np.resize([1, -1], 20)
"""Far from zero, this predictor ties its slope to the intercept in a narrow ridge."""


def run_of(idata):
    trace = Request().open(idata)
    return read_run(trace, trace.library)


def statistic(idata, *names):
    return next(idata.sample_stats[name].values for name in names if name in idata.sample_stats)


def with_option(line, text):
    return f"{line.removesuffix(')')}, {text})"


def smaller_steps(run):
    return re.search(r"with (.+) or higher", causes.geometry.smaller_steps(run))[1]


def facts(idata, cause, model=None, **options):
    report = az_nksd.check(idata, model, **{"alpha": None, **options})
    return next((found["facts"] for found in report.causes if found["cause"] == cause), None)


def on_a_bound(idata, model, name):
    """Round some draws onto their upper bound, and give the facts of the finding about that."""
    trace = as_tree(idata)
    draws = trace["posterior"][name].as_numpy()
    trace[f"posterior/{name}"] = draws.where(draws["draw"] % 50 > 0, 1.0)
    return facts(trace, "on a bound", model, alpha=0.01, search=0, check_model=False)


def remedy(library, sampler):
    text = word(causes.chains.on_a_bound("chain[0]", 1, 9, (), None, library, sampler))
    return re.search(r"(sample with |fit with |after )(.+)", text)[2]


@pytest.fixture
def sampler(request, monkeypatch):
    """The name of a sampler that `pm.sample` can call."""
    library = pytest.importorskip(request.param)
    if request.param == "nutpie":  # Each test has one model, and compiling it takes longest.
        compiled, original = [], library.compile_pymc_model

        def compile_once(*args, **options):
            compiled[:] = compiled or [original(*args, **options)]
            return compiled[0]

        monkeypatch.setattr(library, "compile_pymc_model", compile_once)
    if request.param == "blackjax" and not hasattr(library.progress_bar, "gen_scan_fn"):
        # PyMC asks BlackJAX for a progress bar that its newest releases no longer have.
        from jax.lax import scan

        adapt = library.window_adaptation
        monkeypatch.setattr(library.progress_bar, "gen_scan_fn", lambda *_: scan, raising=False)
        monkeypatch.setattr(library, "window_adaptation", lambda progress_bar, **k: adapt(**k))
    return request.param


def ridge(library):
    """Give the function that samples a regression on `X`."""
    if library == "Bambi":
        bmb = pytest.importorskip("bambi")
        frame, wide = pd.DataFrame({"x": X, "y": Y}), bmb.Prior("Normal", mu=0, sigma=100)
        priors = {"x": wide, "Intercept": wide}
        return bmb.Model("y ~ x", frame, priors=priors, center_predictors=False).fit
    with pm.Model() as model:
        line = pm.Normal("a", 0, 100) + pm.Normal("b", 0, 100) * X
        pm.Normal("y", line, pm.HalfNormal("sigma"), observed=Y)
    return functools.partial(pm.sample, model=model)


def pasted(line, function, **defaults):
    """Run a line that calls `pm.sample` or `model.fit`, as a short and quiet run."""
    call = functools.partial(function, **{"draws": 100, "random_seed": 0, **QUIET, **defaults})
    names = dict.fromkeys(("pm", "model"), SimpleNamespace(sample=call, fit=call))
    exec(line, names)
    return names["idata"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("library", "sampler"),
    [
        *(("PyMC", sampler) for sampler in ("pymc", "nutpie", "numpyro", "blackjax")),
        *(("Bambi", sampler) for sampler in ("pymc", "nutpie")),
        pytest.param("Bambi", "numpyro", marks=pytest.mark.ci_on_newer),
    ],
    indirect=["sampler"],
)
def test_the_options_of_pymc_and_bambi(library, sampler):
    sample, asked = ridge(library), Run(library, sampler, is_hamiltonian=True)
    options = f"{option(asked, 'max_depth', 6)}, {smaller_steps(asked)}"
    careful = pasted(with_option(how(LONGER, asked), options), sample, tune=200)
    run = run_of(careful)
    assert (run.library, run.sampler, careful.posterior.sizes["draw"]) == (library, sampler, 120)
    assert statistic(careful, "n_steps").max() == 63  # A diagonal matrix would take hundreds.

    dense = pasted(how(DENSE, Run(run.library, run.sampler)), sample, tune=600)
    assert run_of(dense).sampler == sampler
    assert statistic(dense, "n_steps").mean() < 63 / 2
    rates = [statistic(idata, "acceptance_rate", "mean_tree_accept") for idata in (careful, dense)]
    assert 1 - rates[0].mean() < (1 - rates[1].mean()) / 2


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie", "numpyro"], indirect=True)
def test_the_remedy_for_draws_on_a_bound_in_pymc(sampler):
    with pm.Model() as model:
        pm.Beta("p", 2, 2)
    line = with_option(how(LONGER, Run("PyMC", sampler)), remedy("PyMC", sampler))
    cured = as_tree(pasted(line, pm.sample, model=model, tune=50))
    assert on_a_bound(cured, model, "p") is None

    cured["posterior"] = cured["posterior"].to_dataset()[["p"]]
    without = cured.drop_nodes("unconstrained_posterior", errors="ignore")
    assert on_a_bound(without, model, "p")["sampler"] == sampler


@pytest.mark.slow
def test_the_remedy_for_draws_on_a_bound_in_bambi():
    bmb, _ = pytest.importorskip("bambi"), pytest.importorskip("nutpie")
    priors = {"Intercept": bmb.Prior("Beta", alpha=2, beta=2)}
    model = bmb.Model("y ~ 1", pd.DataFrame({"y": Y - X}), priors=priors)
    found = on_a_bound(pasted("idata = model.fit()", model.fit, tune=50), model, "Intercept")
    line = f"idata = model.fit({remedy(found['library'], found['sampler'])})"
    cured = pasted(line, model.fit, tune=50)
    assert on_a_bound(cured, model, "Intercept") is None


@pytest.mark.parametrize("depth", [3, 12])
def test_the_depth_that_is_advised_is_beyond_the_runs(depth, rng):
    trace, steps = tree(x=rng.normal(size=(2, 50))), np.resize([1, 2**depth - 1], (2, 50))
    trace["posterior"].attrs["inference_library"] = "pymc"
    stats = tree(n_steps=steps, reached_max_treedepth=steps > 1)
    trace["sample_stats"] = stats["posterior"].to_dataset()
    assert facts(trace, "largest tree depth")["higher"] == f'nuts={{"max_treedepth": {depth + 2}}}'


@pytest.mark.slow
@pytest.mark.ci_on_older
def test_the_options_of_numpyro():
    numpyro, jax = pytest.importorskip("numpyro"), pytest.importorskip("jax")
    normal = numpyro.distributions.Normal

    def model():
        numpyro.sample("b", normal(numpyro.sample("a", normal()), 0.01))

    def one_chain(kernel, **options):
        return numpyro.infer.MCMC(kernel, **options | {"num_chains": 1, "progress_bar": False})

    def sample(kernel):
        before = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=700, num_samples=1)
        names = {"model": model, "NUTS": numpyro.infer.NUTS, "MCMC": one_chain, "mcmc": before}
        exec(f"{kernel}\n{how(LONGER, run)}", names)
        assert names["mcmc"].num_warmup == 700
        names["mcmc"].run(jax.random.key(0), extra_fields=["num_steps", "accept_prob"])
        return names["mcmc"].get_extra_fields(group_by_chain=True)

    run = Run("NumPyro", "numpyro", is_hamiltonian=True)
    usual = sample(f"kernel = NUTS(model, {option(run, 'max_depth', 6)})")
    cured = sample(with_option(how(DENSE, run), smaller_steps(run)))
    assert (usual["num_steps"].shape, usual["num_steps"].max()) == ((1, 120), 63)
    assert cured["num_steps"].mean() < usual["num_steps"].mean() / 2
    assert 1 - cured["accept_prob"].mean() < (1 - usual["accept_prob"].mean()) / 2


@pytest.mark.slow
def test_the_remedy_for_draws_on_a_bound_in_numpyro():
    numpyro, jax = pytest.importorskip("numpyro"), pytest.importorskip("jax")
    was_double = jax.config.jax_enable_x64
    try:
        numpyro.enable_x64(False)
        assert 1 + jax.numpy.exp(-20.0) == 1
        exec(remedy("NumPyro", "numpyro"), {"numpyro": numpyro})
        assert 1 + jax.numpy.exp(-20.0) > 1
    finally:
        numpyro.enable_x64(was_double)


@pytest.mark.slow
@pytest.mark.ci_on_newer
def test_the_options_of_cmdstan(tmp_path):
    pytest.importorskip("cmdstanpy"), pytest.importorskip("prophet")
    run = Run("CmdStan", is_hamiltonian=True)
    options = [option(run, "max_depth", 3), smaller_steps(run), "chains=1, output_dir=folder"]
    names = {"model": prophet_model(), "data": prophet_data(), "folder": tmp_path}
    exec(with_option(how(LONGER, replace(run, tune=70, thin=2)), ", ".join(options)), names)
    assert {"tune": 70, "thin": 2, "draws": 120}.items() <= run_of(names["fit"]).settings.items()
    steps = names["fit"].method_variables()
    assert (steps["n_leapfrog__"].shape, steps["n_leapfrog__"].max()) == ((120, 1), 7)
    assert "delta = 0.99" in next(tmp_path.glob("*.csv")).read_text()
    for library in ("CmdStan", "PyStan"):
        exec(how(DENSE, replace(run, library=library)).replace("data,", "data, chains=1,"), names)
        assert names["fit"].metric_type == "dense_e"


def cut_off(idata):
    return (facts(idata, "largest tree depth") or {"count": 0})["count"]


def with_stats(draws, stats):
    trace = tree(x=np.asarray(draws))
    trace["sample_stats"] = tree(**{k: np.asarray(v) for k, v in stats.items()})["posterior"]
    return trace


@pytest.mark.slow
@pytest.mark.parametrize("depth", [10, 6])
def test_the_steps_of_numpyro(depth):
    numpyro, jax = pytest.importorskip("numpyro"), pytest.importorskip("jax")

    def model():
        numpyro.sample("x", numpyro.distributions.Normal(0, 1).expand([2]))

    # With this step, about half the trajectories that reach the last doubling turn within it.
    fixed = {"step_size": 2.5 / 2**depth, "adapt_step_size": False, "adapt_mass_matrix": False}
    kernel = numpyro.infer.NUTS(model, max_tree_depth=depth, **fixed)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=0, num_samples=200, progress_bar=False)
    mcmc.run(jax.random.key(0), extra_fields=["num_steps"])
    stats, converted = mcmc.get_extra_fields(group_by_chain=True), az.from_numpyro(mcmc)
    steps = np.asarray(stats["num_steps"])
    full = (steps == 2**depth - 1).sum()
    assert 0 < full < (steps >= 2 ** (depth - 1)).sum()
    # Without ArviZ 1's flag, nothing tells a limit other than the usual one from a U-turn.
    assert cut_off(converted) == full * (
        depth == 10 or "reached_max_tree_depth" in converted.sample_stats
    )
    raw = with_stats(mcmc.get_samples(group_by_chain=True)["x"], stats)
    assert cut_off(raw) == full * (depth == 10)


@pytest.mark.slow
@pytest.mark.ci_on_older
def test_the_steps_of_blackjax():
    blackjax, jax = pytest.importorskip("blackjax"), pytest.importorskip("jax")
    nuts = blackjax.nuts(lambda x: -x @ x / 2, 2.5 / 2**10, np.ones(2))

    def step(state, key):
        state, info = nuts.step(key, state)
        stats = {name: getattr(info, name) for name in ("num_integration_steps", "is_divergent")}
        return state, (state.position, stats)

    keys = jax.random.split(jax.random.key(0), 200)
    draws, stats = jax.tree.map(
        lambda x: x[None], jax.lax.scan(step, nuts.init(np.ones(2)), keys)[1]
    )
    assert 0 < cut_off(with_stats(draws, stats)) == (stats["num_integration_steps"] == 1023).sum()


@pytest.mark.slow
@pytest.mark.parametrize(("init", "is_advised"), [("adapt_diag", True), ("adapt_full", False)])
def test_the_steps_of_a_zarr_trace_show_a_dense_mass_matrix(init, is_advised):
    pytest.importorskip("pymc", minversion="6")  # That of PyMC 5 needs Zarr 2.
    pytest.importorskip("zarr", minversion="3")
    from pymc.backends.zarr import ZarrTrace

    with pm.Model():
        pm.Normal("b", pm.Normal("a"), 0.15)
        idata = pm.sample(300, tune=300, init=init, trace=ZarrTrace(), random_seed=0, **QUIET)
        assert "n_steps" not in idata.sample_stats
        assert ("dense mass" in az_nksd.advise(idata)["change"].tolist()) == is_advised


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"], indirect=True)
def test_a_printed_call_keeps_the_settings_of_the_run(sampler):
    with pm.Model() as model:
        pm.Normal("x", shape=5)
    sample = functools.partial(pm.sample, model=model)
    asked = Run("PyMC", sampler, True, 0.99, "dense", draws=150, tune=350, chains=2)
    first = pasted(how(DENSE, asked), sample)
    run = replace(run_of(first), mass="dense")  # Not every trace records that.
    assert "Take smaller" not in causes.geometry.smaller_steps(run)

    warm_up = LongerWarmUp(subjects=(), variables=(), ratios={}, tune=500)
    for change, own in ((LONGER, {"draws": 120}), (warm_up, {"tune": 500})):
        again = pasted(how(change, run), sample)
        expected = {"draws": 150, "tune": 350, "chains": 2, "target_accept": 0.99} | own
        assert expected.items() <= run_of(again).settings.items()
        assert option(run, "mass", "dense") in how(change, run)


@pytest.mark.slow
@pytest.mark.parametrize("library", ["PyMC", "Bambi"])
def test_the_initial_values_for_a_missed_mode(library, rng):
    def prior(name, dims=None):
        return pm.NormalMixture(name, [0.5, 0.5], [0.0, 30.0], [1.0, 0.5])

    with pm.Model() as model:
        prior("Intercept")
    sample, trace = (
        functools.partial(pm.sample, model=model),
        tree(Intercept=rng.normal(size=(2, 300))),
    )
    if library == "Bambi":
        bmb = pytest.importorskip("bambi")
        priors = {"Intercept": bmb.Prior("Mixed", dist=prior), "sigma": 1000}
        model = bmb.Model("y ~ 1", pd.DataFrame({"y": [14.0, 16.0]}), priors=priors)
        sample = model.fit
        trace = sample(300, tune=100, initvals={"Intercept": 0}, inference_method="pymc", **QUIET)
    report = az_nksd.check(trace, model)
    assert report.diagnosis == {"cause": "missed mode", "variables": ["Intercept"]}
    again = pasted(report.next_step.partition("\n")[2], sample, tune=100)
    np.testing.assert_allclose(again.posterior["Intercept"].mean("draw"), [30, 0], atol=1)


@pytest.mark.slow
def test_the_initial_values_for_a_mode_that_holds_nearly_all_the_mass(rng):
    with pm.Model() as model:
        pm.NormalMixture("x", [0.001, 0.999], [0.0, 30.0], [1.0, 0.05], initval=0)
    report = az_nksd.check(tree(x=rng.normal(size=(2, 300))), model)
    assert report.diagnosis == {"cause": "missed mode", "variables": ["x"]}
    sample = functools.partial(pm.sample, model=model)
    again = pasted(report.next_step.partition("\n")[2], sample, tune=100)
    np.testing.assert_allclose(again.posterior["x"].mean("draw"), [30, 30], atol=0.1)


@pytest.mark.slow
@pytest.mark.ci_on_newer
@pytest.mark.parametrize("missed_mass", [0.5, 0.999])
def test_the_initial_values_for_a_missed_mode_in_numpyro(missed_mass, rng):
    numpyro, jax = pytest.importorskip("numpyro"), pytest.importorskip("jax")
    dist, jnp = numpyro.distributions, jax.numpy

    def model():
        parts = dist.Normal(jnp.array([0.0, 30.0]), 1.0)
        weights = dist.Categorical(jnp.array([1 - missed_mass, missed_mass]))
        numpyro.sample("x", dist.MixtureSameFamily(weights, parts))

    report = az_nksd.check(tree(x=rng.normal(size=(2, 300))), az_nksd.NumPyroModel(model))
    names = {"model": model, "NUTS": numpyro.infer.NUTS, "numpyro": numpyro, "jnp": jnp}
    exec(report.next_step.partition("\n")[2], names)
    mcmc = numpyro.infer.MCMC(names["kernel"], num_warmup=100, num_samples=100, progress_bar=False)
    mcmc.run(jax.random.key(0))
    assert float(mcmc.get_samples()["x"].mean()) == pytest.approx(30, abs=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior", [pytest.param(pm.Normal, marks=pytest.mark.ci_on_newer), pm.LogNormal]
)
def test_the_arguments_that_order_a_mixture(prior, rng):
    def model(**arguments):
        with pm.Model() as model:
            pm.NormalMixture(
                "y", [0.5, 0.5], prior("mu", 0, 9, shape=2, **arguments), 0.3, observed=y
            )
        return model

    y, mu = np.repeat([2.0, 6.0], 10), rng.normal([2, 6], 0.095, (2, 200, 2))
    report = az_nksd.check(tree(mu=np.array([mu[0], mu[1, :, ::-1]])), model(), search=0)
    ordered = eval(f"model({report.next_step.splitlines()[-1]})")
    again = pm.sample(100, tune=200, model=ordered, random_seed=0, **QUIET | {"chains": 2})
    np.testing.assert_allclose(again.posterior["mu"].mean("draw"), [[2, 6]] * 2, atol=0.2)
