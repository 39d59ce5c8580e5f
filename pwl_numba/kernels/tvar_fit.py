"""The default TVaR method's search from end to end, in one call that does without the GIL."""

from pwl_numba.kernels.bins import HIGH, LOW, integrate
from pwl_numba.kernels.bracket import Bracket, outer
from pwl_numba.kernels.chain import Search, candidates, cheapest_chain
from pwl_numba.kernels.jit import Flags, Floats, Ints, kernel
from pwl_numba.kernels.tube import LEVEL, Tube, lay_cells, lay_floor, scaffold


@kernel
def find_chain(
    bracket: Bracket,
    accuracy: float,
    atom_share: float,
    quantiles: Floats,
    cuts: Floats,
    search: Search,
) -> tuple[tuple[Floats, Floats], tuple[Floats, Ints, Flags]]:
    """Return points that keep within `accuracy` of the bracket, rounding aside.

    Knots can fall on the bins' edges and on `cuts`, which must include `quantiles`. Also returns
    the levels of all those edges, the scaffold's knots among them, and the cells that are atoms.
    """
    bins, order = bracket.bins, bracket.order
    cells, flat = lay_cells(bracket, integrate(bracket.weight, bracket.offset), cuts, atom_share)
    masses, offsets = outer(bracket, 0.0)
    levels, heights = integrate(masses, offsets)
    first, fixed = lay_floor(cells, flat, (levels, heights), 1 - accuracy, quantiles)
    lowest, highest = bins[order[0] >> 1, LOW], bins[order[-1] >> 1, HIGH]
    tube = Tube(cells, levels, heights, first, 1 + accuracy, bracket.mean, lowest, highest)
    knots = scaffold(tube, fixed)
    edges, anchors = candidates(knots, search.parts)
    points = cheapest_chain(tube, edges, anchors, fixed, flat, search)
    return points, (cells[LEVEL][: fixed.size], knots, flat)
