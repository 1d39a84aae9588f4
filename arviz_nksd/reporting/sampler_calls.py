"""The printed call that samples again, in the library that the model was written in."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from arviz_nksd.adapters.traces.run import USUAL_CHAINS, Run
from arviz_nksd.adapters.traces.sampler_options import CHOICE_OF_SAMPLER, table_of
from arviz_nksd.causes.changes import StartInMode
from arviz_nksd.causes.options import Code, arguments
from arviz_nksd.reporting.terms import literal
from arviz_nksd.runtime.arrays import Floats

__all__ = ["CHOICE_OF_SAMPLER", "sampler_call", "start_in_mode_call"]

CALLS = {
    "PyMC": "idata = pm.sample({})",
    "Bambi": "idata = model.fit({})",
    "PyStan": "fit = posterior.sample({})",
    "CmdStan": "fit = model.sample(data, {})",
}
LENGTHS = ("tune", "draws", "chains")
"""The settings that NumPyro gives to the run, and not to its kernel."""
IMPORTS_FOR_A_POTENTIAL = (
    "import numpy as np",
    "from pymc.step_methods.hmc.quadpotential import QuadPotentialFullAdapt",
)
MOST_STARTED = 12
"""Initial values are printed for the variables that have at most this many elements."""
WITHOUT_STEP = "# Leave out step=, with which PyMC would ignore the mass matrix below."


def sampler_call(run: Run, changed: Mapping[str, Any], more_arguments: str = "") -> str:
    """Write the call that changes some settings, and keeps the sampler and its other settings."""
    if run.library == "PyStan" and "mass" in changed:
        line = sampler_call(replace(run, library="CmdStan"), changed)
        return f"{line}  # With CmdStanPy, since PyStan has no dense metric."
    if run.library in CHOICE_OF_SAMPLER and "mass" in changed:
        run = replace(run, sampler=run.sampler or "pymc")  # Each sampler spells this its own way.
    table = table_of(run)
    settings = {name: value for name, value in run.settings.items() if name in table}
    settings.update(changed)
    if run.library == "NumPyro":
        return _numpyro_call(run, settings, changed, more_arguments)
    if "thin" in settings:  # Stan counts the draws before they are thinned.
        settings["draws"] *= settings["thin"]
    given = _joined(arguments(run, settings), more_arguments)
    line = CALLS[run.library or ""].format(given)
    if run.marketing:
        line = f"idata = model.fit({_joined(run.marketing.inputs, given)})"
    if run.target_accept is None and run.likely_target and "target_accept" not in changed:
        line += "  # The target is a guess from the acceptance rate."
    if run.sampler != "pymc" or "mass" not in settings:
        return line
    imports = () if run.size_beside_other_steps is None else IMPORTS_FOR_A_POTENTIAL
    return "\n".join([*imports, WITHOUT_STEP, line])


def _numpyro_call(
    run: Run, settings: Mapping[str, Any], changed: Mapping[str, Any], more_arguments: str
) -> str:
    """Write the line of the run or that of its kernel, whichever the change belongs to."""
    if changed.keys().isdisjoint(LENGTHS):
        of_kernel = {name: value for name, value in settings.items() if name not in LENGTHS}
        return f"kernel = NUTS({_joined('model', arguments(run, of_kernel), more_arguments)})"
    # NumPyro has no default lengths, and its traces do not record the warm-up.
    as_before = {name: Code(f"mcmc.{table_of(run)[name].path[0]}") for name in LENGTHS}
    lengths = {name: settings.get(name, as_before[name]) for name in LENGTHS}
    return f"mcmc = MCMC(kernel, {arguments(run, lengths)})"


def _joined(*parts: str) -> str:
    return ", ".join(part for part in parts if part)


def start_in_mode_call(change: StartInMode, run: Run) -> str:
    """Write the call that starts chains in a mode; empty if there is none, or it is too long."""
    starts = [_short_values(values) for values in change.starts]
    if not starts or not set(change.variables) <= set(starts[0]):
        return ""
    names = ("missed", "found") if len(starts) > 1 else ("start",)
    if run.library == "NumPyro":
        values = f"{{name: jnp.array(value) for name, value in {_as_dict(starts[0])}.items()}}"
        strategy = f"init_strategy=numpyro.infer.init_to_value(values={names[0]})"
        return f"{names[0]} = {values}\n{sampler_call(run, {}, strategy)}"
    if run.library not in CHOICE_OF_SAMPLER:
        return ""
    changed: dict[str, Any] = {"start": Code(names[0])}
    if len(starts) > 1:
        pairs = max((run.chains or USUAL_CHAINS) // 2, 1)
        changed = {"chains": 2 * pairs, "start": Code(f"[missed, found] * {pairs}")}
    line = sampler_call(run.from_given_starts, changed | {"has_jitter": False})
    lines = [f"{name} = {_as_dict(values)}" for name, values in zip(names, starts, strict=True)]
    return "\n".join([*lines, line])


def _short_values(values: Mapping[str, Floats]) -> dict[str, Any]:
    """Round the variables that are small enough to print, and leave out the others."""
    rounded = np.vectorize(lambda value: float(f"{value:.8g}"))
    return {name: rounded(x).tolist() for name, x in values.items() if np.size(x) <= MOST_STARTED}


def _as_dict(values: Mapping[str, Any]) -> str:
    entries = (f"{literal(name)}: {value}" for name, value in values.items())
    return f"{{{', '.join(entries)}}}"
