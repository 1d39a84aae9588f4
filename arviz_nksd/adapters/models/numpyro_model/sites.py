"""What a NumPyro model holds, found by tracing it once without computing anything.

In this file a *trace* is NumPyro's: one run of the model, as a dict with a *message* for each site.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.distributions import biject_to, constraints, transforms
from numpyro.distributions.distribution import ExpandedDistribution, Independent, MaskedDistribution

from arviz_nksd.adapters.models.jax_rows import tracing_lock
from arviz_nksd.adapters.models.positional import Shape

Program = Callable[[], Any]
"""A model with its arguments."""
ANGLE = "circular"
"""The transform of a site that ``CircularReparam`` has unrolled into a periodic density."""
SUBSAMPLED = "was_subsampled"
"""This key marks the message of a plate that was given all its indices."""
FAMILIES = {
    "Normal": "normal",
    "LogNormal": "log-normal",
    "MultivariateNormal": "multivariate normal",
    "GaussianRandomWalk": "random walk",
}
"""The family of a prior, by the name of its class in NumPyro."""


class Site(NamedTuple):
    """A latent site."""

    name: str
    shape: Shape
    value_shape: Shape
    """The site's shape in unconstrained space."""
    transform: str | None
    """It is "log", `ANGLE`, or "unconstrained" for any other; None if the site needs none."""
    bounds: tuple[float, float] | None
    """The limits of a discrete site's support; None for a continuous site."""
    enumerable: bool
    """Whether NumPyro can list the values of a discrete site, and so sum it out."""
    family: str = ""
    """See `Structure.families`."""

    @property
    def has_bijection(self) -> bool:
        """Whether NumPyro samples the site through a transform of its own."""
        return self.transform not in (None, ANGLE)


@dataclass
class Sites:
    """The sites of a model, by kind."""

    latent: list[Site] = field(default_factory=list)
    deterministic: dict[str, Shape] = field(default_factory=dict)
    observed: dict[str, Any] = field(default_factory=dict)
    """The values of the observed sites, where those are plain data."""
    subsampled: set[str] = field(default_factory=set)
    """Sites of which a sampler saw one batch at a time."""
    scaled: list[str] = field(default_factory=list)
    """Constrained latent sites under a ``scale`` or ``mask`` handler."""
    params: list[str] = field(default_factory=list)
    """The ``numpyro.param`` sites, which are optimised and not sampled."""
    improper: set[str] = field(default_factory=set)
    """Latent sites whose prior cannot be drawn from."""
    plate_nesting: int = 0
    """The number of batch dimensions that plates take up."""


def on_full_data(model: Callable[..., Any], args: Any, kwargs: Any) -> Program:
    """Give the model its arguments, and every plate all its indices."""

    def all_indices(site: dict[str, Any]) -> Any:
        if site["type"] != "plate":
            return None
        size, subsample_size = site["args"]
        if subsample_size in (None, size):
            return None
        site["args"] = (size, None)
        site[SUBSAMPLED] = True
        return jnp.arange(size)

    return lambda: handlers.substitute(model, substitute_fn=all_indices)(*args, **kwargs)


def is_latent(site: dict[str, Any]) -> bool:
    """Tell whether a message is that of a latent site."""
    return site["type"] == "sample" and not site["is_observed"]


def base_support(site: dict[str, Any]) -> Any:
    """Give a site's support, whichever of its dimensions count as an event."""
    support = site["fn"].support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def prior_trace(program: Program, key: Any, improper: set[str]) -> dict[str, Any]:
    """Draw every site. One that cannot be drawn gets a valid value, and is added to `improper`."""

    def feasible_value(site: dict[str, Any]) -> Any:
        if not is_latent(site):
            return None
        prior = site["fn"]
        sample_shape = site["kwargs"]["sample_shape"]
        try:
            jax.eval_shape(lambda: prior.sample(jax.random.key(0)))
        except NotImplementedError:
            improper.add(site["name"])
            return prior.support.feasible_like(jnp.zeros(prior.shape(sample_shape)))
        return None

    model = handlers.substitute(handlers.seed(program, key), substitute_fn=feasible_value)
    return dict(handlers.trace(model).get_trace())


def find_sites(program: Program) -> Sites:
    """List a model's sites. It is run on abstract values, which have a shape and no numbers."""
    sites = Sites()

    def record() -> None:
        trace = prior_trace(program, jax.random.key(0), sites.improper)
        for name in trace:
            _note_kind(sites, name, trace)
            _note_plates(sites, name, trace)
        constrained = [latent.name for latent in sites.latent if latent.has_bijection]
        if suspects := [name for name in constrained if _is_scaled(trace[name])]:
            sites.scaled = _with_scaled_jacobian(program, suspects)

    with tracing_lock:
        jax.eval_shape(record)
    return sites


