"""The public names and signatures are a promise. Add to them here; never remove or change one."""

import inspect
import math
import os
import pickle
import re
import shutil

import arviz_nksd as az_nksd
from tests.helpers import DATA, ROOT, python

SHARED = (
    "var_names=None, filter_vars=None, coords=None, group='posterior', sample_dims=None, "
    "log_weights=None, check_model=True, random_seed=0, progressbar=True"
)
TRACE = "idata, model=None, *"
LIMITS = (
    "alpha=0.01, max_rhat=1.01, min_ess=400, max_divergences=0, tolerance=None, search=48, "
    "superchains=None"
)
KERNEL = "kernel=IMQ(c=None, beta=0.5)"
ARRAYS = f"draws, scores, *, {KERNEL}, estimator='nystroem', landmarks=None, precondition='auto'"
SIGNATURES = {
    "summary": f"{TRACE}, alpha=0.01, n_bootstrap=None, landmarks=None, {SHARED}",
    "parameters": f"{TRACE}, constrained=False, {SHARED}",
    "estimate": f"{TRACE}, search=48, max_divergences=0, {SHARED}",
    "trajectory": f"{TRACE}, reverse=False, warmup=False, alpha=0.01, {SHARED}",
    "check": f"{TRACE}, {LIMITS}, {SHARED}",
    "advise": f"{TRACE}, {SHARED}",
    "reparametrize": f"{TRACE}, {SHARED}",
    "sample_until_accepted": "model=None, *, max_rounds=4, alpha=0.01, max_rhat=1.01, min_ess=400, "
    "max_divergences=0, tolerance=None, search=48, random_seed=None, progressbar=True, **options",
    "until_accepted": "*, max_rounds=4, alpha=0.01, max_rhat=1.01, min_ess=400, "
    "max_divergences=0, tolerance=None, search=48",
    "compare": f"fits, model=None, *, {SHARED}",
    "thin": f"{TRACE}, size=100, {KERNEL}, precondition='auto', {SHARED}",
    "add_scores": f"{TRACE}, search=48, group='posterior', sample_dims=None, check_model=True, "
    "random_seed=0, progressbar=True",
    "from_arrays": "draws, scores, *, coords=None, dims=None, progressbar=True",
    "from_cmdstan": "files",
    "Density": "log_density, gradient=None, *, vectorized=False",
    "StanModel": "model, data=None",
    "NumPyroModel": "model, /, *args, **kwargs",
    "plot_trajectory": f"{TRACE}, reverse=False, warmup=False, alpha=0.01, ax=None, {SHARED}",
    "regions": f"{TRACE}, search=48, {SHARED}",
    "plot_regions": f"{TRACE}, search=48, ax=None, {SHARED}",
    "plot_diagnosis": f"{TRACE}, {LIMITS}, {SHARED}",
    "plot_ksd_evolution": f"{TRACE}, alpha=0.01, {SHARED}, plot_collection=None, backend=None, "
    "labeller=None, aes_by_visuals=None, visuals=None, **pc_kwargs",
    "plot_test": f"{TRACE}, alpha=0.01, ax=None, {SHARED}",
    "plot_parameters": f"{TRACE}, max_rows=20, constrained=False, ax=None, {SHARED}",
    "plot_compare": f"fits, model=None, *, ax=None, {SHARED}",
    "ksd_squared": f"{ARRAYS}, random_seed=0, progressbar=True",
    "ksd_test": f"{ARRAYS}, null='blocks', flip_probability=None, n_bootstrap=500, "
    "random_seed=0, progressbar=True",
    "IMQ": "c=None, beta=0.5",
    "Gaussian": "gamma=None",
    "KSDTestResult": "statistic, p_value, null_statistics",
    "Report": "verdict, reasons, notes, accepted_chains, tolerance_used, criteria, summary, "
    "causes=(), likeliest_cause='', next_step='', diagnosis=None",
}


def test_names_and_signatures():
    assert set(az_nksd.__all__) == {*SIGNATURES, "NKSDError", "CheckFailed"}
    assert issubclass(az_nksd.NKSDError, ValueError)
    assert issubclass(az_nksd.CheckFailed, az_nksd.NKSDError)
    for name, expected in SIGNATURES.items():
        parameters = inspect.signature(getattr(az_nksd, name)).parameters.values()
        bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
        assert str(bare) == f"({expected})"


def documented_options(function):
    """The names in the docstring's entries, which look like ``a : int`` or ``a, b``."""
    text = inspect.getdoc(function)
    section = re.search(r"(?:Parameters|Attributes)\n-+\n(.*?)(?:\n\n\w+\n---|\Z)", text, re.DOTALL)
    entries = re.findall(r"^\**(\w+(?:, \w+)*)(?: : .*)?$", section.group(1), re.MULTILINE)
    return {name for entry in entries for name in entry.split(", ")}


