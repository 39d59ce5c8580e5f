"""Keep the mean to the last digits."""

import numpy as np

from pwl_numba.core.jit import Floats


def split_mean(origin: float, rest: float) -> tuple[float, float]:
    """Return ``origin + rest`` as the nearest float, and what that rounded away."""
    return origin + rest, rest - ((origin + rest) - origin)


def mean_error(x: Floats, y: Floats, mean: float, rest: float) -> tuple[float, float]:
    """Return the points' mean less ``mean + rest``, and how much of that rounding can explain."""
    centred = x - mean
    terms = (y[1:] - y[:-1]) * (centred[1:] + centred[:-1])
    return float(terms.sum()) / 2 - rest, 1e-15 * (abs(mean) + float(np.abs(terms).sum()))


def with_mean_restored(
    x: Floats, y: Floats, mean: float, rest: float, exact_levels: Floats
) -> tuple[Floats, Floats] | None:
    """Move one point to undo what rounding the levels did to the mean; None if none is moved.

    A level near 1 is off by up to 1e-16, which a huge loss beside it magnifies. Atoms and the two
    ends stay where they are. A point above `exact_levels` is preferred, as it mends TVaR there too.
    """
    error, noise = mean_error(x, y, mean, rest)
    if abs(error) <= noise or x.size < 3:
        return None
    shares = _movable_shares(x, y, error)
    if (higher := shares * (y[:-2] >= exact_levels.max(initial=0))).any():
        shares = higher
    if exact_levels.size and not shares.any():  # their atoms hold every point, so add one
        k = int(np.argmax(np.diff(x) * np.diff(y))) + 1
        x, y = (np.insert(each, k, (each[k - 1] + each[k]) / 2) for each in (x, y))
        shares = _movable_shares(x, y, error)
    if not shares.any():
        return None
    moved = x.copy()
    moved[shares.argmax() + 1] -= error / shares.max()
    return moved, y


def _movable_shares(x: Floats, y: Floats, error: float) -> Floats:
    """Return each inner point's weight in the mean; 0 if it has no room to take up the error."""
    shares, below, above = (y[2:] - y[:-2]) / 2, x[1:-1] - x[:-2], x[2:] - x[1:-1]
    has_room = abs(error) < shares * (below if error > 0 else above) / 2
    return shares * ((below > 0) & (above > 0) & has_room)
