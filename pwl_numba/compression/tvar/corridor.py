"""The corridor that D (see `samples.bin_table`) must stay in, and the slopes that it admits.

On a segment from level a to b, a distribution with half-rise delta has
D(t) = chord(t) + delta (t - a)(b - t) / (b - a).
"""

import math
from typing import NamedTuple

import numpy as np

from pwl_numba.compression.bracket import Bracket
from pwl_numba.core.floats import INFINITY_BITS, clip, from_bits, larger, smaller, to_bits
from pwl_numba.core.jit import Flags, Floats, Integer, Ints, helper, stage
from pwl_numba.samples.bin_table import EXCESS, HIGH, LOW

#: Rows of `Corridor.cells`: left edge, D there, slope of D, value, the floor at the left edge,
#: and the least and the greatest value that the result may take on the cell.
LEVEL, DEVIATION, SLOPE, VALUE, FLOOR, LEAST, MOST, _ROWS = range(8)


class Corridor(NamedTuple):
    """A discrete reference distribution between a floor and a ceiling, both concave polygons."""

    cells: Floats  #: one column an edge
    corner_levels: Floats  #: of the floor's vertices
    corner_heights: Floats
    first_corner: Ints  #: for each edge, the first vertex beyond it
    ceiling: float  #: as a multiple of the reference
    mean: float
    lowest: float
    highest: float
    limited: bool  #: whether the rows `LEAST` and `MOST` are in use


@stage
def lay_cells(
    bracket: Bracket, curve: tuple[Floats, Floats], cuts: Floats, atom_share: float, limits: Floats
) -> tuple[Floats, Flags]:
    """Return `Corridor.cells` without the floor, and whether each cell is part of an atom.

    `curve` holds the level and D at the bins' edges. The increasing levels `cuts` make further
    edges, and a bin too light to move the level gets no cell. The columns outnumber the edges.
    """
    bins, (level, deviation) = bracket.bins, curve
    cells, flat = (
        np.empty((_ROWS, level.size + cuts.size)),
        np.empty(level.size + cuts.size, np.bool_),
    )
    count, cut, value = 0, 0, -np.inf
    # `value` never falls, although two bins' means may be out of order by a rounding.
    for k in range(len(bins)):
        low, high, edge = bins[k, LOW], bins[k, HIGH], level[k]
        value, start = (
            larger(value, smaller(low + bins[k, EXCESS], high)),
            deviation[k] * (edge > 0),
        )
        while edge < level[k + 1]:
            share = (edge - level[k]) / (level[k + 1] - level[k])
            cells[LEVEL, count], cells[SLOPE, count] = edge, -bracket.offset[k]
            cells[DEVIATION, count] = start + share * (deviation[k + 1] - start)
            cells[VALUE, count], flat[count] = value, low == high and bracket.mass[k] > atom_share
            if limits.size:
                cells[LEAST, count], cells[MOST, count] = limits[0, k], limits[1, k]
            count += 1
            while cut < cuts.size and cuts[cut] <= edge:
                cut += 1
            edge = cuts[cut] if cut < cuts.size else 1.0
    cells[LEVEL, count], cells[VALUE, count] = 1.0, np.inf
    cells[DEVIATION, count] = cells[SLOPE, count] = 0.0
    return cells, flat[:count]


@stage
def lay_floor(
    cells: Floats, flat: Flags, corners: tuple[Floats, Floats], factor: float, quantiles: Floats
) -> tuple[Ints, Flags]:
    """Scale the corners' heights and fill in the floor, both in place.

    Returns `Corridor.first_corner`, and the edges at which D must be exact: the ends, those of
    atoms, and the increasing `quantiles`. The cell below each of those becomes an atom, so that
    VaR is exact there too.
    """
    levels, heights = corners
    first, fixed = np.empty(flat.size + 1, np.int64), np.empty(flat.size + 1, np.bool_)
    for k in range(heights.size):
        heights[k] *= factor
    k = required = 0
    # At each edge, k is the first corner beyond it, and `required` the first quantile not yet met.
    for edge in range(flat.size + 1):
        level = cells[LEVEL, edge]
        while k < levels.size and levels[k] <= level:
            k += 1
        first[edge], cells[FLOOR, edge] = k, heights[k - 1]
        if k < levels.size:
            share = (level - levels[k - 1]) / (levels[k] - levels[k - 1])
            cells[FLOOR, edge] += share * (heights[k] - heights[k - 1])
        fixed[edge] = edge == 0 or edge == flat.size or flat[edge - 1] or flat[edge]
        while required < quantiles.size and quantiles[required] <= level:
            fixed[edge], required = True, required + 1
            fixed[edge - 1] = flat[edge - 1] = True
    return first, fixed


