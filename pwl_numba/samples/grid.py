"""Drop unsorted values into ordered bins.

A value's key is read off the float bits of ``|x - pivot| + scale``, so bins are evenly spaced
within `scale` of the pivot and widen in proportion beyond it. Each suspected atom splits its bin
in three: below, equal, above. The row never decreases with x, and every float, NaN included, has
one.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pwl_numba.core.floats import clip, larger, to_bits
from pwl_numba.core.jit import Flags, Floats, Ints, helper, kernel
from pwl_numba.core.vectors import STREAM_AHEAD, add_and_raise, prefer_vectors, prefetch
from pwl_numba.samples.bin_table import EXCESS, HIGH, LOW, WEIGHT
from pwl_numba.samples.upper_tail import MARKS, STRETCH, UpperTail, add_to_tail

Rows = NDArray[np.uint64]
#: Columns of a tally: the weight, the weighted sum of ``x - pivot``, the minimum and the maximum.
#: The minimum is negated, so that one vector instruction updates both ends.
TOTAL, MOMENT, NEGATED_LEAST, GREATEST = range(4)
BLOCK = 512  #: values whose rows are found at once; they and their rows stay in the first cache
#: A tally takes fewer, so that the processor finds the next rows while it still waits for these.
TALLY_BLOCK = 64
#: Adding this and taking it away rounds a weight to a multiple of 2**-30. Weights are at most 1, so
#: 2**23 such multiples add up without rounding.
_SPLITTER = 1.5 * 2.0**22


class Grid(NamedTuple):
    """The map from values to rows."""

    pivot: float
    scale: float
    reach_below: float  #: ``|x - pivot| + scale`` is capped here, on each side
    reach_above: float
    shift: int  #: mantissa bits that a key drops
    atoms: Floats  #: increasing, and padded with NaN to a multiple of 4
    atoms_before: NDArray[np.uint16]  #: for each key, if atoms are many; then one pad is needed
    rows: int
    tail_start: float  #: the values above it are set aside as an `UpperTail`


@helper
def _passed(value: float, atom: float) -> np.int64:
    """Return the rows that an atom adds: two to a value above it, one to a value equal to it."""
    return np.int64(value >= atom) + np.int64(value > atom)


@helper
def find_rows(grid: Grid, x: Floats, rows: Rows) -> None:
    """Write the row of each value to `rows`. They are as wide as the values, to vectorise well."""
    prefer_vectors()
    pivot, scale, shift = grid.pivot, grid.scale, np.uint64(grid.shift)
    below, above = grid.reach_below, grid.reach_above
    # Keys count down from `origin` below the pivot and up from `offset` above it. Each operation
    # is monotone even when rounded, so a larger x never gets an earlier row. NaN takes the cap.
    origin = to_bits(below) >> grid.shift
    offset = origin + 1 - 2 * (to_bits(scale) >> grid.shift)
    for i in range(x.size):
        distance = x[i] - pivot
        reach = below if distance < 0 else above
        size = abs(distance) + scale
        step = np.int64(np.uint64(to_bits(size if size < reach else reach)) >> shift)
        rows[i] = origin - step if distance < 0 else offset + step
    atoms, atoms_before = grid.atoms, grid.atoms_before
    if atoms_before.size:
        for i in range(x.size):
            before = atoms_before[rows[i]]
            rows[i] += np.uint64(2 * np.int64(before) + _passed(x[i], atoms[before]))
    else:
        for k in range(0, atoms.size, 4):
            a, b, c, d = atoms[k], atoms[k + 1], atoms[k + 2], atoms[k + 3]
            for i in range(x.size):
                low, high, passed = (c, d, 4) if x[i] >= c else (a, b, 0)
                rows[i] += np.uint64(passed + _passed(x[i], low) + _passed(x[i], high))


@kernel
def rows_of(grid: Grid, x: Floats) -> Rows:
    """Return the row of each value."""
    rows = np.empty(x.size, np.uint64)
    find_rows(grid, x, rows)
    return rows


@kernel
def empty_tally(grid: Grid, is_weighted: bool) -> tuple[Floats, Floats]:
    """Return a tally for `add_to_tally`, and the fine parts of its weights.

    Values take turns between two tables if there are atoms. In one, each update of an atom's row
    would wait for the last.
    """
    table = np.empty((grid.rows * (2 if grid.atoms.size and not is_weighted else 1), 4))
    for row in range(len(table)):
        table[row, TOTAL] = table[row, MOMENT] = 0.0
        table[row, NEGATED_LEAST] = table[row, GREATEST] = -np.inf
    return table, np.zeros(grid.rows if is_weighted else 0)


@helper
def add_blocks(
    grid: Grid, x: Floats, weights: Floats, table: Floats, fine: Floats, rows: Rows
) -> None:
    """Drop values into a tally. `rows` is room for `TALLY_BLOCK` of them."""
    twin, pivot = table[len(table) - grid.rows :], grid.pivot
    for start in range(0, x.size, TALLY_BLOCK):
        block = x[start : start + TALLY_BLOCK]
        for k in range(start, start + TALLY_BLOCK, 8):  # once for each cache line
            prefetch(x, k + STREAM_AHEAD, once=False)
        find_rows(grid, block, rows)
        if weights.size:
            own = weights[start : start + TALLY_BLOCK]
            for k in range(start, start + TALLY_BLOCK, 8):
                prefetch(weights, k + STREAM_AHEAD, once=False)
            for i in range(block.size):
                value, weight = block[i], own[i]
                coarse = (weight + _SPLITTER) - _SPLITTER
                add_and_raise(table, rows[i], value, coarse, 0.0, weight * (value - pivot))
                fine[rows[i]] += weight - coarse
        else:
            half = block.size // 2
            for i in range(half):
                add_and_raise(table, rows[2 * i], block[2 * i], 1.0, 1.0, -pivot)
                add_and_raise(twin, rows[2 * i + 1], block[2 * i + 1], 1.0, 1.0, -pivot)
            if block.size % 2:
                add_and_raise(table, rows[2 * half], block[2 * half], 1.0, 1.0, -pivot)


@kernel
def add_to_tally(
    grid: Grid, x: Floats, weights: Floats, table: Floats, fine: Floats, tail: UpperTail
) -> None:
    """Drop values into a tally, and set the largest aside.

    A million weights of 0.1 would add up to a level that misses its step. So each is split into a
    coarse part, whose sum is exact, and a fine part, whose sum is too small for rounding to show.
    """
    rows, marked = np.empty(TALLY_BLOCK, np.uint64), np.empty(MARKS, np.int64)
    for start in range(0, x.size, STRETCH):
        values, own = x[start : start + STRETCH], weights[start : start + STRETCH]
        add_blocks(grid, values, own, table, fine, rows)
        add_to_tail(tail, values, own, marked)  # while the values are still in the first cache


def finished_tally(grid: Grid, table: Floats, fine: Floats) -> Floats:
    """Return the tally with one row for each row of the grid."""
    if fine.size:
        table[:, TOTAL] += fine
    if len(table) > grid.rows:
        absorb(table[: grid.rows], table[grid.rows :])
    return table[: grid.rows]


@kernel
def absorb(table: Floats, other: Floats) -> None:
    """Add one tally to another."""
    for row in range(len(table)):
        table[row, TOTAL] += other[row, TOTAL]
        table[row, MOMENT] += other[row, MOMENT]
        table[row, NEGATED_LEAST] = larger(table[row, NEGATED_LEAST], other[row, NEGATED_LEAST])
        table[row, GREATEST] = larger(table[row, GREATEST], other[row, GREATEST])


@kernel
def filled_rows(table: Floats, pivot: float) -> tuple[Floats, Ints, float]:
    """Turn a tally into bins (see `samples.bin_table`).

    Also returns the row of each bin, and a sum that is finite only if all values were.
    """
    bins = np.empty((len(table), 4))
    rows = np.empty(len(table), np.int64)
    count, check = 0, 0.0
    for row in range(len(table)):
        weight, low, high = table[row, TOTAL], -table[row, NEGATED_LEAST], table[row, GREATEST]
        if weight != 0:
            bins[count, WEIGHT], bins[count, LOW], bins[count, HIGH] = weight, low, high
            bins[count, EXCESS] = clip(table[row, MOMENT] / weight - (low - pivot), 0.0, high - low)
            rows[count] = row
            check += table[row, MOMENT]
            count += 1
    return bins[:count], rows[:count], check


@kernel
def positions_in(grid: Grid, x: Floats, wanted: Flags) -> Ints:
    """Return the positions of the values whose rows are `wanted`."""
    found = np.empty(8 * BLOCK, np.int64)
    rows = np.empty(BLOCK, np.uint64)
    count = 0
    for start in range(0, x.size, BLOCK):
        if count + BLOCK > found.size:
            full, found = found, np.empty(2 * found.size, np.int64)
            for i in range(count):
                found[i] = full[i]
        block = x[start : start + BLOCK]
        find_rows(grid, block, rows)
        for i in range(block.size):
            if wanted[rows[i]]:
                found[count] = start + i
                count += 1
    return found[:count]
