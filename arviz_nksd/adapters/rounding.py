"""The precision that draws really have, and all that follows from it.

Draws come in single precision, or from files with few digits. They then miss their constraints a
little, and repeat by chance. Neither is a fault of the sampler.
"""

from collections.abc import Iterable

import numpy as np

from arviz_nksd.core.draws.sample import Status
from arviz_nksd.runtime.arrays import Bools, Floats, Ints

DIGITS = range(3, 10)
"""Significant digits that are tried. The rounding of more is within every tolerance, and numbers
with fewer are more likely exact than rounded."""
DECIMALS = range(10)
"""Decimal places that are tried, for a format with a fixed number of them."""
SINGLE_EPSILON = float(np.finfo(np.float32).eps)
ROUNDINGS = 4
"""How often a value may have been rounded on its way into the trace."""
COARSEST_STEP = 0.1
"""The coarsest rounding that is allowed, in sd of a parameter. If the draws and their scores are
rounded apart, as in a file or by JAX, a coarser step would show as a mismatch. A lower limit would
refuse draws that can be tested."""


def relative_rounding(values: Floats) -> float:
    """Give the largest relative step between numbers of the format that `values` were saved in."""
    values = values[np.isfinite(values) & (values != 0)]
    with np.errstate(all="ignore"):
        leading = 10 ** np.floor(np.log10(abs(values)))
        steps = (10.0 ** (1 - digits) for digits in DIGITS)
        decimal_step = next((step for step in steps if _on_grid(values, step * leading)), 0.0)
    return max(decimal_step, _binary_step(values))


def rounding(values: Floats) -> Floats:
    """Give the step between numbers of that format, at each of `values`."""
    finite = values[np.isfinite(values)]
    with np.errstate(all="ignore"):
        steps = (10.0**-decimals for decimals in DECIMALS)
        fixed = next((step for step in steps if _on_grid(finite, step)), 0.0)
        significant = relative_rounding(finite) * 10 ** np.floor(np.log10(abs(values)))
        binary = _binary_step(finite) * abs(values)
        return np.maximum(np.maximum(significant, fixed), binary)


def _binary_step(values: Floats) -> float:
    """Give the relative step of single precision if `values` have it, and else zero."""
    return SINGLE_EPSILON if _is_single(values) else 0.0


def _is_single(values: Floats) -> bool:
    with np.errstate(over="ignore"):
        return bool(len(values) and (values.astype(np.float32) == values).all())


def _on_grid(values: Floats, step: Floats | float) -> bool:
    """Tell whether all values are multiples of `step`, as nearly as their type allows."""
    precision = SINGLE_EPSILON if _is_single(values) else 1e-14
    errors = abs(values - step * np.round(values / step))
    return bool(len(values) and (errors <= precision * abs(values)).all())


LARGEST_SLACK = 0.02
"""Rounding is taken to move a value by at most this share of its draw's largest element. Values
that look more coarsely rounded than this, such as whole numbers, are more likely exact, and
wrong."""


def _slack(x: Floats) -> Floats:
    """Give how far rounding may have moved each of the values, which are shaped (draw, ...)."""
    largest = abs(x).max(axis=tuple(range(1, x.ndim)), keepdims=True)
    steps = np.maximum(rounding(x), 10.0 ** -DIGITS[-1] * abs(x))
    return np.asarray(np.minimum(ROUNDINGS * steps, LARGEST_SLACK * largest))


ROUND_TRIP_TOLERANCE = 1e-3
"""The transforms of an ill-conditioned matrix can lose this share of a draw's largest element."""
ABSOLUTE_TOLERANCE = 1e-6
"""A round trip through a transform may be off by this much, however small the draw is."""


def nudge(value: Floats, epsilon: float) -> Floats:
    """Move unconstrained values by a few roundings. They may be of NumPy, JAX or PyTensor."""
    return value + 2 * ROUNDINGS * epsilon * (1 + abs(value))


def support_status(x: Floats, value: Floats, back: Floats, nudged: Floats) -> Ints:
    """Tell which draws of a variable are on a bound, and which are outside the support.

    `x` holds the draws, `value` their unconstrained values, and `back` those constrained again.
    `nudged` is the same after `nudge`, which shows what the transform loses: in a wide interval
    that goes with the width, and not with the value. All are shaped (draw, element).
    """
    with np.errstate(all="ignore"):
        finite = np.isfinite(value).all(axis=1)
        is_infinite = np.isinf(value).any(axis=1)
        touches_zero = x.min(axis=1, initial=1) == 0
        on_bound = ~finite & (is_infinite | touches_zero)
        largest = abs(x).max(axis=1, keepdims=True, initial=0)
        tolerance = ROUND_TRIP_TOLERANCE * largest + ABSOLUTE_TOLERANCE
        excess = abs(back - x) - tolerance - abs(nudged - back)
        if (excess > 0).any():  # The errors of all elements can add up in one.
            excess -= _slack(x).sum(axis=1, keepdims=True)
        outside = ~on_bound & (~finite | (excess > 0).any(axis=1))
    return np.select([outside, on_bound], [Status.OUTSIDE_SUPPORT, Status.ON_BOUND])


