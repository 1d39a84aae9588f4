"""A change of form as an entry of pymc-marketing's ``model_config``.

Its users write a ``Prior``, and never the line that defines a variable. A prior is handled here as
the dict that a trace records.
"""

import math
from collections.abc import Iterator, Mapping
from copy import deepcopy
from typing import Any

from arviz_nksd.causes.changes import Centre, ChangeOfForm, NonCentre
from arviz_nksd.reporting.terms import literal

Prior = dict[str, Any]

LOG_NORMAL = "LogNormalPrior"
"""The library's own log-normal prior, which has a mean and an sd, and either form."""
NEEDED = {"Normal": {"mu", "sigma"}, "StudentT": {"mu", "sigma"}, "ZeroSumNormal": {"sigma"}}
"""The distributions that a ``Prior`` can non-centre, and the parameters that it then needs."""
TRANSFORMS = {"LogNormal": "exp", "LogitNormal": "sigmoid"}
"""The distributions that are a normal one under a transform."""
WITH_CORE_DIMS = ("ZeroSumNormal", "Dirichlet", "MvNormal")
"""The record of these priors lacks their ``core_dims``."""
OTHER_NAMES = {"intercept": ("intercept_contribution", "intercept_baseline"), "likelihood": ("y",)}
"""What the library calls the variables of those entries whose key is not their name."""
IMPORTS = {
    "Prior(": "from pymc_extras.prior import Prior",
    LOG_NORMAL: f"from pymc_marketing.special_priors import {LOG_NORMAL}",
}


def changed_prior(change: ChangeOfForm, config: Mapping[str, Any]) -> list[str]:
    """Give the lines of the new entry; none if no prior of the model can take the other form."""
    for key, entry in deepcopy(dict(config)).items():
        for prior in _defining(change.subjects[0], entry, [key, *OTHER_NAMES.get(key, ())]):
            if not _change_form(prior, change):
                return []
            code = _spelled(entry, f"model.model_config[{literal(key)}]")
            return [
                *(line for mark, line in IMPORTS.items() if mark in code),
                "# Make the model again with this in its model_config, which overrides priors=:",
                f"model_config[{literal(key)}] = {code}",
            ]
    return []


def _kind(value: Any) -> str | None:
    """Name the distribution of a prior that can be written out; None for anything else."""
    if not isinstance(value, dict) or not all(map(str.isidentifier, value.get("kwargs", {}))):
        return None
    if value.get("special_prior") == LOG_NORMAL:
        return LOG_NORMAL
    return value["dist"] if isinstance(value.get("dist"), str) else None


def _defining(sampled: str, prior: Any, names: list[str]) -> Iterator[Prior]:
    """Find the prior of a free variable, in a `prior` whose own variable has one of the `names`."""
    if _kind(prior) is None:
        return
    stems = [f"{name}_raw" if prior.get("transform") else name for name in names]
    suffix = "_log" if _kind(prior) == LOG_NORMAL else ""
    if not prior.get("centered", True):
        suffix += "_offset"
    if sampled in (stem + suffix for stem in stems):
        yield prior
    for parameter, value in prior.get("kwargs", {}).items():
        yield from _defining(sampled, value, [f"{stem}_{parameter}" for stem in stems])


def _change_form(prior: Prior, change: ChangeOfForm) -> bool:
    """Give a prior the other form, in place, and tell whether it has one."""
    is_centred = prior.get("centered", True)
    if isinstance(change, Centre) and not is_centred:
        prior["centered"] = True
        return True
    if not (isinstance(change, NonCentre) and is_centred):
        return False
    prior["centered"] = False
    if _kind(prior) == LOG_NORMAL:
        return True
    if prior["dist"] in TRANSFORMS and not prior.get("transform"):
        prior.update(dist="Normal", transform=TRANSFORMS[prior["dist"]])
    needed = NEEDED.get(prior["dist"])
    if needed is None:
        return False
    if "mu" in needed:
        prior["kwargs"] = {"mu": 0} | prior.get("kwargs", {})
    # The non-centred form takes neither an array nor a special prior for these.
    values = [prior.get("kwargs", {}).get(parameter) for parameter in needed]
    return all(_is_number(value) or _kind(value) not in (None, LOG_NORMAL) for value in values)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


def _spelled(value: Any, present: str) -> str:
    """Write a prior or a number. For anything else, refer to the `present` model's own."""
    if _is_number(value):
        return literal(value)
    kind = _kind(value)
    if kind is None:
        return present
    arguments = [] if kind == LOG_NORMAL else [literal(kind)]
    for name, parameter in value.get("kwargs", {}).items():
        arguments.append(f"{name}={_spelled(parameter, f'{present}.parameters[{literal(name)}]')}")
    arguments += _options(value)
    if kind in WITH_CORE_DIMS:
        arguments.append(f"core_dims={present}.core_dims")
    return f"{LOG_NORMAL if kind == LOG_NORMAL else 'Prior'}({', '.join(arguments)})"


def _options(prior: Mapping[str, Any]) -> list[str]:
    """Write the arguments of a prior that are not parameters of its distribution."""
    options = {name: prior.get(name) for name in ("dims", "centered", "transform")}
    if isinstance(options["dims"], list):
        options["dims"] = tuple(options["dims"])
    return [f"{name}={literal(value)}" for name, value in options.items() if value is not None]
