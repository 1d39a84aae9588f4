"""The names under which samplers record their statistics, mapped to ArviZ's."""

import re

import xarray as xr

ALIASES = {
    "model_logp": "lp",  # PyMC's steps, as a ZarrTrace keeps them
    "logp": "lp",  # nutpie
    "lp__": "lp",  # Stan
    "potential_energy": "lp",  # NumPyro, with the opposite sign
    "logdensity": "lp",  # BlackJAX
    "divergent": "diverging",
    "divergent__": "diverging",  # Stan
    "is_divergent": "diverging",  # BlackJAX
    "maxdepth_reached": "reached_max_treedepth",  # nutpie
    "reached_max_tree_depth": "reached_max_treedepth",  # NumPyro
    "tree_size": "n_steps",  # PyMC's NUTS, as a ZarrTrace keeps it
    "num_steps": "n_steps",  # NumPyro
    "num_integration_steps": "n_steps",  # BlackJAX
}
STEP = re.compile(r"sampler_(\d+)__(.+)")
"""A ZarrTrace keeps the statistics of each step method apart."""


def standard_stats(stats: xr.Dataset) -> xr.Dataset:
    """Add each statistic under ArviZ's name, unless that name is taken.

    Of several steps the last one counts, but a draw diverged if any of its steps did.
    """
    found: dict[str, xr.DataArray] = {}
    for _, recorded, key in sorted((*_split(str(key)), str(key)) for key in stats.data_vars):
        name = ALIASES.get(recorded, recorded)
        if name == "diverging" and name in found:
            found[name] = (found[name] > 0) | (stats[key] > 0)
        else:
            found[name] = stats[key]
    if {"reached_max_tree_depth", "tree_depth", "n_steps"} <= set(stats):
        # ArviZ 1 also flags the trajectories that turned back during their last doubling.
        is_full = stats["n_steps"] >= 2.0 ** stats["tree_depth"] - 1
        found["reached_max_treedepth"] = (stats["reached_max_tree_depth"] > 0) & is_full
    return stats.assign({name: array for name, array in found.items() if name not in stats})


def _split(key: str) -> tuple[int, str]:
    """Give the number of the step, and the name that it uses."""
    match = STEP.fullmatch(key)
    return (int(match[1]), match[2]) if match else (-1, key)
