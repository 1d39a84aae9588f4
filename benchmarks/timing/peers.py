"""Speed and results against the stein-thinning and coreax packages, under one kernel."""

from functools import partial
from typing import Any

import coreax
import jax
import numpy as np
from scipy.spatial.distance import pdist
from stein_thinning import stein, thinning
from stein_thinning.kernel import vfk0_imq

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.models.faults import against_normal
from benchmarks.models.targets import Array, autoregressive
from benchmarks.timing.clock import race, show

PEER = "stein-thinning"
SAME = {"kernel": az_nksd.IMQ(1.0), "precondition": "none"}
rng = np.random.default_rng(0)


def cumulative(x: Array, s: Array, c: float = 1.0) -> Array:
    """Give stein-thinning's exact KSD of the first t draws, for every t."""
    identity = np.eye(x.shape[1])
    return stein.ksd(lambda i, j: vfk0_imq(x[i], x[j], s[i], s[j], identity, c**2), len(x))


def row(task: str, own: Any, peers: dict[str, Any], rounds: int) -> list[str]:
    """Race our call against those of some peers."""
    *theirs, ours = race(*peers.values(), own, rounds=rounds)
    ratios = [f"{name}: {time / ours:,.1f}" for name, time in zip(peers, theirs, strict=True)]
    return [task, show(ours), "; ".join(ratios)]


def speeds() -> list[list[Any]]:
    """Race each task, after checking that both sides compute the same thing."""
    jax.config.update("jax_enable_x64", True)
    x = autoregressive(rng, (1, 20_000, 10), 0.5)[0]
    trace, few = against_normal(x), x[:4000]
    exact = partial(az_nksd.ksd_squared, few, -few, estimator="v", **SAME)
    base = coreax.kernels.PCIMQKernel(length_scale=0.5**0.5)
    jitted = jax.jit(lambda a: coreax.kernels.SteinKernel(base, lambda v: -v).compute(a, a).mean())

    def with_jax() -> float:
        return float(jitted(few))

    np.testing.assert_allclose([cumulative(few, -few)[-1] ** 2, with_jax()], exact())
    own_thin = partial(az_nksd.thin, trace, size=100, **SAME)
    their_thin = partial(thinning.thin, x, -x, 100, standardize=False)
    np.testing.assert_array_equal(own_thin()["posterior/source_draw"], their_thin())
    curve = partial(az_nksd.trajectory, trace)
    # JAX stays busy for a while after a call, so ours must not come right after it.
    exact_peers = {"coreax under `jax.jit`": with_jax, PEER: partial(cumulative, few, -few)}
    return [
        row("trajectory, 20,000 x 10", curve, {PEER: partial(cumulative, x, -x)}, rounds=1),
        row("thin 20,000 x 10 to 100", own_thin, {PEER: their_thin}, rounds=7),
        row("V-statistic, 4,000 x 10", exact, exact_peers, rounds=3),
    ]


def trajectory_error() -> list[list[str]]:
    """Divide our trajectory by the exact one, in the coordinates and kernel that ours chose."""
    rows = []
    for name, shift in (("correct", 0.0), ("mean 0.1 sd off", 0.1)):
        x = shift + autoregressive(rng, (1, 20_000, 10), 0.5)[0]
        curve = az_nksd.trajectory(against_normal(x))["ksd"].sel(row="pooled")
        sd = x.std(axis=0)
        exact = cumulative(x * sd, -x / sd, np.median(pdist((x * sd)[::20])))
        ratio = curve.to_numpy() / exact[curve["t"].to_numpy() - 1]
        rows.append([name, f"{ratio.min():.3f} to {ratio.max():.3f}", f"{ratio[-1]:.3f}"])
    return rows


if __name__ == "__main__":
    write = study.arguments(__doc__).write
    study.publish("peers", ["task", "ours", "peer / ours"], speeds(), write)
    header = ["AR(0.5) draws", "ours / exact, over t", "at the end"]
    study.publish("trajectory error", header, trajectory_error(), write)
