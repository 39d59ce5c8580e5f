"""Least squares with non-negative unknowns."""

import numpy as np
from scipy import optimize

from pwl_numba.core.jit import Floats


def non_negative(matrix: Floats, target: Floats, most_steps: int) -> Floats:
    """Return the x >= 0 that brings ``matrix @ x`` closest to `target`.

    The columns and the target should be of about unit length. Raises `RuntimeError` if
    `most_steps` are too few.
    """
    x = optimize.nnls(matrix, target, maxiter=most_steps)[0]
    # SciPy 1.15 can stop short of the minimum, where no unknown that may move has a slope.
    slopes = matrix.T @ (target - matrix @ x)
    if np.where(x > 0, np.abs(slopes), slopes).max() > 1e-11 * (1 + x.sum()):
        return optimize.lsq_linear(matrix, target, (0, np.inf), "bvls", tol=1e-15).x
    return x
