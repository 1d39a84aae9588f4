"""How coarsely numbers were rounded when they were saved, judged from the numbers themselves."""

import numpy as np

from arviz_nksd.runtime.types import Floats

DIGITS = range(3, 10)
"""Significant digits that are tried. The rounding of more is within every tolerance, and numbers
with fewer are more likely exact than rounded."""
DECIMALS = range(4)
"""Decimal places that are tried, for a format with a fixed number of them."""
SINGLE = float(np.finfo(np.float32).eps)


def relative_rounding(values: Floats) -> float:
    """Give the largest relative step between numbers of the format that `values` were saved in."""
    values = values[np.isfinite(values) & (values != 0)]
    leading = 10 ** np.floor(np.log10(abs(values)))
    steps = (10.0 ** (1 - digits) for digits in DIGITS)
    found = next((step for step in steps if _on_grid(values, step * leading)), 0.0)
    return max(found, SINGLE * _is_single(values))


def rounding(values: Floats) -> Floats:
    """Give the step between numbers of that format, at each of `values`."""
    finite = values[np.isfinite(values)]
    steps = (10.0**-decimals for decimals in DECIMALS)
    fixed = next((step for step in steps if _on_grid(finite, step)), 0.0)
    with np.errstate(all="ignore"):
        significant = relative_rounding(finite) * 10 ** np.floor(np.log10(abs(values)))
    return np.maximum(np.maximum(significant, fixed), SINGLE * _is_single(finite) * abs(values))


def _is_single(values: Floats) -> bool:
    with np.errstate(over="ignore"):
        return bool(len(values) and (values.astype(np.float32) == values).all())


def _on_grid(values: Floats, step: Floats | float) -> bool:
    precision = SINGLE if _is_single(values) else 1e-14
    errors = abs(values - step * np.round(values / step))
    return bool(len(values) and (errors <= precision * abs(values)).all())
