"""Put a large sample roughly in order, in one pass into bins."""

import math

import numpy as np

from pwl_numba.core.checks import LARGEST
from pwl_numba.core.jit import Floats, frozen
from pwl_numba.core.threads import chunks, parallel_map
from pwl_numba.samples import grid as kernels
from pwl_numba.samples.grid import Grid
from pwl_numba.samples.sample import Sample, screen_values

_PILOT = 2048
_ATOM_HITS = 4  # a value with 0.5% of the sample is expected 10 times in the pilot
_FEW_ATOMS = 12  # up to here comparing with each beats looking one up
_MOST_OCTAVES = 40
LEAST_CHUNK = 3 << 17  #: values that a thread counts into a tally of its own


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
    return [sample.take(part) for part in chunks(sample.values.size, LEAST_CHUNK)]


def tallies(grid: Grid, samples: list[Sample]) -> list[Floats]:
    """Return `samples.grid.tally` of each sample, on all cores."""
    return parallel_map(lambda part: kernels.tally(grid, part.values, part.weights), samples)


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
