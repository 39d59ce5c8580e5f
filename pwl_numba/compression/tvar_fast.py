"""The default TVaR method: bin the sample, then thread a chain of segments through the tube."""

import numpy as np

from pwl_numba.compression.bins import BinnedSample, Bins, atom_share
from pwl_numba.compression.mean import restore_mean
from pwl_numba.compression.tvar_bracket import bound, bracket_of
from pwl_numba.distributions import ordering
from pwl_numba.distributions.piecewise import join
from pwl_numba.distributions.sample import Sample
from pwl_numba.kernels.bins import bracket_widths
from pwl_numba.kernels.bracket import Bracket
from pwl_numba.kernels.chain import Search
from pwl_numba.kernels.jit import Flags, Floats, Ints
from pwl_numba.kernels.tvar_fit import find_chain

QUICK = Search(parts=5, heights=0, labels=3, patience=1, join=True)
THOROUGH = Search(parts=16, heights=2, labels=4, patience=3, join=True)
_SORT_BELOW = (20_000, 8192)  # values, without weights and with them


def bin_sample(
    sample: Sample, accuracy: float, quantiles: Floats, known_atoms: Floats | None = None
) -> Bins:
    """Return bins whose bracket leaves room for the accuracy, exact at atoms and `quantiles`."""
    if sample.values.size < _SORT_BELOW[sample.weights.size > 0] or accuracy < 1e-7:
        return Bins.exact(ordering.sort(sample))
    binned = BinnedSample(sample, 9 if accuracy >= 2e-4 else 11, known_atoms)
    deviation, flags = binned.bins.survey(sample.observations, quantiles)
    widths = bracket_widths(binned.bins.table, deviation)
    widths[[0, -1]] /= 3  # a wide bracket at the very end pins only the end point
    return binned.opened(flags | (widths > accuracy / 4))


def _cuts_between_values(level: Floats, knots: Ints, flat: Flags, parts: int) -> Floats:
    """Return levels inside the cells that fill much of a segment, as lone tail values do."""
    spans = np.repeat(np.diff(level[knots]), np.diff(knots))
    widths = np.diff(level)
    pieces = np.where(flat, 1, np.clip(parts * widths / spans, 1, 4)).astype(int)
    cuts = [(level[:-1] + widths * k / pieces)[pieces > k] for k in (1, 2, 3)]
    return np.concatenate(cuts)


def chain(
    bracket: Bracket, accuracy: float, observations: float, quantiles: Floats, search: Search
) -> tuple[Floats, Floats]:
    """Return points that keep within `accuracy` of the bracket, rounding aside."""
    problem, cuts = (bracket, accuracy, atom_share(observations), quantiles), quantiles
    if search.heights:
        inside = _cuts_between_values(*find_chain(*problem, cuts, QUICK)[1], search.parts)
        cuts = np.union1d(inside, quantiles)
    x, y = find_chain(*problem, cuts, search)[0]
    restore_mean(x, y, bracket.mean, bracket.rest, quantiles)
    return x, y


def steps(bins: Bins) -> tuple[Floats, Floats]:
    """Return the points with an atom at each bin's mean: as close as the bins allow."""
    return join(bins.curve[0], bins.means(), bins.means())


def fit(
    bins: Bins, accuracy: float, observations: float, quantiles: Floats, search: Search
) -> tuple[Floats, Floats, float]:
    """Return points and their proven error, which exceeds `accuracy` only if nothing meets it."""
    coarse = bins
    if len(bins.table) > 64:
        # Merging bins uses up a share of the accuracy: the finer the search, the smaller.
        coarse = bins.coarsened(*bins.survey(observations, quantiles), accuracy / search.parts**2)
    for table in (coarse, bins):
        bracket, aim = bracket_of(table), accuracy * (1 - 1e-4)
        for attempt in range(4):
            x, y = chain(bracket, aim, observations, quantiles, search)
            achieved = bound(bracket, table.depth, x, y)
            if achieved <= accuracy:
                return x, y, achieved
            if attempt == 0 and bound(bracket, table.depth, *steps(table)) > accuracy:
                break
            aim = max(aim - 2 * 4**attempt * (achieved - aim), aim / 4)
    x, y = steps(bins)
    return x, y, bound(bracket, bins.depth, x, y)
