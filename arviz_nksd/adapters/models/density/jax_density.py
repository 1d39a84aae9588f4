"""A density that JAX differentiates and compiles."""

from typing import Any

import jax
import jax.numpy as jnp

from arviz_nksd.adapters.models.density import model
from arviz_nksd.adapters.models.density.model import DensityModel, Form, Function, Ranges
from arviz_nksd.adapters.models.guarded import failure
from arviz_nksd.adapters.models.jax_rows import RowFunction, user_epsilon
from arviz_nksd.core.draws.sample import Evaluation
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import NKSDError


class JaxDensity(DensityModel):
    """A function that ``jax.jit`` can trace."""

    def __init__(self, form: Form, ranges: Ranges, log_density: Function, vectorized: bool) -> None:
        super().__init__(form, ranges)
        self.epsilon = user_epsilon()
        dim = self.dim
        leading = (1,) if vectorized else ()

        def density(point: Any) -> Any:
            result = log_density(form.draw(point.reshape(*leading, -1)))
            model.require_no_blobs(result)
            value = jnp.asarray(result)
            model.require_shape("log_density", value.shape, leading)
            return value.reshape(()).astype(point.dtype)

        def evaluation(point: Any) -> Any:
            value, gradient = jax.value_and_grad(density)(point)
            return value, gradient[:dim]

        self._evaluations = RowFunction(evaluation, self.width)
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
