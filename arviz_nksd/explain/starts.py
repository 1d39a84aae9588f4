"""Initial values that put the chains into the modes in which they belong."""

import numpy as np

from arviz_nksd import causes
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.causes.cause import Finding
from arviz_nksd.causes.changes import StartAllInMode, StartInMode
from arviz_nksd.explain.excerpt import attempt
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.values import ModeMass, Regions


def starts_for(finding: Finding, scored: ScoredTrace, regions: Regions) -> StartInMode | None:
    """Cure a finding about modes, if one mode holds nearly all the mass or one was missed."""
    if main := regions.main_mode:
        names = tuple(dict.fromkeys(main.variables))
        return StartAllInMode(
            subjects=names,
            variables=names,
            starts=_values_in([main], scored, regions),
            where=main.places[0],
            is_missed=not main.found_by,
        )
    if finding.cause is not causes.regions.missed_mode:
        return None
    assert finding.mode is not None
    missed = regions.modes[finding.mode]
    most_visited = max(regions.modes, key=lambda mode: mode.share)
    names = tuple(dict.fromkeys(missed.variables))
    starts = _values_in([missed, most_visited], scored, regions)
    return StartInMode(subjects=names, variables=names, starts=starts) if starts else None


def _values_in(
    modes: list[ModeMass], scored: ScoredTrace, regions: Regions
) -> tuple[dict[str, Floats], ...]:
    """Give the variables' own values at the centre of each mode, or nothing if that fails."""
    if scored.model is None:
        return ()
    centres = np.array([regions.record.modes[mode.members[0]].centre for mode in modes])
    values = attempt(scored.model.constrain, centres) or {}
    names = [variable.name for variable in scored.variables]
    if not set(names) <= set(values):
        return ()
    return tuple({name: values[name][row] for name in names} for row in range(len(modes)))
