"""The answers that follow from a total's range, with no method."""

import numpy as np

from pwl_numba.aggregation.methods.base import Kind, Question
from pwl_numba.aggregation.portfolios.base import Portfolio
from pwl_numba.core.floats import past_ties
from pwl_numba.core.jit import Floats


def known_answers(portfolio: Portfolio, question: Question) -> Floats:
    """Return the answers that need no method, and NaN for the others."""
    x, upper = question.points, question.upper
    low, high = portfolio.ends
    if question.kind is Kind.QUANTILE:
        is_end = (x == 0) | ((low == high) & (x > 0))
        return np.where(is_end, high if upper else low, np.nan)
    if question.kind is Kind.DENSITY:
        return np.where((x <= low) | (x >= high) | (bool(portfolio.grid) & (x == x)), 0.0, np.nan)
    if question.kind is Kind.PROBABILITY:
        nudged = past_ties(x)
        known = np.select([(nudged < low) | (x == -np.inf), nudged >= high], [0.0, 1.0], np.nan)
        if (x == low).any() and -np.inf < low < high:
            known[x == low] = portfolio.least_atom
        return known
    if question.kind is not Kind.EXCESS:
        return np.full(x.size, np.nan)
    sign, (near, far) = (1, (low, high)) if upper else (-1, (high, low))
    known = np.where(sign * x >= sign * far, 0.0, np.nan)
    if portfolio.infinite_tail(upper):
        known[sign * x < np.inf] = np.inf
    known[sign * x == -np.inf] = np.inf
    whole = (sign * x <= sign * near) & np.isnan(known)
    if whole.any() and (mean := portfolio.mean) is not None:
        known[whole] = sign * (mean - x[whole])
    return known
