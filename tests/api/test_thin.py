import numpy as np
import pytest
import xarray as xr

import arviz_nksd as az_nksd
from benchmarks.models.targets import autoregressive
from tests.core import oracle
from tests.helpers import normal_trace


def test_it_is_the_greedy_choice(rng):
    x, kernel = rng.normal(0.5, 1, (300, 3)), az_nksd.IMQ(1.0)
    matrix, chosen = oracle.stein_matrix(kernel, x, -x), []
    for _ in range(20):
        chosen.append(int(np.argmin(np.diag(matrix) + 2 * matrix[chosen].sum(axis=0))))
    thinned = az_nksd.thin(normal_trace(x), size=20, kernel=kernel, precondition="none")
    assert thinned["posterior"]["source_draw"].to_numpy().tolist() == chosen


@pytest.mark.parametrize("dim", [1, 5, 20])
def test_it_beats_every_kth(dim, rng):
    x = autoregressive(rng, (4, 500, dim), 0.8)
    chosen = az_nksd.thin(normal_trace(x))["posterior/x"].to_numpy()
    options = {"kernel": az_nksd.IMQ(dim**0.5), "estimator": "v", "precondition": "none"}
    ours, plain = (az_nksd.ksd_squared(y, -y, **options) for y in (chosen, x[:, ::20]))
    assert ours < plain / 2


def test_every_variable_follows_its_draw(rng):
    x = rng.normal(size=(3, 200, 2))
    trace = normal_trace(x)
    posterior = trace["posterior"].to_dataset()
    trace["posterior/twice"] = 2 * posterior["x"].transpose()
    trace["log_likelihood"] = trace["log_prior"] = -posterior
    trace["prior"] = trace["warmup_posterior"] = posterior + 5
    trace["observed_data"] = xr.Dataset({"y": ("i", [1.0, 2.0])})
    trace = trace.isel(chain=[2, 0], draw=slice(50, None))
    thinned = az_nksd.thin(trace, size=30)
    source = thinned["posterior"]
    expected = x[source["source_chain"], source["source_draw"]][None]
    np.testing.assert_array_equal(source["x"], expected)
    np.testing.assert_array_equal(source["twice"].transpose("chain", "draw", ...), 2 * expected)
    for group in ("log_likelihood", "log_prior"):
        np.testing.assert_array_equal(thinned[group]["x"], -expected)
    assert all(thinned[name].equals(trace[name]) for name in ("prior", "observed_data"))
    assert "warmup_posterior" not in thinned
    assert az_nksd.summary(thinned)["reason"].str.startswith("Stein-thinned").all()


def test_refusals(rng):
    x = rng.normal(size=(2, 60, 2))
    with pytest.raises(az_nksd.NKSDError, match="more than the 120 draws"):
        az_nksd.thin(normal_trace(x), size=121)
    x[1, 3] = np.nan
    with pytest.raises(az_nksd.NKSDError, match=r"chain\[1\].*coords"):
        az_nksd.thin(normal_trace(x))
