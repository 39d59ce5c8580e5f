"""The default TVaR method's steps joined up, so that threads seldom wait for the GIL."""

import numpy as np

from pwl_numba.compression.bracket import Bracket, outer
from pwl_numba.compression.tvar.certify import error_bound
from pwl_numba.compression.tvar.chain import Search, candidates, cheapest_chain
from pwl_numba.compression.tvar.corridor import LEVEL, Corridor, lay_cells, lay_floor, scaffold
from pwl_numba.core.jit import Flags, Floats, Ints, helper, kernel, stage
from pwl_numba.distributions.evaluate import snapped, step_slack
from pwl_numba.samples.bin_table import (
    HIGH,
    LOW,
    WEIGHT,
    centre,
    coarsen,
    distinct,
    flag_levels,
    integrate,
    survey,
)

#: So few bins are not worth merging.
FEW_BINS = 64


@helper
def _reach_levels(y: Floats, steps: Floats, levels: Floats) -> None:
    """Raise each step to its level, if summing weights left it too low for `ppf` to find it."""
    for j in range(levels.size):
        if levels[j] - steps[j] > step_slack(0):
            for k in range(y.size):
                y[k] = levels[j] if y[k] == steps[j] else y[k]


@kernel
def find_chain(
    bracket: Bracket,
    accuracy: float,
    atom_share: float,
    quantiles: Floats,
    cuts: Floats,
    limits: Floats,
    search: Search,
) -> tuple[tuple[Floats, Floats], tuple[Floats, Ints, Flags]]:
    """Return points that keep within `accuracy` of the bracket, rounding aside.

    Knots can fall on the bins' edges and on `cuts`, which must include `quantiles`. `limits`,
    unless empty, has the least and the greatest value for each bin. Also returns the
    levels of all those edges, the scaffold's knots among them, and the cells that are atoms.
    """
    bins, order = bracket.bins, bracket.order
    curve = integrate(bracket.weight, bracket.offset)
    steps = snapped(quantiles, curve[0])
    cells, flat = lay_cells(bracket, curve, snapped(cuts, curve[0]), atom_share, limits)
    masses, offsets = outer(bracket, 0.0)
    levels, heights = integrate(masses, offsets)
    first, fixed = lay_floor(cells, flat, (levels, heights), 1 - accuracy, steps)
    lowest, highest = bins[order[0] >> 1, LOW], bins[order[-1] >> 1, HIGH]
    corridor = Corridor(
        cells, levels, heights, first, 1 + accuracy, bracket.mean, lowest, highest, limits.size > 0
    )
    knots = scaffold(corridor, fixed)
    edges, anchors = candidates(knots, search.parts)
    points = cheapest_chain(corridor, edges, anchors, fixed, flat, search)
    _reach_levels(points[1], steps, quantiles)
    return points, (cells[LEVEL][: fixed.size], knots, flat)


@stage
def _bracket(
    x: Floats, weights: Floats, tolerance: float, atom_share: float, quantiles: Floats
) -> Bracket:
    """Return the merged bins of a sorted sample that is not constant."""
    ties, none = 0, np.empty(0)
    for k in range(x.size - 1):
        ties += x[k] == x[k + 1]
    if ties or weights.size or x.size <= FEW_BINS:
        bins, longest = distinct(x, weights), 0
        if len(bins) > FEW_BINS:
            sizes, alone = survey(bins, atom_share)
            flag_levels(bins, quantiles, alone)
            bins, longest = coarsen(bins, sizes, tolerance, alone, none)
    else:
        sizes, alone = survey(x, atom_share)
        flag_levels(x, quantiles, alone)
        bins, longest = coarsen(x, sizes, tolerance, alone, none)
    bins = bins.copy()  # frees the rows left over, for the next sample to use while cached
    mass, offset, mean, rest = centre(bins)
    weight, order = np.empty(len(bins)), np.empty(2 * len(bins), np.int64)
    for k in range(len(bins)):
        weight[k], order[2 * k], order[2 * k + 1] = bins[k, WEIGHT], 2 * k, 2 * k + 1
    median = x[x.size // 2]
    return Bracket(bins, weight, mass, offset, mean, rest, order, 3.0 * longest, median, median)


@kernel
def first_attempts(
    x: Floats,
    weights: Floats,
    accuracy: float,
    tolerance: float,
    atom_share: float,
    quantiles: Floats,
    search: Search,
) -> list[tuple[Floats, Floats, float, Bracket]]:
    """Do the first round of `compression.tvar.fast.fit` on each row of sorted samples.

    Returns the points, the bound on their error, and the bracket that it was measured against.
    """
    found, limits = [], np.empty((2, 0))
    for row in range(len(x)):
        bracket = _bracket(x[row], weights[row], tolerance, atom_share, quantiles)
        values, levels = find_chain(
            bracket, accuracy, atom_share, quantiles, quantiles, limits, search
        )[0]
        found.append((values, levels, error_bound(bracket, values, levels), bracket))
    return found
