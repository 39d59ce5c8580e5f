"""Refine the rearrangement's grid until its lower and upper versions agree."""

import math
from typing import Any, NamedTuple

import numpy as np

from pwl_numba.aggregation.estimate import warn
from pwl_numba.aggregation.models.fineness import Fineness
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.aggregation.rearrangement.listed import listed_extreme
from pwl_numba.aggregation.rearrangement.sweeps import Ranks, row_sums, split, sweep
from pwl_numba.copulas import Comonotone
from pwl_numba.core import checks
from pwl_numba.core.jit import Floats, Ints
from pwl_numba.core.naming import public
from pwl_numba.core.threads import parallel_map
from pwl_numba.risks.adapted import distributions_of, models_of, named_risks

_FIRST_ROWS = 256
_MOST_CELLS = 1 << 24
_MOST_SWEEPS = 100


@public()
class DependenceRange(NamedTuple):
    """The VaR of a sum, from the most favourable dependence to the least.

    Attributes
    ----------
    best, worst : float
        The least and the greatest VaR found: the middles of the two ranges below.
    comonotone : float
        The sum of the risks' VaRs. It is not the worst case.
    best_range, worst_range : tuple of float
        The results with every quantile rounded down to the grid, and rounded up.
    tvar_bounds : tuple of float
        The sums of the risks' lower and upper TVaRs. Under any copula, VaR is proven to lie
        between.
    rows : tuple of int
        The sizes of the grids for `best` and `worst`.
    converged : bool
        Whether both ranges are within `rtol`.

    Examples
    --------
    >>> from scipy import stats
    >>> import pwl_numba as pwl
    >>> found = pwl.dependence_range([stats.uniform()] * 2, 0.9)
    >>> round(found.best, 2), round(found.comonotone, 2), round(found.worst, 2)
    (0.9, 1.8, 1.9)
    """

    best: float
    worst: float
    comonotone: float
    best_range: tuple[float, float]
    worst_range: tuple[float, float]
    tvar_bounds: tuple[float, float]
    rows: tuple[int, int]
    converged: bool


def _edges(book: Book, p: float, rows: int, worst: bool) -> tuple[Floats, Ints]:
    """Return the quantiles at the grid's edges, and where each risk's start.

    For the best case they are negated and reversed. Either case is then to raise the least row sum.
    """
    tails = (1 - p if worst else p) * np.arange(rows, -1, -1) / rows
    places = {risk: k for k, risk in enumerate(dict.fromkeys(book.risks))}
    found = np.empty((len(places), rows + 1))
    for risk, k in places.items():
        # An endless last cell is cut at its middle.
        tails[-1] = tails[-2] / 2 * math.isinf(risk.upper if worst else risk.lower)
        found[k] = np.clip(risk.quantile(tails, worst), -1e150, 1e150) * (1 if worst else -1)
        if (
            worst and found[k, 0] in risk.atoms.values
        ):  # VaR itself lies on that atom, however little is left
            found[k, 1] = found[k, 0]
    return found.ravel(), np.array([places[risk] * (rows + 1) for risk in book.risks], np.int64)


