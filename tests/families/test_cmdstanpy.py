"""CmdStanPy, on the executable that the prophet package ships."""

import pickle

import numpy as np
import pytest
from scipy.special import expit

import arviz_nksd as az_nksd
from arviz_nksd import NKSDError, StanModel
from arviz_nksd.adapters.load import Request
from arviz_nksd.cli import main
from benchmarks.models.prophet_case import prophet_data, prophet_model
from tests.helpers import STRICT

cmdstanpy = pytest.importorskip("cmdstanpy")
pytestmark = pytest.mark.ci_on_newer
DATA = prophet_data()
RUN = {"chains": 2, "iter_warmup": 300, "iter_sampling": 500, "seed": 1, "show_progress": False}
SAVE = "save_latent_dynamics" if cmdstanpy.__version__.startswith("1.") else "save_diagnostics"


@pytest.fixture(scope="module")
def model():
    pytest.importorskip("prophet")
    return StanModel(prophet_model(), DATA)


@pytest.fixture(scope="module")
def fit(model):
    return model.model.sample(DATA, save_warmup=True, **RUN, **{SAVE: True})


@pytest.fixture(scope="module")
def plain_fit(model):
    return model.model.sample(DATA, **RUN)


def draws_of(fit):
    return {name: x.reshape(2, 500, *x.shape[1:]) for name, x in fit.stan_variables().items()}


def test_a_fit_with_diagnostic_files_needs_no_model(fit):
    assert set(az_nksd.summary(fit, alpha=STRICT)["verdict"]) == {"pass"}
    assert "sigma_obs_log__" in az_nksd.parameters(fit).index
    sigma = fit.stan_variable("sigma_obs")
    mean = az_nksd.estimate(fit, var_names="sigma_obs").loc["sigma_obs", "mean"]
    assert mean == pytest.approx(sigma.mean(), abs=sigma.std() / 5)
    assert az_nksd.trajectory(fit, warmup=True).attrs["warmup_draws"] == 300


@pytest.mark.parametrize(
    ("version", "option"), [("1.3.0", "save_latent_dynamics"), ("2.0.0", "save_diagnostics")]
)
def test_without_them_the_error_gives_the_argument(plain_fit, monkeypatch, version, option):
    monkeypatch.setattr(cmdstanpy, "__version__", version)
    with pytest.raises(NKSDError, match=f"Add {option}=True.*StanModel"):
        az_nksd.summary(plain_fit)


def test_the_model_gives_the_sampler_s_own_gradients(fit, plain_fit, model):
    expected = Request().load(fit, None).whole
    for draws in (fit, plain_fit, draws_of(fit)):
        found = Request().load(draws, model).whole
        np.testing.assert_allclose(found.draws, expected.draws, atol=1e-5)
        np.testing.assert_allclose(found.scores, expected.scores, atol=0.02)


def test_the_executable_unconstrains_what_is_not_recognised(plain_fit, model, monkeypatch):
    draws = {name: x[:1, :120].copy() for name, x in draws_of(plain_fit).items()}
    draws["sigma_obs"][0, [5, 9]] = -1, 0
    expected = Request().load(draws, model).whole
    monkeypatch.setattr("arviz_nksd.adapters.models.cmdstan_model.recognise", lambda *_: None)
    scored = Request().load(draws, model)
    assert scored.whole.status[0, [5, 9]].tolist() == expected.status[0, [5, 9]].tolist() == [1, 2]
    np.testing.assert_allclose(scored.whole.scores, expected.scores, rtol=1e-9, atol=1e-9)
    assert "cannot undo the transform of k, m" in str(az_nksd.summary(draws, model))


