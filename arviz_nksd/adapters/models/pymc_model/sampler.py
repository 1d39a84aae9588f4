"""One call of ``pm.sample``, which can be made again with other settings or another form."""

import sys
import traceback
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from threading import Event
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from arviz_nksd.adapters.models import recorded_form
from arviz_nksd.adapters.models.plan import RewritingPlan
from arviz_nksd.adapters.models.pymc_model import bambi_fit, builders, steps
from arviz_nksd.adapters.models.pymc_model.shapes import shapes_of
from arviz_nksd.adapters.models.pymc_model.versions import AnyModel
from arviz_nksd.adapters.models.sampling import Sampler
from arviz_nksd.adapters.traces.run import SAMPLERS, USUAL_TARGET, Run, sampler_of, version_of
from arviz_nksd.adapters.traces.sampler_options import is_pymc_5, settings_in, with_settings
from arviz_nksd.adapters.traces.trace import (
    FROM_THE_CALL,
    for_a_tree,
    open_trace,
    read_groups,
)
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.runtime.interrupts import noting_interrupts

USUAL_DRAWS = 1000
"""The default of ``pm.sample``."""
OF_NUTS = {"target_accept", "mass"}
"""The settings that a step method fixes when it is made."""


def fit(model: Any, options: Mapping[str, Any]) -> Any:
    """Sample a PyMC model, or for None the enclosing one, or any other by its own ``fit``."""
    if bambi_fit.is_bambi_model(model):
        return bambi_fit.fit(model, options)
    if builders.is_builder(model):
        return builders.fit(model, options)
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
    if not isinstance(model, AnyModel):
        raise NKSDError(
            "This needs a PyMC or Bambi model, or an enclosing `with model:` block. If another "
            "library calls pm.sample for you, put its fit inside `with az_nksd.until_accepted():`. "
            "Sample any other model yourself, and see check() and advise() for what to change."
        )
    return pm.sample(model=model, **options)


class PyMCSampler(Sampler):
    """Makes the user's call of ``pm.sample``, and variants of it."""

    def __init__(self, sample: Callable[..., Any], keywords: Mapping[str, Any]) -> None:
        if not keywords.get("return_inferencedata", True):
            raise NKSDError(
                "Draws cannot be checked with return_inferencedata=False, so nothing was sampled. "
                "Leave that option out."
            )
        self._sample = sample
        self._keywords = {"compute_convergence_checks": False, **keywords}
        self.model = pm.modelcontext(self._keywords.pop("model", None))
        self.seed = keywords.get("random_seed")
        self.is_quiet = bool(keywords.get("quiet") or not keywords.get("progressbar", True))
        self.was_interrupted = False
        self._last_keywords: Mapping[str, Any] = {}
        self._library = _calling_library()

    def obstacle(self, settings: Mapping[str, Any], is_rewritten: bool) -> str | None:
        """Say why the user's options rule out other settings, or another form, if they do."""
        if self._keywords.get("trace") is not None:
            return "the backend that was given as trace= holds only one run"
        others = steps.given_steps(steps.with_nuts_as_keywords(self._keywords))
        if is_rewritten and others:
            return "the step methods that were given as step= fit only the model as it is written"
        if OF_NUTS & set(settings) and any(isinstance(step, pm.HamiltonianMC) for step in others):
            return "the HamiltonianMC that was given as step= has its settings fixed"
        return None

    def sample(self) -> Any:
        """Make the call as the user wrote it."""
        return self._call(self.model, self._keywords)

    def sample_again(
        self, model: pm.Model, run: Run, settings: Mapping[str, Any], seed: int
    ) -> Any:
        """Sample a form of the model with the sampler of `run`, and some settings changed."""
        keywords = _with_one_spelling(self._keywords) | {"random_seed": seed}
        if "sampler" in settings:
            keywords = _for_another_sampler(keywords)
            run = replace(run, sampler=settings["sampler"])
        if run.sampler:  # PyMC 6 chooses its default by the other options.
            keywords["nuts_sampler"] = run.sampler
        if run.sampler in SAMPLERS:  # These ignore a NUTS that was given as a step.
            keywords.pop("step", None)
        if keywords.get("initvals") is not None:
            keywords["initvals"] = _by_name(keywords["initvals"])
        if model is not self.model or OF_NUTS & set(settings):
            if any(isinstance(step, pm.NUTS) for step in steps.given_steps(keywords)):
                was_dense = steps.has_dense_potential(self.model, keywords)
                settings = {"mass": "dense", **settings} if was_dense else settings
            keywords = steps.with_nuts_as_keywords(keywords)
        size = None
        if "mass" in settings and run.sampler == "pymc":
            size = steps.size_beside_other_steps(model, keywords)
        of_pymc = replace(run, library="PyMC", size_beside_other_steps=size)
        changed = with_settings(keywords, of_pymc, settings)
        has_jitter = settings.get("has_jitter", keywords.get("init") != "adapt_diag")
        if "mass" in settings and not has_jitter and size is None:
            changed["init"] = "adapt_full"  # The user wants no jitter round the initial values.
        return self._call(model, steps.with_real_potential(changed))

    def _call(self, model: pm.Model, keywords: Mapping[str, Any]) -> Any:
        # PyMC writes to the dicts that it is given.
        own: dict[str, Any] = {
            name: copy(value) if isinstance(value, dict) else value
            for name, value in keywords.items()
        }
        if own.get("var_names") is not None:
            own["var_names"] = [*own["var_names"], *self._unasked()]
        self._last_keywords = keywords
        with noting_interrupts() as was_pressed:
            if _runs_pymcs_own_steps(model, own):
                own["callback"] = _stopping_every_chain(own.get("callback"), was_pressed)
            try:
                idata = self._sample(model=model, **own)
            except Exception as error:
                if was_pressed.is_set():  # As when no chain had finished its warm-up.
                    raise KeyboardInterrupt from error
                raise
        self.was_interrupted = was_pressed.is_set() or _is_cut_short(idata, keywords)
        return idata

    def _unasked(self) -> list[str]:
        """Name the free variables that ``var_names`` leaves out, which a check needs."""
        asked = self._keywords.get("var_names")
        if asked is None:
            return []
        return [rv.name for rv in self.model.free_RVs if rv.name not in asked]

    def to_check(self, idata: Any) -> xr.DataTree:
        """Give a view of the latest trace that also holds what only its call tells."""
        groups = read_groups(idata)
        run = Run("PyMC", sampler_of(open_trace(idata, "posterior", None, {})))
        keywords = steps.with_nuts_as_keywords(_with_one_spelling(self._last_keywords))
        known = {"target_accept": USUAL_TARGET, "mass": "diagonal", **settings_in(keywords, run)}
        known = {name: value for name, value in known.items() if hasattr(run, name)}
        if run.sampler == "pymc":
            is_dense = steps.has_dense_potential(self.model, self._last_keywords)
            known["mass"] = "dense" if is_dense else "diagonal"
        groups["posterior"] = groups["posterior"].assign_attrs(
            {FROM_THE_CALL: known | self._library}
        )
        return xr.DataTree.from_dict(for_a_tree(groups))

    def finished(self, idata: Any, plan: RewritingPlan | None) -> Any:
        """Drop what was sampled only for the check, and record the form, both in place."""
        for name, group in read_groups(idata).items():
            if name in recorded_form.SAMPLED_GROUPS and self._unasked():
                idata[name] = group.drop_vars(self._unasked(), errors="ignore")
        if plan is None:
            return idata
        record = recorded_form.as_group(plan, shapes_of(self.model))
        if isinstance(idata, xr.DataTree):
            idata[recorded_form.GROUP] = record
        else:
            idata.add_groups({recorded_form.GROUP: record})
        return idata


