"""Fit masses that are too light for floats onto the levels that floats have.

Levels above one half are multiples of `LEVEL_STEP`, so a lighter value at the top of a sample has
no level of its own. Averaging the quantile function within each such step keeps the mean, and keeps
TVaR at every level that a float can name.
"""

import numpy as np

from pwl_numba.core.floats import running_sum
from pwl_numba.core.jit import Floats
from pwl_numba.samples.bin_table import LIGHT_TAIL

#: The distance between neighbouring floats from 0.5 to 1.
LEVEL_STEP = 2.0**-53


def _averaged(values: Floats, mass: Floats, reach: float) -> tuple[Floats, Floats]:
    """Average one end of a distribution over whole steps, wherever an edge lies within `reach`.

    The values run inwards from that end. The result has an edge on each side of every step that
    held one of the old edges, and the old distribution elsewhere.
    """
    edges = running_sum(mass)
    count = int(np.searchsorted(edges, reach))  # the edges 0 to count - 1 are moved
    if count <= 1:
        return values, mass
    steps = edges[:count] / LEVEL_STEP
    cuts = np.union1d(np.floor(steps), np.ceil(steps)) * LEVEL_STEP
    # Cut the old pieces at the new edges. Below `reach` floats are much finer than a step, so the
    # differences of edges lose nothing that matters, and a piece left whole keeps its own mass.
    marks = np.union1d(cuts, edges[edges < cuts[-1]])
    source = np.searchsorted(edges, marks[:-1], "right") - 1
    target = np.searchsorted(cuts, marks[:-1], "right") - 1
    first = np.flatnonzero(np.diff(target, prepend=-1))
    inner = values[source[np.append(first[1:], source.size) - 1]]
    shares = np.diff(marks) / np.diff(cuts)[target]
    means = inner + np.add.reduceat(shares * (values[source] - inner[target]), first)
    rest = int(np.searchsorted(edges, cuts[-1], "right")) - 1
    remainder = [edges[rest + 1] - cuts[-1]]
    return (
        np.concatenate((means, values[rest:])),
        np.concatenate((np.diff(cuts), remainder, mass[rest + 1 :])),
    )


def is_light(mass: Floats) -> bool:
    """Tell whether either end of a distribution is light enough for `resolved` to change it."""
    return bool(mass[-1] < LIGHT_TAIL or mass[0] < LEVEL_STEP)


def resolved(values: Floats, mass: Floats) -> tuple[Floats, Floats]:
    """Return increasing values and masses that levels can hold, with the same tail means.

    The masses given must total 1. Both tail means stay as they were at every float from
    `LEVEL_STEP` to ``1 - LEVEL_STEP``. Low levels are far finer, but the first step is averaged
    too, which keeps masses clear of underflow.
    """
    values, mass = _averaged(values[::-1], mass[::-1].copy(), LIGHT_TAIL)
    values, mass = _averaged(values[::-1], mass[::-1].copy(), LEVEL_STEP)
    return np.maximum.accumulate(values[mass > 0]), mass[mass > 0]