def _raised(
    values: Floats, starts: Ints, ranks: Ranks, allowed: float, patience: int
) -> tuple[float, float]:
    """Sweep until the least row sum has stopped rising.

    Returns the highest that it was, and how finely the last sweep told rows apart.
    """
    sums, (dim, rows) = row_sums(values, starts, ranks), ranks.shape
    # The least sum is at most the mean, and some row has none of any column's top 1 / dim.
    ceiling = min(float(sums.mean()), float(values[starts + rows - 1 - (rows - 1) // dim].sum()))
    best = least = float(sums.min())
    for _ in range(_MOST_SWEEPS):
        blur = sweep(values, starts, ranks, sums, least, ceiling)
        least = float(sums.min())
        gain, best = least - best, max(best, least)
        if (patience := patience - (gain <= allowed)) == 0:
            break
    return best, blur


def _beyond_reach(
    book: Book, p: float, worst: bool, edges: Floats, starts: Ints, found: float
) -> float:
    """Return how far the extreme may lie, if risks that are mostly atoms can stall the sweeps.

    Fitting such risks together is a packing problem. The sweeps then stop short by up to one of
    their jumps, unless a smoother risk is wide enough to fill it.
    """
    columns = np.array([edges[start:][: edges.size // len(book.copies)] for start in starts])
    jumps = np.diff(columns[:, :-1], axis=1)
    stepped = (np.mean(jumps == 0, axis=1) > 0.9) & (jumps.max(axis=1) > 0)
    filled = (
        np.subtract(*np.quantile(columns[~stepped], [0.9, 0.1], axis=1)).sum()
        if not stepped.all()
        else 0
    )
    if np.count_nonzero(stepped) < 3 or (jump := np.median(jumps[stepped].max(axis=1))) <= filled:
        return found
    sign, dim = 1 if worst else -1, book.dim
    mean = sign * sum(n * risk.tail_mean(p, worst) for risk, n in book.copies.items())
    top = columns[:, -1 - (columns.shape[1] - 1) // dim].sum()  # some row has none of the highest
    most = min(found + jump, mean, top)
    if grid := book.grid:
        most = sign * float(
            grid.at(
                (np.floor if worst else np.ceil)(
                    (sign * most - grid.anchor) / grid.unit + sign * 1e-9
                )
            )
        )
    return most


def _extreme(
    book: Book, p: float, rtol: float, worst: bool
) -> tuple[tuple[float, float], int, float]:
    """Return the lower and upper versions, the rows, and their difference over the value's size."""
    if exact := listed_extreme(book, p, worst):
        return (exact[0], exact[0]), exact[1], 0.0
    rng, rows, size = np.random.default_rng(0), _FIRST_ROWS, book.spread
    ranks = rng.permuted(np.tile(np.arange(rows, dtype=np.uint32), (book.dim, 1)), axis=1)
    while True:
        edges, starts = _edges(book, p, rows, worst)
        # Sweeps are cheap on a small grid, and a finer one starts from its result.
        allowed, patience = (rtol / 100 * size, 4) if rows <= 2048 else (rtol / 5 * size, 1)
        inner, _ = _raised(edges, starts, ranks, allowed, patience)
        outer, blur = _raised(edges, starts + 1, ranks.copy(), allowed, 1)
        outer, size = max(outer, inner), max(abs(inner), book.spread)
        gap = max(outer - inner, 2 * blur) / size  # with atoms, the versions agree on any grid
        if gap <= rtol or 2 * ranks.size > _MOST_CELLS:
            outer = max(outer, _beyond_reach(book, p, worst, edges, starts, outer))
            gap = max(gap, (outer - inner) / size)
            return (inner, outer) if worst else (-outer, -inner), rows, gap
        parts = 2 if gap < 2 * rtol or 4 * ranks.size > _MOST_CELLS else 4  # gap falls as 1 / rows
        ranks, rows = split(ranks, parts), rows * parts


def dependence_range(marginals: Any, p: float, *, rtol: float = 1e-3) -> DependenceRange:
    """Return the best and the worst VaR of a sum over all copulas.

    A few discrete risks are solved exactly. For others the rearrangement algorithm is used, which
    is a heuristic. What it finds is attained by some copula, to within
    the grid, but a more extreme one may exist. `tvar_bounds` is proven.

    Parameters
    ----------
    marginals : sequence or mapping
        As for `RiskSum`.
    p : float
        The level, strictly between 0 and 1.
    rtol : float
        How closely the lower and upper versions must agree, relative to VaR or to the risks'
        spread.

    References
    ----------
    Embrechts, Puccetti and Rüschendorf (2013), Model uncertainty and VaR aggregation.

    Examples
    --------
    >>> from scipy import stats
    >>> import pwl_numba as pwl
    >>> found = pwl.dependence_range([stats.lomax(2)] * 8, 0.99)
    >>> round(found.best), round(found.comonotone), round(found.worst)
    (9, 72, 142)
    """
    p, rtol = float(checks.as_levels(checks.as_number(p, "p"))), checks.as_fraction(rtol, "rtol")
    if p in (0, 1):
        raise ValueError("p must lie strictly between 0 and 1")
    names, sources, _ = named_risks(marginals)
    book = Book(models_of(names, distributions_of(names, sources), Fineness(rtol)), Comonotone())
    best, worst = parallel_map(lambda side: _extreme(book, p, rtol, side), [False, True])
    if (gap := max(best[2], worst[2])) > rtol:
        warn("the rearrangement", gap, rtol, can_work_more=False)
    counts = book.copies.items()
    low, high = (sum(n * risk.tail_mean(p, side) for risk, n in counts) for side in (False, True))
    together = math.fsum(n * risk.quantile(np.array([p]), False)[0] for risk, n in counts)
    middles = max(min(sum(best[0]) / 2, together), low), min(max(sum(worst[0]) / 2, together), high)
    return DependenceRange(
        *middles, together, best[0], worst[0], (low, high), (best[1], worst[1]), gap <= rtol
    )
