"""The dense formulas, written from the definitions."""

import numpy as np

from arviz_nksd import Gaussian


def base_kernel(kernel, x, y):
    square = ((x - y) ** 2).sum(-1)
    if isinstance(kernel, Gaussian):
        return np.exp(-kernel.gamma * square)
    return (kernel.c**2 + square) ** -kernel.beta


def stein_matrix(kernel, x, s):
    gap = x[:, None] - x
    square = (gap**2).sum(-1)
    k = base_kernel(kernel, x[:, None], x)
    if isinstance(kernel, Gaussian):
        first = -kernel.gamma * k
        second = kernel.gamma**2 * k
    else:
        first = -kernel.beta * k / (kernel.c**2 + square)
        second = -(kernel.beta + 1) * first / (kernel.c**2 + square)
    drift = (gap * (s - s[:, None])).sum(-1)
    return k * (s @ s.T) + 2 * first * (drift - x.shape[1]) - 4 * second * square


def nystroem_matrix(kernel, x, s, landmarks):
    matrix = stein_matrix(kernel, x, s)
    inverse = np.linalg.pinv(matrix[np.ix_(landmarks, landmarks)], hermitian=True)
    return matrix[:, landmarks] @ inverse @ matrix[landmarks]
