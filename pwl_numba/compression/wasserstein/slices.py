"""Stand in for a large sample, without sorting it, by the count and mean of narrow slices."""

import math
from typing import NamedTuple

import numpy as np

from pwl_numba.compression.bins import ATOM_SHARE
from pwl_numba.compression.mean import split_mean
from pwl_numba.compression.wasserstein import counting
from pwl_numba.compression.wasserstein import slice_kernels as kernels
from pwl_numba.compression.wasserstein.slice_kernels import LEVEL, MEAN, TICKS
from pwl_numba.core.floats import ROUNDOFF
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.distances import wasserstein
from pwl_numba.distributions.distances.area import QuantileCurve
from pwl_numba.samples.sample import Sample


class Slices(NamedTuple):
    """What is known of a sample from its slices."""

    curve: QuantileCurve  #: each slice stood on its mean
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


def slice_sample(sample: Sample, accuracy: counting.Accuracy) -> Slices | None:
    """Slice a sample finely enough for an accuracy, which is a function of its sampling error.

    Returns None where a sort is needed or quicker: for a small or bad sample, a very fine
    accuracy, many atoms, or a slice so full that it could hide one.
    """
    counts = sample.tallied
    if counts is None:
        counts = counting.count([sample], accuracy, lambda rows: [(rows, [sample.values[rows]])])[0]
    if counts is None:
        return None
    size, draws = sample.values.size, wasserstein.effective_size(sample)
    grid, unit, atoms = counts.table.grid, counts.table.unit, counts.table.atoms
    count, (least, greatest) = int(counts.table.tally.sum()) if unit else size, counts.ends
    weight = counts.weight
    total = float(np.concatenate(counts.sums).sum())
    table, filled, fullest, boxes, stood = kernels.unpack(counts.table, counts.ends, count)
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
