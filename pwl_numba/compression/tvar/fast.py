"""The default TVaR method: bin the sample, then thread a chain of segments through the corridor."""

import numpy as np

from pwl_numba.compression.base import Fit
from pwl_numba.compression.bins import SMALL, Bins, atom_share
from pwl_numba.compression.bracket import Bracket
from pwl_numba.compression.mean import with_mean_restored
from pwl_numba.compression.tvar import short
from pwl_numba.compression.tvar.batch import Job, first_attempts
from pwl_numba.compression.tvar.certify import error_bound
from pwl_numba.compression.tvar.chain import Search
from pwl_numba.compression.tvar.search import FEW_BINS, find_chain
from pwl_numba.compression.tvar.var_guard import Guard
from pwl_numba.core.jit import Flags, Floats, Ints, frozen
from pwl_numba.distributions.piecewise import join
from pwl_numba.samples import sorting
from pwl_numba.samples.bin_table import LIGHT_TAIL
from pwl_numba.samples.sample import Sample

_BRIEF = Search(parts=3, heights=0, labels=3, patience=1, join=True)
_QUICK = Search(parts=5, heights=0, labels=3, patience=1, join=True)
THOROUGH = Search(parts=16, heights=2, labels=4, patience=3, join=True)
_FIRST_AIM = 1 - 1e-4  # of the accuracy; the rest is left for rounding


def default_search(observations: float) -> Search:
    """Search less in a small sample, where it is most of the time: that costs 7% more points."""
    return _BRIEF if observations < 20_000 else _QUICK


def _tolerance(accuracy: float, search: Search) -> float:
    """Return what merging bins may use up of the accuracy: the finer the search, the less."""
    return accuracy / search.parts**2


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
    limits: Floats,
    search: Search,
) -> tuple[Floats, Floats]:
    """Return points that keep within `accuracy` of the bracket, rounding aside."""
    problem, cuts = (bracket, accuracy, atom_share(observations), quantiles), quantiles
    if search.heights:
        inside = _cuts_between_values(*find_chain(*problem, cuts, limits, _QUICK)[1], search.parts)
        cuts = np.union1d(inside, quantiles)
    x, y = find_chain(*problem, cuts, limits, search)[0]
    return with_mean_restored(x, y, bracket.mean, bracket.rest, quantiles) or (x, y)


def steps(bins: Bins) -> tuple[Floats, Floats]:
    """Return the points with an atom at each bin's mean: as close as the bins allow."""
    return join(bins.curve[0], bins.means(), bins.means())


def fit(
    bins: Bins,
    accuracy: float,
    observations: float,
    quantiles: Floats,
    guard: Guard,
    search: Search,
) -> Fit:
    """Return points and their proven error, which exceeds `accuracy` only if nothing meets it."""
    coarse = bins
    if len(bins.table) > FEW_BINS:
        coarse = bins.coarsened(
            *bins.survey(observations, quantiles), _tolerance(accuracy, search), guard.widths(bins)
        )
    for table in (coarse, bins):
        bracket, aim = table.bracket(), accuracy * _FIRST_AIM
        limits = guard.limits(table)
        for attempt in range(4):
            x, y = chain(bracket, aim, observations, quantiles, limits, search)
            achieved = error_bound(bracket, x, y)
            if achieved <= accuracy:
                if guard.holds(bins, x, y):
                    return x, y, achieved
                break
            if attempt == 0 and error_bound(bracket, *steps(table)) > accuracy:
                break
            aim = max(aim - 2 * 4**attempt * (achieved - aim), aim / 4)
    x, y = steps(bins)
    return x, y, error_bound(bracket, x, y)


def is_short(sample: Sample, accuracy: float) -> bool:
    """Tell whether a sample suits `short_bins`."""
    is_plain = accuracy >= short.FINEST and not sample.weights.size
    return is_plain and short.LEAST_SIZE <= sample.values.size < SMALL


def bins_of_short(sample: Sample, accuracy: float, quantiles: Floats) -> Bins | None:
    """Return the bins of a sample that `is_short`; None if it has a value that needs a check."""
    share = atom_share(sample.observations)
    table, depth, pivot = short.short_bins(sample.values, accuracy, share, quantiles)
    return Bins(table, depth, (pivot, pivot)) if table.size else None


def fit_together(samples: list[Sample], accuracy: float, quantiles: Floats) -> list[Fit | None]:
    """Return what `fit` would, for small samples of one size and total weight.

    A sample gets None unless its first attempt succeeds, and keeps VaR at all the quantiles.
    """
    first, is_sorted = samples[0], not is_short(samples[0], accuracy)
    if is_sorted:
        values, weights = sorting.sort_rows(samples)
    else:
        values, weights = np.array([each.values for each in samples]), np.empty((len(samples), 0))
    if weights.min(initial=1) < LIGHT_TAIL:
        return [None] * len(samples)
    search, share = default_search(first.observations), atom_share(first.observations)
    aims = accuracy, accuracy * _FIRST_AIM, _tolerance(accuracy, search)
    job = Job(*aims, share, quantiles, search, is_sorted)
    points, counts, bounds = first_attempts(frozen(values), frozen(weights), job)
    return [
        (own[0, :count], own[1, :count], bound) if count else None
        for own, count, bound in zip(points, counts.tolist(), bounds.tolist(), strict=True)
    ]
