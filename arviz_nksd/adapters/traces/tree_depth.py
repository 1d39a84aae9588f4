"""The limit on the depth of NUTS's trees, for traces whose settings do not record it."""

import numpy as np

from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.arrays import Bools, as_floats

LAST_DRAWS = 200
"""So many draws of each chain show how far a trajectory goes."""
PILED_UP = 0.25
"""A limit that matters stops at least this share of the trajectories."""
SHORT_JUMP = 0.25
"""A trajectory that runs until it turns back ends about as far away as an independent draw would.
Those that were cut off have at most this part of that mean squared distance."""


def depth_limit(trace: Trace) -> int | None:
    """Give the depth at which trajectories were cut off, if any can be seen to be."""
    if "n_steps" not in trace.stats or not trace.length:
        return None
    steps = np.nan_to_num(as_floats(trace.values(trace.stats["n_steps"])[:, :, -1]))
    if "reached_max_treedepth" in trace.stats:
        flags = as_floats(trace.values(trace.stats["reached_max_treedepth"])[:, :, -1])
        return int(steps.max(where=flags > 0, initial=0)).bit_length() or None
    # NumPyro and BlackJAX flag nothing, and a full tree may also have turned back at its very end.
    depth = int(steps.max()).bit_length()
    is_full = steps == 2**depth - 1
    if depth and is_full.mean() >= PILED_UP and _jumps_are_short(trace, is_full):
        return depth
    return None


def _jumps_are_short(trace: Trace, is_chosen: Bools) -> bool:
    """Tell whether some transitions moved little, for the spread of their own chains."""
    ends_chosen = is_chosen[:, -LAST_DRAWS:][:, 1:]
    if not ends_chosen.any():
        return False
    distances = [np.empty(0)]
    for name in trace.numeric_names:
        draws = as_floats(trace.values(trace.data[name])[:, -LAST_DRAWS:])
        with np.errstate(all="ignore"):
            squares = np.diff(draws, axis=1) ** 2 / (2 * draws.var(axis=1, keepdims=True))
            distances.append(squares[ends_chosen].mean(axis=0))
    known = np.concatenate(distances)
    known = known[np.isfinite(known)]
    return bool(known.size and known.mean() < SHORT_JUMP)
