"""Add up the densities of many scaled beta variables, on cells of t = log(x / top).

In t a beta density has no singularity at zero, whatever its first shape. A cell takes every event
whose density is smooth across it, at a few Chebyshev nodes. It is halved for the others, and its
halves inherit what it holds. So each event is evaluated on about twenty cells of its own scale.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from pwl_numba.core.floats import clip
from pwl_numba.core.jit import Floats, Ints, helper, kernel

#: The columns of an event: its shapes; t at its mean, at its mode and at its exposure; the odds of
#: its mean against the exposure; and the logarithm of its weight times its density at the mean.
A, B, MEAN, MODE, END, ODDS, HEIGHT = range(7)
WIDEST = 2.0  #: the width of a cell before it is halved
_NARROWEST = 1e-11
#: The most that a log density may change over half a cell. The nodes then follow it to nine digits.
_STEEPEST = 3.0
#: Beside the probability above a cell, an event with this share of it in the cell is left out.
_NEGLIGIBLE, _LEAST_ABOVE = 1e-15, 1e-6
#: An event's end is spread evenly over a cell once its share times the cell's width is this small.
_UNRESOLVED = 1e-12
_NODES = chebyshev.chebpts1(16)
_SIZE, _DEEPEST = _NODES.size, 48
#: Takes the values at the nodes to Chebyshev coefficients.
TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _SIZE - 1))
#: Take them to the values at the nodes of the cell's lower half, and of its upper half.
_TO_HALVES = np.array(
    [chebyshev.chebvander((_NODES + s) / 2, _SIZE - 1) @ TO_SERIES for s in (-1, 1)]
)
_TO_MEAN = chebyshev.chebval(1, chebyshev.chebint(TO_SERIES, lbnd=-1)) / 2


class Cells(NamedTuple):
    """Cells from the top down."""

    starts: Floats
    values: Floats  #: of the density, with a row for each cell


@helper
def _log_density(event: Floats, t: float) -> float:
    """Return the logarithm of an event's weighted density, below its exposure."""
    lost = event[ODDS] * math.expm1(t - event[MEAN])  # the share of the mean's room that is used
    if lost < 0.5:
        room = math.log1p(-lost)
    else:
        room = math.log(-math.expm1(t - event[END]) * (1 + event[ODDS]))
    return event[HEIGHT] + event[A] * (t - event[MEAN]) + (event[B] - 1) * room


@helper
def _is_smooth(event: Floats, low: float, high: float) -> bool:
    if event[END] - high < high - low:
        return False
    first = event[A] - (event[B] - 1) / math.expm1(event[END] - low)
    last = event[A] - (event[B] - 1) / math.expm1(event[END] - high)
    return max(abs(first), abs(last)) * (high - low) / 2 <= _STEEPEST


@helper
def _add_density(
    event: Floats, high: float, steps: Floats, growths: Floats, values: Floats
) -> None:
    """Do `_log_density` at the nodes ``high + steps``, given `growths`, the expm1 of the steps."""
    past_mean, past_end = math.expm1(high - event[MEAN]), math.expm1(high - event[END])
    for k in range(_SIZE):
        lost = event[ODDS] * (past_mean + (1 + past_mean) * growths[k])
        if lost < 0.5:
            room = math.log1p(-lost)
        else:
            room = math.log(-(past_end + (1 + past_end) * growths[k]) * (1 + event[ODDS]))
        rise = event[A] * ((high - event[MEAN]) + steps[k])
        values[k] += math.exp(event[HEIGHT] + rise + (event[B] - 1) * room)


@helper
def _last_mass(event: Floats, t: float) -> float:
    """Return an event's weighted probability above t, by a series that suits t near its end."""
    if t >= event[END]:
        return 0.0
    a, b, room = event[A], event[B], -math.expm1(t - event[END])
    total, term, n = 1.0, 1.0, 0
    while term > 1e-16 * total:
        term *= room * (a + b + n) / (b + 1 + n)
        total, n = total + term, n + 1
    return math.exp(_log_density(event, t)) * room / b * total