def restore_sums(x: Floats) -> Floats:
    """Make exact the sums that draws, shaped (draw, ...), meet to within their rounding.

    Those are rows or columns that add up to one or to zero, and rows of unit length. Stan refuses
    them otherwise. No value moves by more than its rounding, so no type needs to be known.
    """
    if x.ndim < 2 or not x.size:
        return x
    with np.errstate(all="ignore"):
        slack = _slack(x)
        axes = tuple(range(1, x.ndim))

        def is_met(miss: Floats, axis: int) -> Bools:
            within = abs(miss) <= slack.sum(axis=axis, keepdims=True)
            return np.asarray(within.all(axis=axes, keepdims=True))

        for axis in axes[-2:]:
            if x.shape[axis] == 1:
                continue
            total = x.sum(axis=axis, keepdims=True)
            x = np.where(is_met(total - 1, axis), x / total, x)
            x = np.where(is_met(total, axis), x - total / x.shape[axis], x)
        length = np.linalg.norm(x, axis=-1, keepdims=True)
        # A row such as (0.9999999, 1e-7) of a simplex has unit length too, but for rounding.
        is_simplex = (abs(x.sum(axis=-1, keepdims=True) - 1) < 1e-12).all(axes, keepdims=True)
        return np.where(is_met(length - 1, -1) & ~is_simplex, x / length, x)


GAPS_PER_WINDOW = 64
"""The smallest of this many gaps between neighbouring values is taken for their grid's step. With
fewer, values that were never rounded would seem to lie on one."""


def chance_of_repeats(columns: Iterable[Floats], enough: float) -> float:
    """Give the share of distinct draws that rounding would make equal to another.

    The grid of each of their `columns` is read from its values, since a transform hides the format.
    No more columns are read once the share is below `enough`.
    """
    share = 1.0
    chance = np.ones(1)  # For each draw, that another equals it in all the columns so far.
    for column in columns:
        values, places, counts = np.unique(column, return_inverse=True, return_counts=True)
        if len(values) < 2:
            continue
        chance = chance * _draws_in_same_cell(values, places, counts) / len(column)
        # The number of draws in a cell is taken to be Poisson, and all but one of them repeat.
        expected = np.maximum(len(column) * chance, 1e-12)
        share = float(np.mean(1 + np.expm1(-expected) / expected))
        if share < enough:
            break
    return share


def _draws_in_same_cell(values: Floats, places: Ints, counts: Ints) -> Floats:
    """Estimate for each draw how many draws its cell of the rounding grid can expect.

    The arguments are what ``np.unique`` gives for a column. The grid's step is found anew in each
    window of neighbouring values.
    """
    gaps = np.append(np.diff(values), values[-1] - values[-2])
    starts = np.arange(max(len(values) // GAPS_PER_WINDOW, 1)) * GAPS_PER_WINDOW
    cells = np.add.reduceat(gaps, starts) / np.minimum.reduceat(gaps, starts)
    mean_count = np.add.reduceat(counts, starts) / cells
    window = np.minimum(places // GAPS_PER_WINDOW, len(starts) - 1)
    # Where most cells of the grid are filled, each one's own count is the better guess.
    is_filled = cells < 2 * np.diff(starts, append=len(values))
    return np.where(is_filled[window], counts[places], mean_count[window])


def grid_steps(draws: Floats) -> Floats:
    """Give the step of each column whose few values are evenly spaced, and zero for the others."""
    steps = np.zeros(draws.shape[1])
    many = len(draws) / 4
    # A third of the draws already shows most columns to have many values.
    some = np.sort(draws[: len(draws) // 3], axis=0)
    for column in np.flatnonzero(np.count_nonzero(some[1:] != some[:-1], axis=0) < many):
        gaps = np.diff(np.unique(draws[:, column]))
        is_even = 2 < len(gaps) < many and np.median(gaps) < 1.1 * gaps.min()
        if is_even:
            steps[column] = np.median(gaps)
    return steps
