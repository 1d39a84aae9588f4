"""The same cases on every family. All Stan tests are here, so that one process builds it."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import cloudpickle
import numpy as np
import pytest
import xarray as xr

import arviz_nksd as az_nksd
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.traces.run import Run
from arviz_nksd.causes.changes import MoreDraws
from arviz_nksd.causes.options import option
from arviz_nksd.cli import main
from arviz_nksd.reporting.code_lines import how
from tests.families import cases
from tests.helpers import NUMBERS, STRICT, tree, verdicts

SINGLE = 1e-4
"""JAX works in single precision."""
FOR_MOVES_ALONE = (4, 1000)
"""Moves have less power than scores, and need more draws to see the same bias."""
pytestmark = pytest.mark.usefixtures("on_numpy")


class Family(NamedTuple):
    model: object
    transforms: bool

    def draws(self, draws):
        return draws if self.transforms else cases.on_log_scale(draws)


WITH_GRADIENT = {
    "pymc": Family(cases.pymc_model, True),
    "numpyro": Family(cases.numpyro_model, True),
    "stan": Family(cases.stan_model, True),
    "jax": Family(cases.jax_density, False),
    "plain": Family(cases.plain_density, False),
    "vectorized": Family(cases.vectorized_density, False),
}
FAMILIES = {**WITH_GRADIENT, "no gradient": Family(cases.density_without_gradient, False)}


def each(families):
    """Stan is slow, since its program has to be built."""
    marked = [
        pytest.param(family, id=name, marks=pytest.mark.slow if name == "stan" else ())
        for name, family in families.items()
    ]
    return pytest.mark.parametrize("family", marked)


def biased(rng, size=cases.SIZE):
    draws = cases.conjugate_draws(rng, size)
    draws["mu"][..., 1] += 0.5 * 0.5**0.5
    return draws


@each(FAMILIES)
def test_correct_draws_pass(family, rng):
    draws = family.draws(cases.conjugate_draws(rng))
    assert az_nksd.check(draws, family.model("conjugate"), alpha=STRICT).verdict == "pass"


@each(FAMILIES)
def test_a_biased_fit_fails_and_the_parameter_is_named(family, rng):
    size = cases.SIZE if family in WITH_GRADIENT.values() else FOR_MOVES_ALONE
    table = az_nksd.summary(family.draws(biased(rng, size)), family.model("conjugate"))
    assert table.loc["pooled", "verdict"] == "fail"
    assert "mu[1]" in table.loc["pooled", "reason"]


@each(FAMILIES)
@pytest.mark.parametrize(("weight", "verdict"), [(0.5, "pass"), (0.8, "fail")])
def test_wrong_mode_weights_fail(family, rng, weight, verdict):
    draws = family.draws(cases.mixture_draws(rng, weight))
    assert verdicts(draws, family.model("mixture"))[-1] == verdict


@each(FAMILIES)
def test_another_model_is_refused(family, rng):
    draws = cases.conjugate_draws(rng, (2, 100))
    idata = tree(**family.draws(draws))
    idata["sample_stats"] = tree(lp=cases.log_density(cases.on_log_scale(draws)))["posterior"]
    az_nksd.add_scores(idata, family.model("conjugate"), search=0)
    with pytest.raises(az_nksd.NKSDError, match="not the one that the trace was sampled from"):
        az_nksd.summary(idata, family.model("conjugate", cases.Y + 1))


@each({name: family for name, family in WITH_GRADIENT.items() if name != "plain"})
def test_every_family_gives_the_same_numbers(family, rng):
    draws = cases.conjugate_draws(rng, (2, 300))
    expected = az_nksd.summary(cases.on_log_scale(draws), cases.plain_density("conjugate"))
    table = az_nksd.summary(family.draws(draws), family.model("conjugate"))
    assert table["verdict"].tolist() == expected["verdict"].tolist()
    np.testing.assert_allclose(table[NUMBERS[:2]], expected[NUMBERS[:2]], rtol=SINGLE)


def test_every_function_without_a_gradient(rng):
    model = cases.density_without_gradient("conjugate")
    bad = cases.on_log_scale(biased(rng, FOR_MOVES_ALONE))
    assert az_nksd.parameters(bad, model).loc["mu[1]", "mean_error"] == pytest.approx(0.5, abs=0.2)
    assert verdicts(az_nksd.add_scores(bad, model))[-1] == "fail"
    with pytest.raises(az_nksd.NKSDError, match="A KSD needs scores"):
        az_nksd.compare({"bad": bad}, model)


@each({name: WITH_GRADIENT[name] for name in ("numpyro", "stan", "vectorized")})
def test_every_function(family, rng):
    model = family.model("conjugate")
    good, bad = family.draws(cases.conjugate_draws(rng)), family.draws(biased(rng))
    assert az_nksd.parameters(bad, model).loc["mu[1]", "mean_error"] == pytest.approx(0.5, abs=0.2)
    assert az_nksd.compare({"bad": bad, "good": good}, model).index.tolist() == ["good", "bad"]
    assert len(az_nksd.trajectory(good, model))
    assert az_nksd.regions(good, model, search=0)["kind"].tolist() == ["mode"]
    assert az_nksd.thin(good, model, size=10)["posterior"]["mu"].shape == (1, 10, 3)
    assert verdicts(az_nksd.add_scores(bad, model, search=0))[-1] == "fail"


@each({name: WITH_GRADIENT[name] for name in ("numpyro", "stan", "jax", "vectorized")})
def test_dask(family, rng):
    model, idata = family.model("conjugate"), tree(**family.draws(cases.conjugate_draws(rng)))
    lazy = az_nksd.add_scores(idata.chunk({"chain": 1, "draw": 300}), model, search=0)
    scores = lazy["posterior_nksd_scores"]["mu"]
    assert scores.chunks
    on_a_worker = pickle.loads(cloudpickle.dumps(scores))
    np.testing.assert_allclose(on_a_worker, cases.Y - 2 * idata["posterior"]["mu"], atol=SINGLE)


@each({name: family for name, family in FAMILIES.items() if name != "pymc"})
def test_any_points_from_any_thread(family, rng):
    draws = family.draws(cases.conjugate_draws(rng, (1, 20)))
    model = Request().load(draws, family.model("conjugate")).model
    for count in (0, 1, 700):
        points = rng.normal(size=(count, 4))
        points[5:6, 3], points[6:7, 0] = 1e4, np.nan
        with ThreadPoolExecutor(1) as pool, np.errstate(all="ignore"):
            found = pool.submit(model.evaluate, points).result().log_density
            expected = cases.log_density({"mu": points[:, :3], "log_rate": points[:, 3]})
        expected = np.where(np.isfinite(expected), expected, -np.inf)
        np.testing.assert_allclose(found - found[:1], expected - expected[:1], atol=SINGLE)


@each({name: FAMILIES[name] for name in ("pymc", "numpyro", "stan")})
def test_transforms_and_derived_values(family, rng):
    draws = cases.conjugate_draws(rng, (2, 200))
    scored = Request().load(draws, family.model("conjugate"))
    assert scored.labels(np.arange(4)) == ["mu[0]", "mu[1]", "mu[2]", "rate_log__"]
    values = scored.model.constrain(scored.points[0])
    assert set(values) == {"mu", "rate", "wait"}
    np.testing.assert_allclose(values["wait"], 1 / draws["rate"][0], rtol=SINGLE)

    draws["rate"][0, 7], draws["rate"][1, 9] = -1, 0
    reasons = az_nksd.summary(draws, family.model("conjugate"))["reason"]
    assert "outside the support" in reasons["chain[0]"]
    assert "on a bound" in reasons["chain[1]"]


@each({name: FAMILIES[name] for name in ("numpyro", "stan")})
def test_a_trace_that_does_not_fit(family, rng):
    draws, model = cases.conjugate_draws(rng, (2, 20)), family.model("conjugate")
    with pytest.raises(az_nksd.NKSDError, match="lacks the model's free variable 'rate'"):
        az_nksd.summary({"mu": draws["mu"]}, model)
    with pytest.raises(az_nksd.NKSDError, match=r"'mu' has shape \(2,\).*should have \(3,\)"):
        az_nksd.summary({**draws, "mu": draws["mu"][..., :2]}, model)
    idata = tree(**draws)
    idata["observed_data"] = xr.Dataset({"y": ("group", cases.Y + 1)})
    with pytest.raises(az_nksd.NKSDError, match="its data 'y' differ"):
        az_nksd.summary(idata, model)


@each({name: WITH_GRADIENT[name] for name in ("numpyro", "stan", "jax")})
def test_the_command(family, rng, tmp_path, capsys):
    family.model("conjugate")  # Skips without the library.
    tree(**family.draws(biased(rng))).to_netcdf(tmp_path / "trace.nc")
    (tmp_path / "m.py").write_text(
        f"from tests.families import cases\nmodel = cases.{family.model.__name__}('conjugate')"
    )
    capsys.readouterr()
    assert (
        main(["summary", f"{tmp_path}/trace.nc", f"--model={tmp_path}/m.py:model", "--json"]) == 1
    )
    assert "mu[1]" in json.loads(capsys.readouterr().out)["summary"]["pooled"]["reason"]


@pytest.mark.slow
def test_stan_s_own_draws_of_matrices_arrays_and_dependent_bounds():
    model = cases.stan_model("shapes")
    fit = model.sample(num_chains=2, num_samples=600, num_warmup=200, save_warmup=True)
    idata = az_nksd.add_scores(fit, model, search=0)
    assert set(verdicts(idata)) == {"pass"}
    assert idata["warmup_sample_stats"]["lp"].shape == (2, 200)
    assert (np.ptp(idata["sample_stats"]["step_size"].to_numpy(), axis=1) == 0).all()
    with pytest.raises(az_nksd.NKSDError, match="its log density differs"):
        az_nksd.summary(fit, cases.stan_model("shapes", count=4))

    posterior, scores = idata["posterior"].to_dataset(), idata["posterior_nksd_scores"]
    for name in ("grid", "nested"):
        np.testing.assert_allclose(scores[name], [[11, 12, 13], [21, 22, 23]] - posterior[name])
    assert scores["shares_unconstrained__"].shape == (2, 600, 2)
    share = posterior["below"].to_numpy() / posterior["top"].to_numpy()
    np.testing.assert_allclose(scores["below_unconstrained__"], 1 - 2 * share, atol=1e-9)

    rounded = xr.DataTree.from_dict({"posterior": posterior.round(6)})
    assert not Request().load(rounded, model).whole.status.any()


@pytest.mark.slow
def test_stan_s_rejections_and_errors(rng):
    draws = {"rate": rng.gamma(6, 0.5, (2, 300)), "positive": abs(rng.normal(size=(2, 300, 1)))}
    model = cases.stan_model("rejecting", count=4)
    assert Request().load(draws, model).defects == {"positive": "hard bound"}
    draws["positive"][1, 40] = -1
    assert "outside the support" in az_nksd.summary(draws, model).loc["chain[1]", "reason"]
    draws["positive"][1, 41] = 200
    with pytest.raises(az_nksd.NKSDError, match="At chain 1, draw 41, the Stan program raised"):
        az_nksd.summary(draws, model)


@pytest.mark.slow
def test_stan_s_unit_vectors_are_refused(rng):
    x = rng.normal(size=(1, 50, 1, 3))
    draws = {"rate": rng.gamma(5, 0.5, (1, 50)), "direction": x / np.sqrt((x**2).sum(3))[..., None]}
    with pytest.raises(az_nksd.NKSDError, match="'direction'.*unit_vector"):
        az_nksd.summary(draws, cases.stan_model("sphere"))


@pytest.mark.slow
def test_stan_s_random_transformed_data_are_named_as_the_cause():
    drawn = "transformed data { real shift = normal_rng(0, 1); }\nparameters {"
    model = cases.stan_model("conjugate")
    vars(model)["program_code"] = model.program_code.replace("\nparameters {", drawn)
    idata = tree(**(draws := cases.conjugate_draws(np.random.default_rng(0), (2, 100))))
    with pytest.raises(az_nksd.NKSDError, match="calls normal_rng in transformed data"):
        az_nksd.summary(idata, model)
    idata["sample_stats"] = tree(lp=cases.log_density(cases.on_log_scale(draws)))["posterior"]
    assert len(az_nksd.summary(idata, model)) == 3


@pytest.mark.slow
def test_stan_takes_the_options_that_are_printed():
    run, names = Run("PyStan"), {"posterior": cases.stan_model("shapes")}
    call = how(MoreDraws(subjects=(), variables=(), draws=120), run).removesuffix(")")

    def sampled(text):
        exec(f"{call}, num_chains=1, {text})", names)
        return names["fit"]

    shallow = sampled(option(run, "max_depth", 2))
    careful = sampled(option(run, "target_accept", 0.99))
    assert careful["n_leapfrog__"].shape == (1, 120)
    assert shallow["n_leapfrog__"].max() == 3 < careful["n_leapfrog__"].max()
    assert 1 - careful["accept_stat__"].mean() < (1 - shallow["accept_stat__"].mean()) / 2