@helper
def _is_settled(event: Floats, low: float, high: float, above: float, values: Floats) -> bool:
    """Tell whether an event adds nothing to a cell, or only an end that has now been added."""
    if low >= event[END]:
        return True
    width, peak = high - low, clip(event[MODE], low, high)
    least = _NEGLIGIBLE * max(above, _LEAST_ABOVE)
    if peak < event[END] and math.exp(_log_density(event, peak)) * width < least:
        return True
    is_short = width * (event[A] + event[B]) < 0.1 * (event[B] + 1)
    if not (is_short and event[END] - high < width):
        return width < _NARROWEST and not _is_smooth(event, low, high)
    mass = _last_mass(event, low) - _last_mass(event, high)
    if mass * width > _UNRESOLVED * above and width >= _NARROWEST:
        return False
    for k in range(_SIZE):
        values[k] += mass / width
    return True


@helper
def _absorb(
    events: Floats, order: Ints, ends: Floats, above: float, values: Floats, spare: Floats
) -> int:
    """Add to a cell the events that it resolves. Move the others to the front, and count them."""
    low, high, steps, growths = ends[0], ends[1], spare[0], spare[1]
    for k in range(_SIZE):
        steps[k] = (_NODES[k] - 1) * (high - low) / 2
        growths[k] = math.expm1(steps[k])
    left = 0
    for i in range(order.size):
        event = events[order[i]]
        if _is_settled(event, low, high, above, values):
            continue
        if _is_smooth(event, low, high):
            _add_density(event, high, steps, growths, values)
        else:
            order[left], order[i] = order[i], order[left]
            left += 1
    return left


@kernel
def _fill(events: Floats, top: float, above: float, cells: Cells) -> tuple[int, float]:
    """Resolve the widest cell below `top`, given the probability above it.

    Returns the number of cells, of which only those that fit are stored, and the new probability.
    """
    order, spare = np.arange(len(events)), np.empty((3, _SIZE))
    # A stack of cells. Both halves of a cell use the same front part of `order`.
    ends, counts = np.empty((_DEEPEST, 2)), np.empty(_DEEPEST, np.int64)
    values = np.zeros((_DEEPEST, _SIZE))
    ends[0, 0], ends[0, 1], counts[0], last, found = top - WIDEST, top, len(events), 0, 0
    while last >= 0:
        low, high = ends[last, 0], ends[last, 1]
        left = _absorb(events, order[: counts[last]], ends[last], above, values[last], spare)
        if not left:
            row = min(found, cells.starts.size - 1)
            cells.starts[row] = low
            for k in range(_SIZE):
                cells.values[row, k] = values[last, k]
                above += _TO_MEAN[k] * values[last, k] * (high - low)
            found, last = found + 1, last - 1
            continue
        for k in range(_SIZE):
            spare[2, k] = values[last, k]
        for half in range(2):
            ends[last + half, 0] = low + half * (high - low) / 2
            ends[last + half, 1] = low + (half + 1) * (high - low) / 2
            counts[last + half] = left
            for k in range(_SIZE):
                total = 0.0
                for j in range(_SIZE):
                    total += _TO_HALVES[half, k, j] * spare[2, j]
                values[last + half, k] = total
        last += 1
    return found, above


def resolved(events: Floats, count: int) -> Cells:
    """Return the cells that resolve the events, down to `count` times the widest cell."""
    parts, above, room = list[list[Floats]](), 0.0, 1 << 14
    while len(parts) < count:
        cells = Cells(np.empty(room), np.empty((room, _SIZE)))
        found, reached = _fill(events, -WIDEST * len(parts), above, cells)
        if found > room:
            room = 2 * found
        else:
            parts.append([each[:found].copy() for each in cells])
            above = reached
    return Cells(*map(np.concatenate, zip(*parts, strict=True)))
