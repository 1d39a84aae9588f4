"""The search finds the shifts and stretches that a density has, and no others."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from arviz_nksd.core.draws.sample import Evaluation, Points
from arviz_nksd.explain.numerics.predictors import find_predictors
from arviz_nksd.explain.numerics.runaway import find_runaway
from arviz_nksd.explain.numerics.symmetries import SHIFT, STRETCH, Search


def exact(x, gradient, sizes):
    variables = np.split(np.arange(x.shape[1]), np.cumsum(sizes)[:-1])
    none = np.zeros(x.shape[1], bool)
    return Search(Points(x, gradient - x), gradient, variables, x, x**0).exact(1e-6, last=none)


@given(st.integers(0, 2**32 - 1), st.integers(0, 3))
def test_the_shifts_span_the_null_space_of_a_design(seed, lacking):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(30, 8 - lacking)) @ rng.normal(size=(8 - lacking, 8))
    x = rng.normal(size=(256, 8))
    found = exact(x, (rng.normal(size=30) - np.tanh(x @ design.T / 9)) @ design, [1, 3, 4])
    shifts = np.reshape([symmetry.weights[SHIFT] for symmetry in found], (-1, 8))
    assert not any(symmetry.weights[STRETCH].any() for symmetry in found)
    assert (linalg.orth(shifts, rcond=1e-4).shape[1] if found else 0) == lacking
    assert (abs(shifts @ design.T) < 1e-3 * (abs(shifts) @ abs(design.T))).all()


def test_a_long_vector_stretches_against_one_scale(rng):
    x, y = rng.normal(size=(256, 3001)), rng.normal(size=3000)
    residual = y - x[:, :1] ** 2 * x[:, 1:]
    gradient = np.column_stack(
        [2 * x[:, 0] * (residual * x[:, 1:]).sum(axis=1), x[:, :1] ** 2 * residual]
    )
    [found] = exact(x, gradient, [1, 3000])
    np.testing.assert_allclose(
        found.weights[STRETCH] / found.weights[STRETCH, 0], [1, *[-2] * 3000]
    )


LOG_DENSITIES = {
    "flat on the log scale": (lambda u: 0 * u, True),
    "flat on the natural scale": (lambda u: u, True),
    "Gamma(0.001, 0.001)": (lambda u: 0.001 * (u - np.exp(u)), False),
    "half-Cauchy": (lambda u: u - np.logaddexp(0, 2 * u), False),
    "exponential with a mean of a billion": (lambda u: u - np.exp(u) / 1e9, False),
}


@pytest.mark.parametrize("case", LOG_DENSITIES)
@pytest.mark.parametrize("side", [1, -1])
def test_only_an_improper_density_is_level(case, side):
    (log_density, is_improper), yes = LOG_DENSITIES[case], np.array([True])
    draws = side * np.linspace(15, 21, 50)[:, None]
    found = find_runaway(lambda x: Evaluation(log_density(x[:, 0]), x), draws, yes, yes)
    assert (found is not None) == (is_improper and (side > 0 or "log" in case))


@pytest.mark.parametrize("inverse_link", [np.positive, np.exp, lambda x: 1 / (1 + np.exp(-x))])
def test_a_predictor_is_read_through_its_link_unless_the_model_bends(inverse_link, rng):
    t, pair = np.linspace(9, 11, 20), rng.normal(0, 0.1, (2, 3))

    def parameters(x):
        return [inverse_link(x[:, :1] + x[:, 1:2] * t + np.sin(x[:, 2:] * t))]

    with np.errstate(all="ignore"):
        found = find_predictors(
            parameters, pair, np.arange(3), np.full(3, 0.01), np.zeros(3, bool), 1e-5
        )
    assert set(found) == {0, 1}
    np.testing.assert_allclose([found[0], found[1]], [t**0, t], rtol=1e-6)
