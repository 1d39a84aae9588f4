from importlib.util import find_spec

import pytest


@pytest.fixture(autouse=True)
def single_precision():
    """JAX's default, which PyTensor changes for good if an earlier test has sampled with JAX."""
    if find_spec("jax") is None:
        yield
        return
    import jax

    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.fixture(autouse=True)
def quick_compilation(request):
    """These models are so small that XLA would spend most of the time optimising them."""
    if find_spec("jax") is None or request.config.getoption("--compiled"):
        yield
        return
    import jax

    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
