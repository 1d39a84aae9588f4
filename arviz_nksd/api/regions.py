"""Where the posterior's mass is, against where the draws are."""

from typing import Any, Unpack

import pandas as pd

from arviz_nksd import causes
from arviz_nksd.adapters.load import Request
from arviz_nksd.api.assessment import assess
from arviz_nksd.api.options import Options, shared_options
from arviz_nksd.causes.chains import no_usable_chain
from arviz_nksd.evidence.gather import Needs
from arviz_nksd.evidence.moves import DEFAULT_SEARCH
from arviz_nksd.reporting.table import region_table
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.values import POOLED, Regions
from arviz_nksd.verdict import regions as region_rules
from arviz_nksd.verdict.judge import input_notes


@shared_options
def regions(
    idata: Any, model: Any = None, *, search: int = DEFAULT_SEARCH, **options: Unpack[Options]
) -> pd.DataFrame:
    """Weigh each mode and each unvisited tail, and set that against its share of the draws.

    The masses are shares of all that was found. No search can prove that nothing else is there.
    They are measured from the draws, so those must fit the model where they are: see `mass`.

    Parameters
    ----------
    {inputs}
    search : int, default 48
        Starts in the hunt for modes that no chain found. With 0 there is no hunt.
    {options}

    Returns
    -------
    pandas.DataFrame
        A row for each mode or family of mirror images, the heaviest first, and then one for each
        tail that holds at least 0.5% of the posterior and no draws. Modes with no draws and under
        0.1% share a row. So do the tails of a variable's elements. The masses add up to 1.

        - ``kind``: "mode" or "tail".
        - ``where``: in the model's own variables.
        - ``share``: of the draws, those of a frozen or stalled chain included.
        - ``mass``, ``mass_se``: of the posterior, and its standard error. If the Stein test finds a
          mismatch or cannot judge the draws, and no tail accounts for that, the error is NaN. So is
          the mass of a lone mode whose draws mismatch, since nothing was measured.
        - ``chains``: the labels of those that have draws there; all, if they are judged together.
        - ``note``: names a symmetry, or any caveat.

    References
    ----------
    Bennett (1976), "Efficient estimation of free energy differences from Monte Carlo data".

    Examples
    --------
    >>> import numpy as np, pymc as pm, xarray as xr, arviz_nksd as az_nksd
    >>> with pm.Model() as model:
    ...     _ = pm.NormalMixture("x", w=[0.7, 0.3], mu=[0, 12], sigma=1)
    >>> draws = xr.Dataset({"x": ("draw", np.random.default_rng(1).normal(size=1000))})
    >>> table = az_nksd.regions(xr.DataTree.from_dict({"posterior": draws}), model)
    >>> table["share"].tolist(), table["mass"].round(1).tolist()
    ([1.0, 0.0], [0.7, 0.3])
    """
    assessment = assess(idata, model, Request(**options), Needs(search=search, errors="never"))
    evidence = assessment.evidence
    if assessment.scored.model is None and assessment.scored.moves is None:
        can_be_stored = not evidence.kind.is_weighted
        stored = ", or a trace that add_scores has stored with one" if can_be_stored else ""
        raise NKSDError(
            f"regions needs the density at points other than the draws. Pass the model{stored}."
        )
    if not isinstance(evidence.regions, Regions):
        raise no_usable_chain(evidence.faults)
    of_pool = region_rules.row_notes(evidence, POOLED)
    notes = [
        *input_notes(evidence),
        *(note for note in of_pool if note.cause is not causes.regions.missed_mode),
        *region_rules.general_notes(evidence.regions),
    ]
    usable = [row for row in evidence.chains if row not in evidence.faults]
    doubts = region_rules.mass_doubts(evidence)
    return region_table(evidence.regions, assessment.chain_labels, usable, doubts, notes)
