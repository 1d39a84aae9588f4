"""The options of a sampler, as each library spells them."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

from arviz_nksd.adapters.traces.run import Run, dense_mass_option

SPELLINGS = {
    "draws": ("draws=$", "num_samples=$", "num_samples=$", "iter_sampling=$"),
    "tune": ("tune=$", "num_warmup=$", "num_warmup=$", "iter_warmup=$"),
    "chains": ("chains=$", "num_chains=$", "num_chains=$", "chains=$"),
    "target_accept": ("target_accept=$", "target_accept_prob=$", "delta=$", "adapt_delta=$"),
    "max_depth": ('"max_treedepth": $', "max_tree_depth=$", "max_depth=$", "max_treedepth=$"),
    "mass": ('init="jitter+adapt_full"', "dense_mass=True", "", 'metric="dense_e"'),
}
"""Each option for each of the `LIBRARIES`, with a dollar sign for the value. One that starts with a
quote is an entry of a dict, which PyMC passes on."""
LIBRARIES = {"PyMC": 0, "Bambi": 0, "NumPyro": 1, "PyStan": 2, "CmdStan": 3}
DEPTHS = {"nutpie": "maxdepth", "numpyro": "max_tree_depth", "blackjax": "max_num_doublings"}
"""PyMC translates neither this option nor the mass matrix for the samplers that it can call."""


def option(run: Run, name: str, value: float | None = None) -> str | None:
    """Spell an option for the library and the sampler of a run; None if it has no known library."""
    return run.library and arguments(run, {name: value})


def arguments(run: Run, options: Mapping[str, Any]) -> str:
    """Spell several options as the arguments of one call."""
    column, texts, own = LIBRARIES[run.library or ""], [], {}
    if column == LIBRARIES["PyMC"] and run.sampler in DEPTHS:
        key, dense = dense_mass_option(run.sampler, _is_pymc_5())
        mass = f'"{key}": {dense!r}'.replace("'", '"')
        own = {"max_depth": f'"{DEPTHS[run.sampler]}": $', "mass": mass}
    for name, value in options.items():
        texts.append(own.get(name, SPELLINGS[name][column]).replace("$", str(value)))
    if entries := ", ".join(text for text in texts if text.startswith('"')):
        is_nested = _is_pymc_5() and run.sampler != "nutpie"
        passed_on = _passed_on(f'"nuts_kwargs": {{{entries}}}' if is_nested else entries)
        texts.append(passed_on if own else f"nuts={{{entries}}}")
    return ", ".join(text for text in texts if text and not text.startswith('"'))


def storing_unconstrained(sampler: str | None) -> str:
    """Spell the option with which ``pm.sample`` keeps the unconstrained values."""
    if sampler in ("numpyro", "blackjax"):
        return _passed_on('"keep_untransformed": True')
    if sampler == "nutpie" and _is_pymc_5():
        return _passed_on('"store_unconstrained": True')
    return 'idata_kwargs={"include_transformed": True}'


def _passed_on(entry: str) -> str:
    return f"{'nuts_sampler_kwargs' if _is_pymc_5() else 'nuts'}={{{entry}}}"


def _is_pymc_5() -> bool:
    return version("pymc").startswith("5.")
