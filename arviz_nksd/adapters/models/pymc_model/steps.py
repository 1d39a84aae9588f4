"""PyMC's step methods: those that a user passed as ``step``, and the one for a dense mass matrix.

A step method is made for one model, with its settings fixed. To change the settings of NUTS, the
user's NUTS is taken out of ``step``, and PyMC makes a new one from keywords.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods.compound import flatten_steps
from pymc.step_methods.hmc.quadpotential import QuadPotentialFull, QuadPotentialFullAdapt

from arviz_nksd.adapters.traces.sampler_options import DensePotential

KEPT_FROM_NUTS = ("max_treedepth", "early_max_treedepth", "Emax")
"""The attributes of the user's NUTS that a new one gets as keywords, beside its target."""


def given_steps(keywords: Mapping[str, Any]) -> list[Any]:
    """List the step methods in the keywords of a call."""
    step = keywords.get("step")
    if step is None:
        return []
    steps = step if isinstance(step, Sequence) else [step]
    return [method for compound in steps for method in flatten_steps(compound)]


def with_nuts_as_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Take the user's NUTS out of ``step``, and put its settings among the call's keywords."""
    steps = given_steps(keywords)
    nuts = next((step for step in steps if isinstance(step, pm.NUTS)), None)
    if nuts is None:
        return dict(keywords)
    others = [step for step in steps if not isinstance(step, pm.NUTS)]
    return {
        **keywords,
        "step": others or None,
        "target_accept": nuts.target_accept,
        "nuts": {name: getattr(nuts, name) for name in KEPT_FROM_NUTS},
    }


def has_dense_potential(model: pm.Model, keywords: Mapping[str, Any]) -> bool:
    """Tell whether a call gives PyMC's own NUTS a dense mass matrix, in any way."""
    potentials = [getattr(step, "potential", None) for step in given_steps(keywords)]
    potentials.append((keywords.get("nuts") or {}).get("potential"))
    is_given = any(isinstance(potential, QuadPotentialFull) for potential in potentials)
    reads_init = not (given_steps(keywords) or model.discrete_value_vars)
    return is_given or (reads_init and "adapt_full" in str(keywords.get("init")))


def size_beside_other_steps(model: pm.Model, keywords: Mapping[str, Any]) -> int | None:
    """Count the coordinates that NUTS samples beside other step methods; None if it is alone."""
    provided, selected = assign_step_methods(model, keywords.get("step"))
    if not provided and list(selected) == [pm.NUTS]:
        return None
    shapes = model.eval_rv_shapes()
    return sum(math.prod(shapes[value.name]) for value in selected.get(pm.NUTS, ()))


def with_real_potential(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Replace a `DensePotential` among the keywords by PyMC's own, which adapts a dense matrix."""
    described = (keywords.get("nuts") or {}).get("potential")
    if not isinstance(described, DensePotential):
        return dict(keywords)
    potential = QuadPotentialFullAdapt(described.size, np.zeros(described.size))
    return {**keywords, "nuts": {**keywords["nuts"], "potential": potential}}
