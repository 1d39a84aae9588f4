"""What to change so that NUTS does better, and by how much."""

from typing import Any, Unpack

import pandas as pd

from arviz_nksd.adapters.load import Request
from arviz_nksd.api.assessment import assess
from arviz_nksd.api.options import Options, shared_options
from arviz_nksd.causes.cause import word
from arviz_nksd.evidence.gather import Needs
from arviz_nksd.reporting.advice import advice_table
from arviz_nksd.reporting.report import json_ready
from arviz_nksd.verdict.advice import advice_notes, changes_to_make
from arviz_nksd.verdict.findings import USUAL_LIMITS
from arviz_nksd.verdict.judge import input_notes


@shared_options
def advise(idata: Any, model: Any = None, **options: Unpack[Options]) -> pd.DataFrame:
    """List the changes that would give NUTS more effective draws for the same work.

    A change of variables maps draws and scores by the chain rule. So the cost of a form that was
    never sampled can be read from the run in hand. Each normal effect is tried centred and
    non-centred, and then a dense mass matrix is. If neither helps and the run is only too short for
    `check`, the advice is to draw more.

    This is about efficiency, and does not test the draws: `check` does. `var_names` chooses the
    effects that may change, and the gain is still that of the whole model.

    Parameters
    ----------
    {inputs}
    {options}

    Returns
    -------
    pandas.DataFrame
        A row for each change, in the order to make them, and none if nothing is worth changing.

        - ``change``: "non-centre", "centre", "dense mass" or "more draws".
        - ``variable``: the free variable to change, those along the ridge, or the slowest.
        - ``scale``, ``location``: the effect's, in the model's own names, or None.
        - ``gain``: the predicted factor in effective draws for each gradient, once the rows above
          have been followed. It is typically within a factor of 2 of the truth.
        - ``how``: what to type, in the model's own library.

        ``attrs["notes"]`` names what was not examined and the sampler's own signs of trouble, and
        ``attrs["causes"]`` has the findings behind them.

    References
    ----------
    Papaspiliopoulos, Roberts and Sköld (2007), "A general framework for the parametrization of
    hierarchical models". Betancourt and Girolami (2015), "Hamiltonian Monte Carlo for hierarchical
    models".

    Examples
    --------
    >>> import numpy as np, arviz_nksd as az_nksd
    >>> covariance = np.array([[1, 0.99], [0.99, 1]])
    >>> x = np.random.default_rng(1).multivariate_normal([0, 0], covariance, size=(4, 500))
    >>> table = az_nksd.advise(az_nksd.from_arrays(x, -x @ np.linalg.inv(covariance)))
    >>> table["change"].tolist()
    ['dense mass']
    """
    needs = Needs(None, mixing=("r_hat", "ess"), divergences=True, signs=True, geometry="always")
    evidence = assess(idata, model, Request(**options), needs, USUAL_LIMITS).evidence
    assert evidence.geometry is not None
    changes = changes_to_make(evidence, USUAL_LIMITS)
    notes = [*input_notes(evidence), *advice_notes(evidence)]
    table = advice_table(changes, evidence.run, evidence.geometry.examined)
    table.attrs.update(notes=list(map(word, notes)), causes=json_ready(notes))
    return table
