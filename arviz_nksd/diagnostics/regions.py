"""Where the posterior's mass is, against where the draws are."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.moves import DEFAULT_SEARCH
from arviz_nksd.core.record import MATTERS, NONE, MoveRecord, joint_mass
from arviz_nksd.diagnostics.assessment import assess
from arviz_nksd.diagnostics.check_notes import untested_regions
from arviz_nksd.diagnostics.move_tests import tail_facts
from arviz_nksd.diagnostics.options import DEFAULT_ALPHA, Options, shared_options
from arviz_nksd.diagnostics.trace_test import Settings
from arviz_nksd.reporting.findings import Finding
from arviz_nksd.reporting.region_wording import tail_place
from arviz_nksd.reporting.table import Table
from arviz_nksd.reporting.wording import reason
from arviz_nksd.runtime.errors import NKSDError

COLUMNS = ["kind", "where", "share", "mass", "mass_se", "chains", "note"]
SMALLEST_TAIL = MATTERS / 2
"""Every sample leaves a little mass beyond its last draw, which is not worth a row."""


@shared_options
def regions(
    idata: Any, model: Any = None, *, search: int = DEFAULT_SEARCH, **options: Unpack[Options]
) -> pd.DataFrame:
    """Weigh each mode and each unvisited tail, and set that against its share of the draws.

    The masses are of all that was found. No search can prove that nothing else is there.

    Parameters
    ----------
    {inputs}
    search : int, default 48
        Starts in the hunt for modes that no chain found. With 0 there is no hunt.
    {options}

    Returns
    -------
    pandas.DataFrame
        A row for each mode, the heaviest first, and then one for each tail that holds at least
        0.5% of the posterior and no draws. The masses add up to 1.

        - ``kind``: "mode" or "tail".
        - ``where``: in the model's own variables.
        - ``share``: of the draws.
        - ``mass``, ``mass_se``: of the posterior, and its standard error.
        - ``chains``: the labels of those that have draws there.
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
    assessment = assess(idata, model, Settings(DEFAULT_ALPHA, search=search), Request(**options))
    assessment.sound.require()
    moves = assessment.by_moves
    if moves.explored.moves is None:
        raise NKSDError(
            "regions needs the density at points other than the draws. Pass the model, or a trace "
            "that add_scores has stored with one."
        )
    chains = assessment.scored.trace.chains[assessment.sound.positions]
    tails = [tail_facts(tail) for tail in moves.tails if tail.mass.estimate >= SMALLEST_TAIL]
    rows = _modes(moves.record if moves.modes else MoveRecord(), chains)
    # The tails were measured within the mode that has the most draws, and are taken out of it.
    main = max(rows, key=lambda row: row["share"])
    for tail in tails:
        place = tail_place(tail["parameter"], tail["side"], tail["value"])
        mass, error = (main["mass"] * tail[key] for key in ("mass", "mass_se"))
        rows.append(dict(zip(COLUMNS, ("tail", place, 0.0, mass, error, [], []), strict=True)))
    for row in rows[len(rows) - len(tails) :]:
        main["mass"] = max(main["mass"] - row["mass"], 0.0)
        main["mass_se"] = float(np.hypot(main["mass_se"], row["mass_se"]))
    broken = list(assessment.sound.broken.values())
    caveats = [Finding("pass", "chains left out", {"chains": broken})] if broken else []
    caveats += untested_regions(assessment)
    rows.sort(key=lambda row: (row["kind"], -row["mass"]))
    return Table(
        [{**row, "note": reason([*row["note"], *caveats])} for row in rows], columns=COLUMNS
    )


def _modes(record: MoveRecord, chains: pd.Index) -> list[dict[str, Any]]:
    if record.labels is None:
        values: tuple[Any, ...] = ("mode", "around the draws", 1.0, 1.0, 0.0, chains.tolist(), [])
        return [dict(zip(COLUMNS, values, strict=True))]
    rows = []
    for number, mode in enumerate(record.modes):
        mass, inside = joint_mass(record.modes, np.array([number])), record.labels == number
        images = sum(other.original == mode.original for other in record.modes) - 1
        rows.append(
            {
                "kind": "mode",
                "where": mode.where,
                "share": inside.sum() / max((record.labels != NONE).sum(), 1),
                "mass": mass.estimate,
                "mass_se": mass.standard_error,
                "chains": chains[inside.any(axis=1)].tolist(),
                "note": [Finding("pass", "mirror image")] if images else [],
            }
        )
    return rows
