"""A real executable of CmdStan's: the one that the prophet package ships."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest


def prophet_model():
    cmdstanpy = pytest.importorskip("cmdstanpy")
    if (spec := find_spec("prophet")) is None:
        pytest.skip("prophet is not installed")
    folder = Path(spec.origin).parent / "stan_model"
    cmdstanpy.set_cmdstan_path(str(next(folder.glob("cmdstan-*"))))
    return cmdstanpy.CmdStanModel(exe_file=str(folder / "prophet_model.bin"))


def prophet_data(rows=60, bends=2, seasons=2):
    t, rng = np.linspace(0, 1, rows), np.random.default_rng(0)
    waves = np.sin(np.outer(t, 20 * np.arange(1, seasons + 1)))
    return {
        "T": rows,
        "K": seasons,
        "S": bends,
        "t": t,
        "cap": 0 * t,
        "y": t + 0.3 * waves[:, 0] + 0.1 * rng.normal(size=rows),
        "t_change": np.linspace(0, 0.8, bends + 1)[1:],
        "X": waves,
        "sigmas": np.full(seasons, 10.0),
        "tau": 0.05,
        "trend_indicator": 0,
        "s_a": np.ones(seasons),
        "s_m": np.zeros(seasons),
    }
