"""Add to a method's own error what the inputs bring with them. No other place does so."""

from collections.abc import Callable

import numpy as np

from pwl_numba.aggregation.methods.base import Answer, Kind, Question
from pwl_numba.aggregation.portfolios.base import Portfolio
from pwl_numba.core.jit import Floats


def _unknown(portfolio: Portfolio, x: Floats, upper: bool) -> Floats:
    """Return the probability that inputs may have misplaced, in the tail beyond each value."""
    total, sign = np.zeros(x.size), 1 if upper else -1
    for start, probability in portfolio.unknown(upper):
        total += probability * (sign * x >= sign * start)
    return total


def inherited_error(
    portfolio: Portfolio, ask: Callable[[Question], Answer], question: Question, found: Answer
) -> tuple[Floats, Floats]:
    """Return the error in each answer, and in its level if it is a quantile."""
    kind, x, upper = question.kind, question.points, question.upper
    if kind is Kind.QUANTILE:
        value = np.nan_to_num(found.value, posinf=1e300, neginf=-1e300)
        shift, relative = portfolio.error(x, upper)
        level = relative * x + _unknown(portfolio, value, upper)
        if portfolio.grid:  # a small error in the level leaves the quantile on its step
            return np.where(level > 1e-3 * x, portfolio.grid.unit, 0.0), level
        # Where the tail falls as 1 / x or faster, a value moves by a smaller share than its level.
        size = np.maximum(np.abs(value), portfolio.spread)
        return shift + size * (level / x), level + x * np.minimum(30 * shift / size, 1)
    unknown = [_unknown(portfolio, x, side) for side in (False, True)]
    if not (portfolio.is_estimate or np.any(unknown)):
        return np.zeros(x.size), np.zeros(x.size)

    def probabilities(points: Floats, rtol: float) -> Answer:
        inside = np.clip(points, *portfolio.ends)
        atol = np.maximum(question.atol * (kind is Kind.PROBABILITY), 1e-14)
        return ask(question._replace(kind=Kind.PROBABILITY, points=inside, rtol=rtol, atol=atol))

    own = found if kind is Kind.PROBABILITY else probabilities(x, 0.3)
    side = np.full(x.size, upper) if kind is Kind.EXCESS else own.sf < own.value
    tail = np.where(side, own.sf, own.value)
    shift, relative = np.where(
        side, *(portfolio.error(np.minimum(tail, 0.5), s) for s in (True, False))
    )
    misplaced = np.where(side, *unknown[::-1])
    if kind is Kind.DENSITY:
        return found.value * (
            relative + shift / portfolio.spread
        ) + misplaced / portfolio.spread, 0 * x
    if kind is Kind.EXCESS:
        value = np.where(np.isfinite(found.value), found.value, 0)
        return tail * shift + value * np.minimum(relative + misplaced / (tail + 1e-300), 1), 0 * x
    moved = np.zeros(x.size)
    if shift.any() and not portfolio.grid:  # beside an atom, one of the two sides shows no change
        # The same tolerance keeps the same lattice or lines, so that their errors cancel.
        both = [probabilities(x + way * shift, question.rtol) for way in (-1, 1)]
        moved = np.min(
            [np.where(side, abs(e.sf - own.sf), abs(e.value - own.value)) for e in both], 0
        )
    return moved + relative * tail + misplaced, 0 * x
