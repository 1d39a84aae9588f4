"""Leaves out of the search for doctests the modules that need an extra that is not installed."""

from importlib.util import find_spec

MODULES_THAT_NEED = {
    "jax": ["jax_rows.py", "density/jax_density.py"],
    "numpyro": ["numpyro_model"],
    "cmdstanpy": ["cmdstan_model"],
    "httpstan": ["stan_model"],
}
collect_ignore = [
    f"arviz_nksd/adapters/models/{module}"
    for library, modules in MODULES_THAT_NEED.items()
    if find_spec(library) is None
    for module in modules
]
