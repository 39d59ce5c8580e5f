"""Keep the mean to the last digits."""

import numpy as np

from pwl_numba.core.floats import add
from pwl_numba.core.jit import Floats, helper, kernel


def split_mean(origin: float, rest: float) -> tuple[float, float]:
    """Return ``origin + rest`` as the nearest float, and what that rounded away."""
    return origin + rest, rest - ((origin + rest) - origin)


@kernel
def mean_error(x: Floats, y: Floats, mean: float, rest: float) -> tuple[float, float]:
    """Return the points' mean less ``mean + rest``, and how much of that rounding can explain."""
    total = carry = size = 0.0
    for k in range(x.size - 1):
        term = (y[k + 1] - y[k]) * ((x[k + 1] - mean) + (x[k] - mean))
        total, carry = add(total, carry, term)
        size += abs(term)
    return (total + carry) / 2 - rest, 1e-15 * (abs(mean) + size)


@helper
def _movable_share(x: Floats, y: Floats, k: int, error: float) -> float:
    """Return an inner point's weight in the mean; 0 if it has no room to take up the error."""
    share, below, above = (y[k + 1] - y[k - 1]) / 2, x[k] - x[k - 1], x[k + 1] - x[k]
    has_room = abs(error) < share * (below if error > 0 else above) / 2
    return share if below > 0 and above > 0 and has_room else 0.0


@kernel
def move_a_point(x: Floats, y: Floats, error: float, highest_level: float) -> bool:
    """Take an error off the mean, in place; tell whether any point could take it.

    Atoms and the two ends stay where they are. A point above the highest level at which VaR is
    exact is preferred, as it mends TVaR there too.
    """
    for least in (highest_level, 0.0):
        best, most = 0, 0.0
        for k in range(1, x.size - 1):
            share = _movable_share(x, y, k, error)
            if share > most and y[k - 1] >= least:
                best, most = k, share
        if best:
            x[best] -= error / most
            return True
    return False


def with_mean_restored(
    x: Floats, y: Floats, mean: float, rest: float, exact_levels: Floats
) -> tuple[Floats, Floats] | None:
    """Move one point to undo what rounding the levels did to the mean; None if none is moved.

    A level near 1 is off by up to 1e-16, which a huge loss beside it magnifies.
    """
    error, noise = mean_error(x, y, mean, rest)
    if abs(error) <= noise or x.size < 3:
        return None
    moved = x.copy()
    if move_a_point(moved, y, error, float(exact_levels.max(initial=0))):
        return moved, y
    if not exact_levels.size:
        return None
    k = int(np.argmax(np.diff(x) * np.diff(y))) + 1  # their atoms hold every point, so add one
    x, y = (np.insert(each, k, (each[k - 1] + each[k]) / 2) for each in (x, y))
    return (x, y) if move_a_point(x, y, error, 0.0) else None
