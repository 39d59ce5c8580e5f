"""Search a cdf for atoms, gaps, kinks and narrow peaks.

A cdf never falls, so no probability can hide between two of its values. A cell is split until a
polynomial follows the cdf across it. What is left at the resolution of floats is an atom.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from pwl_numba.core.bisection import first_true
from pwl_numba.core.jit import Floats

_PLACES = (1 - np.cos(np.arange(9) * np.pi / 8)) / 2
#: Takes values at those places to the two highest coefficients of their polynomial.
_HIGHEST = np.linalg.inv(chebyshev.chebvander(2 * _PLACES - 1, 8))[-2:]
_MISFIT = 1e-7  # relative to the tail
_MOST_CELLS = 25_000  # bounds the work that a noisy cdf can cause


def search(tail: Callable[[Floats], Floats], edges: Floats, scale: float) -> tuple[Floats, Floats]:
    """Return the edges that had to be added, and the atoms. `tail` is a cdf or an sf."""
    starts, stops, room = edges[:-1], edges[1:], _MOST_CELLS
    added, narrow = [np.empty(0)], [np.empty((2, 0))]
    while starts.size:
        x = starts + _PLACES[:, None] * (stops - starts)
        x[-1] = stops
        values = tail(x)
        misfit = np.abs(_HIGHEST @ (values - values[0])).sum(axis=0)
        rough = misfit > _MISFIT * values.max(axis=0) + 1e-15
        tiny = stops - starts < 1e-14 * (np.abs(starts) + 1e-3 * scale)
        narrow.append(np.array([starts, stops])[:, rough & tiny])
        worst = np.argsort(-misfit, kind="stable")
        worst = worst[(rough & ~tiny)[worst]][: max(room, 0) // 32]
        x, values = x[:, worst], values[:, worst]
        falls = values[1:] != values[:-1]
        starts, stops = x[:-1][falls], x[1:][falls]
        added.append(np.append(starts, stops))
        room -= starts.size
    low, high = np.hstack(narrow)
    before, after = tail(np.array([low, high]))
    atoms = first_true(lambda v: np.abs(tail(v) - before) > np.abs(after - before) / 2, low, high)
    jumps = np.abs(np.subtract(*tail(np.array([atoms, np.nextafter(atoms, -np.inf)]))))
    return np.unique(np.concatenate(added)), np.unique(atoms[jumps > np.abs(after - before) / 2])
