"""R-hat, ESS and E-BFMI, which ArviZ computes, and counts of what the sampler recorded."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from arviz_nksd import causes
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.selection import match_names
from arviz_nksd.adapters.traces.run import USUAL_DEPTH, Run
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.adapters.traces.weights import counted_draws
from arviz_nksd.causes.cause import Finding
from arviz_nksd.evidence.elements import Elements
from arviz_nksd.evidence.nested import arbitrary_groups, worst_nested_r_hat
from arviz_nksd.evidence.suspects import plain_extremes
from arviz_nksd.runtime.arrays import Floats, Ints, as_floats
from arviz_nksd.values import Extreme, SamplerSigns

SHORTEST_CHAIN = 8
"""Each half of a chain needs four draws."""
UNWRAPPED = "_unwrapped"
"""How NumPyro's ``CircularReparam`` ends the name of an angle that may make any number of turns."""


def sampler_signs(trace: Trace, run: Run, is_short: bool) -> SamplerSigns:
    """Count the trajectories that reached the largest tree depth, and measure each chain's E-BFMI.

    `is_short` says that the chains are read as one, and then they get no E-BFMI.
    """
    import arviz as az

    def load(name: str) -> Floats:
        return as_floats(trace.values(trace.stats[name])[:, :, -1])

    signs = SamplerSigns(len(trace.chains) * trace.length)
    if "reached_max_treedepth" in trace.stats:
        signs = signs._replace(at_largest_depth=int((load("reached_max_treedepth") > 0).sum()))
    elif "n_steps" in trace.stats:
        # A tree was cut off if it has all the steps that the depth limit allows. A larger tree
        # shows that the limit is not the one assumed here, and then none is counted.
        steps = load("n_steps")
        most_steps = 2 ** (run.max_depth or USUAL_DEPTH) - 1
        count = 0 if (steps > most_steps).any() else int((steps == most_steps).sum())
        signs = signs._replace(at_largest_depth=count)
    if "energy" in trace.stats and trace.length >= SHORTEST_CHAIN and not is_short:
        with np.errstate(all="ignore"):
            bfmi = np.ravel(az.bfmi(load("energy"))).tolist()
        signs = signs._replace(bfmi=dict(zip(trace.chain_names, bfmi, strict=True)))
    return signs


def count_divergences(trace: Trace) -> int | Finding:
    """Count the divergent transitions of all chains."""
    if trace.divergent is None:
        return causes.geometry.divergences_not_recorded()
    return int(as_floats(trace.divergent).sum())


def mixing(
    source: Trace | ScoredTrace,
    request: Request,
    limits: Mapping[str, float],
    superchains: Ints | None,
) -> dict[str, Extreme]:
    """Find the worst "r_hat" and the smallest bulk or tail "ess", if `limits` names them.

    R-hat is nested if there are `superchains`, or if the chains are many and short. The ESS of
    those is that of all of them, end to end. Weighted chains are measured on all their draws.
    """
    measured = source
    trace = _original(source)
    weights = None
    if trace.weighting:
        weights = trace.weighting.weights
        unthinned = source.unthinned if isinstance(source, ScoredTrace) else None
        measured = unthinned or counted_draws(trace.weighting)
        trace = _original(measured).apart.with_short_chains_joined()
    arrays = _arrays(measured, request)
    coords = request.coords or {}
    variables = {} if isinstance(measured, Trace) else {v.name: v for v in measured.variables}
    extremes = {}
    if "r_hat" in limits and (superchains is not None or trace.kind.is_joined):
        groups = arbitrary_groups(len(trace.apart.chains)) if superchains is None else superchains
        elements = Elements(trace.apart, arrays, variables, coords, shortest=1)
        extremes["r_hat"] = worst_nested_r_hat(elements, groups, superchains is not None, weights)
    plain_limits = {name: limit for name, limit in limits.items() if name not in extremes}
    if plain_limits:
        elements = Elements(trace, arrays, variables, coords, SHORTEST_CHAIN)
        extremes |= plain_extremes(elements, plain_limits, weights)
    return extremes


def _original(source: Trace | ScoredTrace) -> Trace:
    """Give the trace as the user gave it, whether or not it has been scored."""
    return source.original if isinstance(source, ScoredTrace) else source


def _arrays(source: Trace | ScoredTrace, request: Request) -> dict[str, xr.DataArray]:
    """Give the free variables where they are known, and else all numeric ones."""
    if isinstance(source, Trace):
        names = match_names(source.numeric_names, request.var_names, request.filter_vars)
        angles = [
            name
            for name in names
            if name.endswith(UNWRAPPED) and name.removesuffix(UNWRAPPED) in source.data
        ]
        return _wrapped({name: source.data[name] for name in names}, angles)
    arrays = {v.name: source.part(source.whole.draws, v) for v in source.selected}
    # The constrained values that the user sees take the place of the unconstrained ones.
    stored = source.original.data
    arrays |= {name: stored[name] for name in (*arrays, *source.left_out) if name in stored}
    angles = [v.name for v in source.selected if v.value_name.endswith(f"{UNWRAPPED}_circular__")]
    return _wrapped(arrays, angles)


def _wrapped(arrays: dict[str, xr.DataArray], angles: list[str]) -> dict[str, xr.DataArray]:
    """Take the whole turns off angles. The posterior says nothing of those."""
    return arrays | {name: (arrays[name] + np.pi) % (2 * np.pi) - np.pi for name in angles}
