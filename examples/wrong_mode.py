"""Find the length of the sunspot cycle. Four chains agree on a wrong one, and R-hat passes them.

Saves the diagnosis as diagnosis.png, or under the name given as an argument.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import arviz_nksd as az_nksd


def build_model() -> pm.Model:
    """Fit a wave of unknown period to three centuries of yearly counts."""
    data = pd.read_csv(Path(__file__).parent / "data" / "sunspots.csv")
    with pm.Model() as model:
        angle = 2 * np.pi * (data["year"].to_numpy() - 1854) / pm.Uniform("period", 8, 14)
        a, b = pm.Normal("a", 0, 5), pm.Normal("b", 0, 5)
        wave = pm.Normal("level", 6, 5) + a * pm.math.sin(angle) + b * pm.math.cos(angle)
        pm.Normal("root", wave, pm.HalfNormal("sigma", 5), observed=data["sunspots"] ** 0.5)
    return model


def sample(model: pm.Model, period: float) -> Any:
    """Start four chains at one period, with no jitter."""
    options = {"init": "adapt_diag", "nuts_sampler": "pymc", "progressbar": False}
    return pm.sample(model=model, chains=4, initvals={"period": period}, random_seed=1, **options)


if __name__ == "__main__":
    model = build_model()
    guessed = sample(model, period=10.0)
    print(f"\nStarted at a guess of 10 years:\n{az_nksd.check(guessed, model)}\n")
    cured = sample(model, period=11.0)
    print(f"\nStarted again at 11 years:\n{az_nksd.check(cured, model)}")

    path = sys.argv[1] if len(sys.argv) > 1 else "diagnosis.png"
    az_nksd.plot_diagnosis(guessed, model).savefig(path, dpi=110)
    print(f"\nSaved {path}")
