"""ArviZ's ``var_names``, ``filter_vars`` and ``coords``, applied to names and layouts."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from arviz_nksd.adapters.traces.layout import Layout
from arviz_nksd.adapters.traces.trace import positions
from arviz_nksd.runtime.arrays import Ints
from arviz_nksd.runtime.errors import NKSDError, require_choice

SAMPLE_DIMS = ["nksd_chain", "nksd_draw"]
"""The dimensions of the dummy Dataset that ArviZ chooses from. No variable may have their names."""


def match_names(
    names: list[str],
    var_names: str | Sequence[str] | None,
    filter_vars: str | None,
    free_aliases: Mapping[str, str] | None = None,
) -> list[str]:
    """Choose among `names`, in the order that ArviZ gives.

    With `free_aliases`, their names in unconstrained space, `names` are a model's free variables.
    """
    require_choice("filter_vars", filter_vars, (None, "like", "regex"))
    if var_names is None:
        return names
    is_list = np.iterable(var_names) and not isinstance(var_names, str)
    wanted: list[Any] = list(var_names) if is_list else [var_names]
    if not all(isinstance(name, str) for name in wanted):
        raise NKSDError(f"var_names must be a name or a list of names; got {var_names!r}.")
    aliases = dict(free_aliases or {})
    aliases |= {f"~{alias}": f"~{name}" for alias, name in aliases.items()}
    import arviz as az

    # ArviZ 1 takes the sample dimensions from the user's settings, unless it is given them.
    given = {"sample_dims": SAMPLE_DIMS} if "data.sample_dims" in az.rcParams else {}
    dummy = xr.Dataset({name: (SAMPLE_DIMS, np.zeros((1, 1))) for name in names})
    try:
        chosen = az.extract(
            dummy,
            var_names=[aliases.get(name, name) for name in wanted],
            filter_vars=filter_vars,
            combined=False,
            keep_dataset=True,
            **given,
        )
    except (KeyError, re.error) as error:
        if free_aliases is None:
            raise NKSDError(
                f"var_names={var_names!r} does not match the variables: {', '.join(names)}."
            ) from error
        raise NKSDError(
            f"var_names={var_names!r} does not match the free variables: {', '.join(names)}. "
            "Only those can be tested; for a Deterministic, name the ones that it depends on."
        ) from error
    return list(chosen.data_vars)


def chosen_elements(layout: Layout, coords: Mapping[str, Any]) -> Ints:
    """Give the flat elements of a variable that `coords` keeps, in its order."""
    kept = [
        positions(index, dim, coords[dim]) if dim in coords else np.arange(len(index))
        for dim, index in zip(layout.dims, layout.coords, strict=True)
    ]
    return np.ravel(np.arange(layout.size).reshape(layout.shape)[np.ix_(*kept)])


def require_dims(
    coords: Mapping[str, Any], known: Iterable[str], layouts: Iterable[Layout] = ()
) -> None:
    """Refuse `coords` that name a dimension which is not `known`, nor in any of `layouts`."""
    known = {*known, *(dim for layout in layouts for dim in layout.dims)}
    if unknown := [dim for dim in coords if dim not in known]:
        raise NKSDError(
            f"coords: no variable has the dimension {unknown[0]!r}. "
            f"The dimensions are: {', '.join(sorted(known))}."
        )
