"""Test a trace on disk that is larger than all of its Dask workers' memory."""

import os
import tempfile

import dask.array as da
import numpy as np
import xarray as xr
from dask.distributed import Client, LocalCluster

import arviz_nksd as az_nksd

SHAPE, WORKERS, WORKER_BYTES = (4, 54_000, 250), 2, 600 * 2**20

if __name__ == "__main__":
    options = {"n_workers": WORKERS, "threads_per_worker": 1, "memory_limit": WORKER_BYTES}
    with (
        LocalCluster(host="127.0.0.1", dashboard_address=None, **options) as cluster,
        Client(cluster) as client,
        tempfile.TemporaryDirectory() as folder,
    ):
        x = da.random.default_rng(0).standard_normal(SHAPE, chunks=(1, 2000, -1))
        x = x + 0.1 * (np.arange(SHAPE[2]) == 7)
        az_nksd.from_arrays(x, -x).to_zarr(f"{folder}/trace.zarr")
        lazy, workers = xr.open_datatree(f"{folder}/trace.zarr", chunks={}), client.run(os.getpid)
        print(f"The trace is {lazy.nbytes / (WORKERS * WORKER_BYTES):.2f} times their memory.")
        print("x[7] is off by 0.1:", az_nksd.summary(lazy, landmarks=50).loc["pooled", "reason"])
        print("No worker ran out of memory:", client.run(os.getpid) == workers)
