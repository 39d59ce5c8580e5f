"""Count a sample into narrow slices, and bound its distance to a line from those counts.

A slice is a bin of `samples.grid`, cut again into `TICKS` equal ticks. One integer holds all that
is kept of it: the count in the upper half, and the sum of its values' ticks in the lower. With
weights, each value counts many times over, and the sums of ticks are kept apart as floats.
"""

from typing import NamedTuple

import numpy as np

from pwl_numba.core.floats import add, clip, difference, from_bits, larger, smaller, to_bits
from pwl_numba.core.jit import Floats, Ints, helper, kernel, reordering_kernel
from pwl_numba.core.vectors import STREAM_AHEAD, prefetch
from pwl_numba.distributions.distances.area import Line, QuantileCurve, mean_gap, share_of
from pwl_numba.samples.grid import BLOCK, Grid, Rows, find_rows

TICK_BITS = 8
TICKS = 1 << TICK_BITS
_HALF = 32
_AHEAD = 24  # values; about as many loads as a processor can wait for at once
#: Rows of the unpacked slices: the level before each, its mean, its width, and the share of that
#: width which lies below the mean.
LEVEL, MEAN, WIDTH, SHARE, ROWS = range(5)


class ValueCounts(NamedTuple):
    """The counts of some values."""

    #: Its rows are ticks. Row 0 is the lone tick at the lower cap, so it ends slice 0.
    grid: Grid
    unit: float  #: a value counts its weight times this, rounded up; 0 if there are no weights
    atoms: Floats  #: increasing
    hits: Ints  #: the count of each atom
    tally: Ints  #: for each slice
    ticks: Floats  #: for each slice, if there are weights


@helper
def _ordered(bits: np.int64) -> np.int64:
    """Reverse the bits of negative floats, which puts all in order; and undo that."""
    return bits ^ (np.int64(0x7FFFFFFFFFFFFFFF) if bits < 0 else np.int64(0))


@reordering_kernel
def _survey(x: Floats, weights: Floats, origin: float) -> tuple[np.int64, np.int64, float]:
    """Return the least and the greatest `_ordered` value, and the weighted sum of x - origin."""
    least, most, total = np.int64(2**63 - 1), np.int64(-(2**63)), 0.0
    for i in range(x.size):
        key = _ordered(to_bits(x[i]))
        least, most = min(least, key), max(most, key)
        total += difference(x[i], origin) * (weights[i] if weights.size else 1.0)
    return least, most, total


@helper
def _fetch_ahead(x: Floats, rows: Rows, tally: Ints, i: int) -> None:
    """Ask for a later block and for a later value's slice. A tally outgrows the second cache."""
    if i % 8 == 0:  # once for each cache line
        prefetch(x, i + STREAM_AHEAD, once=False)
    prefetch(tally, int(np.int64(rows[i + _AHEAD] >> np.uint64(TICK_BITS))), once=False)


@helper
def _add_once(x: Floats, rows: Rows, atoms: Floats, tally: Ints, hits: Ints) -> None:
    for i in range(x.size):
        _fetch_ahead(x, rows, tally, i)
        tick = rows[i] + np.uint64(TICKS - 1)
        tally[tick >> np.uint64(TICK_BITS)] += np.int64(tick & np.uint64(TICKS - 1)) + (1 << _HALF)
    for k in range(atoms.size):
        atom, equal = atoms[k], 0
        for i in range(x.size):
            equal += x[i] == atom
        hits[k] += equal


@helper
def _add_copies(x: Floats, weights: Floats, rows: Rows, table: ValueCounts, copies: Ints) -> None:
    _, unit, atoms, hits, tally, ticks = table
    for i in range(x.size):
        _fetch_ahead(x, rows, tally, i)
        size, tick = np.ceil(weights[i] * unit), rows[i] + np.uint64(TICKS - 1)
        copies[i] = np.int64(size)
        tally[tick >> np.uint64(TICK_BITS)] += copies[i]
        ticks[tick >> np.uint64(TICK_BITS)] += size * np.int64(tick & np.uint64(TICKS - 1))
    for k in range(atoms.size):
        atom, equal = atoms[k], 0
        for i in range(x.size):
            equal += copies[i] if x[i] == atom else 0
        hits[k] += equal


