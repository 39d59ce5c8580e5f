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


def restore_mean(x: Floats, y: Floats, mean: float, rest: float, exact_levels: Floats) -> bool:
    """Move one point in place to undo what rounding the levels did to the mean; tell if any moved.

    A level near 1 is off by up to 1e-16, which a huge loss beside it magnifies. Atoms, the two
    ends and everything below `exact_levels` stay where they are.
    """
    error, noise = mean_error(x, y, mean, rest)
    if abs(error) <= noise or x.size < 3:
        return False
    share, below, above = (y[2:] - y[:-2]) / 2, x[1:-1] - x[:-2], x[2:] - x[1:-1]
    free = (below > 0) & (above > 0) & (y[:-2] >= exact_levels.max(initial=0))
    share *= free & (abs(error) < share * (below if error > 0 else above) / 2)
    if moved := bool(share.any()):
        x[share.argmax() + 1] -= error / share.max()
    return moved
