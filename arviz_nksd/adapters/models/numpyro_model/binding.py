"""Joins a NumPyro model to a trace."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import numpy as np

from arviz_nksd.adapters.models.guarded import failure
from arviz_nksd.adapters.models.identity import ModelData, not_this_model, require_same_data
from arviz_nksd.adapters.models.interface import Binding
from arviz_nksd.adapters.models.jax_rows import require_enough_precision
from arviz_nksd.adapters.models.numpyro_model.model import CompiledModel, Functions
from arviz_nksd.adapters.models.numpyro_model.sites import Site, Sites, find_sites, on_full_data
from arviz_nksd.adapters.models.positional import known_layouts, lacks, trace_layout
from arviz_nksd.adapters.traces.chunks import at_draw, draw_labels
from arviz_nksd.adapters.traces.layout import Layout
from arviz_nksd.adapters.traces.trace import Trace
from arviz_nksd.runtime.arrays import as_floats
from arviz_nksd.runtime.errors import NKSDError

DERIVED_TOLERANCE = 1e-3
"""The relative error allowed in a deterministic site. Less would blame single precision, and more
would miss a param site that was left out."""


def bind_numpyro(
    trace: Trace, model: Callable[..., Any], args: Any, kwargs: Any, check_model: bool
) -> Binding:
    """Bind a model function and its arguments."""
    program = on_full_data(model, args, kwargs)
    with _at_the_first_draw(trace):
        sites = find_sites(program)
    free = _free_sites(sites, trace)
    summed_out = len(free) < len(sites.latent)
    if summed_out and find_spec("funsor") is None:
        raise NKSDError(
            "The trace lacks discrete sites of the model. Summing them out needs the funsor "
            "package. Install it."
        )
    if check_model:
        require_same_data(trace, _observations(sites, trace))
    # A deterministic site may depend on one that is summed out, and then has no value.
    derived = {} if summed_out else sites.deterministic
    layouts = {site.name: _layout(trace, site) for site in free} | known_layouts(trace, derived)
    enumerate_from = -sites.plate_nesting - 1 if summed_out else None
    with _at_the_first_draw(trace):
        compiled = CompiledModel(Functions(program, free, tuple(derived), enumerate_from), layouts)
    arrays = [trace.values(trace.data[site.name], layouts[site.name]) for site in free]
    require_enough_precision(dict(zip(compiled.columns, arrays, strict=True)))
    caveats = {"scaled latent": sites.scaled} if sites.scaled else {}
    binding = Binding(compiled, trace, arrays, caveats=caveats)
    if check_model and sites.params:
        _require_same_params(binding, list(derived), sites.params)
    return binding


@contextmanager
def _at_the_first_draw(trace: Trace) -> Iterator[None]:
    """Report a model that cannot be traced, and so fails at any draw."""
    try:
        yield
    except Exception as error:
        raise at_draw(draw_labels(trace), 0, 0, failure(CompiledModel.subject, error)) from error


def _free_sites(sites: Sites, trace: Trace) -> tuple[Site, ...]:
    """List the latent sites that the trace holds, the continuous ones first."""
    missing = [s.name for s in sites.latent if s.name not in trace.data and not s.enumerable]
    if missing:
        raise lacks(
            trace,
            missing,
            "Give NumPyroModel the data that the sampler had, since a site without them is free, "
            "and the model with its reparam handlers.",
        )
    free = [site for site in sites.latent if site.name in trace.data]
    if not free:
        raise NKSDError("The NumPyro model has no latent site that the trace holds.")
    return tuple(sorted(free, key=lambda site: site.bounds is not None))


def _layout(trace: Trace, site: Site) -> Layout:
    stored = Layout.of(trace.data[site.name], trace.sample_dims)
    if (trace.sampled.length, *stored.shape) == site.shape:
        raise NKSDError(
            f"The draws of {site.name!r} have no chain axis. Get them with group_by_chain=True, or "
            "from a guide with sample_shape=(1, draws)."
        )
    return trace_layout(trace, site.name, site.shape)


def _observations(sites: Sites, trace: Trace) -> Iterator[ModelData]:
    """Pair the observed sites with the trace's record of them, position by position."""
    recorded: Any = trace.groups.get("observed_data", {})
    for name, values in sites.observed.items():
        if name in recorded and name in sites.subsampled:  # The record is one batch.
            batch = np.asarray(recorded[name], np.float32)
            whole = np.asarray(values, np.float32)
            if not np.isin(batch[np.isfinite(batch)], whole).all():
                raise not_this_model(
                    f"its data {name!r} lack the batch in the trace's observed_data"
                )
        elif name in recorded and values.size:
            layout = Layout.of(recorded[name], ())
            shaped = values.reshape(layout.shape) if layout.size == values.size else values
            yield ModelData("observed_data", name, shaped, layout)


def _require_same_params(binding: Binding, derived: list[str], params: list[str]) -> None:
    """Refuse param sites that SVI has learned and the model was not given."""
    model = binding.model
    trace = binding.trace
    stored = [name for name in derived if name in trace.data]
    if not stored:
        return
    points = model.unconstrain([as_floats(array[0, :1]) for array in binding.arrays]).points
    values = model.constrain(points)
    for name in stored:
        ours = values[name].ravel()
        theirs = as_floats(trace.values(trace.data[name], model.layout(name, ()))[0, 0])
        if (abs(ours - theirs) > DERIVED_TOLERANCE * abs(theirs).max(initial=0)).any():
            raise not_this_model(
                f"it gives other values of {name!r}. If SVI learned its param "
                f"{', '.join(map(repr, params))}, use numpyro.handlers.substitute(model, params)"
            )
