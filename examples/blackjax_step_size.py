"""Tune the step of BlackJAX's unadjusted MCLMC: too small is slow, and too large is biased."""

import blackjax
import jax
import jax.numpy as jnp

import arviz_nksd as az_nksd

SCALES = jnp.linspace(0.5, 2, 10)


def log_density(x: jax.Array) -> jax.Array:
    """Give the log density of independent normals with unequal scales."""
    return -jnp.sum((x / SCALES) ** 2) / 2


def chain(key: jax.Array, step_size: float) -> jax.Array:
    """Run one chain, and drop its start."""
    sampler = blackjax.mclmc(log_density, L=5.0, step_size=step_size)

    def step(state: tuple, key: jax.Array) -> tuple:
        state, _ = sampler.step(key, state)
        return state, state.position

    keys = jax.random.split(key, 1201)
    return jax.lax.scan(step, sampler.init(SCALES, keys[0]), keys[1:])[1][200:]


if __name__ == "__main__":
    run, keys = jax.jit(jax.vmap(chain, (0, None))), jax.random.split(jax.random.key(1), 4)
    fits = {f"step {size}": run(keys, size) for size in (0.05, 0.5, 2.0, 8.0)}
    print(az_nksd.compare(fits, az_nksd.Density(log_density, "jax")))
