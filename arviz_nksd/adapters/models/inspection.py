"""Checks of a model on a few hundred evenly spread draws, before all draws are scored."""

from typing import NamedTuple

import numpy as np

from arviz_nksd.adapters.models import identity
from arviz_nksd.adapters.models.interface import Model
from arviz_nksd.adapters.models.probe import DENSITY_ROUNDINGS, Point, Prober
from arviz_nksd.adapters.rounding import relative_rounding
from arviz_nksd.adapters.scored import Defect
from arviz_nksd.core.draws.sample import Evaluation, Status
from arviz_nksd.runtime.arrays import Floats, Ints, Lazy, as_floats, compute, divide_up

INSPECTED_DRAWS = 256
"""The draws that are inspected, at three evaluations each. More would find a remoter bound."""
MOST_CHAINS = 16
"""The most long chains that are inspected. Each needs enough draws to compare its densities."""
LAG_DRAWS = 8
"""The draws at which each guess at a compound step is tried. More would be surer, and slower."""
LEAST_SLACK = 1e-3
"""A stored log density may always differ from the model's by this much."""


class Densities(NamedTuple):
    """The log density of some draws from two sources, each shaped (chain, draw)."""

    stored: Floats
    computed: Floats
    slack: Floats
    """How far rounding can set the two apart."""


class Inspection:
    """Some draws, shaped (chain, draw, ...), with the model's density and gradient at each."""

    def __init__(self, model: Model, arrays: list[Lazy]) -> None:
        self._model = model
        self._arrays = arrays
        chains, length = arrays[0].shape[:2]
        most_chains = max(MOST_CHAINS, INSPECTED_DRAWS // length)
        self._chains = slice(None, None, divide_up(chains, most_chains))
        draws_a_chain = INSPECTED_DRAWS // len(range(chains)[self._chains])
        first = min(1, length - 1)  # So that each has a draw before it, for a compound step.
        self._draws = np.unique(np.linspace(first, length - 1, draws_a_chain).astype(int))
        self._points = self._load(self._draws)
        self._values = self._evaluate(self._points)
        single = any(array.dtype == np.float32 for array in arrays)
        self._epsilon = max(model.epsilon, float(np.finfo(np.float32 if single else float).eps))

    def _load(self, draws: Ints) -> Floats:
        """Give unconstrained draws, with NaN for those that have no usable value."""
        parts = compute(*(array[self._chains][:, draws] for array in self._arrays))
        count = len(parts[0]) * len(draws)
        points, status = self._model.unconstrain([p.reshape(count, p.shape[2]) for p in parts])
        points[status != Status.OK] = np.nan
        return points.reshape(len(parts[0]), len(draws), -1)

    def _evaluate(self, points: Floats) -> Evaluation:
        """Evaluate points of any leading shape, with NaN for those that are not finite."""
        usable = np.isfinite(points).all(axis=-1)
        log_density = np.full(usable.shape, np.nan)
        gradient = np.full((*usable.shape, self._model.dim), np.nan)
        log_density[usable], gradient[usable] = self._model.evaluate(points[usable])
        return Evaluation(log_density, gradient)

    def _as_stored(self, points: Floats, values: Evaluation) -> Floats:
        """Give the log density that a sampler would have stored."""
        usable = np.isfinite(values.log_density)
        density = values.log_density.copy()
        known = Evaluation(values.log_density[usable], values.gradient[usable])
        density[usable] = self._model.sampler_density(points[usable], known)
        return density

    def _densities(self, stored: Lazy) -> Densities:
        """Put the stored densities of the inspected draws beside the model's."""
        computed = self._as_stored(self._points, self._values)
        gradient = abs(self._values.gradient)
        # This is the change in log density for a relative change of one in every coordinate.
        sensitivity = (gradient * abs(self._points[:, :, : self._model.dim])).sum(axis=2)
        slack = LEAST_SLACK + DENSITY_ROUNDINGS * self._epsilon * (abs(computed) + sensitivity)
        saved = compute(*(array[0, self._draws] for array in self._arrays))
        slack += relative_rounding(np.hstack(saved)) * (sensitivity + gradient.sum(axis=2))
        return Densities(as_floats(stored[self._chains][:, self._draws]), computed, slack)

    def confirms_density(self, stored: Lazy) -> bool:
        """Tell whether the stored densities could be compared with the model's, and agree."""
        return any(identity.density_verdicts(*self._densities(stored)))

    def require_same_density(self, stored: Lazy | None, library: str | None) -> None:
        """Refuse a model whose density is not the one that the sampler stored."""
        if stored is None:
            return
        recorded, computed, slack = self._densities(stored)
        if identity.densities_agree(recorded, computed, slack):
            return
        # A later step may have moved some variables. Try that on the chain with most usable draws.
        chain = int((np.isfinite(computed) & np.isfinite(recorded)).sum(axis=1).argmax())
        few = np.flatnonzero(np.isfinite(computed[chain] + recorded[chain]))[:LAG_DRAWS]

        def agrees(points: Floats) -> bool:
            lagged = self._as_stored(points, self._evaluate(points))[None]
            if not np.isfinite(lagged).all():
                return False
            where = np.ix_([chain], few)
            return identity.densities_agree(recorded[where], lagged, slack[where])

        now = self._points[chain, few]
        before = self._load(self._draws[few] - 1)[chain]
        columns = list(self._model.columns.values())
        if not identity.later_step_explains(agrees, now, before, columns):
            raise identity.not_this_model(
                "its log density differs from the one in sample_stats, so its priors or data "
                "differ, or the draws were changed after sampling",
                library,
            )

    def defects(self) -> dict[str, Defect]:
        """Find the tested variables along which the density has a bound, jump or wrong gradient."""
        model = self._model
        log_density, gradient = self._values
        tested = self._points[:, :, : model.dim]
        along = 1 if len(self._draws) > 1 else 0
        with np.errstate(invalid="ignore"):  # A draw may be infinite.
            differences = tested - np.roll(tested, tested.shape[along] // 2, axis=along)
        usable = np.isfinite(log_density) & np.isfinite(gradient + differences).all(axis=2)
        missing: dict[str, Defect] = {
            name: "no gradient" for name in model.columns if name in model.without_gradient
        }
        prober = Prober(model, self._points[:, :, model.dim :][usable], self._epsilon)
        if not (usable.any() and prober.columns):
            return missing
        for name in missing:
            differences[:, :, model.columns[name]] = 0
        places = map(tuple, np.argwhere(usable))
        points = [
            Point(n, tested[at], log_density[at], gradient[at]) for n, at in enumerate(places)
        ]
        return missing | prober.defects(points, differences[usable])
