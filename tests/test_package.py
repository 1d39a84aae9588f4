"""The public names and signatures are a promise. Add to them here; never remove or change one."""

import inspect
import os
import shutil

import arviz_nksd as az_nksd
from tests.helpers import ROOT, python

SHARED = (
    "var_names=None, filter_vars=None, coords=None, group='posterior', sample_dims=None, "
    "check_model=True, random_seed=0, progressbar=True"
)
TRACE = "idata, model=None, *"
KERNEL = "kernel=IMQ(c=None, beta=0.5)"
ARRAYS = f"draws, scores, *, {KERNEL}, estimator='nystroem', landmarks=None, precondition='auto'"
SIGNATURES = {
    "summary": f"{TRACE}, alpha=0.01, n_bootstrap=None, landmarks=None, {SHARED}",
    "parameters": f"{TRACE}, {SHARED}",
    "trajectory": f"{TRACE}, reverse=False, warmup=False, alpha=0.01, {SHARED}",
    "check": f"{TRACE}, alpha=0.01, max_rhat=1.01, min_ess=400, max_divergences=0, "
    f"tolerance=None, {SHARED}",
    "compare": f"fits, model=None, *, {SHARED}",
    "thin": f"{TRACE}, size=100, {KERNEL}, precondition='auto', {SHARED}",
    "add_scores": f"{TRACE}, group='posterior', sample_dims=None, check_model=True, "
    "progressbar=True",
    "from_arrays": "draws, scores, *, coords=None, dims=None, progressbar=True",
    "plot_trajectory": f"{TRACE}, reverse=False, warmup=False, alpha=0.01, ax=None, {SHARED}",
    "plot_test": f"{TRACE}, alpha=0.01, ax=None, {SHARED}",
    "plot_parameters": f"{TRACE}, max_rows=20, ax=None, {SHARED}",
    "plot_compare": f"fits, model=None, *, ax=None, {SHARED}",
    "ksd_squared": f"{ARRAYS}, random_seed=0, progressbar=True",
    "ksd_test": f"{ARRAYS}, null='blocks', flip_probability=None, n_bootstrap=500, "
    "random_seed=0, progressbar=True",
    "IMQ": "c=None, beta=0.5",
    "Gaussian": "gamma=None",
    "KSDTestResult": "statistic, p_value, null_statistics",
    "Report": "verdict, reasons, notes, accepted_chains, tolerance_used, criteria, summary",
}


def test_names_and_signatures():
    assert set(az_nksd.__all__) == {*SIGNATURES, "NKSDError", "CheckFailed"}
    assert issubclass(az_nksd.NKSDError, ValueError)
    assert issubclass(az_nksd.CheckFailed, az_nksd.NKSDError)
    for name, expected in SIGNATURES.items():
        parameters = inspect.signature(getattr(az_nksd, name)).parameters.values()
        bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
        assert str(bare) == f"({expected})"


def test_every_name_and_option_is_documented():
    page = (ROOT / "docs" / "api.md").read_text()
    for name in az_nksd.__all__:
        assert f":: {name}" in page
    for name in SIGNATURES:
        function = getattr(az_nksd, name)
        assert all(option in function.__doc__ for option in inspect.signature(function).parameters)


KSD = "import arviz_nksd as nk; print(nk.ksd_squared([[0.0]], [[2.0]], estimator='v'))"


def test_compiled_code_is_cached():
    expected = az_nksd.ksd_squared([[0.0]], [[2.0]], estimator="v")
    misses = "; from arviz_nksd.core.tiles import _add_tiles as f; print(len(f.stats.cache_misses))"
    assert python("-c", KSD + misses).stdout.split() == [str(expected), "0"]


def test_an_install_with_nowhere_to_cache(tmp_path):
    """Files stand where the cache folders would go, since permissions do not stop root."""
    package = tmp_path / "arviz_nksd"
    shutil.copytree(ROOT / "arviz_nksd", package, ignore=shutil.ignore_patterns("__pycache__"))
    blocker = package / "core" / "__pycache__"
    blocker.touch()
    folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocker))
    result = python("-c", f"{KSD}; print(nk.__file__)", cwd=tmp_path, env={**os.environ, **folders})
    assert result.stdout.split() == ["5.0", str(package / "__init__.py")], result.stderr
