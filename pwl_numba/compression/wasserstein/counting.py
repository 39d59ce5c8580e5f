"""Count a sample into narrow slices in one pass, with a table that grows to its range."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from pwl_numba.compression.wasserstein import slice_kernels as kernels
from pwl_numba.compression.wasserstein.slice_kernels import TICK_BITS, TICKS, ValueCounts
from pwl_numba.core.checks import LARGEST
from pwl_numba.core.jit import Floats, frozen
from pwl_numba.core.threads import chunks, parallel_map, thread_count
from pwl_numba.distributions.distances import wasserstein
from pwl_numba.samples import binning
from pwl_numba.samples.grid import BLOCK, Grid
from pwl_numba.samples.sample import Sample

#: Below this range a sort is as quick; above it, a count could overflow its half of an integer.
_SIZES = range(100_000, 1 << 31)
#: A slice's box is its mass times its width. All boxes together aim at this share of the accuracy.
_BOXES = 0.5
_LEAST_BITS = 9
_MOST_ATOMS = 32  # each takes a comparison with every value
_MOST_SLICES = 1 << 22
_MARGIN = (
    1.5  # a table that grows goes so many times as far as the values, so it seldom grows again
)

#: An accuracy, as a function of the sampling error.
Accuracy = Callable[[float], float]
#: Cuts a range of rows into blocks, and gives each with the values of every sample in it.
Reader = Callable[[slice], Iterable[tuple[slice, Iterable[Floats]]]]
Ends = tuple[float, float]


def _covering(grid: Grid, ends: Ends, margin: float = 1.0) -> Grid:
    """Return the grid that reaches the first edge of a slice beyond each end."""
    shift, sides = grid.shift + TICK_BITS, [grid.pivot - ends[0], ends[1] - grid.pivot, 0]
    sizes = np.maximum(sides, 0) * margin + grid.scale
    below, above, nearest = (sizes.view(np.int64) >> shift).tolist()
    lower, upper = (np.array([below + 1, above + 1]) << shift).view(float).tolist()
    slices = below + above - 2 * nearest + 4
    return grid._replace(reach_below=lower, reach_above=upper, rows=slices * TICKS)


def _part(table: ValueCounts, grid: Grid) -> ValueCounts:
    """Return a view of the slices of a grid that lies within the table's own."""
    reaches = np.array([table.grid.reach_below, grid.reach_below])
    own, other = (reaches.view(np.int64) >> grid.shift + TICK_BITS).tolist()
    inside = slice(own - other, own - other + grid.rows // TICKS)
    return table._replace(grid=grid, tally=table.tally[inside], ticks=table.ticks[inside])


def _add_to(table: ValueCounts, other: ValueCounts) -> None:
    part = _part(table, other.grid)
    for own, more in (part.hits, other.hits), (part.tally, other.tally), (part.ticks, other.ticks):
        own += more


class RunningCounts:
    """The counts of a sample, or of a part of it.

    `table` is None once a value turns up that is not finite, or that would need too many slices.
    """

    def __init__(
        self, grid: Grid, unit: float, atoms: Floats, ends: Ends, size: int, weight: float
    ) -> None:
        self.plan, self.ends = (grid, unit, atoms, ends, size, weight), ends
        self.weight = weight  #: of the whole sample
        self.table: ValueCounts | None = None
        self.sums: list[Floats] = []  #: of x - pivot, weighted, for each block
        self._cover(ends)

    def _cover(self, ends: Ends) -> None:
        """Widen the known range of the values, and the table if it has to."""
        (grid, unit, atoms, _, size, _), old, known = self.plan, self.table, self.ends
        if not -LARGEST <= ends[0] <= ends[1] <= LARGEST:
            self.table = None
            return
        self.ends = min(ends[0], known[0]), max(ends[1], known[1])
        needed = _covering(grid, self.ends)
        if needed.rows // TICKS > min(_MOST_SLICES, size // 2):
            self.table = None
        elif (
            old is None
            or needed.reach_below > old.grid.reach_below
            or needed.reach_above > old.grid.reach_above
        ):
            wide = needed if old is None else _covering(grid, self.ends, _MARGIN)
            hits, tally = np.zeros(atoms.size, np.int64), np.zeros(wide.rows // TICKS, np.int64)
            self.table = ValueCounts(
                wide, unit, atoms, hits, tally, np.zeros(tally.size * bool(unit))
            )
            if old is not None:
                _add_to(self.table, old)

    def add(self, values: Floats, weights: Floats) -> None:
        """Count more values. All but the last lot must be whole blocks."""
        while values.size and self.table is not None:
            sums = np.empty(-(-values.size // BLOCK))
            done, low, high = kernels.count(self.table, values, weights, sums)
            self.sums.append(sums[: -(-done // BLOCK)])
            values, weights = values[done:], weights[done:]
            if values.size or low < self.ends[0] or high > self.ends[1]:
                self._cover((low, high))

    def joined(self, later: Iterable["RunningCounts"]) -> "RunningCounts | None":
        """Add the counts of the later parts, and trim the table to the range of the values."""
        for other in later:
            if self.table is not None:
                self._cover(other.ends)
            if self.table is None or other.table is None:
                return None
            _add_to(self.table, _part(other.table, _covering(other.table.grid, other.ends)))
            self.sums += other.sums
        if self.table is None or self.ends[0] == self.ends[1]:
            return None
        self.table = _part(self.table, _covering(self.table.grid, self.ends))
        return self


def _begin(sample: Sample, accuracy: Accuracy) -> RunningCounts | None:
    """Choose the slices from a pilot sample. Returns None where a sort is needed or quicker."""
    if sample.values.size not in _SIZES:
        return None
    pilot = binning.pilot_of(sample.values)
    if not -LARGEST <= pilot[0] <= pilot[-1] <= LARGEST:
        return None
    grid, draws = binning.plan_grid(pilot, 0), wasserstein.effective_size(sample)
    atoms = grid.atoms[~np.isnan(grid.atoms)]
    guess = wasserstein.expected_distance(wasserstein.curve_of_sample(Sample(pilot)), draws)
    sizes = np.abs(pilot - grid.pivot) + grid.scale
    box = float(sizes.sum(where=~np.isin(pilot, atoms))) / pilot.size / math.sqrt(2)
    if atoms.size > _MOST_ATOMS or not box < _MOST_SLICES * _BOXES * accuracy(guess):
        return None
    bits = max(_LEAST_BITS, math.ceil(math.log2(max(box / (_BOXES * accuracy(guess)), 1))))
    grid = grid._replace(
        shift=52 - bits - TICK_BITS, atoms=np.empty(0), atoms_before=np.empty(0, np.uint16)
    )
    weight = float(sample.weights.sum()) or sample.values.size
    unit = 2.0 ** (62 - math.frexp(weight)[1]) if sample.weights.size else 0.0
    ends = float(pilot[0]), float(pilot[-1])
    counts = RunningCounts(grid, unit, frozen(atoms), ends, sample.values.size, weight)
    return None if counts.table is None else counts


def count(samples: list[Sample], accuracy: Accuracy, read: Reader) -> list[RunningCounts | None]:
    """Count samples of one size and with the same weights, alike on any number of threads."""
    begun = [_begin(sample, accuracy) for sample in samples]
    if not any(begun):
        return begun
    size, weights = samples[0].values.size, samples[0].weights
    threads = min(2 if weights.size else thread_count(), len(chunks(size)))  # floats need one order
    step = -(-size // (threads * BLOCK)) * BLOCK

    def work(start: int) -> list[RunningCounts | None]:
        found = [each and RunningCounts(*each.plan) for each in begun] if start else begun
        for rows, columns in read(slice(start, min(start + step, size))):
            for counts, values in zip(found, columns, strict=True):
                if counts:
                    counts.add(values, weights[rows])
        return found

    parts = zip(*parallel_map(work, range(0, size, step)), strict=True)
    return [first and first.joined(later) for first, *later in parts]
