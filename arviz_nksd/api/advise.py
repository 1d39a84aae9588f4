"""What to change so that NUTS does better, and by how much."""

from dataclasses import replace
from typing import Any, Unpack

import pandas as pd

from arviz_nksd import causes
from arviz_nksd.adapters.load import Request
from arviz_nksd.api.assessment import assess
from arviz_nksd.api.options import DEFAULT_SEARCH, Options, needs_of, shared_options
from arviz_nksd.causes.cause import word
from arviz_nksd.causes.changes import Reparametrize
from arviz_nksd.evidence.stein import Settings
from arviz_nksd.reporting.advice import advice_table, rewriting_note
from arviz_nksd.reporting.report import json_ready, opening
from arviz_nksd.verdict.advice import advice_notes, changes_to_make, with_rewriting
from arviz_nksd.verdict.findings import USUAL_LIMITS
from arviz_nksd.verdict.judge import input_notes


@shared_options
def advise(idata: Any, model: Any = None, **options: Unpack[Options]) -> pd.DataFrame:
    """Say why a run fails `check`, and list the changes that would help the sampler.

    The table opens with the likeliest cause, as `check` gives it with its usual limits. A fault of
    the model, such as a lack of identification, is then the only row. Otherwise each normal effect
    is tried centred and non-centred, and then a dense mass matrix is. A change of variables maps
    draws and scores by the chain rule, so the cost of a form that was never sampled can be read
    from the run in hand. If the run is only too short, the advice is to draw more.

    For a PyMC or Bambi model, the gain of `reparametrize` is predicted too, if it would change
    anything. It takes the place of the other changes. It is the last row if it is worth making and
    no row gives an effect another form, or if nothing else cures a funnel. Otherwise it is in a
    note.

    A run that passes may get rows too. `var_names` chooses the effects that may change, and the
    gain is still that of the whole model.

    Parameters
    ----------
    {inputs}
    {options}

    Returns
    -------
    pandas.DataFrame
        A row for each change, in the order to make them, and none if nothing is worth changing.

        - ``change``: "non-centre", "centre", "sum out", "dense mass", "smaller steps", "more
          draws", "longer warm-up", "start there" or "reparametrize"; or, for a fault of the model,
          "proper prior", "smooth", "keep valid", "fix labels", "rescale" or "identify".
        - ``variable``: what the change is about, in the model's own names.
        - ``scale``, ``location``: those of an effect, or None.
        - ``gain``: the predicted factor in effective draws for each gradient, once the rows above
          have been followed, or NaN if there is no prediction. Up to 50 it is typically within a
          factor of 2 of the truth. Larger ones run high, and are printed as "over 50". That of
          "reparametrize" is over the run as it is, and each of its gradients takes longer.
        - ``how``: what to type, in the model's own library; or else a sentence.

        ``attrs["diagnosis"]`` is as in `Report`. ``attrs["notes"]`` names what was not examined and
        the sampler's own signs of trouble, and ``attrs["causes"]`` has the findings behind them.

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
    needs = needs_of(USUAL_LIMITS, Settings(), DEFAULT_SEARCH)
    needs = replace(needs, signs=True, geometry="always")
    assessment = assess(idata, model, Request(**options), needs, USUAL_LIMITS)
    evidence = assessment.evidence
    diagnosis = assessment.diagnosis
    assert evidence.geometry is not None
    if diagnosis and diagnosis.changes:
        changes = diagnosis.changes
    else:
        changes = changes_to_make(evidence, USUAL_LIMITS)
    changes = with_rewriting(changes, evidence)
    table = advice_table(changes, evidence.run, evidence.geometry.examined)

    of_the_fit = (causes.geometry.small_steps, causes.geometry.wide_direction)
    notes = [
        *input_notes(evidence),
        *(finding for finding in assessment.findings if finding.cause in of_the_fit),
        *advice_notes(evidence),
    ]
    sentences = [word(note) for note in notes]
    if evidence.rewriting and not any(isinstance(change, Reparametrize) for change in changes):
        sentences.insert(0, rewriting_note(evidence.rewriting))
    table.attrs.update(notes=sentences, causes=json_ready(notes), diagnosis=json_ready(diagnosis))
    if diagnosis:
        cause, step = opening(evidence, diagnosis)
        table.attrs["heading"] = [f"Likeliest cause: {cause}"]
        if not diagnosis.changes:
            table.attrs["heading"].append(f"Next: {step}")
    return table
