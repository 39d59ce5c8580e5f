"""Bin a sample of a few thousand values in one kernel. Only the bins that need it are sorted."""

import math

import numpy as np

from pwl_numba.core.floats import from_bits, larger, mixed, smaller, to_bits
from pwl_numba.core.jit import Floats, helper, kernel, stage
from pwl_numba.samples.bin_table import (
    ATOM_SLACK,
    HIGH,
    LOW,
    WEIGHT,
    bracket_widths,
    distinct_inline,
    flag_levels,
    merged_with,
    survey,
)
from pwl_numba.samples.bucket_sort import insertion_sort, sort_runs
from pwl_numba.samples.grid import (
    TALLY_BLOCK,
    Grid,
    absorb,
    add_blocks,
    empty_tally,
    filled_rows,
    positions_in,
)

#: A smaller sample is sorted whole, and so is one for a finer accuracy.
LEAST_SIZE, FINEST = 3000, 5e-4
_PILOT, _ATOMS = 47, 4  # values that the grid is planned from; atoms that get rows of their own
_BITS, _MOST_OCTAVES = 6, 14  # 2**_BITS bins an octave; octaves that are added on one side
_HASH_BITS = 12  # enough that chance seldom looks like an atom
_FEW_VALUES = 600  # distinct ones
_EXPONENT = 0x7FF << 52  # the bits of a float that hold it
_FURTHEST = 1e280  # a sample that reaches further is left to the general method


@stage
def _planned(x: Floats) -> Grid:
    """Do `samples.binning.plan_grid`, with a far smaller pilot."""
    pilot, atoms, count = np.empty(_PILOT), np.full(_ATOMS, np.nan), 0
    for k in range(_PILOT):
        pilot[k] = x[k * (x.size // _PILOT)]
    insertion_sort(pilot, pilot[:0])
    pivot, distance = pilot[_PILOT // 2], 0.0
    for k in range(_PILOT):
        distance += abs(pilot[k] - pivot) / _PILOT
        is_repeated = k > 0 and pilot[k] == pilot[k - 1]
        if is_repeated and count < _ATOMS and (count == 0 or pilot[k] > atoms[count - 1]):
            atoms[count], count = pilot[k], count + 1
    spread = smaller(pivot - pilot[_PILOT // 4], pilot[3 * _PILOT // 4] - pivot)
    if not spread > 0:
        spread = distance if distance > 0 else 1.0
    # A pilot with NaN still gets a valid grid, and the tally then shows the NaN.
    scale = from_bits(to_bits(smaller(larger(spread, 1 / _FURTHEST), _FURTHEST)) & _EXPONENT)
    # Reach well past the pilot, and further on the side of the losses.
    below, above, octaves = 4 * scale, 4 * scale, 4
    for _ in range(_MOST_OCTAVES):
        if below < 4 * (pivot - pilot[0]):
            below, octaves = 2 * below, octaves + 1
        if above < 16 * (pilot[-1] - pivot):
            above, octaves = 2 * above, octaves + 1
    # This must cover `find_rows`: the octaves, a last row on each side, and two for each atom.
    rows = (octaves << _BITS) + 2 + 2 * count
    none = np.empty(0, np.uint16)
    own = atoms[: _ATOMS if count else 0]
    return Grid(pivot, scale, below, above, 52 - _BITS, own, none, rows, math.inf)


@helper
def _slot(value: float) -> np.uint64:
    return mixed(np.uint64(0), np.uint64(to_bits(value + 0.0))) >> np.uint64(64 - _HASH_BITS)


@stage
def _repeats(x: Floats, bins: Floats) -> tuple[int, int]:
    """Count the values by their hashes.

    Returns a bound on how often any value in a bin of several is repeated, and about the number of
    distinct values if that is small.
    """
    counts = np.zeros(1 << _HASH_BITS, np.int32)
    for k in range(x.size):
        counts[_slot(x[k])] += 1
    most = used = 0
    for k in range(counts.size):
        used += counts[k] > 0
    for k in range(len(bins)):
        if bins[k, LOW] == bins[k, HIGH]:
            counts[_slot(bins[k, LOW])] -= int(bins[k, WEIGHT])
    for k in range(counts.size):
        most = max(most, counts[k])
    return most, used


@kernel
def short_bins(
    x: Floats, accuracy: float, atom_share: float, levels: Floats
) -> tuple[Floats, float, float]:
    """Do `compression.bins.bin_sample`: return the bins, their depth, and the pivot.

    There are no bins if a value is not finite, or is huge.
    """
    grid, nothing = _planned(x), np.empty(0)
    table, _ = empty_tally(grid, False)
    add_blocks(grid, x, x[:0], table, nothing, np.empty(TALLY_BLOCK, np.uint64))
    if len(table) > grid.rows:
        absorb(table[: grid.rows], table[grid.rows :])
    bins, rows, check = filled_rows(table[: grid.rows], grid.pivot)
    if not (abs(check) < np.inf and bins[0, LOW] >= -_FURTHEST and bins[-1, HIGH] <= _FURTHEST):
        return bins[:0], 0.0, 0.0
    repeats, different = _repeats(x, bins)
    if different < _FEW_VALUES:
        share = 0.0  # every value gets a bin, as it does with weights
    elif repeats >= atom_share * x.size * ATOM_SLACK:
        share = atom_share
    else:
        share = math.inf  # no bin can hide an atom
    deviation, must_open = survey(bins, share)
    flag_levels(bins, levels, must_open)
    widths, wanted, depth = bracket_widths(bins, deviation), np.zeros(grid.rows, np.bool_), 0.0
    for k in range(len(bins)):
        is_mixed = bins[k, LOW] < bins[k, HIGH]
        must_open[k] = wanted[rows[k]] = is_mixed and (must_open[k] or widths[k] > accuracy / 4)
        if is_mixed and not must_open[k]:
            depth = larger(depth, bins[k, WEIGHT])
    places = positions_in(grid, x, wanted)
    if places.size:
        values = np.empty(places.size)
        for k in range(places.size):
            values[k] = x[places[k]] + 0.0
        sort_runs(values, nothing, np.zeros(1, np.int64), np.full(1, values.size, np.int64))
        bins = merged_with(bins, must_open, distinct_inline(values, nothing))
    return bins, depth, grid.pivot
