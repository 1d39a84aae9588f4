import matplotlib as mpl
import numpy as np
import pytest
from hypothesis import settings

mpl.use("agg")
settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--compiled", action="store_true", help="compile every model, as users do (slow when cold)"
    )


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def interpreted(request):
    """Run PyTensor graphs on NumPy, since compiling a hundred models would take too long."""
    import pytensor

    flags = {} if request.config.getoption("--compiled") else {"linker": "py", "cxx": ""}
    if flags and not pytensor.config._config_var_dict["linker"].mutable:  # As under PyMC 5.25.
        flags = {"mode": pytensor.compile.mode.Mode("py", pytensor.config.optimizer), "cxx": ""}
    with pytensor.config.change_flags(**flags):
        yield
