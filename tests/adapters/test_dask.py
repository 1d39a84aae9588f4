import os
import signal
from pathlib import Path

import dask.array as da
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from dask.distributed import Client, LocalCluster, WorkerPlugin

import arviz_nksd as az_nksd
from tests.helpers import assert_same_numbers, normal_trace, prior_trace


@pytest.fixture
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GiB"}
    with (
        LocalCluster(host="127.0.0.1", dashboard_address=None, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def on_disk(trace, path, chunks):
    trace.chunk(chunks).to_zarr(path)
    return xr.open_datatree(path, chunks={})


@pytest.mark.parametrize("chunks", [{"chain": 1, "draw": 170}, {"chain": 2, "x_dim_0": 1}])
def test_every_function_gives_the_same_as_in_memory(chunks, rng, tmp_path):
    x = rng.normal([0, 0.3, 0], 1, size=(3, 400, 3))
    x[2, 390:] = np.nan
    trace = normal_trace(x)
    lazy = on_disk(trace, tmp_path / "trace.zarr", chunks)
    assert_same_numbers(az_nksd.summary(lazy), az_nksd.summary(trace))
    xr.testing.assert_allclose(az_nksd.trajectory(lazy), az_nksd.trajectory(trace))
    sound = {"coords": {"chain": [0, 1]}}
    assert az_nksd.check(lazy, **sound).reasons == az_nksd.check(trace, **sound).reasons
    assert az_nksd.thin(lazy, **sound).compute().equals(az_nksd.thin(trace, **sound))
    np.testing.assert_allclose(*az_nksd.compare({"a": lazy, "b": trace}, **sound)["ksd"])
    values = [az_nksd.ksd_test(a, -a).p_value for a in (x[:2], da.from_array(x[:2], 99))]
    assert values[0] == values[1]
    assert isinstance(lazy["posterior/x"].data, da.Array)
    lazy["posterior/x"] = lazy["posterior/x"] + 1
    with pytest.raises(az_nksd.NKSDError, match="no longer belong"):
        az_nksd.summary(lazy)


@pytest.mark.slow
def test_a_model_is_scored_on_the_workers(client, tmp_path):
    with pm.Model() as model:
        pm.Normal("x", pm.Data("centre", 0.0), 1 + pm.HalfNormal("sd"), shape=2)
    trace = prior_trace(model)
    lazy = on_disk(trace, tmp_path / "trace.zarr", {"chain": 1, "draw": 250})
    expected = az_nksd.summary(trace, model)
    assert_same_numbers(az_nksd.summary(lazy, model), expected)
    stored = az_nksd.add_scores(lazy, model)
    assert isinstance(stored["posterior_nksd_scores/x"].data, da.Array)
    pm.set_data({"centre": 1.0}, model=model)
    assert_same_numbers(az_nksd.summary(on_disk(stored, tmp_path / "scored.zarr", {})), expected)
    assert az_nksd.summary(lazy, model).loc["pooled", "verdict"] == "fail"
    assert any(client.run(lambda: "pymc" in __import__("sys").modules).values())


@pytest.mark.slow
@pytest.mark.ci_on_older
def test_a_worker_that_ends_mid_run(client, rng, tmp_path):
    class EndOnce(WorkerPlugin):
        """Ends its own worker, one of this test's cluster, while that is summing a chunk."""

        def __init__(self, marker):
            self.marker, self.started = marker, 0

        def transition(self, key, start, finish, **kwargs):
            self.started += finish == "executing" and str(key).startswith("call")
            if self.started == 5 and not Path(self.marker).exists():
                Path(self.marker).write_text(str(os.getpid()))
                os.kill(os.getpid(), signal.SIGKILL)

    trace = normal_trace(rng.normal(size=(4, 2000, 5)))
    lazy = on_disk(trace, tmp_path / "trace.zarr", {"chain": 1, "draw": 250})
    workers, marker = client.run(os.getpid), tmp_path / "ended"
    client.register_plugin(EndOnce(str(marker)))
    assert_same_numbers(az_nksd.summary(lazy), az_nksd.summary(trace))
    assert int(marker.read_text()) in workers.values()
