"""Comparing a fit inside the loop with a plain one."""

import arviz as az
import numpy as np
import xarray as xr

from arviz_nksd.adapters.traces.trace import read_groups

FAR = 5
"""No element of two runs of one posterior should differ by this many Monte Carlo errors."""


def assert_same_layout(looped, plain):
    """The two traces have the same groups, and their posteriors the same variables and dims."""
    ours, theirs = read_groups(looped), read_groups(plain)
    assert ours.keys() - {"nksd_form"} == theirs.keys()
    dims = [{name: x.dims for name, x in g["posterior"].data_vars.items()} for g in (ours, theirs)]
    assert dims[0] == dims[1]


def assert_same_means(looped, plain):
    """Two arrays of draws have the same means, within their Monte Carlo errors."""
    means, errors = [], []
    for draws in (looped, plain):
        draws = draws.transpose("chain", "draw", ...).astype(float)
        means.append(draws.mean(("chain", "draw")).to_numpy())
        errors.append(az.mcse(xr.Dataset({"x": draws}))["x"].to_numpy())
    assert (abs(means[0] - means[1]) <= FAR * np.hypot(*errors) + 1e-9).all()


def assert_same_loo(looped, plain):
    """The two elpds differ by little, beside the standard error of either."""
    results = [az.loo(trace) for trace in (looped, plain)]
    elpds = [getattr(result, "elpd_loo", None) or result.elpd for result in results]
    assert abs(elpds[0] - elpds[1]) < 0.25 * results[1].se
