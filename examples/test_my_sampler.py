"""Tests that guard a home-made sampler. Run them with ``pytest``."""

import numpy as np
import pytest

import arviz_nksd as az_nksd


def log_density(x: np.ndarray) -> np.ndarray:
    """Give the log density of the logs of Gamma(3) variables, which are skewed."""
    return (3 * x - np.exp(x)).sum(axis=-1)


def gradient(x: np.ndarray) -> np.ndarray:
    """Give its gradient."""
    return 3 - np.exp(x)


TARGET = az_nksd.Density(log_density, gradient, vectorized=True)


def mala(step: float = 0.4, hastings: bool = True) -> np.ndarray:
    """Run four Langevin chains. Without `hastings` the proposal is taken for symmetric: a bug."""
    rng = np.random.default_rng(1)

    def log_proposal(new: np.ndarray, old: np.ndarray) -> np.ndarray:
        return -((new - old - step / 2 * gradient(old)) ** 2).sum(axis=-1) / (2 * step)

    x, draws = rng.normal(1, 0.5, (4, 2)), []
    for _ in range(2200):
        new = x + step / 2 * gradient(x) + step**0.5 * rng.normal(size=x.shape)
        log_ratio = log_density(new) - log_density(x)
        if hastings:
            log_ratio += log_proposal(x, new) - log_proposal(new, x)
        x = np.where((np.log(rng.random(4)) < log_ratio)[:, None], new, x)
        draws.append(x)
    return np.stack(draws[200:], axis=1)


def test_the_sampler_draws_from_its_target() -> None:
    """Fail, with the report as the message, if a change breaks the sampler."""
    az_nksd.check(mala(), TARGET, alpha=0.001).raise_if_failed()


def test_the_guard_would_catch_a_bug() -> None:
    """Show that the test above has power where R-hat and ESS have none."""
    draws = mala(hastings=False)
    assert az_nksd.check(draws, alpha=None).passed
    with pytest.raises(az_nksd.CheckFailed, match="mismatch"):
        az_nksd.check(draws, TARGET, alpha=0.001).raise_if_failed()
