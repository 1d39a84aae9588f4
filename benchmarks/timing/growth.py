"""The CPU time of ten times the groups, rows or draws. This is a part of `real_size`.

The model gives an intercept to each group, and its posterior can be drawn from exactly.
"""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy.special import softmax

import arviz_nksd as az_nksd
from benchmarks.models.targets import Array
from benchmarks.study import generators
from benchmarks.timing.clock import cpu_seconds, show

CHAINS = 4
WARMING_DRAWS = 100
GRID = np.linspace(1e-4, 6, 200_000)
"""The values of the groups' sd among which it is drawn."""


class Size(NamedTuple):
    """The size of a model and of its trace."""

    groups: int
    rows: int
    draws: int


STEPS = {
    "groups": (Size(500, 10_000, 4000), Size(5000, 10_000, 4000)),
    "rows": (Size(500, 10_000, 4000), Size(500, 100_000, 4000)),
    "draws": (Size(10, 100, 10_000), Size(10, 100, 100_000)),
    "draws again": (Size(10, 100, 100_000), Size(10, 100, 1_000_000)),
}
HEADER = ["ten times the", "from groups x rows x draws", "`check`", "`summary`, stored scores"]


def exact_case(size: Size) -> tuple[pm.Model, dict[str, Array]]:
    """Give the model, and independent draws from its posterior."""
    rng = next(generators(size, 1))
    group = np.arange(size.rows) % size.groups
    y = rng.normal(rng.normal(size=size.groups)[group])
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, pm.HalfNormal("sd"), shape=size.groups)
        pm.Normal("y", effect[group], observed=y)

    # With the effects summed out, the groups' means are independent normals.
    count = size.rows // size.groups
    means = np.bincount(group, y) / count
    variance = GRID**2 + 1 / count
    log_density = -(GRID**2 + size.groups * np.log(variance) + means @ means / variance) / 2
    shape = (CHAINS, size.draws // CHAINS)
    sd = np.interp(rng.random(shape), softmax(log_density).cumsum(), GRID)
    precision = count + sd[..., None] ** -2
    return model, {"sd": sd, "effect": rng.normal(count * means / precision, precision**-0.5)}


@cache
def measure(size: Size) -> tuple[float, float]:
    """Time `check` and `summary`. The gradient is built first, since that cost hides the growth."""
    model, draws = exact_case(size)
    brief = {name: values[:, :WARMING_DRAWS] for name, values in draws.items()}
    az_nksd.check(brief, model, progressbar=False)
    check = cpu_seconds(partial(az_nksd.check, draws, model, progressbar=False))
    stored = az_nksd.add_scores(draws, model, search=0, progressbar=False)
    summary = cpu_seconds(partial(az_nksd.summary, stored, progressbar=False))
    print(size, show(check), show(summary), flush=True)
    return check, summary


def rows() -> list[list[str]]:
    """Give a row for each tenfold step, with both times and their ratio."""
    table = []
    for grown, (small, large) in STEPS.items():
        pairs = zip(measure(small), measure(large), strict=True)
        cells = [f"{show(old)} to {show(new)}: {new / old:.1f}" for old, new in pairs]
        table.append([grown, " x ".join(f"{number:,}" for number in small), *cells])
    return table
