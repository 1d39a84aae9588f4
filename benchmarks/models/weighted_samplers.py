"""Real samplers that give weighted draws of the models in `plain_models`."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import optimize, stats

from benchmarks.models.plain_models import MODELS, chees

DRAWS = 8000
Weighted = tuple[np.ndarray, np.ndarray]


def nested(name: str, rng: np.random.Generator) -> Weighted:
    """Run dynesty with 500 live points. On the dugongs its default proposal takes very long."""
    import dynesty

    model = MODELS[name]
    functions = partial(model.log_likelihood, xp=np), model.from_unit_cube
    proposal = "rwalk" if name == "dugongs" else "auto"
    sampler = dynesty.NestedSampler(*functions, len(model.sds), sample=proposal, rstate=rng)
    sampler.run_nested(print_progress=False)
    return sampler.results.samples, sampler.results.logwt


@cache
def _smc(name: str) -> Callable[..., Any]:
    import blackjax
    import jax

    jax.config.update("jax_enable_x64", True)
    model, jnp = MODELS[name], jax.numpy

    @jax.jit
    def step(key: Any, state: Any) -> Any:
        tuning = {"step_size": 0.1, "num_integration_steps": 10}
        tuning["inverse_mass_matrix"] = state.particles.var(axis=0)
        smc = blackjax.adaptive_tempered_smc(
            lambda x: model.log_prior(x, jnp),
            lambda x: model.log_likelihood(x, jnp),
            blackjax.hmc.build_kernel(),
            blackjax.hmc.init,
            blackjax.smc.extend_params(tuning),
            blackjax.smc.resampling.systematic,
            target_ess=0.5,
            num_mcmc_steps=5,
        )
        return smc.step(key, state)[0]

    return step


def smc(name: str, rng: np.random.Generator) -> Weighted:
    """Run BlackJAX's adaptive tempered SMC on 2,000 particles, with five HMC moves a stage."""
    import blackjax
    import jax

    step, model = _smc(name), MODELS[name]
    state = blackjax.smc.tempered.init(model.from_unit_cube(rng.random((2000, len(model.sds)))))
    while state.tempering_param < 1:
        state = step(jax.random.key(rng.integers(2**31)), state)
    return np.asarray(state.particles), np.log(state.weights)


@cache
def _laplace_fit(name: str) -> tuple[np.ndarray, np.ndarray]:
    model, eye = MODELS[name], np.eye(len(MODELS[name].sds))
    mode = optimize.minimize(
        lambda x: (-model.log_density(x), -model.gradient(x)), _advi_fit(name)[0], jac=True
    ).x
    precision = (model.gradient(mode - 1e-5 * eye) - model.gradient(mode + 1e-5 * eye)) / 2e-5
    return mode, np.linalg.cholesky(np.linalg.inv(precision))


@cache
def _advi_fit(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Maximise the mean-field ELBO on fixed draws."""
    model = MODELS[name]
    z = np.random.default_rng(0).standard_normal((1000, len(model.sds)))

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        mean, log_sd = np.split(values, 2)
        x = mean + np.exp(log_sd) * z
        scores = model.gradient(x)
        gradient = np.append(scores.mean(axis=0), (scores * (x - mean)).mean(axis=0) + 1)
        return -model.log_density(x).mean() - log_sd.sum(), -gradient

    start = np.append(np.where(model.is_log, -1.0, 1.0), np.full(len(model.sds), -2.0))
    mean, log_sd = np.split(optimize.minimize(loss, start, jac=True).x, 2)
    return mean, np.diag(np.exp(log_sd))


def _importance(fit: Callable[..., Any], freedom: float) -> Callable[..., Weighted]:
    def sample(name: str, rng: np.random.Generator) -> Weighted:
        mean, root = fit(name)
        proposal = stats.multivariate_t(mean, root @ root.T, df=freedom)
        x = proposal.rvs(DRAWS, random_state=rng)
        return x, np.nan_to_num(MODELS[name].log_density(x), nan=-np.inf) - proposal.logpdf(x)

    return sample


SAMPLERS = {
    "dynesty": nested,
    "SMC": smc,
    "Laplace": _importance(_laplace_fit, np.inf),
    "ADVI": _importance(_advi_fit, np.inf),
    "Laplace, as a Student-t": _importance(_laplace_fit, 4),
}


def true_means(name: str) -> np.ndarray:
    """Average a million draws of HMC."""
    starts = np.tile(_advi_fit(name)[0], (256, 1))
    return chees(name, 256, 1000, 4000)(0, starts).mean(axis=(0, 1))
