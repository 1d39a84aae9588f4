"""The CPU time of `plot_ksd_evolution`, against that of ArviZ's `plot_ess_evolution`."""

import gc
import io
from functools import partial
from typing import Any

import arviz as az
import matplotlib.pyplot as plt
import numpy as np

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.models.targets import autoregressive, gaussian
from benchmarks.timing.clock import cpu_seconds, show

SHAPE = (4, 1000)
PANELS = 40
SETTINGS = {
    "matplotlib": ("matplotlib", PANELS, False),
    "matplotlib, saved as PNG": ("matplotlib", PANELS, True),
    "Bokeh": ("bokeh", PANELS, False),
    "Plotly": ("plotly", PANELS, False),
    "matplotlib, the worst 40 of 5,000": ("matplotlib", 5000, False),
}
"""The backend, the number of elements, and whether the figure is also drawn and saved."""


def draw(plot: Any, is_saved: bool) -> None:
    """Make a plot, and close it."""
    collection = plot()
    if is_saved:
        collection.get_viz("figure").savefig(io.BytesIO(), format="png")
    plt.close("all")


def timed(call: Any) -> float:
    """Give the CPU time of a call, which does not pay for the garbage of the one before."""
    gc.collect()
    return cpu_seconds(call)


def measure(name: str, rounds: int) -> list[str]:
    """Give a row of the table. The scores are computed in the call, and ArviZ shows 40 elements."""
    backend, elements, is_saved = SETTINGS[name]
    x = autoregressive(next(study.generators(name, 1)), (*SHAPE, elements), 0.3)
    trace = az.from_dict({"posterior": {"x": x}})
    model = gaussian(elements).model()
    # Both get the layout that keeps their labels apart, which takes much of the time of saving.
    layout = {"layout": "constrained"} if backend == "matplotlib" else {}
    shared = {"backend": backend, "figure_kwargs": layout}
    ours = partial(az_nksd.plot_ksd_evolution, trace, model, progressbar=False, **shared)
    theirs = partial(
        az.plot_ess_evolution, trace, coords={"x_dim_0": list(range(PANELS))}, **shared
    )
    calls = [partial(draw, plot, is_saved) for plot in (ours, theirs)]
    times = [[timed(call) for call in calls] for _ in range(rounds)]
    ksd, ess = np.median(times, axis=0)
    return [name, show(ess), f"{ksd / ess:.2f}"]


if __name__ == "__main__":
    args = study.arguments(
        __doc__, parts=SETTINGS, runs=3
    )  # The median leaves out a cold first run.
    plt.switch_backend("agg")
    rows = [measure(name, args.runs) for name in args.only]
    header = ["figure", "`plot_ess_evolution`", "`plot_ksd_evolution` / that"]
    study.publish("evolution time", header, rows, args.write)
