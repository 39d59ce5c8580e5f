"""Put a large sample roughly in order, in one pass into bins."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pwl_numba.core.checks import LARGEST
from pwl_numba.core.jit import Floats, frozen
from pwl_numba.core.threads import chunks, parallel_map
from pwl_numba.samples import grid as kernels
from pwl_numba.samples.grid import Grid
from pwl_numba.samples.sample import Sample, screen_values
from pwl_numba.samples.upper_tail import MOST_SHARE, UpperTail

_PILOT = 2048
_ATOM_HITS = 4  # a value with 0.5% of the sample is expected 10 times in the pilot
_FEW_ATOMS = 12  # up to here comparing with each beats looking one up
_MOST_OCTAVES = 40
LEAST_CHUNK = 3 << 17  #: values that a thread counts into a tally of its own


class Tally(NamedTuple):
    """What one pass over a sample found."""

    grid: Grid
    table: Floats
    tails: tuple[UpperTail, ...]  #: one for each of its `parts`


def pilot_of(values: Floats) -> Floats:
    """Return a few thousand evenly spaced values, sorted."""
    return np.sort(values[:: max(1, values.size // _PILOT) | 1]).astype(float, copy=False)


def _tail_start(pilot: Floats, level: float) -> float:
    """Return a value that is very likely below VaR at a level; infinity if too many would pass it.

    It lies four standard errors lower in the pilot sample.
    """
    share = 1 - level + 4 * math.sqrt((1 - level + 1 / _PILOT) / _PILOT)
    if level == 1 or share > MOST_SHARE:
        return math.inf
    return float(pilot[int((1 - share) * pilot.size)])


def plan_grid(
    values: Floats, bits: int, known_atoms: Floats | None = None, level: float = 1.0
) -> Grid:
    """Choose ``2**bits`` bins an octave about the median of an evenly spaced pilot sample.

    A misleading pilot costs time, never correctness: bins record what really fell into them.
    The pivot is a multiple of the scale, so that the bins of different samples line up.
    The values from about `level` up are to be set aside.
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
    no_atoms = np.empty(0), np.empty(0, np.uint16)
    grid = Grid(pivot, scale, below, above, 52 - bits, *no_atoms, keys, _tail_start(pilot, level))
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


class Counting(NamedTuple):
    """A tally in the making: the last three arguments of `samples.grid.add_to_tally`."""

    table: Floats
    fine: Floats
    tail: UpperTail

    @classmethod
    def start(cls, grid: Grid, size: int, is_weighted: bool) -> "Counting":
        """Return an empty one for so many values."""
        tail = UpperTail.empty(grid.tail_start, size, is_weighted)
        return cls(*kernels.empty_tally(grid, is_weighted), tail)

    def finished(self, grid: Grid) -> Tally:
        """Return the tally."""
        return Tally(grid, kernels.finished_tally(grid, self.table, self.fine), (self.tail,))


def tallies(grid: Grid, samples: list[Sample]) -> list[Tally]:
    """Return the tally of each sample, on all cores."""

    def tally(part: Sample) -> Tally:
        counting = Counting.start(grid, part.values.size, part.weights.size > 0)
        kernels.add_to_tally(grid, part.values, part.weights, *counting)
        return counting.finished(grid)

    return parallel_map(tally, samples)


def combined(found: Sequence[Tally]) -> Tally:
    """Add the tallies of a sample's parts to the first, and return it."""
    for other in found[1:]:
        kernels.absorb(found[0].table, other.table)
    return found[0]._replace(tails=tuple(tail for each in found for tail in each.tails))


def select(tally: Tally, sample: Sample, rows: np.ndarray) -> Sample:
    """Return the part of a sample that lies in some increasing rows.

    The sample is read again only if the values that were set aside do not cover those rows.
    """
    wanted = np.zeros(tally.grid.rows, bool)
    wanted[rows] = True

    def inside(part: Sample) -> Sample:
        return part.take(kernels.positions_in(tally.grid, part.values, wanted))

    least = -tally.table[rows[0], kernels.NEGATED_LEAST]
    tails = [held for tail in tally.tails if (held := tail.holding(least))]
    if len(tails) == len(tally.tails):
        found = list(map(inside, tails))
    else:
        found = parallel_map(lambda part: inside(part.contiguous()), parts(sample))
    values, weights = (frozen(np.concatenate([part[k] for part in found])) for k in (0, 1))
    return sample._replace(values=values, weights=weights)
