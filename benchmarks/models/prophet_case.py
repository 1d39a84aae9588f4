"""A real executable of CmdStan's: the one that the prophet package ships."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np


def prophet_model() -> Any:
    """Give the executable as a model of CmdStanPy's."""
    import cmdstanpy

    if (spec := find_spec("prophet")) is None:
        raise ModuleNotFoundError("No module named 'prophet'", name="prophet")
    folder = Path(spec.origin).parent / "stan_model"
    cmdstanpy.set_cmdstan_path(str(next(folder.glob("cmdstan-*"))))
    return cmdstanpy.CmdStanModel(exe_file=str(folder / "prophet_model.bin"))


def prophet_data(rows: int = 60, bends: int = 2, seasons: int = 2) -> dict[str, Any]:
    """Simulate a trend with one wave, as the data that the program reads."""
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
