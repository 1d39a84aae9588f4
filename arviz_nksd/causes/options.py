"""The settings of a sampler, written as the arguments that a user types."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from arviz_nksd.adapters.traces.run import Run
from arviz_nksd.adapters.traces.sampler_options import DensePotential, with_settings


@dataclass(frozen=True)
class Code:
    """A value that is printed as an expression."""

    text: str


def option(run: Run, name: str, value: Any) -> str | None:
    """Write one setting for the library and the sampler of a run; None if those are not known."""
    if run.library is None:
        return None
    return arguments(run, {name: value})


def arguments(run: Run, settings: Mapping[str, Any]) -> str:
    """Write several settings as the arguments of one call."""
    keywords = with_settings({}, run, settings)
    return ", ".join(f"{name}={_as_code(value)}" for name, value in keywords.items())


def storing_unconstrained(sampler: str | None) -> str:
    """Write the argument with which ``pm.sample`` keeps the unconstrained values."""
    return arguments(Run("PyMC", sampler), {"keeps_unconstrained": True})


def _as_code(value: Any) -> str:
    if isinstance(value, dict):
        entries = (f"{_as_code(key)}: {_as_code(entry)}" for key, entry in value.items())
        return f"{{{', '.join(entries)}}}"
    if isinstance(value, DensePotential):
        return f"QuadPotentialFullAdapt({value.size}, np.zeros({value.size}))"
    if isinstance(value, Code):
        return value.text
    return json.dumps(value) if isinstance(value, str) else str(value)
