"""An acceptance check for a model's test suite. Run it with ``pytest``."""

import numpy as np
import pymc as pm

import arviz_nksd as az_nksd


def test_the_fit_can_be_trusted() -> None:
    """Fail, with the report as the message, unless every criterion passes."""
    counts = np.random.default_rng(1).poisson(4, size=30)
    with pm.Model():
        pm.Poisson("counts", pm.Gamma("rate", 2, 0.5), observed=counts)
        idata = pm.sample(2000, chains=4, cores=1, random_seed=1, progressbar=False)
        # A suite that runs often wants fewer false alarms than one in a hundred.
        az_nksd.check(idata, alpha=0.001).raise_if_failed()
