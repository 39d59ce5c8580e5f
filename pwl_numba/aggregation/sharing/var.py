"""Share a sum's VaR: each risk's mean over the years whose total is VaR.

At an atom those years have a probability. Elsewhere the mean is taken over a window around VaR,
which is narrowed until its width no longer matters.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from pwl_numba.aggregation.methods.base import Method, TailMoments
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.aggregation.sharing.split import (
    LOOSER,
    Split,
    allowed_error,
    balanced,
    reach_of,
    settled,
)
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.risk import Risk

#: As shares of the tail: the lightest atom that sampling can share by itself, and what is rounding.
_LEAST_SAMPLED, _LEAST = 0.01, 1e-6
_WIDEST = 0.2  # share of the tail, on each side of VaR
_MOST_HALVINGS = 7
_CUTS = np.array([2, 1, -1, -2])  # of the window and the cell on each side, in half widths
_MIDDLE = 1  # of the three cells: the window itself


def _mass(cell: TailMoments) -> float:
    return float(cell.probability[0] - cell.probability[1])


def _means(cell: TailMoments) -> Floats:
    """Return each risk's mean over the years between two thresholds."""
    return (cell.moments[0] - cell.moments[1]) / (_mass(cell) or math.inf)


def _of_atom(method: Method, ends: Floats, allowed: float) -> tuple[Floats, Floats]:
    def shares_at(effort: int) -> list[Floats] | None:
        found = method.tail_moments(ends, effort)
        return None if found is None else list(map(_means, found))

    return settled(shares_at, allowed)


def _at_value(means: list[Floats], cells: list[Floats], own: int, var: float) -> Floats:
    """Move the means of the cell that holds VaR along those of its neighbours, to VaR itself.

    Also returns a row with their bias, from how far the neighbours alone would miss them.
    """
    totals = [float(np.clip(mean.sum(), *cell)) for mean, cell in zip(means, cells, strict=True)]
    slope = (means[-1] - means[0]) / (totals[-1] - totals[0] or math.inf)
    shares = means[own] + (var - totals[own]) * slope
    rival = means[0] + (var - totals[0]) * slope if len(means) == 3 else means[own]
    # The difference is six times the bias if the means are smooth, and twice it at a kink.
    return np.array([shares, (rival - shares) / 2])


def _of_window(
    method: Method, cuts: Floats, var: float, least: float, allowed: float
) -> tuple[Floats, Floats, Floats]:
    """Return the shares from three cells of the total, their noise, and their bias."""
    cells = list(map(np.array, itertools.pairwise(cuts)))

    def shares_at(effort: int) -> list[Floats] | None:
        found = [method.tail_moments(cell, effort) or [] for cell in cells]
        if not all(found):
            return None
        kept = [k for k, cell in enumerate(found) if k == _MIDDLE or _mass(cell[0]) > least]
        replicates = zip(*(found[k] for k in kept), strict=True)
        own_cells = [cells[k] for k in kept]
        return [
            _at_value(list(map(_means, r)), own_cells, kept.index(_MIDDLE), var) for r in replicates
        ]

    (shares, bias), (noise, _) = settled(shares_at, allowed)
    return shares, noise, np.abs(bias)


def share_var(
    book: Book,
    method: Method,
    p: float,
    risk: Risk,
    rough_isf: Callable[[Floats, float], Floats],
    rtol: float,
) -> Split:
    """Return the shares, given the sum's VaR at a level between 0 and 1.

    `rough_isf` gives the sum's upper quantiles, to a relative error in their tails.
    """
    var, tail, reach = risk.value_at_risk, min(p, 1 - p), reach_of(book, risk)
    allowed, around = allowed_error(book, var, rtol), var + np.array([-reach, reach])

    def alone(marginal: Marginal) -> float:
        return float(marginal.at_tails(np.array([tail]), np.array([p > 0.5]))[0])

    def spectrum(q: Floats) -> Floats:
        return np.clip(0.5 + (q - (1 - p)) / tail, 0, 1)

    def result(shares: Floats, errors: Floats, window: Floats, is_atom: bool = False) -> Split:
        split = Split(var, shares, errors, alone, tail, spectrum, window, is_atom)
        return balanced(book, split, risk.value_at_risk_error)

    if book.has_atoms or book.ends[0] == book.ends[1]:
        first = method.tail_moments(around, 0)
        if first and _mass(first[0]) > tail * (_LEAST_SAMPLED if method.samples else _LEAST):
            return result(*_of_atom(method, around, allowed / 2), around, is_atom=True)
    width, tries = min(2 * math.sqrt(LOOSER * rtol), _WIDEST), []
    for _ in range(_MOST_HALVINGS):
        cuts = rough_isf(1 - p + tail * width * _CUTS, width / 4) + reach
        cuts = np.sort(np.append(np.minimum(cuts[:2], around[0]), np.maximum(cuts[2:], around[1])))
        shares, noise, bias = _of_window(method, cuts, var, _LEAST * tail, allowed / 2)
        tries.append(result(shares, noise + bias, cuts[1:-1]))
        if bias.max() <= max(allowed / 4, noise.max() / 2):
            break
        width /= 2
    return min(tries, key=lambda each: each.errors.max())
