"""Put a large sample in order: roughly, into bins, or exactly."""

import functools
import math

import numpy as np
from llvmlite import binding

from pwl_numba.distributions.checks import LARGEST
from pwl_numba.distributions.sample import Sample, screen_values
from pwl_numba.kernels import binning, sorting
from pwl_numba.kernels.binning import Grid
from pwl_numba.kernels.jit import NO_WEIGHTS, Floats, frozen
from pwl_numba.kernels.threads import chunks, parallel_map

_PILOT = 2048
_ATOM_HITS = 4  # a value with 0.5% of the sample is expected 10 times in the pilot
_FEW_ATOMS = 12  # up to here comparing with each beats looking one up
_MOST_OCTAVES = 40
_SMALL = 1 << 15


def plan_grid(values: Floats, bits: int, known_atoms: Floats | None = None) -> Grid:
    """Choose ``2**bits`` bins an octave about the median of an evenly spaced pilot sample.

    A misleading pilot costs time, never correctness: bins record what really fell into them.
    The pivot is a multiple of the scale, so that the bins of different samples line up.
    """
    pilot = np.sort(values[:: max(1, values.size // _PILOT) | 1])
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
    atom_keys = np.empty(atoms.size, np.uint32)
    binning.find_rows(grid, frozen(atoms), atom_keys)
    spans = np.diff(np.concatenate(([-1], atom_keys, [keys - 1])))
    before = np.repeat(np.arange(atoms.size + 1, dtype=np.uint16), spans)
    return grid._replace(atoms=np.append(atoms, np.nan), atoms_before=before, rows=rows)


def _tallies(grid: Grid, parts: list[Sample]) -> list[Floats]:
    return parallel_map(lambda part: binning.tally(grid, part.values, part.weights), parts)


def _absorb(table: Floats, other: Floats) -> Floats:
    binning.absorb(table, other)
    return table


def _parts(sample: Sample) -> list[Sample]:
    return [sample.take(part) for part in chunks(sample.values.size, least=3 << 17)]


def tally(grid: Grid, sample: Sample) -> Floats:
    """Return `kernels.binning.tally` of a whole sample, on all cores."""
    return functools.reduce(_absorb, _tallies(grid, _parts(sample)))


def select(grid: Grid, sample: Sample, rows: np.ndarray) -> Sample:
    """Return the part of a sample that lies in the given rows."""
    wanted = np.zeros(grid.rows, bool)
    wanted[rows] = True
    found = parallel_map(
        lambda part: part.take(binning.positions_in(grid, part.values, wanted)), _parts(sample)
    )
    values, weights = (frozen(np.concatenate([part[k] for part in found])) for k in (0, 1))
    return sample._replace(values=values, weights=weights)


@functools.cache
def _numpy_sorts_slowly() -> bool:
    """Recognise AMD processors with AVX-512, on which NumPy's sort takes five times as long."""
    amd = binding.get_host_cpu_name().startswith("znver")
    return amd and bool(binding.get_host_cpu_features().get("avx512f"))


def _sort_small(sample: Sample) -> Sample:
    size = sample.values.size
    if sample.weights.size:
        return sample.take(np.argsort(sample.values, kind="stable"))
    if size < 1000 or not _numpy_sorts_slowly():
        return Sample(frozen(np.sort(sample.values)), *sample[1:])
    screen_values(sample.values)
    values = sample.values.copy()
    sorting.sort_runs(values, np.empty(0), np.zeros(1, np.int64), np.full(1, size, np.int64))
    return Sample(frozen(values), *sample[1:])


def sort(sample: Sample) -> Sample:
    """Screen a sample and return it in increasing order.

    Large ones go through a bucket sort on all cores, whose speed, unlike that of `numpy.sort`,
    does not depend on which vector instructions the processor has.
    """
    size = sample.values.size
    if size < _SMALL:
        ordered = _sort_small(sample)
        if not -LARGEST <= ordered.values[0] <= ordered.values[-1] <= LARGEST:  # NaN sorts last
            screen_values(sample.values)
        return ordered
    grid = plan_grid(sample.values, 7 if size < 1 << 22 else 8)
    parts = _parts(sample)
    tables = _tallies(grid, [part._replace(weights=NO_WEIGHTS) for part in parts])
    counts = np.array([table[:, 0] for table in tables], np.int64)
    stops = np.cumsum(counts.sum(axis=0))
    starts = stops - counts.sum(axis=0)
    cursors = starts + np.cumsum(counts, axis=0) - counts
    table = functools.reduce(_absorb, tables)
    if not (np.isfinite(table[:, 1]).all() and table[:, 2:].max() <= LARGEST):
        screen_values(sample.values)
    values, weights = np.empty(size), np.empty(sample.weights.size)
    parallel_map(
        lambda k: sorting.scatter(grid, *parts[k][:2], cursors[k], values, weights),
        range(len(parts)),
    )
    mixed = np.flatnonzero(-table[:, 2] < table[:, 3])
    parallel_map(
        lambda rows: sorting.sort_runs(values, weights, starts[rows], stops[rows]),
        np.array_split(mixed, 8 * len(parts)),
    )
    return sample._replace(values=frozen(values), weights=frozen(weights))
