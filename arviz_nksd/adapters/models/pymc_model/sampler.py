"""Calls of ``pm.sample``, with options that are spelled for the installed PyMC."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import pymc as pm

from arviz_nksd.adapters.models.pymc_model import bambi_fit
from arviz_nksd.adapters.traces.run import SAMPLERS, Run, dense_mass_option


class Sampler:
    """Samples a PyMC model, the one that underlies a Bambi model, or the enclosing one."""

    def __init__(self, model: Any) -> None:
        is_bambi = bambi_fit.is_bambi_model(model)
        self.model = bambi_fit.built(model).backend.model if is_bambi else pm.modelcontext(model)

    def sample(self, model: pm.Model, options: Mapping[str, Any]) -> tuple[Any, bool]:
        """Sample, and tell whether the run is whole. After Ctrl-C, PyMC gives the draws so far."""
        # PyMC writes to the dicts that it is given.
        own = {name: copy(x) if isinstance(x, dict) else x for name, x in options.items()}
        idata = pm.sample(model=model, **{"compute_convergence_checks": False, **own})
        sizes, chains = idata.posterior.sizes, options.get("chains") or 0
        return idata, sizes["draw"] >= options.get("draws", 1000) and sizes["chain"] >= chains

    def with_options(
        self, options: Mapping[str, Any], run: Run, new: Mapping[str, Any]
    ) -> dict[str, Any]:
        """Add options, as a `Change` has them, to those of ``pm.sample``."""
        is_older = pm.__version__.startswith("5.")
        key = "nuts_sampler_kwargs" if is_older and run.sampler in SAMPLERS else "nuts"
        own = {name: value for name, value in options.get(key, {}).items() if name not in new}
        merged = {**options, **new, key: own}
        if merged.pop("mass", None) and run.sampler not in SAMPLERS:
            merged["init"] = "jitter+adapt_full"
        elif "mass" in new:
            dense = dict([dense_mass_option(run.sampler or "", is_older)])
            is_nested = is_older and run.sampler != "nutpie"
            own |= {"nuts_kwargs": own.get("nuts_kwargs", {}) | dense} if is_nested else dense
        return {name: value for name, value in merged.items() if name != key or value}