def _note_kind(sites: Sites, name: str, trace: dict[str, Any]) -> None:
    """Add a site to the latent, observed, deterministic or param ones, if it is one of those."""
    site = trace[name]
    value = site.get("value")
    is_numeric = np.isscalar(value) or hasattr(value, "shape")
    if is_latent(site):
        sites.latent.append(_describe(site, trace, name in sites.improper))
    elif site["type"] == "sample" and not isinstance(value, jax.core.Tracer):
        sites.observed[name] = np.asarray(value)
    elif site["type"] == "deterministic" and is_numeric:
        sites.deterministic[name] = jnp.shape(value)
    elif site["type"] == "param":
        sites.params.append(name)


def _note_plates(sites: Sites, name: str, trace: dict[str, Any]) -> None:
    """Record how deep a site's plates reach, and whether any of them was subsampled."""
    for plate in trace[name].get("cond_indep_stack", ()):
        sites.plate_nesting = max(sites.plate_nesting, -(plate.dim or 0))
        if trace.get(plate.name, {}).get(SUBSAMPLED):
            sites.subsampled.add(name)


def _is_scaled(site: dict[str, Any]) -> bool:
    """Tell whether a site's log density is masked, or multiplied by other than one."""
    prior = site["fn"]
    scale = site.get("scale")
    while not isinstance(prior, MaskedDistribution) and hasattr(prior, "base_dist"):
        prior = prior.base_dist
    is_one = scale is None or (not isinstance(scale, jax.core.Tracer) and np.all(scale == 1))
    return isinstance(prior, MaskedDistribution) or not is_one


def _with_scaled_jacobian(program: Program, names: list[str]) -> list[str]:
    """Keep those of the named sites whose log Jacobian is scaled or masked too.

    NumPyro's samplers add the Jacobian as a factor beside the site, so this adds one there and
    looks at it. A ``scale`` or ``mask`` handler reaches it. A distribution's ``mask`` does not.
    """

    def add_factor(site: dict[str, Any]) -> None:
        if site["name"] in names:
            numpyro.factor(f"_{site['name']}_jacobian", 0.0)

    marked = handlers.substitute(program, substitute_fn=add_factor)
    trace = prior_trace(marked, jax.random.key(0), set())
    factors = [site for name, site in trace.items() if name.endswith("_jacobian")]
    scaled = [site["name"] for site in factors if _is_scaled(site)]
    return [
        name for name in names if any(factor.endswith(f"_{name}_jacobian") for factor in scaled)
    ]


def _describe(site: dict[str, Any], trace: dict[str, Any], improper: bool) -> Site:
    """Read the shapes, the transform and the family of a latent site from its message."""
    name = site["name"]
    shape = jnp.shape(site["value"])
    support = base_support(site)
    if support.is_discrete:
        return Site(
            name,
            shape,
            value_shape=shape,
            transform=None,
            bounds=_bounds(support),
            enumerable=site["fn"].has_enumerate_support,
        )
    bijection = biject_to(support)
    transform_names = {transforms.IdentityTransform: None, transforms.ExpTransform: "log"}
    transform = transform_names.get(type(bijection), "unconstrained")
    # CircularReparam leaves an improper site, with a factor beside it.
    if improper and name.endswith("_unwrapped") and name.replace("_unwrapped", "_factor") in trace:
        transform = ANGLE
    prior = site["fn"]
    while isinstance(prior, ExpandedDistribution | Independent):
        prior = prior.base_dist
    family = FAMILIES.get(type(prior).__name__, "")
    value_shape = tuple(bijection.inverse_shape(shape))
    return Site(name, shape, value_shape, transform, bounds=None, enumerable=False, family=family)


def _bounds(support: Any) -> tuple[float, float]:
    """Give the bounds of a discrete support, where they do not depend on other sites."""
    if isinstance(support, type(constraints.boolean)):
        return 0.0, 1.0
    low = getattr(support, "lower_bound", -np.inf)
    high = getattr(support, "upper_bound", np.inf)
    return (
        -np.inf if isinstance(low, jax.core.Tracer) else float(np.min(low)),
        np.inf if isinstance(high, jax.core.Tracer) else float(np.max(high)),
    )
