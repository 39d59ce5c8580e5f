"""Close in on one quantile, with a few thresholds that are crossed by ever more lines."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pwl_numba.aggregation.methods.base import COVERAGE
from pwl_numba.aggregation.methods.lines.thresholds import atom_width
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.core.jit import Floats

_ROUGH_THRESHOLDS = 9
_MOST_STAGES = 60


class Crossing(NamedTuple):
    """A value, with its error and the error of the probability there."""

    value: float
    error: float
    level_error: float


def _thresholds(low: float, high: float, is_smooth: bool, atoms: Floats, book: Book) -> Floats:
    x = np.linspace(low, high, 3 if is_smooth else _ROUGH_THRESHOLDS)
    if grid := book.grid:
        steps = np.unique(grid.steps(x))
        return grid.at(np.union1d(steps, steps[0] - 1) + 0.5)
    inside = atoms[(atoms >= low) & (atoms <= high)][:4]
    return np.union1d(x, np.append(inside - atom_width(inside, book), inside))


def _smoothly(x: Floats, gaps: Floats, doubt: float) -> tuple[Crossing, float] | None:
    """Read a quantile off a parabola through three thresholds; also return the error of its shape.

    `gaps` rise through zero, with a row for each replicate. None means that they bend too much.
    """
    mean, half = gaps.mean(axis=0), x[1] - x[0]
    slope, bends = (mean[2] - mean[0]) / 2, gaps[:, 0] + gaps[:, 2] - 2 * gaps[:, 1]
    if not abs(bend := bends.mean()) < 0.3 * slope + COVERAGE * bends.std(ddof=1) or slope <= 0:
        return None
    place = -mean[1] / slope
    place -= np.clip(bend * place**2 / (2 * slope), -0.3, 0.3)
    there = gaps[:, 1] + place * (gaps[:, 2] - gaps[:, 0]) / 2 + bends * place**2 / 2
    level_error = COVERAGE * float(there.std(ddof=1)) + doubt
    # The bend may be a kink, which a parabola misses by up to this much.
    shape = abs(bend) * abs(place * (1 - abs(place))) / 2 * (half / slope)
    return Crossing(x[1] + place * half, level_error * half / slope + shape, level_error), shape


def _roughly(
    x: Floats, gaps: Floats, doubt: float, book: Book
) -> tuple[Crossing, float, float, int]:
    """Read a quantile, assuming only that the cdf never falls.

    Also returns the two thresholds that surely enclose it, and the number of cells between them.
    """
    mean, errors = gaps.mean(axis=0), COVERAGE * gaps.std(axis=0, ddof=1) + doubt
    first, last = np.flatnonzero(mean + errors < 0), np.flatnonzero(mean - errors >= 0)
    a, b = first[-1] if first.size else -1, last[0] if last.size else x.size
    width = 2 * (x[-1] - x[0])
    low, high = np.concatenate(([x[0] - width], x, [x[-1] + width]))[[a + 1, b + 1]]
    k = int(np.clip(np.searchsorted(mean, 0), 1, x.size - 1))
    share = np.clip(-mean[k - 1] / (mean[k] - mean[k - 1] + 1e-300), 0, 1)
    value = x[k - 1] + share * (x[k] - x[k - 1])
    if grid := book.grid:
        low, high = low + grid.unit / 2, high - grid.unit / 2
        value = float(np.clip(grid.snapped(value, np.zeros(()))[0], low, high))
    elif x[k] - x[k - 1] <= 2 * atom_width(x[k], book):
        value, low = x[k], x[k] if b - a == 1 else low
    error = max(value - low, high - value) if first.size and last.size else np.inf
    step = mean[min(b, x.size - 1)] - mean[max(a, 0)]
    return Crossing(value, error, float(errors[k] + step * (error > 0))), low, high, b - a


def close_in(
    start: Crossing,
    is_smooth: bool,
    gaps_at: Callable[[Floats, int], tuple[Floats, float] | None],
    miss: Callable[[Crossing], float],
    atoms: Floats,
    book: Book,
) -> Crossing:
    """Improve a first estimate until its `miss` is at most 1, or the budget is spent.

    ``gaps_at(x, level)`` gives each replicate's cdf less the wanted level, and an error that they
    share. Moving the thresholds starts the lines afresh, so it is done while they are still few.
    """
    best, level, previous = start, 1, 0.0
    half = 1.2 * min(start.error, abs(start.value) + book.spread)
    x = _thresholds(start.value - half, start.value + half, is_smooth, atoms, book)
    for _ in range(_MOST_STAGES):
        if (drawn := gaps_at(x, level)) is None:
            break
        half, ends = (x[-1] - x[0]) / 2, None
        if is_smooth and (read := _smoothly(x, *drawn)):
            found, shape = read
            # Stopping as soon as a noisy error is small would favour its low draws.
            found, previous = found._replace(error=max(found.error, 0.75 * previous)), found.error
            outside = abs(found.value - x[1]) > 1.5 * half
            if outside or shape > found.error / 3 or (found.error < half / 4 and miss(found) > 3):
                reach = (
                    min(1.2 * found.error, 4 * half)
                    if outside
                    else min(1.2 * found.error, half / 2)
                )
                centre = float(np.clip(found.value, x[1] - 5 * half, x[1] + 5 * half))
                ends = centre - reach, centre + reach
            found = found._replace(error=np.inf) if outside else found
        elif is_smooth:
            is_smooth, ends, found = False, (x[0], x[-1]), best._replace(error=np.inf)
        else:
            found, low, high, cells = _roughly(x, *drawn, book)
            if found.error == np.inf or cells <= 3:
                ends = low - 0.3 * (high - low), high + 0.3 * (high - low)
            if book.grid and ends and np.array_equal(x, _thresholds(*ends, False, atoms, book)):
                ends = None
        best = found if found.error < np.inf else best
        if found.error < np.inf and miss(found) <= 1:
            break
        if ends is not None:
            x = _thresholds(*ends, is_smooth, atoms, book)
        level += ends is None or found.error == np.inf or is_smooth
    return best
