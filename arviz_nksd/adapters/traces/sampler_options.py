"""What each library calls the settings of its sampler.

A *setting* is a field of `Run`, such as ``target_accept``. A *keyword* is the argument by which one
library takes it. The call that a report prints, and the call that the loop makes, both come from
the tables here.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any, NamedTuple

from arviz_nksd.adapters.traces.run import Run


@dataclass(frozen=True)
class DensePotential:
    """Stands for PyMC's ``QuadPotentialFullAdapt``, which adapts a dense mass matrix."""

    size: int


class Keyword(NamedTuple):
    """How one library takes one setting."""

    path: tuple[str, ...]
    """The argument's name, followed by its keys if the value goes into a dict."""
    values: Mapping[Any, Any] | None = None
    """What the library calls each value of the setting. None if it takes the value as it is."""


def _top_level(**names: str) -> dict[str, Keyword]:
    """Make the keywords of settings that a library takes as they are, each by one argument."""
    return {setting: Keyword((name,)) for setting, name in names.items()}


def _for_correlations(value: Any) -> dict[str, Any]:
    """Spell both "dense" and "low rank" as `value`, since a sampler offers just one of the two."""
    return {"dense": value, "low rank": value}


OTHER_LIBRARIES = {
    "NumPyro": _top_level(
        draws="num_samples",
        tune="num_warmup",
        chains="num_chains",
        target_accept="target_accept_prob",
        max_depth="max_tree_depth",
    )
    | {"mass": Keyword(("dense_mass",), _for_correlations(True))},
    "PyStan": _top_level(
        draws="num_samples",
        tune="num_warmup",
        chains="num_chains",
        thin="num_thin",
        target_accept="delta",
        max_depth="max_depth",
    ),
    "CmdStan": _top_level(
        draws="iter_sampling",
        tune="iter_warmup",
        chains="chains",
        thin="thin",
        target_accept="adapt_delta",
        max_depth="max_treedepth",
    )
    | {"mass": Keyword(("metric",), _for_correlations("dense_e"))},
}
"""The keyword of each setting, in the libraries that do not sample with ``pm.sample``."""
CHOICE_OF_SAMPLER = {"PyMC": "nuts_sampler", "Bambi": "inference_method"}
"""The libraries that sample with ``pm.sample``, and the argument that chooses its NUTS."""


def is_pymc_5() -> bool:
    """Tell whether the installed PyMC is the older of the two that are supported."""
    return version("pymc").startswith("5.")


def table_of(run: Run) -> dict[str, Keyword]:
    """Give the keyword of each setting that the library and the sampler of a run have."""
    if run.library in OTHER_LIBRARIES:
        return OTHER_LIBRARIES[run.library]
    shared = _top_level(
        sampler=CHOICE_OF_SAMPLER[run.library or "PyMC"],
        draws="draws",
        tune="tune",
        chains="chains",
        target_accept="target_accept",
    )
    if run.sampler == "nutpie":
        return shared | _nutpie_keywords()
    if run.sampler in ("numpyro", "blackjax"):
        return shared | _jax_keywords(run.sampler)
    return shared | _pymc_nuts_keywords(run.size_beside_other_steps)


def _pymc_nuts_keywords(size_beside_other_steps: int | None) -> dict[str, Keyword]:
    if size_beside_other_steps is None:
        mass = Keyword(("init",), _for_correlations("jitter+adapt_full"))
    else:  # PyMC reads `init` only when NUTS is the one step method.
        potential = DensePotential(size_beside_other_steps)
        mass = Keyword(("nuts", "potential"), _for_correlations(potential))
    return {
        "max_depth": Keyword(("nuts", "max_treedepth")),
        "start": Keyword(("initvals",)),
        "has_jitter": Keyword(("init",), {False: "adapt_diag"}),
        "mass": mass,
        "keeps_unconstrained": Keyword(("idata_kwargs", "include_transformed")),
    }


def _nutpie_keywords() -> dict[str, Keyword]:
    if is_pymc_5():
        to_sampler = "nuts_sampler_kwargs"
        return {
            "max_depth": Keyword((to_sampler, "maxdepth")),
            "mass": Keyword((to_sampler, "low_rank_modified_mass_matrix"), _for_correlations(True)),
            "has_flow": Keyword((to_sampler, "transform_adapt"), {True: True}),
            "keeps_unconstrained": Keyword((to_sampler, "store_unconstrained")),
        }
    return {
        "max_depth": Keyword(("nuts", "maxdepth")),
        "mass": Keyword(("nuts", "adaptation"), _for_correlations("low_rank")),
        "has_flow": Keyword(("nuts", "adaptation"), {True: "flow"}),
        "is_mclmc": Keyword(("nuts", "sampler"), {True: "mclmc"}),
        "fixed_step": Keyword(("nuts", "step_size")),
        "keeps_unconstrained": Keyword(("idata_kwargs", "include_transformed")),
    }


def _jax_keywords(sampler: str) -> dict[str, Keyword]:
    # PyMC 5 takes the options of the NUTS kernel in a dict of their own, within the sampler's.
    to_sampler = ("nuts_sampler_kwargs",) if is_pymc_5() else ("nuts",)
    to_kernel = (*to_sampler, "nuts_kwargs") if is_pymc_5() else to_sampler
    if sampler == "numpyro":
        depth = Keyword((*to_kernel, "max_tree_depth"))
        mass = Keyword((*to_kernel, "dense_mass"), _for_correlations(True))
    else:
        depth = Keyword((*to_kernel, "max_num_doublings"))
        mass = Keyword((*to_kernel, "is_mass_matrix_diagonal"), _for_correlations(False))
    return {
        "max_depth": depth,
        "mass": mass,
        "keeps_unconstrained": Keyword((*to_sampler, "keep_untransformed")),
    }


def with_settings(
    keywords: Mapping[str, Any], run: Run, settings: Mapping[str, Any]
) -> dict[str, Any]:
    """Give a copy of a call's keywords, in which some settings are added or replaced."""
    table = table_of(run)
    result = dict(keywords)
    for name, value in settings.items():
        path, values = table[name]
        result = _with_entry(result, path, value if values is None else values[value])
    return result


def _with_entry(nested: Mapping[str, Any], path: tuple[str, ...], value: Any) -> dict[str, Any]:
    """Copy nested dicts, with `value` at the end of a path of keys."""
    key, *deeper = path
    if not deeper:
        return {**nested, key: value}
    return {**nested, key: _with_entry(nested.get(key) or {}, tuple(deeper), value)}


def _entry_at(nested: Mapping[str, Any], path: tuple[str, ...]) -> Any:
    """Follow a path of keys through nested dicts; None if one is missing."""
    entry: Any = nested
    for key in path:
        entry = (entry or {}).get(key)
    return entry


def settings_in(keywords: Mapping[str, Any], run: Run) -> dict[str, Any]:
    """Read the settings that a call's keywords give."""
    settings = {}
    for name, (path, values) in table_of(run).items():
        entry = _entry_at(keywords, path)
        if entry is None:
            continue
        if values is None:
            settings[name] = entry
        elif meanings := [value for value, spelled in values.items() if spelled == entry]:
            settings[name] = meanings[0]
    return settings
