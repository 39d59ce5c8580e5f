"""A stable bucket sort that carries weights along."""

from typing import Any

import numpy as np

from pwl_numba.core.floats import ordered_bits
from pwl_numba.core.jit import Floats, Integer, Ints, helper, kernel
from pwl_numba.samples.grid import BLOCK, Grid, find_rows

_SHORT = 24  # runs up to this length are left to insertion
_MOST_BITS = 13  # so that the counts of one pass fit the first two caches
_START, _STOP = range(2)  # columns of the stack of unsorted parts


@kernel
def scatter(
    grid: Grid, x: Floats, weights: Floats, cursor: Ints, out: Floats, out_weights: Floats
) -> None:
    """Copy each value, and its weight if there are weights, to the cursor of its row."""
    rows = np.empty(BLOCK, np.uint64)
    for start in range(0, x.size, BLOCK):
        block = x[start : start + BLOCK]
        find_rows(grid, block, rows)
        for i in range(block.size):
            place = np.uint64(cursor[rows[i]])
            cursor[rows[i]] += 1
            out[place] = block[i]
            if weights.size:
                out_weights[place] = weights[start + i]


@helper
def _rank(value: float) -> Any:
    """Map floats to unsigned integers in the same order."""
    return np.uint64(ordered_bits(value)) ^ np.uint64(1 << 63)


@helper
def insertion_sort(x: Floats, weights: Floats) -> None:
    """Sort a short run in place, with its weights if it has any."""
    for i in range(1, x.size):
        value = x[i]
        if value < x[i - 1]:
            weight = weights[i] if weights.size else 0.0
            j = i
            while j > 0 and value < x[j - 1]:
                x[j] = x[j - 1]
                if weights.size:
                    weights[j] = weights[j - 1]
                j -= 1
            x[j] = value
            if weights.size:
                weights[j] = weight


@helper
def _distribute(x: Floats, weights: Floats, spare: Floats, ends: Any) -> Integer:
    """Order a run by its leading distinct bits; return the number of parts, which end at `ends`."""
    low = high = _rank(x[0])
    for i in range(x.size):
        low, high = min(low, _rank(x[i])), max(high, _rank(x[i]))
    if low == high:
        return 0
    shift, most = np.uint64(0), np.uint64(min(4 * x.size, 1 << _MOST_BITS))
    while (high - low) >> shift >= most:
        shift += np.uint64(1)
    parts = np.int64((high - low) >> shift) + 1
    for part in range(parts):
        ends[part] = 0
    for i in range(x.size):
        spare[i] = x[i]
        ends[(_rank(x[i]) - low) >> shift] += 1
    for i in range(weights.size):
        spare[x.size + i] = weights[i]
    total = 0
    for part in range(parts):
        total, ends[part] = total + ends[part], total
    for i in range(x.size):
        key = (_rank(spare[i]) - low) >> shift
        place = np.uint64(ends[key])
        ends[key] += 1
        x[place] = spare[i]
        if weights.size:
            weights[place] = spare[x.size + i]
    return parts


@kernel
def sort_runs(x: Floats, weights: Floats, starts: Ints, stops: Ints) -> None:
    """Sort each ``x[start:stop]`` in place. A level settles 5 bits or more, so depth is bounded."""
    longest = 0
    for run in range(starts.size):
        longest = max(longest, stops[run] - starts[run])
    spare = np.empty(2 * longest if weights.size else longest)
    ends = np.empty(1 << _MOST_BITS, np.int64)
    stack = np.empty((longest // _SHORT + 1, 2), np.int64)
    for run in range(starts.size):
        stack[0, _START], stack[0, _STOP] = starts[run], stops[run]
        height = 1 if stops[run] - starts[run] > _SHORT else 0
        # Parts are in order among themselves, and each long one that is unsorted is on the stack.
        # Those are disjoint, which bounds its height. Insertion then moves no value far.
        while height:
            height -= 1
            start, stop = stack[height, _START], stack[height, _STOP]
            previous = 0
            for part in range(_distribute(x[start:stop], weights[start:stop], spare, ends)):
                if ends[part] - previous > _SHORT:
                    stack[height, _START], stack[height, _STOP] = (
                        start + previous,
                        start + ends[part],
                    )
                    height += 1
                previous = ends[part]
        insertion_sort(x[starts[run] : stops[run]], weights[starts[run] : stops[run]])
