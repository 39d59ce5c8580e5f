"""Read neighbouring columns of a `table.matrix_by_rows` together, so that each row is read once."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import as_strided

from pwl_numba.core.jit import Floats, frozen, kernel
from pwl_numba.core.threads import chunks, parallel_map
from pwl_numba.core.vectors import STREAM_AHEAD, aligned_empty, prefetch
from pwl_numba.samples import binning
from pwl_numba.samples.binning import Counting, Tally
from pwl_numba.samples.grid import Grid, add_to_tally

MOST_COLUMNS = 16  #: that are read together; their tallies then share the last cache
_ROWS = 16_384  # that are turned into columns at once; a multiple of `grid.BLOCK`


@kernel
def _turn(flat: Floats, width: int, size: int, columns: Floats) -> None:
    """Copy the first values of `size` rows, which begin `width` apart.

    Eight rows are taken at a time, so that each column gets a whole cache line.
    """
    whole, step = size - size % 8, np.uint64(width)
    ahead = STREAM_AHEAD // len(columns)
    for i in range(0, whole, 8):
        start = (i + ahead) * width
        if width < len(columns) + 8:  # then every cache line is needed
            for k in range(width):
                prefetch(flat, start + 8 * k, once=True)
        else:
            for j in range(8):
                for k in range(0, len(columns) + 7, 8):
                    prefetch(flat, start + j * width + k, once=True)
        row = np.uint64(i)
        for k in range(np.uint64(len(columns))):
            for j in range(np.uint64(8)):
                columns[k, row + j] = flat[(row + j) * step + k]
    for i in range(whole, size):
        for k in range(len(columns)):
            columns[k, i] = flat[i * width + k]


def _stretches(matrix: Floats, chunk: slice, longest: int) -> Iterator[tuple[slice, Floats, int]]:
    """Yield runs of rows, each with its memory as one line of doubles, and the width of a row."""
    step = longest if matrix.dtype == np.float64 else _ROWS
    for start in range(chunk.start, chunk.stop, step):
        rows = slice(start, min(start + step, chunk.stop))
        part = np.asarray(matrix[rows], float)
        width = part.strides[0] // part.itemsize
        span = (len(part) - 1) * width + part.shape[1]
        yield rows, as_strided(part, [span], [part.itemsize], writeable=False), width


def _room(matrix: Floats) -> Floats:
    return aligned_empty((matrix.shape[1], _ROWS + 8))  # the padding spreads columns over the cache


def transposed(matrix: Floats) -> Floats:
    """Return a copy with a row for each column."""
    columns = np.empty(matrix.shape[::-1])
    [(_, flat, width)] = _stretches(np.asarray(matrix, float), slice(0, len(matrix)), len(matrix))
    _turn(flat, width, len(matrix), columns)
    return columns


def blocks(matrix: Floats, chunk: slice) -> Iterator[tuple[slice, Floats]]:
    """Yield blocks of a range of rows, each with its columns. All blocks share one buffer."""
    columns = _room(matrix)
    for rows, flat, width in _stretches(matrix, chunk, _ROWS):
        _turn(flat, width, size := rows.stop - rows.start, columns)
        yield rows, frozen(columns)[:, :size]


@kernel
def _add_rows(
    targets: tuple[tuple[Grid, Counting], ...],
    flat: Floats,
    width: int,
    weights: Floats,
    columns: Floats,
    turned: Floats,
) -> None:
    """Add each column to its tally. `turned` is a read-only view of the buffer `columns`."""
    length = (flat.size - len(columns)) // width + 1
    for start in range(0, length, _ROWS):
        size = min(_ROWS, length - start)
        _turn(flat[start * width :], width, size, columns)
        for k in range(len(columns)):
            grid, (table, fine, tail) = targets[k]
            add_to_tally(grid, turned[k, :size], weights[start : start + size], table, fine, tail)


def tallies(matrix: Floats, weights: Floats, bits: int, level: float) -> list[Tally]:
    """Return the tally of each column, with its values from about a level up set aside.

    The additions are the same as for a column alone, and in the same order.
    """
    grids = [binning.plan_grid(column, bits, level=level) for column in matrix.T]

    def work(chunk: slice) -> list[Tally]:
        size, columns = chunk.stop - chunk.start, _room(matrix)
        found = [(grid, Counting.start(grid, size, weights.size > 0)) for grid in grids]
        targets = tuple(found * MOST_COLUMNS)[:MOST_COLUMNS]  # one length, so one signature
        for rows, flat, width in _stretches(matrix, chunk, len(matrix)):
            _add_rows(targets, flat, width, weights[rows], columns, frozen(columns))
        return [counting.finished(grid) for grid, counting in found]

    found = parallel_map(work, chunks(len(matrix), binning.LEAST_CHUNK))
    return [binning.combined(each) for each in zip(*found, strict=True)]
