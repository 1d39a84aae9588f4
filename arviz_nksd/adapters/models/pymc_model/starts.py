"""The points at which a call of ``pm.sample`` could start, and whether any of them is finite."""

import math
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn

from arviz_nksd.adapters.models.blocked_start import BlockedStart, Reason
from arviz_nksd.adapters.models.interface import DISCRETE, HARD_BOUNDS
from arviz_nksd.adapters.models.pymc_model import graphs, singularities, steps
from arviz_nksd.adapters.models.pymc_model.cache import cached, pytensor_lock
from arviz_nksd.adapters.models.pymc_model.copies import on_full_data
from arviz_nksd.adapters.models.pymc_model.shapes import both_shapes
from arviz_nksd.adapters.models.pymc_model.variables import free_variables
from arviz_nksd.adapters.traces.sampler_options import is_pymc_5
from arviz_nksd.runtime.arrays import Bools, Floats

BATCHES = (1, 7, 56, 436, 500, 500, 500)
"""The points that are tried in turn. nutpie, which tries most, gives up on a chain after 500."""
EXPLAINED = 4
"""A term is blamed if it fails at this many of the points, and not only at the first."""
LONGEST_JUMP = 3
"""The sd of the jumps that stand for those of a step method that needs no gradient."""
OWN_STARTS = {"start", "initial_points", "jitter_rvs", "default_initialization_strategy", "jitter"}
"""With any of these options, the sampler chooses its initial points in a way that is not known."""
WITHOUT_JITTER = ("adapt_diag", "adapt_full")
"""The values of ``init`` with which PyMC's NUTS starts right at the initial values."""
OTHER_START = {
    True: "This call adds no jitter to the initial values, but points close to them are finite. "
    "So other initvals would do too.",
    False: "Without the sampler's jitter the initial values are finite, so you can also sample "
    'with nuts_sampler="pymc", init="adapt_diag".',
}
"""What to say if the points would be finite with jitter, or without it."""


def blocked_start(keywords: Mapping[str, Any]) -> BlockedStart | None:
    """Say why the call with these keywords cannot start; None if it can, or if that is unknown."""
    options = [
        keywords.get(name) or {} for name in ("nuts", "nuts_sampler_kwargs", "compile_kwargs")
    ]
    with pytensor_lock, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # The sampler will give the same warnings.
        try:
            if any(OWN_STARTS.intersection(given) for given in (keywords, *options)):
                return None
            return _Starts(keywords).blocked()
        except Exception:  # The sampler words its own errors, and may run what this cannot.
            return None


