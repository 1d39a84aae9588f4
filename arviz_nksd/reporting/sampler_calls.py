"""The printed call that samples again, in the library that the model was written in."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from arviz_nksd.adapters.traces.run import USUAL, Run
from arviz_nksd.causes.changes import StartInMode
from arviz_nksd.causes.options import arguments
from arviz_nksd.reporting.terms import literal

SAMPLE = {
    "PyMC": "idata = pm.sample({})",
    "Bambi": "idata = model.fit({})",
    "PyStan": "fit = posterior.sample({})",
    "CmdStan": "fit = model.sample(data, {})",
}
CHOICE_OF_SAMPLER = {"PyMC": "nuts_sampler", "Bambi": "inference_method"}
LENGTHS = ("tune", "draws", "chains")
"""The options that NumPyro gives to the run, and not to its kernel."""


def sampler_call(run: Run, options: Mapping[str, Any], more: str = "") -> str:
    """Write the call that sets some options, and keeps the sampler and its other settings."""
    if run.library == "PyStan" and "mass" in options:
        line = sampler_call(replace(run, library="CmdStan"), options)
        return f"{line}  # With CmdStanPy, since PyStan has no dense metric."
    settings = run.settings | dict(options)
    if run.library == "NumPyro":
        lengths = arguments(run, {name: settings.pop(name, USUAL[name]) for name in LENGTHS})
        kernel = ", ".join(filter(None, ["model", arguments(run, settings), more]))
        lines = [f"kernel = NUTS({kernel})", f"mcmc = MCMC(kernel, {lengths})"]
        return lines["draws" in options or "tune" in options]
    run = replace(run, sampler=run.sampler or ("pymc" if "mass" in options else None))
    choice = run.sampler and CHOICE_OF_SAMPLER.get(run.library or "")
    parts = [choice and f'{choice}="{run.sampler}"', arguments(run, settings), more]
    is_guess = not run.target_accept and run.likely_target and "target_accept" not in options
    remark = "  # The target is a guess from the acceptance rate." if is_guess else ""
    return SAMPLE[run.library or ""].format(", ".join(filter(None, parts))) + remark


def start_in_mode_call(change: StartInMode, run: Run) -> str:
    missed, found = (
        ", ".join(f"{literal(name)}: {value}" for name, value in start.items())
        for start in change.starts
    )
    if run.library == "NumPyro":
        values = f"{{name: jnp.array(value) for name, value in {{{missed}}}.items()}}"
        strategy = "init_strategy=numpyro.infer.init_to_value(values=missed)"
        return f"missed = {values}\n{sampler_call(run, {}, strategy)}"
    if run.library not in CHOICE_OF_SAMPLER:
        return ""
    # Only PyMC's own NUTS takes a start for each chain. Jitter could throw a chain out of its mode.
    own, pairs = (
        replace(run, sampler="pymc", mass=None, tune=max(run.tune or 0, 1000)),
        max((run.chains or 4) // 2, 1),
    )
    starts = f'initvals=[missed, found] * {pairs}, init="adapt_diag"'
    line = sampler_call(own, {"chains": 2 * pairs}, starts)
    return f"missed = {{{missed}}}\nfound = {{{found}}}\n{line}"
