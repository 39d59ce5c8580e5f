"""Put a large sample roughly in order, in one pass into bins."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.lib.stride_tricks import as_strided

from pwl_numba.core.checks import LARGEST
from pwl_numba.core.jit import Floats, frozen, kernel
from pwl_numba.core.threads import chunks, parallel_map
from pwl_numba.core.vectors import STREAM_AHEAD, aligned_empty, prefetch
from pwl_numba.samples import grid as kernels
from pwl_numba.samples.grid import Grid
from pwl_numba.samples.sample import Sample, screen_values

_PILOT = 2048
_ATOM_HITS = 4  # a value with 0.5% of the sample is expected 10 times in the pilot
_FEW_ATOMS = 12  # up to here comparing with each beats looking one up
_MOST_OCTAVES = 40
_LEAST_CHUNK = 3 << 17
_ROWS = 24_576  # of a table that are turned into columns at once; a multiple of `grid.BLOCK`

#: Cuts a range of rows into blocks, and gives each with the values of every sample in it.
Reader = Callable[[slice], Iterable[tuple[slice, Iterable[Floats]]]]


def pilot_of(values: Floats) -> Floats:
    """Return a few thousand evenly spaced values, sorted."""
    return np.sort(values[:: max(1, values.size // _PILOT) | 1]).astype(float, copy=False)


def plan_grid(values: Floats, bits: int, known_atoms: Floats | None = None) -> Grid:
    """Choose ``2**bits`` bins an octave about the median of an evenly spaced pilot sample.

    A misleading pilot costs time, never correctness: bins record what really fell into them.
    The pivot is a multiple of the scale, so that the bins of different samples line up.
    """
    pilot = pilot_of(values)
    low, high = float(pilot[0]), float(pilot[-1])
    if not -LARGEST <= low <= high <= LARGEST:
        screen_values(values)
    pivot = float(pilot[pilot.size // 2])
    quartiles = (pivot - pilot[pilot.size // 4], pilot[3 * pilot.size // 4] - pivot)
    spread = min(quartiles) or np.abs(pilot - pivot).mean() or abs(pivot) or 1.0
    scale = math.ldexp(0.5, math.frexp(max(spread, 1e-290))[1])
    pivot -= math.remainder(pivot, scale)
    octaves = [
        min(_MOST_OCTAVES, 2 + math.ceil(1.75 * math.log2(1 + min(abs(extent) / scale, 1e18))))
        for extent in (pivot - low, high - pivot)
    ]
    below, above = (math.ldexp(scale, count) for count in octaves)
    keys = (sum(octaves) << bits) + 2
    grid = Grid(pivot, scale, below, above, 52 - bits, np.empty(0), np.empty(0, np.uint16), keys)
    later = pilot[_ATOM_HITS - 1 :]
    atoms = later[later == pilot[: later.size]]
    if known_atoms is not None and known_atoms.size:
        atoms = np.sort(np.append(atoms, known_atoms))
    if atoms.size == 0:
        return grid
    atoms = atoms[np.append(True, atoms[1:] != atoms[:-1])]
    rows = keys + 2 * atoms.size
    if atoms.size <= _FEW_ATOMS:
        return grid._replace(atoms=np.append(atoms, [np.nan] * (-atoms.size % 4)), rows=rows)
    atom_keys = kernels.rows_of(grid, frozen(atoms)).astype(np.int64)
    spans = np.diff(np.concatenate(([-1], atom_keys, [keys - 1])))
    before = np.repeat(np.arange(atoms.size + 1, dtype=np.uint16), spans)
    return grid._replace(atoms=np.append(atoms, np.nan), atoms_before=before, rows=rows)


def parts(sample: Sample) -> list[Sample]:
    """Cut a sample into the chunks that threads take."""
    return [sample.take(part) for part in chunks(sample.values.size, _LEAST_CHUNK)]


def tallies(grid: Grid, samples: list[Sample]) -> list[Floats]:
    """Return `samples.grid.tally` of each sample, on all cores."""
    return parallel_map(lambda part: kernels.tally(grid, part.values, part.weights), samples)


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
                prefetch(flat, start + 8 * k)
        else:
            for j in range(8):
                for k in range(0, len(columns) + 7, 8):
                    prefetch(flat, start + j * width + k)
        row = np.uint64(i)
        for k in range(np.uint64(len(columns))):
            for j in range(np.uint64(8)):
                columns[k, row + j] = flat[(row + j) * step + k]
    for i in range(whole, size):
        for k in range(len(columns)):
            columns[k, i] = flat[i * width + k]


def read_by_rows(matrix: Floats, chunk: slice) -> Iterator[tuple[slice, list[Floats]]]:
    """Be a `Reader` of a `table.matrix_by_rows`. Each row is read once; blocks share a buffer."""
    (length, count), width = matrix.shape, matrix.strides[0] // matrix.itemsize
    flat = as_strided(matrix, [(length - 1) * width + count], [matrix.itemsize], writeable=False)
    columns = aligned_empty((count, _ROWS + 8))  # the padding spreads them over the cache
    views = list(frozen(columns)[:, :_ROWS])
    for start in range(chunk.start, chunk.stop, _ROWS):
        rows = slice(start, start + (size := min(_ROWS, chunk.stop - start)))
        if matrix.dtype == np.float64:
            _turn(flat[start * width :], width, size, columns)
        else:
            _turn(frozen(matrix[rows].astype(float).ravel()), count, size, columns)
        yield rows, views if size == _ROWS else [view[:size] for view in views]


def tally_together(samples: list[Sample], bits: int, read: Reader) -> list[tuple[Grid, Floats]]:
    """Return the grid and the tally of each of some samples with one size and the same weights.

    The additions are the same as for a sample alone, and in the same order.
    """
    grids, weights = [plan_grid(sample.values, bits) for sample in samples], samples[0].weights

    def work(chunk: slice) -> list[Floats]:
        found = [kernels.empty_tally(grid, weights.size > 0) for grid in grids]
        for rows, columns in read(chunk):
            mass = weights[rows]
            for grid, column, (table, fine) in zip(grids, columns, found, strict=True):
                kernels.add_to_tally(grid, column, mass, table, fine)
        return [kernels.finished_tally(grid, *own) for grid, own in zip(grids, found, strict=True)]

    found = parallel_map(work, chunks(samples[0].values.size, _LEAST_CHUNK))
    return [(grid, combined(each)) for grid, *each in zip(grids, *found, strict=True)]


def combined(tables: list[Floats]) -> Floats:
    """Add the other tallies to the first, and return it."""
    for other in tables[1:]:
        kernels.absorb(tables[0], other)
    return tables[0]


def select(grid: Grid, sample: Sample, rows: np.ndarray) -> Sample:
    """Return the part of a sample that lies in the given rows."""
    wanted = np.zeros(grid.rows, bool)
    wanted[rows] = True

    def inside(part: Sample) -> Sample:
        return part.take(kernels.positions_in(grid, part.contiguous().values, wanted))

    found = parallel_map(inside, parts(sample))
    values, weights = (frozen(np.concatenate([part[k] for part in found])) for k in (0, 1))
    return sample._replace(values=values, weights=weights)
