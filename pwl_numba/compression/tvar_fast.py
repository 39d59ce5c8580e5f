"""The default TVaR method: bin the sample, then thread a chain of segments through the tube."""

import numpy as np

from pwl_numba.compression.bins import BinnedSample, Bins
from pwl_numba.compression.mean import restore_mean
from pwl_numba.compression.tvar_bracket import Bracket
from pwl_numba.distributions import ordering
from pwl_numba.distributions.piecewise import join
from pwl_numba.distributions.sample import Sample
from pwl_numba.kernels import bins as bin_kernels
from pwl_numba.kernels import tube as tubes
from pwl_numba.kernels.chain import Search, cheapest_chain
from pwl_numba.kernels.jit import Flags, Floats, Ints

QUICK = Search(parts=5, heights=0, labels=3, patience=1, join=True)
THOROUGH = Search(parts=16, heights=2, labels=4, patience=3, join=True)
_SORT_BELOW = 8192


def bin_sample(
    sample: Sample, accuracy: float, quantiles: Floats, known_atoms: Floats | None = None
) -> Bins:
    """Return bins whose bracket leaves room for the accuracy, exact at atoms and `quantiles`."""
    if sample.values.size < _SORT_BELOW or accuracy < 1e-7:
        return Bins.exact(ordering.sort(sample))
    binned = BinnedSample(sample, 9 if accuracy >= 2e-4 else 11, known_atoms)
    bins = binned.bins
    widths = bin_kernels.bracket_widths(bins.table, bins.mass, bins.curve[1])
    widths[[0, -1]] /= 3  # a wide bracket at the very end pins only the end point
    return binned.opened(
        (widths > accuracy / 4) | bins.heavy(sample.observations) | bins.holding(quantiles)
    )


def lay_tube(bracket: Bracket, accuracy: float, cuts: Floats) -> tuple[tubes.Tube, Ints]:
    """Return the tube, with further edges at the levels `cuts`, and the bin of each cell."""
    bins = bracket.bins
    level, deviation = bins.curve
    source = np.flatnonzero(
        level[1:] > level[:-1]
    )  # a bin too light to move the level gets no cell
    edges, heights = level[source], deviation[source]
    heights[0] = 0.0
    if cuts.size:
        known, edges = np.append(edges, 1.0), np.union1d(edges, cuts)
        heights = np.interp(edges, known, np.append(heights, 0.0))
        source = source[np.searchsorted(known, edges, "right") - 1]
    cells = np.empty((5, source.size + 1))
    cells[:4, :-1] = edges, heights, -bins.offset[source], bins.means()[source]
    cells[:4, -1] = 1.0, 0.0, 0.0, np.inf
    corners = np.array(bin_kernels.integrate(bracket.outer_mass(), bracket.outer_offset))
    corners[1] *= 1 - accuracy
    cells[tubes.FLOOR] = np.interp(cells[tubes.LEVEL], corners[0], corners[1])
    first = np.searchsorted(corners[0], cells[tubes.LEVEL], "right")
    ends = bracket.lowest, bracket.highest
    return tubes.Tube(cells, corners, first, 1 + accuracy, bins.mean, *ends), source


def _cuts_between_values(level: Floats, knots: Ints, flat: Flags, parts: int) -> Floats:
    """Return levels inside the cells that fill much of a segment, as lone tail values do."""
    spans = np.repeat(np.diff(level[knots]), np.diff(knots))
    widths = np.diff(level)
    pieces = np.where(flat, 1, np.clip(parts * widths / spans, 1, 4)).astype(int)
    cuts = [(level[:-1] + widths * k / pieces)[pieces > k] for k in (1, 2, 3)]
    return np.concatenate(cuts)


def chain(
    bracket: Bracket,
    accuracy: float,
    observations: float,
    quantiles: Floats,
    search: Search,
    cuts: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Return points that keep within `accuracy` of the bracket, rounding aside."""
    bins = bracket.bins
    tube, source = lay_tube(bracket, accuracy, quantiles if cuts is None else cuts)
    flat = (bins.heavy(observations) & (bins.low == bins.high))[source]
    fixed = np.ones(flat.size + 1, bool)
    fixed[1:-1] = flat[1:] | flat[:-1]
    fixed[np.searchsorted(tube.cells[tubes.LEVEL], quantiles)] = True
    knots = tubes.scaffold(tube, fixed)
    if search.heights and cuts is None:
        cuts = _cuts_between_values(tube.cells[tubes.LEVEL], knots, flat, search.parts)
        return chain(
            bracket, accuracy, observations, quantiles, search, np.append(cuts[cuts < 1], quantiles)
        )
    steps = (knots[1:] - knots[:-1])[:, None] * np.arange(search.parts) // search.parts
    chosen = fixed.copy()
    chosen[knots[:-1, None] + steps] = True
    edges = np.flatnonzero(chosen)
    anchors = knots[np.searchsorted(knots, edges) - 1]
    x, y = cheapest_chain(tube, edges, anchors, fixed, flat, search)
    restore_mean(x, y, bins.mean, bins.rest, quantiles)
    return x, y


def steps(bins: Bins) -> tuple[Floats, Floats]:
    """Return the points with an atom at each bin's mean: as close as the bins allow."""
    return join(bins.curve[0], bins.means(), bins.means())


def fit(
    bins: Bins, accuracy: float, observations: float, quantiles: Floats, search: Search
) -> tuple[Floats, Floats, float]:
    """Return points and their proven error, which exceeds `accuracy` only if nothing meets it."""
    alone = bins.heavy(observations) | bins.holding(quantiles)
    # Merging bins uses up a share of the accuracy: the finer the search, the smaller.
    coarse = bins.coarsened(accuracy / search.parts**2, alone) if len(bins.table) > 64 else bins
    for table in (coarse, bins):
        bracket, aim = Bracket(table), accuracy * (1 - 1e-4)
        for attempt in range(4):
            x, y = chain(bracket, aim, observations, quantiles, search)
            achieved = bracket.bound(x, y)
            if achieved <= accuracy:
                return x, y, achieved
            if attempt == 0 and bracket.bound(*steps(table)) > accuracy:
                break
            aim = max(aim - 2 * 4**attempt * (achieved - aim), aim / 4)
    x, y = steps(bins)
    return x, y, bracket.bound(x, y)
