"""Fit a model, and ask whether the draws agree with it."""

import numpy as np
import pymc as pm

import arviz_nksd as az_nksd

# Rubin's (1981) eight schools: estimated effects of coaching, and their standard errors.
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def build_model() -> pm.Model:
    """Build the non-centred model."""
    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        z = pm.Normal("z", dims="school")
        pm.Normal("effect", mu + tau * z, ERRORS, observed=EFFECTS, dims="school")
    return model


if __name__ == "__main__":
    model = build_model()
    idata = pm.sample(model=model, chains=4, target_accept=0.95, random_seed=1, progressbar=False)
    print(az_nksd.summary(idata, model), az_nksd.check(idata, model), sep="\n\n")
