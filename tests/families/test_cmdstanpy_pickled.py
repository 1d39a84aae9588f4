"""A fit of CmdStanPy's whose files are gone, as they are once its process has ended."""

import pickle
import shutil

import pytest
import xarray as xr

import arviz_nksd as az_nksd
from arviz_nksd import NKSDError, StanModel
from arviz_nksd.adapters.traces.cmdstan import SAMPLING_TIME
from arviz_nksd.adapters.traces.stan_fit import read_fit
from benchmarks.models.prophet_case import prophet_data, prophet_model

cmdstanpy = pytest.importorskip("cmdstanpy")
DATA = prophet_data()
RUN = {"chains": 2, "iter_warmup": 100, "iter_sampling": 100, "seed": 7, "show_progress": False}
SAVE = "save_latent_dynamics" if cmdstanpy.__version__.startswith("1.") else "save_diagnostics"


@pytest.fixture(scope="module")
def model():
    pytest.importorskip("prophet")
    return prophet_model()


def assert_same_trace(found, expected):
    """Only the files say how long the run took."""
    for tree in (found, expected):
        for node in tree.children.values():
            node.attrs.pop(SAMPLING_TIME, None)
    xr.testing.assert_identical(found, expected)


@pytest.mark.parametrize("options", [{}, {"save_warmup": True, "thin": 3, "max_treedepth": 2}])
def test_it_gives_the_trace_that_its_files_gave(model, tmp_path, options):
    fit = model.sample(DATA, output_dir=tmp_path / "run", **RUN, **options)
    expected, pickled = read_fit(fit), pickle.dumps(fit)
    shutil.rmtree(tmp_path / "run")
    assert_same_trace(read_fit(pickle.loads(pickled)), expected)


def test_it_is_judged_with_a_model_and_asks_for_one_without(model, tmp_path):
    fit = model.sample(DATA, output_dir=tmp_path / "run", **RUN, **{SAVE: True})
    pickled = pickle.dumps(fit)
    shutil.rmtree(tmp_path / "run")
    fit = pickle.loads(pickled)
    table = az_nksd.summary(fit, StanModel(model, DATA))
    assert table.index.tolist() == ["chain[0]", "chain[1]", "pooled"]
    with pytest.raises(NKSDError, match="keep its files.*StanModel"):
        az_nksd.summary(fit)


def test_diagnostic_files_that_are_left_still_give_the_scores(model, tmp_path):
    fit = model.sample(DATA, output_dir=tmp_path, **RUN, **{SAVE: True})
    expected, fit = read_fit(fit), pickle.loads(pickle.dumps(fit))
    files = getattr(fit, "runset", fit)
    (tmp_path / files.csv_files[1]).unlink()
    assert_same_trace(read_fit(fit), expected)
    (tmp_path / files.diagnostic_files[0]).unlink()
    assert set(read_fit(fit).children) == {"posterior", "sample_stats"}


def test_a_fit_that_never_read_its_files_is_refused_every_time(model, tmp_path):
    fit = model.sample(DATA, output_dir=tmp_path / "run", **RUN)
    shutil.rmtree(tmp_path / "run")
    for _ in range(2):
        with pytest.raises(NKSDError, match="is gone, and the fit had not read its draws"):
            az_nksd.summary(fit, StanModel(model, DATA))
    # After a failure of its own, CmdStanPy hands out whatever was in memory.
    with pytest.raises((OSError, ValueError)):
        fit.draws()
    fit.draws()[...] = 1e-76
    with pytest.raises(NKSDError, match="is gone"):
        read_fit(fit)
