"""Standardising the columns of a matrix, and regressing on them."""

import numpy as np

from arviz_nksd.runtime.arrays import Floats


def centred(values: Floats) -> Floats:
    """Take its mean off each column."""
    return values - values.mean(axis=0)


def standardised(values: Floats, like: Floats | None = None) -> Floats:
    """Centre and scale each column by its own mean and sd, or by those of the rows `like`."""
    like = values if like is None else like
    return (values - like.mean(axis=0)) / or_one(like.std(axis=0))


def column_dots(first: Floats, second: Floats) -> Floats:
    """Sum the product of two arrays over their first axis, without storing that product."""
    return np.asarray(np.einsum("i...,i...->...", first, second))


def unit_columns(values: Floats) -> Floats:
    """Divide each column by its length."""
    return values / or_one(np.sqrt(column_dots(values, values)))


def or_one(scales: Floats) -> Floats:
    """Put 1 in the place of each scale that is not positive, so that all can be divided by."""
    return np.where(scales > 0, scales, 1.0)


def ridge_slopes(design: Floats, outputs: Floats, ridge: float = 1e-13) -> Floats:
    """Regress each of the `outputs` on the `design`, whose columns may be collinear.

    The `ridge` is relative to each column's sum of squares. The result is (regressor, output).
    """
    gram = design.T @ design
    norms = or_one(np.sqrt(np.diag(gram)))[:, None]
    gram = gram / norms / norms.T + ridge * np.eye(len(norms))
    return np.linalg.solve(gram, design.T @ outputs / norms) / norms