@helper
def slope_range(
    corridor: Corridor, i: Integer, j: int, error_i: float, error_j: float
) -> tuple[float, float, float]:
    """Return the mean and the least and greatest delta of a segment from edge i to edge j.

    D starts and ends at the reference plus the given errors. A concave arc is above the floor if
    it is so at the floor's vertices. It is under a line of the ceiling that clears its ends by A
    and B if delta (b - a) <= (sqrt A + sqrt B)².
    """
    cells, levels, heights = corridor.cells, corridor.corner_levels, corridor.corner_heights
    a, b = cells[LEVEL, i], cells[LEVEL, j]
    mean = corridor.mean + (cells[DEVIATION, i] - cells[DEVIATION, j]) / (b - a)
    mean = clip(mean, cells[VALUE, i], cells[VALUE, j - 1]) + (error_i - error_j) / (b - a)
    start, end = cells[DEVIATION, i] + error_i, cells[DEVIATION, j] + error_j
    # Both extremes are taken on the floats' bits, which vectorises. A negative need has negative
    # bits, so it loses to the initial 0. Rounding here is harmless: `certify` measures the result.
    least = np.int64(0)
    if cells[VALUE, i] < cells[VALUE, j - 1] or error_i != 0 or error_j != 0:
        inverse = 1 / (b - a)
        for k in range(np.uint64(corridor.first_corner[i]), np.uint64(corridor.first_corner[j])):
            before, after = (levels[k] - a) * inverse, (b - levels[k]) * inverse
            need = (heights[k] - after * start - before * end) / (before * after)
            bits = to_bits(need if after > 0 else 0.0)
            least = bits if bits > least else least
    most, ceiling, one = np.int64(INFINITY_BITS), corridor.ceiling, np.uint64(1)
    for k in range(np.uint64(i), np.uint64(j)):
        slope = cells[SLOPE, k]
        at_a = ceiling * (cells[DEVIATION, k] - slope * (cells[LEVEL, k] - a)) - start
        at_b = ceiling * (cells[DEVIATION, k + one] + slope * (b - cells[LEVEL, k + one])) - end
        root = math.sqrt(at_a if at_a > 0 else 0.0) + math.sqrt(at_b if at_b > 0 else 0.0)
        bits = to_bits(root * root)
        most = bits if bits < most else most
    room = smaller(corridor.highest - mean, mean - corridor.lowest)
    greatest = smaller(room, from_bits(most) / (b - a))
    fewest = from_bits(least) / (b - a)
    if corridor.limited:
        # At a share s of the segment the result is mean + delta (2 s - 1). It rises, so on each
        # cell it must start at `LEAST` or above, and end at `MOST` or below.
        # Again the extremes are taken on bits. The 1e-300 makes a lever of zero count as negative.
        least_bits, most_bits, scale = to_bits(fewest), to_bits(greatest), 2 / (b - a)
        for k in range(np.uint64(i), np.uint64(j)):
            start_lever = (cells[LEVEL, k] - a) * scale - 1
            end_lever = 1 - (cells[LEVEL, k + one] - a) * scale
            for_start = to_bits((cells[LEAST, k] - mean) / (start_lever - 1e-300))
            for_end = to_bits((mean - cells[MOST, k]) / (end_lever - 1e-300))
            least_bits = max(least_bits, for_start if start_lever > 0 else 0)
            least_bits = max(least_bits, for_end if end_lever > 0 else 0)
            most_bits = min(most_bits, INFINITY_BITS if start_lever > 0 else for_start)
            most_bits = min(most_bits, INFINITY_BITS if end_lever > 0 else for_end)
        fewest, greatest = from_bits(least_bits), from_bits(most_bits)
    return mean, fewest, greatest


@helper
def natural_slope(corridor: Corridor, i: int, j: int) -> float:
    """Return the delta that fits the reference best in least squares (Theorem 5.7)."""
    cells = corridor.cells
    if cells[VALUE, i] == cells[VALUE, j - 1]:
        return 0.0
    a, b, moment = cells[LEVEL, i], cells[LEVEL, j], 0.0
    for k in range(i, j):
        left, right = (cells[LEVEL, k] - a) / (b - a), (cells[LEVEL, k + 1] - a) / (b - a)
        moment += (cells[VALUE, k] - cells[VALUE, i]) * (right - left) * (left + right - 1)
    return 3 * moment


@stage
def scaffold(corridor: Corridor, fixed: Flags) -> Ints:
    """Grow each segment as far as it goes, stopping at `fixed` edges; return the edges reached.

    No segment ends above the next cell's value, so the next can always take at least that cell.
    """
    last = fixed.size - 1
    knots = np.empty(last + 1, np.int64)
    knots[0] = i = limit = count = 0
    reached, stride = corridor.lowest, 1
    while i < last:
        while limit <= i or not fixed[limit]:
            limit += 1
        good, bad, end = i + 1, limit + 1, corridor.cells[VALUE, i]
        # A segment from i to `good` fits, and one to `bad` does not. Gallop, then bisect.
        while bad - good > 1:
            j = good + stride if bad > limit else (good + bad) // 2
            j = j if j < limit else limit
            mean, least, greatest = slope_range(corridor, np.int64(i), j, 0.0, 0.0)
            if (
                least <= greatest
                and reached <= mean - least <= mean + least <= corridor.cells[VALUE, j]
            ):
                good, end, stride = j, mean + least, 2 * stride
            else:
                bad = j
        count += 1
        knots[count], stride, reached, i = good, good - i, end, good
    return knots[: count + 1]
