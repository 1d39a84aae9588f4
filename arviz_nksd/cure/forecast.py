"""The time that a remedy would take to reach a pass, predicted from the run in hand.

No clock is read, so that one seed always gives the same rounds. The times need only be right enough
to put the remedies in order. `benchmarks.timing.loop` measures what comes of that.
"""

from typing import NamedTuple

from arviz_nksd.adapters.traces.run import USUAL_TUNE, Run
from arviz_nksd.verdict.advice import MARGIN

GRADIENT_SECONDS = 5e-6
ELEMENT_SECONDS = 2.5e-8
"""A gradient takes about the first, and the second for each observation and each parameter."""
COMPILING_SECONDS = 4.0
"""A new form of a model takes about this long to build and compile."""
REWRITTEN_GRADIENT = 1.5
DENSE_GRADIENT = 1.3
"""A step costs this many times as much after a rewriting, and with a dense mass matrix."""
SHORTEST_TRAJECTORY = 2.5
"""Even for independent normals, a trajectory takes about this many steps times the fourth root of
the number of parameters. A gain beyond that shows as more effective draws, and saves no time."""


class Workload(NamedTuple):
    """What the run in hand cost, and how far it is from a pass."""

    run: Run
    parameters: int
    observations: int
    shortfall: float
    """The factor in draws that would just meet the limits."""


class Forecast(NamedTuple):
    """What a remedy would need to end in a pass."""

    growth: float
    """The factor in draws, which is at least one."""
    seconds: float


def of_more_draws(workload: Workload) -> Forecast:
    """Predict a longer run of the same kind."""
    return _forecast(workload, gain=1.0, step_cost=1.0)


def of_dense_mass(workload: Workload, gain: float) -> Forecast:
    """Predict a run whose mass matrix has this gain in effective draws for each gradient."""
    return _forecast(workload, gain, DENSE_GRADIENT)


def of_rewriting(workload: Workload, gain: float) -> Forecast:
    """Predict a run of a new form that has this gain in effective draws for each gradient."""
    growth, seconds = _forecast(workload, gain, REWRITTEN_GRADIENT)
    return Forecast(growth, seconds + COMPILING_SECONDS)


def _forecast(workload: Workload, gain: float, step_cost: float) -> Forecast:
    run = workload.run
    fewest_steps = SHORTEST_TRAJECTORY * workload.parameters**0.25
    steps_now = run.mean_steps or fewest_steps
    steps = max(steps_now / gain, min(fewest_steps, steps_now))
    gain_for_each_draw = gain * steps / steps_now
    growth = max(MARGIN * workload.shortfall / gain_for_each_draw, 1.0)

    tune = USUAL_TUNE if run.tune is None else run.tune
    transitions = (run.chains or 1) * (tune + growth * (run.draws or 0))
    elements = workload.parameters + workload.observations
    step_seconds = step_cost * (GRADIENT_SECONDS + ELEMENT_SECONDS * elements)
    return Forecast(growth, transitions * steps * step_seconds)
