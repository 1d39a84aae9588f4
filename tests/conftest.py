import gc
import os

import matplotlib as mpl
import numpy as np
import pytest
from hypothesis import settings

from arviz_nksd.core.mcmc import short_chains
from arviz_nksd.core.modes import climb, hunt

mpl.use("agg")
# These shorten the tests. PyTensor's graphs keep the collector busy, and PyMC 5 spends longer on
# compiling C code than on running it.
gc.set_threshold(100_000)
os.environ.setdefault("PYTENSOR_FLAGS", "gcc__cxxflags=-O1 -g0")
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
def interpreted(on_numpy, request, monkeypatch):
    """Such a model is a hundred times slower, so exact chains and the hunt get a token budget."""
    if not request.config.getoption("--compiled"):
        monkeypatch.setattr(short_chains, "BUDGET", 500)
        monkeypatch.setattr(short_chains, "LEAST_MOVES", 4)
        monkeypatch.setattr("arviz_nksd.api.advise.DEFAULT_SEARCH", 0)
        monkeypatch.setattr(hunt, "CANDIDATES", 3)
        monkeypatch.setattr(climb, "MOST_STEPS", 12)


@pytest.fixture
def bambi_with_hsgp():
    """Give Bambi if it can build a Gaussian process, which Bambi 0.21 cannot on PyMC 6.5.1."""
    import pandas as pd

    bambi, data = pytest.importorskip("bambi"), pd.DataFrame({"x": [0.0, 1, 2], "y": [0.0, 2, 1]})
    try:
        bambi.Model("y ~ hsgp(x, m=2, c=2)", data).build()
    except TypeError as error:
        if "drop_first" not in str(error):
            raise
        pytest.skip(f"This Bambi cannot build a Gaussian process on this PyMC: {error}")
    return bambi


@pytest.fixture
def on_numpy(request):
    """Run PyTensor graphs on NumPy, since compiling a hundred models would take too long."""
    import pytensor

    flags = {} if request.config.getoption("--compiled") else {"linker": "py", "cxx": ""}
    if flags and not pytensor.config._config_var_dict["linker"].mutable:  # As under PyMC 5.25.
        flags = {"mode": pytensor.compile.mode.Mode("py", pytensor.config.optimizer), "cxx": ""}
    with pytensor.config.change_flags(**flags):
        yield
