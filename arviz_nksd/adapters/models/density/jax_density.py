"""A density that JAX differentiates and compiles."""

from typing import Any

import jax
import jax.numpy as jnp

from arviz_nksd.adapters.models.density import model
from arviz_nksd.adapters.models.density.model import DensityModel, DrawFormat, Function, Ranges
from arviz_nksd.adapters.models.guarded import failure
from arviz_nksd.adapters.models.jax_rows import JaxRowFunction, user_epsilon
from arviz_nksd.core.draws.sample import Evaluation
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import NKSDError


class JaxDensity(DensityModel):
    """A function that ``jax.jit`` can trace."""

    def __init__(
        self, draw_format: DrawFormat, ranges: Ranges, log_density: Function, vectorized: bool
    ) -> None:
        super().__init__(draw_format, ranges)
        self.epsilon = user_epsilon()
        dim = self.dim
        # JAX maps over single points, so a vectorized function is given a batch of one.
        batch_shape = (1,) if vectorized else ()

        def at_point(point: Any) -> Any:
            result = log_density(draw_format.draw(point.reshape(*batch_shape, -1)))
            model.require_no_blobs(result)
            value = jnp.asarray(result)
            model.require_shape("log_density", value.shape, batch_shape)
            return value.reshape(()).astype(point.dtype)

        def with_score(point: Any) -> Any:
            value, gradient = jax.value_and_grad(at_point)(point)
            return value, gradient[:dim]  # The discrete variables come last, and have no score.

        self._evaluations = JaxRowFunction(with_score, self.width)
        try:
            self._evaluations.compile()
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise NKSDError(
                f'{failure(self.subject, error)} With gradient="jax" it must work under jax.jit: '
                "write it with jax.numpy and jnp.where, or pass a function as gradient."
            ) from error
        except Exception as error:
            raise failure(self.subject, error) from error

    def compute(self, points: Floats) -> Evaluation:
        """Run the compiled function."""
        return Evaluation(*self._evaluations(points))
