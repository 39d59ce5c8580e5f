"""The steps of the default TVaR method's search, joined in one kernel."""

from pwl_numba.compression.bracket import Bracket, outer
from pwl_numba.compression.tvar.chain import Search, candidates, cheapest_chain
from pwl_numba.compression.tvar.corridor import LEVEL, Corridor, lay_cells, lay_floor, scaffold
from pwl_numba.core.jit import Flags, Floats, Ints, helper, kernel
from pwl_numba.distributions.evaluate import snapped, step_slack
from pwl_numba.samples.bin_table import (
    HIGH,
    LOW,
    integrate,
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
