"""Checks of a model on a few hundred evenly spread draws, before all draws are scored."""

from collections.abc import Mapping

import numpy as np

from arviz_nksd.adapters.probe import Point, Prober
from arviz_nksd.adapters.pymc_model import identity
from arviz_nksd.adapters.pymc_model.scorer import Scorer
from arviz_nksd.adapters.scored import Defect
from arviz_nksd.core.sample import Status, as_floats, compute
from arviz_nksd.core.types import Floats, Ints, Lazy

DRAWS = 256
MOST_CHAINS = 16
LAG_DRAWS = 8


class Inspection:
    """Some draws, shaped (chain, draw, ...), with the model's density and gradient at each."""

    def __init__(self, scorer: Scorer, arrays: list[Lazy], columns: Mapping[str, slice]) -> None:
        self._scorer, self._arrays, self._columns = scorer, arrays, columns
        chains, length = arrays[0].shape[:2]
        self._chains = slice(None, None, -(-chains // MOST_CHAINS))
        each = DRAWS // len(range(chains)[self._chains])
        self._draws = np.unique(np.linspace(min(1, length - 1), length - 1, each).astype(int))
        self._values = self._load(self._draws)
        self._results = self._evaluate(self._values)
        single = np.float32 in (
            scorer.density.maker.fgraph.inputs[0].dtype,
            *(a.dtype for a in arrays),
        )
        self._epsilon = float(np.finfo(np.float32 if single else np.float64).eps)

    def _load(self, draws: Ints) -> Floats:
        """Give unconstrained draws, with NaN for those that have no usable value."""
        parts = compute(*(array[self._chains][:, draws] for array in self._arrays))
        count = len(parts[0]) * len(draws)
        values, status = self._scorer.unconstrain([p.reshape(count, p.shape[2]) for p in parts])
        values[status != Status.OK] = np.nan
        return values.reshape(len(parts[0]), len(draws), -1)

    def _evaluate(self, values: Floats) -> Floats:
        results = np.full((*values.shape[:-1], 2 + self._scorer.dim), np.nan)
        usable = np.isfinite(values).all(axis=-1)
        results[usable] = self._scorer.evaluate(values[usable])
        return results

    def require_same_density(self, stored: Lazy | None) -> None:
        """Refuse a model whose density is not the one that the sampler stored."""
        if stored is None:
            return
        stored = as_floats(stored[self._chains][:, self._draws])
        own, dim = self._results[:, :, 1], self._scorer.dim
        sensitivity = abs(self._results[:, :, 2:] * self._values[:, :, :dim]).sum(axis=2)
        slack = 1e-3 + 30 * self._epsilon * (abs(own) + sensitivity)
        if identity.densities_agree(stored, own, slack):
            return
        chain = int((np.isfinite(own) & np.isfinite(stored)).sum(axis=1).argmax())
        few = np.flatnonzero(np.isfinite(own[chain] + stored[chain]))[:LAG_DRAWS]

        def agrees(values: Floats) -> bool:
            lagged = self._evaluate(values)[None, :, 1]
            where = np.ix_([chain], few)
            usable = np.isfinite(lagged).all()
            return bool(usable and identity.densities_agree(stored[where], lagged, slack[where]))

        now, before = self._values[chain, few], self._load(self._draws[few] - 1)[chain]
        if not identity.later_step_explains(agrees, now, before, list(self._columns.values())):
            raise identity.not_this_model(
                "its log density differs from the one in sample_stats, so its priors or data "
                "differ, or the draws were changed after sampling"
            )

    def defects(self) -> dict[str, Defect]:
        """Find the tested variables along which the density has a bound, jump or wrong gradient."""
        dim = self._scorer.dim
        differences = (self._values - np.roll(self._values, len(self._draws) // 2, axis=1))[
            ..., :dim
        ]
        usable = np.isfinite(self._results).all(axis=2) & np.isfinite(differences).all(axis=2)
        values, results = self._values[usable], self._results[usable]
        if not len(values):
            return {}

        def density(draw: int, position: Floats) -> tuple[float, Floats]:
            result = self._scorer.evaluate(np.concatenate([position, values[draw, dim:]])[None])[0]
            return result[0], result[2:]

        points = [Point(i, values[i, :dim], row[0], row[2:]) for i, row in enumerate(results)]
        tested = {name: part for name, part in self._columns.items() if part.start < dim}
        return Prober(density, tested, self._epsilon).defects(points, differences[usable])