@kernel
def count(table: ValueCounts, x: Floats, weights: Floats, sums: Floats) -> tuple[int, float, float]:
    """Add blocks of values to a table, until one reaches beyond its grid.

    `sums` gets each block's weighted sum of x - pivot. Returns the number of values added, and the
    least and the greatest of all that were looked at. A NaN becomes one of those two.
    """
    grid, rows, copies = table.grid, np.zeros(BLOCK + _AHEAD, np.uint64), np.empty(BLOCK, np.int64)
    least = most = _ordered(to_bits(x[0]))
    for start in range(0, x.size, BLOCK):
        block, own = x[start : start + BLOCK], weights[start : start + BLOCK]
        first, last, sums[start // BLOCK] = _survey(block, own, grid.pivot)
        least, most = min(least, first), max(most, last)
        low, high = from_bits(_ordered(least)), from_bits(_ordered(most))
        below, above = (grid.pivot - low) + grid.scale, (high - grid.pivot) + grid.scale
        if not (below < grid.reach_below and above < grid.reach_above):
            return start, low, high
        find_rows(grid, block, rows)
        if weights.size:
            _add_copies(block, own, rows, table, copies)
        else:
            _add_once(block, rows, table.atoms, table.tally, table.hits)
    return x.size, low, high


@kernel
def unpack(
    table: ValueCounts, ends: tuple[float, float], size: int
) -> tuple[Floats, int, int, float, float]:
    """Return the filled slices and the increasing `atoms`, in order, as columns of `ROWS`.

    The atoms' own counts are taken out of `tally`. What is left in their slices is stood on its
    mean, so that no column reaches across another. Also returns the number of columns, the largest
    count in a slice, and the total of mass times width: of all slices, and of those stood so.
    """
    grid, _, atoms, hits, tally, ticks = table
    rows = np.empty(atoms.size, np.uint64)
    find_rows(grid, atoms, rows)
    homes = np.empty(atoms.size + 1, np.int64)
    for k in range(atoms.size):
        homes[k], tick = divmod(np.int64(rows[k]) + TICKS - 1, TICKS)
        tally[homes[k]] -= hits[k] * (1 if ticks.size else tick + (1 << _HALF))
        if ticks.size:
            ticks[homes[k]] -= float(hits[k]) * tick
    homes[atoms.size] = tally.size
    filled = 0
    for k in range(tally.size):
        filled += tally[k] != 0
    out = np.empty((ROWS, filled + atoms.size + 1))
    shift = grid.shift + TICK_BITS
    origin, nearest = to_bits(grid.reach_below) >> shift, to_bits(grid.scale) >> shift
    column = np.uint64(0)
    below = atom = fullest = 0
    boxes = stood = 0.0
    for k in range(tally.size):
        packed, home = tally[np.uint64(k)], homes[np.uint64(atom)]
        if packed == 0 and k < home:
            continue
        # Undo `find_rows`: `step` counts slices outwards, in the bits of |x - pivot| + scale.
        under = origin - k >= nearest
        step = origin - k if under else k - origin - 1 + 2 * nearest
        inner, outer = from_bits(step << shift), from_bits((step + 1) << shift)
        low, width = grid.scale - outer if under else inner - grid.scale, outer - inner
        number = packed if ticks.size else packed >> _HALF
        summed = ticks[k] if ticks.size else float(packed - (number << _HALF))
        share = (clip(summed / max(number, 1), 0.0, TICKS - 1.0) + 0.5) * (1 / TICKS)
        mean = clip(grid.pivot + (low + share * width), ends[0], ends[1])
        fullest, boxes = max(fullest, number), boxes + number * width
        if k < home:
            out[LEVEL, column], out[MEAN, column] = below / size, mean
            out[WIDTH, column], out[SHARE, column] = width, share
            column, below = column + np.uint64(1), below + number
            continue
        stood += number * width
        while number or k == homes[atom]:
            out[LEVEL, column], out[WIDTH, column], out[SHARE, column] = below / size, 0.0, 0.0
            if k == homes[atom] and (number == 0 or atoms[atom] <= mean):
                out[MEAN, column], below, atom = atoms[atom], below + hits[atom], atom + 1
            else:
                out[MEAN, column], below, number = mean, below + number, 0
            column += np.uint64(1)
    out[LEVEL, column] = 1.0
    return out, int(column), fullest, boxes / size, stood / size


@reordering_kernel
def _line_bound(z: Floats, mean: Floats, width: Floats, share: Floats, line: Line) -> float:
    a, start, b, end = line
    inverse, rise, total = 1 / (b - a), end - start, 0.0
    for k in range(mean.size):
        low, high = larger(z[k], a), smaller(z[k + 1], b)
        base = difference(mean[k], start) - share[k] * width[k]
        first = base - rise * share_of(low, a, inverse)
        last = base - rise * share_of(high, a, inverse)
        at_bottom, at_top = mean_gap(first, last), mean_gap(first + width[k], last + width[k])
        total += difference(high, low) * (at_bottom + share[k] * (at_top - at_bottom))
    return total


@kernel
def area_bound(slices: Floats, curve: QuantileCurve, firsts: Ints, stops: Ints) -> float:
    """Bound the area between a curve G and every sample with these slices.

    Cell k of the curve meets the slices from ``firsts[k]`` to ``stops[k]``. In a slice from L to H,
    write the sample as L + t (H - L). By convexity its distance to G is at most |L - G| + t d, with
    d = |H - G| - |L - G|. As t rises and d falls, the mean of t d is at most the product of their
    means (Chebyshev's integral inequality), and the mean of t is known. Where G passes clear of the
    slice, d is constant and nothing is lost.
    """
    total = carry = 0.0
    for k in range(firsts.size):
        i, j = firsts[k], stops[k]
        line = (curve.z[k], curve.left[k], curve.z[k + 1], curve.right[k])
        z, mean = slices[LEVEL][i : j + 1], slices[MEAN][i:j]
        area = _line_bound(z, mean, slices[WIDTH][i:j], slices[SHARE][i:j], line)
        total, carry = add(total, carry, area)
    return total + carry
