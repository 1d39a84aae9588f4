"""A NumPyro model behind the interface that all models share."""

from collections.abc import Mapping

import numpy as np

from arviz_nksd.adapters.models.guarded import GuardedModel
from arviz_nksd.adapters.models.interface import DISCRETE, Unconstrained
from arviz_nksd.adapters.models.jax_rows import RowFunction, user_epsilon
from arviz_nksd.adapters.models.numpyro_model.functions import Functions
from arviz_nksd.adapters.models.numpyro_model.sites import ANGLE
from arviz_nksd.adapters.models.positional import value_name
from arviz_nksd.adapters.traces.layout import Layout
from arviz_nksd.adapters.traces.variable import Variable
from arviz_nksd.core.draws.density import Evaluation
from arviz_nksd.runtime.types import Floats

SEEDS = 2**24
"""As many whole numbers as single precision holds exactly."""


class CompiledModel(GuardedModel):
    """The density is compiled at once, and each other function when it is first needed."""

    subject = "the NumPyro model"

    def __init__(self, functions: Functions, layouts: Mapping[str, Layout]) -> None:
        self._free, self._layouts = functions.free, layouts
        names = [value_name(site.name, site.transform) for site in self._free]
        self.variables = tuple(
            Variable(site.name, name, layouts[site.name].reshaped(name, site.value_shape))
            for site, name in zip(self._free, names, strict=True)
        )
        self._bounds = {site.name: site.bounds for site in self._free if site.bounds is not None}
        self.held = dict.fromkeys(self._bounds, DISCRETE)
        self.epsilon = user_epsilon()
        stored_width = sum(layouts[site.name].size for site in self._free)
        self._evaluate = RowFunction(functions.evaluate, self.width)
        self._constrain = RowFunction(functions.constrain, self.width)
        self._unconstrain = RowFunction(functions.unconstrain, stored_width)
        self._prior_point = RowFunction(functions.prior_point, 1)
        self._evaluate.compile()

    def compute(self, points: Floats) -> Evaluation:
        """Run the compiled density."""
        return Evaluation(*self._evaluate(points))

    def unconstrain(self, arrays: list[Floats]) -> Unconstrained:
        """Apply the inverse of each site's bijection."""
        rows = np.hstack(arrays, dtype=float)
        if all(site.transform is None for site in self._free):
            return Unconstrained(rows, np.zeros(len(rows), dtype=np.int8))
        points, status = self._unconstrain(rows)
        for site, array in zip(self._free, arrays, strict=True):
            if site.transform is None:  # Not rounded to JAX's precision.
                points[:, self.columns[site.name]] = array
        return Unconstrained(points, status.astype(np.int8))

    def constrain(self, points: Floats) -> dict[str, Floats]:
        """Give the latent and the deterministic sites."""
        values = self._constrain(points)
        return {name: values[name] for name in self._layouts}

    def layout(self, name: str, shape: tuple[int, ...]) -> Layout:
        """Give the trace's dimensions and labels."""
        return self._layouts[name]

    def prior_points(self, count: int, rng: np.random.Generator) -> Floats:
        """Run the model forwards."""
        points: Floats = self._prior_point(rng.choice(SEEDS, (count, 1), False).astype(float))
        return np.where(np.isfinite(points), points, np.nan)

    def integer_range(self, name: str) -> tuple[float, float]:
        """Give the bounds of the site's support."""
        return self._bounds[name]

    def sampler_density(self, points: Floats, evaluation: Evaluation) -> Floats:
        """Leave out the Jacobians of the angles, which the sampler left unrolled."""
        density = evaluation.log_density
        for site in self._free:
            if site.transform == ANGLE:
                own = points[:, self.columns[site.name]]
                density = density + (np.logaddexp(0, own) + np.logaddexp(0, -own)).sum(axis=1)
        return density
