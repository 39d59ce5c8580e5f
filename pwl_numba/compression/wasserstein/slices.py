"""Stand in for a large sample, without sorting it, by the count and mean of narrow slices."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pwl_numba.compression.bins import ATOM_SHARE
from pwl_numba.compression.mean import split_mean
from pwl_numba.compression.wasserstein import slice_kernels as kernels
from pwl_numba.compression.wasserstein.slice_kernels import LEVEL, MEAN, TICK_BITS, TICKS
from pwl_numba.core.checks import LARGEST
from pwl_numba.core.floats import ROUNDOFF
from pwl_numba.core.jit import Floats, Ints, frozen
from pwl_numba.core.threads import chunks, parallel_map, thread_count
from pwl_numba.distributions.distances import wasserstein
from pwl_numba.distributions.distances.area import Curve
from pwl_numba.samples import binning
from pwl_numba.samples.grid import Grid
from pwl_numba.samples.sample import Sample

#: Below this range a sort is as quick; above it, a count could overflow its half of an integer.
_SIZES = range(100_000, 1 << 31)
#: A slice's box is its mass times its width. All boxes together aim at this share of the accuracy.
_BOXES = 0.5
_LEAST_BITS = 9
_MOST_ATOMS = 32  # each takes a comparison with every value
_MOST_SLICES = 1 << 22


class Slices(NamedTuple):
    """What is known of a sample from its slices."""

    curve: Curve  #: each slice stood on its mean
    table: Floats  #: see `slice_kernels.unpack`
    mean: tuple[float, float]
    slack: float  #: to be added to `area`
    sampling_error: float  #: a lower bound

    def area(self, x: Floats, y: Floats) -> float:
        """Return a bound on the distance from the points to the sample, but for `slack`."""
        curve = wasserstein.curve_of_points(x, y)
        firsts = np.searchsorted(self.curve.z, curve.z[:-1], "right") - 1
        stops = np.searchsorted(self.curve.z, curve.z[1:])
        area = kernels.area_bound(self.table, curve, firsts, stops)
        return area * (1 + (self.curve.z.size + 64) * ROUNDOFF)


def _plan(
    sample: Sample, draws: float, ends: tuple[float, float], accuracy: Callable[[float], float]
) -> tuple[Grid, Floats] | None:
    """Return a grid of ticks that covers the sample, and the suspected atoms."""
    values = sample.values
    grid, pilot = binning.plan_grid(values, 0), binning.pilot_of(values)
    atoms = grid.atoms[~np.isnan(grid.atoms)]
    guess = wasserstein.expected_distance(wasserstein.curve_of_sample(Sample(pilot)), draws)
    sizes = np.abs(pilot - grid.pivot) + grid.scale
    box = float(sizes.sum(where=~np.isin(pilot, atoms))) / pilot.size / math.sqrt(2)
    if atoms.size > _MOST_ATOMS or not box < _MOST_SLICES * _BOXES * accuracy(guess):
        return None
    bits = max(_LEAST_BITS, math.ceil(math.log2(max(box / (_BOXES * accuracy(guess)), 1))))
    # Each reach is the first edge of a slice beyond the last value, so nothing is capped.
    shift, sides = 52 - bits, np.array([grid.pivot - ends[0], ends[1] - grid.pivot, 0])
    below, above, nearest = (np.maximum(sides, 0) + grid.scale).view(np.int64) >> shift
    slices = int(below + above - 2 * nearest) + 4
    if slices > min(_MOST_SLICES, values.size // 2):
        return None
    lower, upper = (np.array([below + 1, above + 1]) << shift).view(float).tolist()
    grid = grid._replace(reach_below=lower, reach_above=upper, shift=shift - TICK_BITS)
    grid = grid._replace(atoms=np.empty(0), atoms_before=np.empty(0, np.uint16))
    return grid._replace(rows=slices * TICKS), frozen(atoms)


def _tally(
    grid: Grid, sample: Sample, unit: float, atoms: Floats
) -> tuple[Ints, Floats, Ints, float]:
    """Return `slice_kernels.count` or `weigh` of a sample, the same on any number of threads."""
    parts, is_weighted = [sample.take(part) for part in chunks(sample.values.size)], bool(unit)

    def work(first: int) -> tuple[Ints, Floats, Ints, list[float]]:
        tally, hits = np.zeros(grid.rows // TICKS, np.int64), np.zeros(atoms.size, np.int64)
        ticks = np.zeros(tally.size * is_weighted)
        sums = [
            kernels.weigh(grid, *part[:2], unit, atoms, tally, ticks, hits)
            if is_weighted
            else kernels.count(grid, part.values, atoms, tally, hits)
            for part in parts[first::step]
        ]
        return tally, ticks, hits, sums

    step = min(2 if is_weighted else thread_count(), len(parts))  # sums of floats need one order
    found, *others = parallel_map(work, range(step))
    for more in others:
        for own, new in zip(found, more, strict=True):
            own += new  # type: ignore[operator]
    return *found[:3], math.fsum(found[3])


def slice_sample(sample: Sample, accuracy: Callable[[float], float]) -> Slices | None:
    """Slice a sample finely enough for an accuracy, which is a function of its sampling error.

    Returns None where a sort is needed or quicker: for a small or bad sample, a very fine
    accuracy, many atoms, or a slice so full that it could hide one.
    """
    size = sample.values.size
    if size not in _SIZES:
        return None
    parts = [sample.values[part] for part in chunks(size)]
    extremes = np.array(parallel_map(lambda x: (x.min(), x.max()), parts))
    ends = least, greatest = float(extremes.min()), float(extremes.max())
    draws = wasserstein.effective_size(sample)
    if not (
        -LARGEST <= least < greatest <= LARGEST and (plan := _plan(sample, draws, ends, accuracy))
    ):
        return None
    grid, atoms = plan
    weight = float(sample.weights.sum()) if sample.weights.size else size
    unit = 2.0 ** (62 - math.frexp(weight)[1]) if sample.weights.size else 0.0
    tally, ticks, hits, total = _tally(grid, sample, unit, atoms)
    count = int(tally.sum()) if unit else size
    table, filled, fullest, boxes, stood = kernels.unpack(
        grid, tally, ticks, atoms, hits, ends, count
    )
    means = table[MEAN, :filled]
    curve = wasserstein.make_curve(table[LEVEL, : filled + 1], means, means)
    # A value's key, a slice's mean and each gap to a line take a few roundings, none of a number
    # larger than this sum.
    rounding = 32 * ROUNDOFF * (abs(grid.pivot) + grid.reach_below + grid.reach_above) + 1e-310
    if unit:  # rounding the weights up moves this much mass, and the sums of ticks are rounded
        rounding += 2 * size / count * (greatest - least) + 2 * size * ROUNDOFF * boxes
    # Ticks fix a mean to within half a tick; holding it inside the ends can move the slice as far.
    slack = boxes / TICKS + stood + rounding
    # The integrand sqrt(F (1 - F)) is concave, so standing a slice on its mean lowers the integral.
    # Half a tick is at most `tick` times |x - pivot| + scale. Moving the means so far changes the
    # integral by at most `tick` times the sum of itself, `scale`, and |median - pivot|.
    tick, median = 2.0 ** (grid.shift - 53), means[np.searchsorted(curve.z, 0.5) - 1]
    error = wasserstein.expected_distance(curve, draws) * (1 - tick - (filled + 64) * ROUNDOFF)
    error -= (tick * (abs(median - grid.pivot) + grid.scale) + rounding) / math.sqrt(draws)
    # A mean that is rounded onto an atom would add to its mass.
    blurred = np.searchsorted(means, atoms, "right") - np.searchsorted(means, atoms) != 1
    if blurred.any() or fullest > ATOM_SHARE * count or boxes + 50 * slack > accuracy(error):
        return None
    return Slices(curve, table, split_mean(grid.pivot, total / weight), slack, error)