def test_a_rejected_point_spoils_no_other(plain_fit, model):
    scored = Request().load(plain_fit, model)
    points = scored.points[0, :80].copy()
    points[[0, 7, 8, 79], scored.spans["sigma_obs"]] = -1e4
    points[3, 0] = np.nan
    expected = scored.log_density[0, :80].copy()
    expected[[0, 3, 7, 8, 79]] = -np.inf
    on_a_worker = pickle.loads(pickle.dumps(scored.model.portable()))
    np.testing.assert_allclose(on_a_worker.evaluate(points).log_density, expected)


def test_a_bias_is_found_in_few_rounds(plain_fit, model, monkeypatch):
    from arviz_nksd.adapters.models.cmdstan_model.executable import Executable

    draws, runs, run = draws_of(plain_fit), [], Executable._run
    draws["sigma_obs"] = 1.1 * draws["sigma_obs"]
    monkeypatch.setattr(Executable, "_run", lambda *args: runs.append(1) or run(*args))
    report = az_nksd.check(draws, model)
    assert "worst is log(sigma_obs)" in report.reasons[0]
    [shorter] = [found for found in report.causes if found["cause"] == "shorter hunt"]
    assert "a climb had 40 steps and not 200" in shorter["facts"]["why"]
    assert len(runs) < 400


def test_the_command_takes_the_ordinary_output_with_a_model(plain_fit, tmp_path, capsys):
    (tmp_path / "m.py").write_text(
        "from arviz_nksd import StanModel\nfrom benchmarks.models.prophet_case import *\n"
        "model = StanModel(prophet_model(), prophet_data())"
    )
    files = getattr(plain_fit, "runset", plain_fit).csv_files
    assert main(["summary", *files, f"--model={tmp_path}/m.py:model", f"--alpha={STRICT}"]) == 0
    assert "chain[1]" in capsys.readouterr().out


def test_bad_input(plain_fit, model):
    draws = draws_of(plain_fit)
    for idata, wrong, message in [
        (plain_fit, model.model, r"Pass az_nksd.StanModel\(model, data\)"),
        (plain_fit, StanModel(model.model), "refuses its data.*variable name=T"),
        (plain_fit, StanModel(model.model, "missing.json"), "cannot be read"),
        (plain_fit, StanModel(model.model, DATA | {"y": -DATA["y"]}), "log density differs"),
        (draws | {"beta": draws["beta"][..., :1]}, model, "variable name=beta"),
        ({name: draws[name] for name in ("k", "m")}, model, "lacks the model's free variable"),
    ]:
        with pytest.raises(NKSDError, match=message):
            az_nksd.summary(idata, wrong)
    with pytest.raises(NKSDError, match="takes a CmdStanModel"):
        StanModel("model.stan", DATA)


@pytest.mark.parametrize(
    "constrain",
    [
        lambda u: 3 + 20 * u,
        lambda u: 5 + np.exp(u),
        lambda u: -np.exp(u),
        lambda u: 7 * expit(u) - 2,
    ],
)
def test_bounds_and_multipliers_are_recognised(rng, constrain):
    from arviz_nksd.adapters.models.cmdstan_model.model import recognise

    values, far = rng.normal(1, 0.05, size=(32, 2)), np.array([[-4.0, 6]])
    transform = recognise(values, constrain(values))
    np.testing.assert_allclose(transform.constrain(far), constrain(far), rtol=1e-8)
    np.testing.assert_allclose(transform.unconstrain(constrain(far)), far, rtol=1e-8)
    assert recognise(values, constrain(values).cumsum(axis=1)) is None


def test_paths_with_a_model(plain_fit, model):
    files = vars(plain_fit).get("runset", plain_fit).csv_files
    scores = [Request().load(draws, model).whole.scores for draws in (files, plain_fit)]
    np.testing.assert_array_equal(*scores)


def test_an_optimum_is_no_sample(model, tmp_path):
    optimum = model.model.optimize(DATA, seed=1, output_dir=tmp_path)
    for given in (optimum, optimum.stan_variables(), list(tmp_path.glob("*.csv"))):
        with pytest.raises(NKSDError, match="MAP fit.*no sample"):
            az_nksd.check(given, model)
