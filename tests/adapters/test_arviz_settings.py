"""Reading a trace and choosing its variables give the same under any of ArviZ's settings."""

import arviz as az
import numpy as np
import pytest
import xarray as xr

import arviz_nksd as az_nksd
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.selection import match_names
from arviz_nksd.adapters.traces.files import open_file

NAMES = ["sample", "step", "mu"]
SETTINGS = {
    "data.index_origin": 1,
    "data.load": "eager",
    "data.save_warmup": True,
    "data.sample_dims": ("sample", "step"),
    "stats.ci_prob": 0.5,
}


@pytest.fixture
def other_settings():
    """Each version of ArviZ has only some of them."""
    return lambda: az.rc_context({key: SETTINGS[key] for key in SETTINGS if key in az.rcParams})


@pytest.mark.parametrize(
    ("var_names", "filter_vars", "expected"),
    [
        (["mu", "sample"], None, ["mu", "sample"]),
        ("~mu", None, ["sample", "step"]),
        ("p", "like", ["sample", "step"]),
        ("^s.e", "regex", ["step"]),
    ],
)
def test_variables_may_be_named_like_the_sample_dims(
    other_settings, var_names, filter_vars, expected
):
    with other_settings():
        assert match_names(NAMES, var_names, filter_vars) == expected


def test_traces_are_built_and_read_alike(other_settings, rng, tmp_path):
    draws = {name: rng.normal(size=(2, 20, 2)) for name in NAMES}
    az_nksd.from_arrays(draws, draws).to_netcdf(tmp_path / "trace.nc", engine="h5netcdf")

    def traces():
        with open_file(tmp_path / "trace.nc", lazily=False) as opened:
            return [
                az_nksd.from_arrays(draws, draws),
                az_nksd.from_cmdstan("tests/data/cmdstan/diagnostic_*.csv"),
                opened.load(),
            ]

    usual = traces()
    with other_settings():
        changed = traces()
        scored = Request(var_names="sample").load(changed[0], None)
    for before, after in zip(usual, changed, strict=True):
        xr.testing.assert_identical(before, after)
    assert scored.names(np.arange(2)) == ["sample[0]", "sample[1]"]