class _Starts:
    """The initial points of one call. Each is a row of the values that the sampler works on."""

    def __init__(self, keywords: Mapping[str, Any]) -> None:
        self._keywords = keywords
        self._given = pm.modelcontext(keywords.get("model"))
        self._model = model = on_full_data(self._given.root)
        self._free = free = cached(model, "variables", lambda: free_variables(model))
        shapes = both_shapes(model)
        tested = tuple(shapes[v.name][1] for v in free)
        self._shapes = [shapes[v.name][0 if v.added else 1] for v in free]
        # The check of the draws finds this function under the same key.
        build = partial(graphs.density_function, model, free, tested)
        self._density, self._without_gradient = cached(model, ("density", tested), build)
        scored = [v.name for v in free if not v.left_out]
        self._gradient_owners = np.repeat(scored, [math.prod(shapes[name][1]) for name in scored])

        self._values = {v.name: model.rvs_to_values[v.rv].name for v in free}
        others = (
            s for s in steps.given_steps(keywords) if not isinstance(s, pm.NUTS | pm.HamiltonianMC)
        )
        stepped = {value.name for step in others for value in step.vars}
        self._jumping = {v.name for v in free if v.left_out not in (None, HARD_BOUNDS)}
        self._jumping |= {name for name, value in self._values.items() if value in stepped}
        self._jumping |= self._without_gradient
        """The variables that a step method moves without a gradient."""

    def blocked(self) -> BlockedStart | None:
        """Look for a finite point, and explain if there is none."""
        jitters = self._jitters()
        tried = []
        for points in self._candidates(jitters):
            has_density, has_gradient = self._finite(points)
            if (has_density & has_gradient.all(axis=1)).any():
                return None
            tried.append((points, has_density, has_gradient))
        points, has_density, has_gradient = map(np.concatenate, zip(*tried, strict=True))
        blocked = self._explained(points, has_density, has_gradient)
        if blocked and len(jitters) == 1:
            has_density, has_gradient = self._finite(next(self._batches(not jitters[0], [64])))
            if (has_density & has_gradient.all(axis=1)).any():
                return blocked._replace(other_start=OTHER_START[not jitters[0]])
        return blocked

    def _jitters(self) -> tuple[bool, ...]:
        """Tell whether the sampler jitters the initial values; both, if it may go either way."""
        if self._keywords.get("nuts_sampler") not in (None, "pymc"):
            return (True,)
        init = str(self._keywords.get("init", "auto")).lower()
        is_compound = self._model.discrete_value_vars or steps.given_steps(self._keywords)
        if is_compound or init in WITHOUT_JITTER:
            return (False,)
        is_plain = init == "auto" or init.startswith("jitter+adapt")
        return (True,) if is_plain and not self._jumping else (False, True)

    def _candidates(self, jitters: Iterable[bool]) -> Iterator[Floats]:
        """Yield batches of initial points, and then of points to which a first step could jump."""
        for jitter in jitters:
            yield from self._batches(jitter, BATCHES)
        if not self._jumping:
            return
        rng = np.random.default_rng(0)
        discrete = [v.name for v in self._free if v.left_out == DISCRETE]
        is_discrete = self._columns(discrete)
        movable = np.flatnonzero(self._columns(self._jumping))
        starts = next(self._batches(False, [EXPLAINED]))
        for drawn in self._batches(False, BATCHES, from_prior=discrete):
            points = rng.choice(starts, max(len(drawn), 2 * len(BATCHES)))
            noisy = points + rng.normal(0, LONGEST_JUMP, points.shape)
            moved = np.where(is_discrete, np.resize(drawn, points.shape), noisy)
            points[::2, movable] = moved[::2, movable]
            rows = np.arange(1, len(points), 2)  # In these, one element moves alone.
            alone = rng.choice(movable, len(rows))
            points[rows, alone] = moved[rows, alone]
            yield points

    def _batches(
        self, jitter: bool, sizes: Iterable[int], from_prior: Collection[str] = ()
    ) -> Iterator[Floats]:
        """Yield initial points as PyMC makes them, from the initial values of each chain."""
        initvals = self._keywords.get("initvals")
        if is_pymc_5() and self._keywords.get("nuts_sampler") == "nutpie":
            initvals = None  # PyMC 5 does not pass them on.
        of_chains = [initvals] if isinstance(initvals, Mapping | None) else initvals
        continuous = {rv for rv in self._given.free_RVs if np.dtype(rv.dtype).kind == "f"}
        makers = [
            make_initial_point_fn(
                model=self._given,
                overrides={**(values or {}), **dict.fromkeys(from_prior, "prior")},
                jitter_rvs=continuous if jitter else set(),
            )
            for values in of_chains
        ]
        seed = 0
        for size in sizes:
            rows = []
            for _ in range(max(size, len(makers))):
                point = makers[seed % len(makers)](seed)
                rows.append(np.concatenate([np.ravel(point[v]) for v in self._values.values()]))
                seed += 1
            yield np.array(rows, dtype=float)

    def _columns(self, names: Collection[str]) -> Bools:
        """Tell which columns of a point belong to the variables called `names`."""
        owned = [v.name in names for v in self._free]
        return np.repeat(owned, [math.prod(shape) for shape in self._shapes])

    def _split(self, points: Floats) -> list[Floats]:
        """Cut points into their variables, each shaped (point, ...)."""
        ends = np.cumsum([math.prod(shape) for shape in self._shapes])
        parts = zip(np.split(points, ends[:-1], axis=1), self._shapes, strict=True)
        return [part.reshape(len(points), *shape) for part, shape in parts]

    def _as_tested(self, points: Floats) -> Floats:
        """Apply the transforms that the compiled density has, and the sampler has not."""
        is_unconstrained = tuple(not v.added for v in self._free)
        if all(is_unconstrained):
            return points
        parts = self._split(points)
        added = [number for number, v in enumerate(self._free) if v.added]
        for number in added:
            if self._model.rvs_to_transforms[self._free[number].rv]:  # It is an unrolled circle.
                parts[number] = np.arctan2(np.sin(parts[number]), np.cos(parts[number]))
        build = partial(graphs.transform_function, self._model, self._free, is_unconstrained)
        outputs = cached(self._model, ("transform", is_unconstrained), build)(parts)
        for number, value in zip(added, outputs[::3], strict=True):
            parts[number] = value
        return np.hstack([part.reshape(len(points), -1) for part in parts])

    def _finite(self, points: Floats) -> tuple[Bools, Bools]:
        """Tell where the density is finite, and where each element of the needed gradient is."""
        count = len(self._gradient_owners)
        rows = np.full((len(points), 1 + count + any(v.added for v in self._free)), np.nan)
        distinct, places = np.unique(points, axis=0, return_inverse=True)
        self._density(self._as_tested(distinct), out=rows[: len(distinct)])
        is_finite = np.isfinite(rows[places.ravel()])
        is_needless = np.isin(self._gradient_owners, list(self._jumping))
        return is_finite[:, 0], is_finite[:, 1 : 1 + count] | is_needless

    def _explained(
        self, points: Floats, has_density: Bools, has_gradient: Bools
    ) -> BlockedStart | None:
        """Find the terms that fail; None if the model's own terms do not confirm the failure."""
        rows = np.flatnonzero(has_density) if has_density.any() else np.arange(len(points))
        parts = self._split(points[rows[:EXPLAINED]])
        some = [
            dict(zip(self._values.values(), row, strict=True)) for row in zip(*parts, strict=True)
        ]
        if outside := [name for name, value in self._values.items() if _is_lost(some, value)]:
            cause = f"The initial value of {outside[0]!r} is not a finite one inside its support."
            cure = "Look at its initval, at initvals, and at the parameters of its prior."
            return BlockedStart((outside[0],), reason=Reason(cause, cure))
        lacking = []
        if has_density.any():
            is_lacking = ~has_gradient[rows[:EXPLAINED]].all(axis=0)
            lacking = list(dict.fromkeys(self._gradient_owners[is_lacking].tolist()))
        return singularities.explain(self._model, some, lacking)


def _is_lost(points: list[dict[str, Floats]], name: str) -> bool:
    """Tell whether a variable has no finite value at any of the points."""
    return not any(np.isfinite(point[name]).all() for point in points)
