"""Stan's columns as variables, and which unconstrained value belongs to which element.

CmdStan names all unconstrained values as if they were stored column by column. Only a matrix is:
an array is stored row by row. Nothing but the constrained values tells the two apart.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from arviz_nksd.adapters.rounding import ROUNDINGS, relative_rounding
from arviz_nksd.adapters.traces.arrays import SAMPLE_DIMS
from arviz_nksd.adapters.traces.layout import Layout, Variable, value_name
from arviz_nksd.core.draws.columns import unit_columns
from arviz_nksd.runtime.arrays import Floats, Ints, divide_up
from arviz_nksd.runtime.errors import NKSDError

MOST_COMPARED = 200
"""The most draws on which the two orders are compared."""
CLEARLY_BETTER = 0.15
"""An order is chosen if its mean rank correlation is higher by this. Less could be chance."""


def gather_columns(labels: Sequence[str], source: object) -> dict[str, Ints]:
    """Give the numbers of each variable's columns, placed as labels such as ``beta.2.1`` say."""
    columns: dict[str, dict[tuple[int, ...], int]] = {}
    for column, label in enumerate(labels):
        parts = label.split(".")
        # What is not an index stays in the name: a tuple's `:1`, a complex number's `.real`.
        name = ".".join(part for part in parts if not part.isdecimal())
        index = tuple(int(part) - 1 for part in parts if part.isdecimal())
        columns.setdefault(f"{name}_" if name in SAMPLE_DIMS else name, {})[index] = column
    if sum(map(len, columns.values())) < len(labels):
        raise NKSDError(f"{source} has two columns with one name.")
    gathered = {}
    for name, by_index in columns.items():
        shape = tuple(max(axis) + 1 for axis in zip(*by_index, strict=False))
        if sorted(by_index) != list(np.ndindex(shape)):
            raise NKSDError(f"{source} lacks some columns of {name!r}.")
        gathered[name] = np.reshape([by_index[index] for index in sorted(by_index)], shape)
    return gathered


def has_one_order(columns: Ints) -> bool:
    """Tell whether rows and columns are in the same order, as in a vector."""
    return sum(length > 1 for length in columns.shape) <= 1


def stored_at(named: Ints, unconstrained: Floats, constrained: Floats | None) -> Ints | None:
    """Find the column of `unconstrained` draws that belongs to each element; None if unsure.

    `named` are the columns as their labels place them. `constrained` holds the variable at the same
    draws, shaped (draw, ...).
    """
    if has_one_order(named):
        return named
    if constrained is None or constrained.shape[1:] != named.shape:
        return None
    stored = np.sort(named, axis=None)
    *outer, rows, columns = named.shape
    as_array = stored.reshape(named.shape)
    as_matrix = stored.reshape(*outer, columns, rows).swapaxes(-1, -2)
    differs = as_array != as_matrix
    if not differs.any():
        return as_array
    # A transform of single values is monotone, so the right order pairs columns of equal ranks.
    stride = divide_up(len(constrained), MOST_COMPARED)
    ranks = _ranks(constrained[::stride, differs])

    def rank_correlation(order: Ints) -> float:
        correlations = (ranks * _ranks(unconstrained[::stride, order[differs]])).sum(axis=0)
        return float(abs(correlations).mean())

    lead_of_matrix = rank_correlation(as_matrix) - rank_correlation(as_array)
    if lead_of_matrix > CLEARLY_BETTER:
        return as_matrix
    if lead_of_matrix < -CLEARLY_BETTER:
        return as_array
    return None


def _ranks(draws: Floats) -> Floats:
    """Centre and scale each column's ranks, so that their inner products are correlations."""
    return unit_columns(rankdata(draws, axis=0) - (len(draws) + 1) / 2)


def transform_name(unconstrained: Floats, constrained: Floats) -> str | None:
    """Name what maps draws of a variable to its `unconstrained` ones; None if they are the same."""
    if np.array_equal(unconstrained, constrained):
        return None
    if unconstrained.shape != constrained.shape:
        return "unconstrained"
    with np.errstate(all="ignore"):
        step = max(ROUNDINGS * relative_rounding(constrained.ravel()), 1e-9)
        is_log = abs(np.log(constrained) - unconstrained) <= step * (1 + abs(unconstrained))
    return "log" if (is_log | (constrained == 0)).all() else "unconstrained"


class StanVariable(NamedTuple):
    """A variable of the parameters block."""

    variable: Variable
    columns: Ints
    """Where its elements, in NumPy's order, are in Stan's unconstrained vector."""


def numpy_order(variables: Sequence[StanVariable]) -> Ints:
    """Give the columns that put Stan's unconstrained vector in the order of a model's points."""
    return np.concatenate([columns for _, columns in variables])


def describe_parameter(
    name: str, layout: Layout, columns: Ints, unconstrained: Floats, constrained: Floats
) -> StanVariable:
    """Name a parameter's transform from values in both forms. `columns` have its free shape."""
    value = value_name(name, transform_name(unconstrained, constrained))
    variable = Variable(name, value, layout.reshaped(value, columns.shape))
    return StanVariable(variable, columns.ravel())


def pair_variables(
    named: Mapping[str, Ints],
    unconstrained: Floats,
    constrained: Mapping[str, Floats],
    layouts: Mapping[str, Layout],
) -> list[StanVariable]:
    """Describe the parameters, given the same few draws in both forms.

    Where no value stands for one element, as in a simplex, the values are numbered as stored.
    """
    variables = []
    for name, labelled in named.items():
        draws = constrained[name]
        columns = stored_at(labelled, unconstrained, draws)
        if columns is None:
            columns = np.sort(labelled, axis=None)
        variable = describe_parameter(
            name, layouts[name], columns, unconstrained[:, columns], draws
        )
        variables.append(variable)
    return variables
