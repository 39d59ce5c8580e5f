"""The default TVaR method: bin the sample, then thread a chain of segments through the tube."""

import numpy as np

from pwl_numba.compression.bins import BinnedSample, Bins
from pwl_numba.compression.tvar_bracket import Bracket
from pwl_numba.distributions import ordering
from pwl_numba.distributions.piecewise import join
from pwl_numba.distributions.sample import Sample, screen_values
from pwl_numba.kernels import bins as bin_kernels
from pwl_numba.kernels import tube as tubes
from pwl_numba.kernels.chain import Search, cheapest_chain
from pwl_numba.kernels.jit import Floats
from pwl_numba.kernels.tvar_error import restore_mean

QUICK = Search(parts=5, heights=0, labels=3, patience=1, join=True)
#: Merging bins may use up this share of the accuracy.
COARSENESS = 1 / 24
_SORT_BELOW = 8192


def bin_sample(sample: Sample, accuracy: float, quantiles: Floats) -> Bins:
    """Return bins whose bracket leaves room for the accuracy, exact at atoms and `quantiles`."""
    if sample.values.size < _SORT_BELOW or accuracy < 1e-7:
        screen_values(sample.values)
        return Bins.exact(ordering.sort(sample))
    binned = BinnedSample(sample, 9 if accuracy >= 2e-4 else 11)
    bins = binned.bins
    widths = bin_kernels.bracket_widths(bins.table, bins.mass, bins.curve[1])
    widths[[0, -1]] /= 3  # a wide bracket at the very end pins only the end point
    return binned.opened(
        (widths > accuracy / 4) | bins.heavy(sample.observations) | bins.holding(quantiles)
    )


def chain(
    bracket: Bracket, accuracy: float, observations: float, quantiles: Floats, search: Search
) -> tuple[Floats, Floats]:
    """Return points that keep within `accuracy` of the bracket, rounding aside."""
    bins = bracket.bins
    values = np.maximum.accumulate(bins.means())
    cells, source = tubes.lay_cells(*bins.curve, bins.offset, values, quantiles)
    outer = bin_kernels.integrate(bracket.outer_mass(), bracket.outer_offset)
    corners, first = tubes.lay_floor(cells, *outer, 1 - accuracy)
    tube = tubes.Tube(cells, corners, first, 1 + accuracy, bins.mean, bracket.lowest, bracket.highest)
    flat = (bins.heavy(observations) & (bins.low == bins.high))[source]
    fixed = np.ones(flat.size + 1, bool)
    fixed[1:-1] = flat[1:] | flat[:-1]
    fixed[np.searchsorted(cells[tubes.LEVEL], quantiles)] = True
    x, y = cheapest_chain(tube, tubes.scaffold(tube, fixed), fixed, flat, search)
    restore_mean(x, y, bins.mean, bins.rest, float(quantiles[-1]) if quantiles.size else 0.0)
    return x, y


def fit(
    bins: Bins, accuracy: float, observations: float, quantiles: Floats, search: Search
) -> tuple[Floats, Floats, float]:
    """Return points and their proven error, which exceeds `accuracy` only if nothing meets it."""
    alone = bins.heavy(observations) | bins.holding(quantiles)
    coarse = bins.coarsened(accuracy * COARSENESS, alone) if len(bins.table) > 64 else bins
    for table in (coarse, bins):
        bracket, aim = Bracket(table), accuracy * (1 - 1e-4)
        for attempt in range(4):
            x, y = chain(bracket, aim, observations, quantiles, search)
            achieved = bracket.bound(x, y)
            if achieved <= accuracy:
                return x, y, achieved
            aim = max(aim - 2 * 4**attempt * (achieved - aim), aim / 4)
    values = np.maximum.accumulate(bins.means())
    x, y = join(bins.curve[0], values, values)
    return x, y, bracket.bound(x, y)