def _calling_library() -> dict[str, Any]:
    """Describe a calling Bambi or pymc-marketing, as fields of a `Run`. Each needs other advice."""
    if marketing := builders.calling_marketing_model():
        return {"marketing": marketing}
    callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    if not any(module.startswith("bambi.") for module in callers):
        return {}
    return {"library": "Bambi", "bambi_version": version_of(sys.modules["bambi"].__version__)}


def _with_one_spelling(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Move options to where the table of options has them, since PyMC refuses one given twice."""
    result = dict(keywords)
    if not is_pymc_5() and result.get("nuts_sampler_kwargs") is not None:
        result["nuts"] = result.pop("nuts_sampler_kwargs")
    if "target_accept" in (result.get("nuts") or {}):
        result["nuts"] = dict(result["nuts"])
        result["target_accept"] = result["nuts"].pop("target_accept")
    return result


def _for_another_sampler(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Drop the options that only the user's own implementation of NUTS takes."""
    of_sampler = ("nuts", "nuts_sampler_kwargs", "compile_kwargs")
    return {name: value for name, value in keywords.items() if name not in of_sampler}


def _by_name(initvals: Any) -> Any:
    """Key initial values by name, since a copy of the model has variables of its own."""
    if isinstance(initvals, Mapping):
        return {getattr(key, "name", key): value for key, value in initvals.items()}
    return [None if of_chain is None else _by_name(of_chain) for of_chain in initvals]


def _runs_pymcs_own_steps(model: pm.Model, keywords: Mapping[str, Any]) -> bool:
    """Tell whether a call certainly does. A callback would otherwise keep PyMC 6 from nutpie."""
    if keywords.get("nuts_sampler") is not None:
        return bool(keywords["nuts_sampler"] == "pymc")
    if is_pymc_5() or model.discrete_value_vars:
        return True
    return any(keywords.get(name) is not None for name in ("callback", "step"))


def _stopping_every_chain(
    callback: Callable[..., Any] | None, was_pressed: Event
) -> Callable[..., None]:
    """On one core, Ctrl-C ends only the chain at work. This callback ends the later ones too."""

    def after_each_draw(**arguments: Any) -> None:
        if was_pressed.is_set():
            raise KeyboardInterrupt
        if callback is not None:
            callback(**arguments)

    return after_each_draw


def _is_cut_short(idata: Any, keywords: Mapping[str, Any]) -> bool:
    """Tell whether a trace lacks draws or chains, as when a callback has stopped the sampler."""
    groups = read_groups(idata)
    sizes = groups["posterior"].sizes
    chains = keywords.get("chains") or max(2, keywords.get("cores") or 0)
    if sizes["draw"] < keywords.get("draws", USUAL_DRAWS) or sizes["chain"] < chains:
        return True
    # nutpie pads the chains that it has not finished.
    log_density = groups.get("sample_stats", xr.Dataset()).get("logp")
    return log_density is not None and bool(np.isnan(log_density.isel(draw=-1)).any())
