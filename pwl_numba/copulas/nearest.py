"""The nearest valid correlation matrix."""

from typing import Any

import numpy as np
from scipy import optimize

from pwl_numba.copulas.labels import labelled_like, split_labels
from pwl_numba.core import accuracy, checks
from pwl_numba.core.jit import Floats

MOST_RISKS = 1000
_LARGEST_STRESSED = 1.5  # a stress may push a correlation past 1, but hardly past this


def _positive_part(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0)) @ vectors.T


def nearest_correlation(matrix: Any, least_eigenvalue: float = 0.0) -> Any:
    """Return the valid correlation matrix that is nearest in the sum of squared differences.

    Parameters
    ----------
    matrix : array_like or table
        Symmetric, with ones on its diagonal, for up to 1,000 risks. A valid one stays as it is.
    least_eigenvalue : float
        From 0 to below 1. At 0 the result is usually singular; pass 1e-6 or so to factorise it.

    Returns
    -------
    ndarray or DataFrame
        A pandas data frame for a pandas data frame. The labels of any other table stay with the
        array, so that `Gaussian` and `StudentT` still match them by name.

    References
    ----------
    Malick (2004), A dual approach to semidefinite least-squares problems, SIAM Journal on Matrix
    Analysis and Applications 26(1).

    Examples
    --------
    >>> from pwl_numba import copulas
    >>> copulas.nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]])[0].round(5)
    array([1.     , 0.76069, 0.1573 ])
    """
    values, labels = split_labels(matrix, "matrix")
    given, least = (
        checks.as_floats(values, "matrix"),
        checks.as_number(least_eigenvalue, "least_eigenvalue"),
    )
    if given.ndim != 2 or not 2 <= len(given) == given.shape[1] <= MOST_RISKS:
        raise ValueError(
            f"matrix must be square, for 2 to {MOST_RISKS:,} risks, not of shape {given.shape}"
        )
    checks.require_finite(given, "matrix")
    if not 0 <= least < 1:
        raise ValueError(f"least_eigenvalue must be from 0 to below 1, not {least:g}")
    if (uneven := np.abs(given - given.T) > 1e-6).any():
        row, column = (labels[k] if labels else int(k) for k in np.argwhere(uneven)[0])
        raise ValueError(f"matrix must be symmetric, but has two values for {row!r} and {column!r}")
    if np.abs(given.diagonal() - 1).max() > 1e-6:
        raise ValueError(
            "matrix must have ones on its diagonal; pass correlations, not covariances or "
            "percentages"
        )
    if (largest := np.abs(given).max()) > _LARGEST_STRESSED:
        accuracy.warn(
            f"matrix has an entry of size {largest:g}, which looks like a "
            f"percentage{checks.percentage_hint(largest)}",
            accuracy.InputWarning,
        )
    identity = np.eye(len(given), dtype=bool)
    found = np.where(identity, 1.0, (given + given.T) / 2)
    if np.linalg.eigvalsh(found)[0] < least - 1e-15 * len(found):
        scaled = np.where(identity, 1.0, found / (1 - least))

        def dual(shifts: Floats) -> tuple[float, Floats]:
            part = _positive_part(scaled + np.diag(shifts))
            return np.square(part).sum() / 2 - shifts.sum(), part.diagonal() - 1

        options = {"ftol": 0, "gtol": 1e-11, "maxiter": 2000}
        best = optimize.minimize(
            dual, np.zeros(len(found)), jac=True, method="L-BFGS-B", options=options
        )
        part = _positive_part(scaled + np.diag(best.x))
        part /= np.sqrt(np.outer(part.diagonal(), part.diagonal()))
        found = np.where(identity, 1.0, np.clip((part + part.T) / 2, -1, 1) * (1 - least))
    return labelled_like(matrix, found, labels)
