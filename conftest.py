"""Sets up the doctests, and leaves out those that need an extra that is not installed."""

from importlib.util import find_spec

import pytest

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


def pytest_itemcollected(item: pytest.Item) -> None:
    """Mark the examples as slow here, since users copy those files to where no marker is known."""
    if item.path.parent == item.config.rootpath / "examples":
        item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def models_of_other_libraries(request: pytest.FixtureRequest, doctest_namespace: dict) -> None:
    """Give the example of `StanModel` its model and data, and skip what cannot run."""
    if request.node.name == "arviz_nksd.NumPyroModel":
        pytest.importorskip("numpyro")
    if request.node.name == "arviz_nksd.StanModel":
        from benchmarks.models.prophet_case import prophet_data, prophet_model

        if find_spec("prophet") is None:
            pytest.skip("prophet is not installed")
        doctest_namespace.update(model=prophet_model(), data=prophet_data())


@pytest.fixture(autouse=True)
def cmdstan_files(request: pytest.FixtureRequest) -> None:
    """Run the example of `from_cmdstan` in a folder that holds CmdStan's output."""
    if request.node.name.endswith("cmdstan.from_cmdstan"):
        request.getfixturevalue("monkeypatch").chdir(request.config.rootpath / "tests/data/cmdstan")