def test_every_name_and_option_is_documented():
    page = (ROOT / "docs" / "api.md").read_text()
    assert set(re.findall(r"\.\. auto\w+:: (\w+)", page)) == set(az_nksd.__all__)
    assert all(">>>" in getattr(az_nksd, name).__doc__ for name in az_nksd.__all__)
    for name in SIGNATURES:
        function = getattr(az_nksd, name)
        assert documented_options(function) == set(inspect.signature(function).parameters), name


def test_results_pickled_by_the_first_release_load():
    results = pickle.loads((DATA / "results_0.1.0.pickle").read_bytes())
    assert (results["kernel"], results["gaussian"]) == (az_nksd.IMQ(2.0), az_nksd.Gaussian(0.5))
    assert results["test"].p_value == 0.25
    assert results["table type"]({"ksd": [0.5]})["ksd"].item() == 0.5
    assert isinstance(results["failure"], az_nksd.CheckFailed)
    report = results["report"].to_dict()
    assert (report["verdict"], report["causes"]) == ("fail", [])


class WithoutFunctions(pickle.Unpickler):
    """One file also names every public function, which is no stored result."""

    def find_class(self, module, name):
        is_function = inspect.isfunction(getattr(az_nksd, name, None))
        return None if is_function else super().find_class(module, name)


def test_every_class_that_was_pickled_with_format_2_loads():
    with (DATA / "results_v2.pickle").open("rb") as file:
        results = WithoutFunctions(file).load()
    classes = {name: value for name, value in results["names"].items() if value}
    assert {"Report", "IMQ"} < set(classes)
    assert all(value is getattr(az_nksd, name) for name, value in classes.items())
    assert results["density"] == az_nksd.Density(math.sin, math.cos)
    assert (results["numpyro"].args, results["numpyro"].kwargs) == ((1,), {"a": 2})
    assert "divergences not recorded" in [cause["cause"] for cause in results["report"].causes]
    for table in results["tables"]:
        assert "0.5" in repr(table({"value": [0.5]}))


def test_results_that_were_pickled_with_format_3_load_and_print_as_they_did():
    for name, (kind, rows, attrs, text) in pickle.loads(
        (DATA / "results_v3.pickle").read_bytes()
    ).items():
        result = kind if name == "check" else kind(**rows)
        getattr(result, "attrs", {}).update(attrs)
        assert repr(result) == text, name
        assert name != "check" or result.to_dict()["diagnosis"] is None


def test_results_that_were_pickled_by_release_0_3_load_and_print_as_they_did():
    results = pickle.loads((DATA / "results_0.3.0.pickle").read_bytes())
    for name, (result, text) in results["printed"].items():
        assert repr(result) == text, name
    others = results["others"]
    assert (others["kernel"], others["gaussian"]) == (az_nksd.IMQ(2.0), az_nksd.Gaussian(0.5))
    assert others["density"] == az_nksd.Density(math.sin, math.cos)
    assert isinstance(others["test"], az_nksd.KSDTestResult)
    assert type(others["error"]) is az_nksd.NKSDError
    assert type(others["failure"]) is az_nksd.CheckFailed


def test_a_new_pickle_names_no_module_but_the_package():
    results = pickle.loads((DATA / "results_0.3.0.pickle").read_bytes())
    classes = [value for value in vars(az_nksd).values() if inspect.isclass(value)]
    pickled = pickle.dumps([results, classes])
    assert b"arviz_nksd" in pickled
    assert b"arviz_nksd." not in pickled


KSD = "import arviz_nksd as nk; print(nk.ksd_squared([[0.0]], [[2.0]], estimator='v'))"


def test_compiled_code_is_cached():
    expected = az_nksd.ksd_squared([[0.0]], [[2.0]], estimator="v")
    misses = "; print(len(nk.core.stein.tiles._add_tiles.stats.cache_misses))"
    assert python("-c", KSD + misses).stdout.split() == [str(expected), "0"]


def test_an_install_with_nowhere_to_cache(tmp_path):
    """Files stand where the cache folders would go, since permissions do not stop root."""
    package = tmp_path / "arviz_nksd"
    shutil.copytree(ROOT / "arviz_nksd", package, ignore=shutil.ignore_patterns("__pycache__"))
    for module in package.rglob("__init__.py"):
        blocker = module.parent / "__pycache__"
        blocker.touch()
    folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocker))
    result = python("-c", f"{KSD}; print(nk.__file__)", cwd=tmp_path, env={**os.environ, **folders})
    assert result.stdout.split() == ["5.0", str(package / "__init__.py")], result.stderr
