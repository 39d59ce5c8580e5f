"""Add to a method's own error what the inputs bring with them. No other place does so."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pwl_numba.aggregation.methods.base import Answer, Kind, Question
from pwl_numba.aggregation.portfolios.base import Portfolio
from pwl_numba.core.jit import Flags, Floats
from pwl_numba.distributions.marginals.base import TailError
from pwl_numba.distributions.tabulation import Table

_STEEPEST = 30  # a tail is taken to fall no faster than this power of the value


def misplaced_beyond(portfolio: Portfolio, x: Floats, upper: bool) -> Floats:
    """Return the probability that inputs may have misplaced, in the tail beyond each value."""
    total, sign = np.zeros(x.shape), 1 if upper else -1
    for start, probability in portfolio.unknown(upper):
        total += probability * (sign * x >= sign * start)
    return total


class Inherited(NamedTuple):
    """What the inputs' errors do to each point of a question."""

    error: Floats
    level_error: Floats  #: of a quantile
    upper: Flags  #: the side that the point lies on
    tail: Floats  #: roughly its probability on that side

    def least_tails(self, chosen: Flags) -> tuple[float, float]:
        """Return the smallest lower and upper tail among some points; 1 if a side has none."""
        lower, upper = (self.tail[chosen & (self.upper == s)].min(initial=1) for s in (False, True))
        return float(lower), float(upper)


def _on_own_side(portfolio: Portfolio, tail: Floats, upper: Flags) -> TailError:
    found = np.zeros((3, tail.size))
    for side in set(upper.tolist()):
        found[:, upper == side] = portfolio.error(np.minimum(tail[upper == side], 0.5), side)
    return TailError(*found)


def _misplaced(portfolio: Portfolio, x: Floats, upper: Flags) -> Floats:
    return np.where(
        upper, misplaced_beyond(portfolio, x, True), misplaced_beyond(portfolio, x, False)
    )


def _of_quantiles(portfolio: Portfolio, q: Floats, upper: bool, value: Floats) -> Inherited:
    value = np.nan_to_num(value, posinf=1e300, neginf=-1e300)
    (shift, relative, _), sides = portfolio.error(q, upper), np.full(q.size, upper)
    level = relative * q + misplaced_beyond(portfolio, value, upper)
    if portfolio.grid:  # a small error in the level leaves the quantile on its step
        return Inherited(np.where(level > 1e-3 * q, portfolio.grid.unit, 0.0), level, sides, q)
    # Where the tail falls as 1 / x or faster, a value moves by a smaller share than its level.
    size = np.maximum(np.abs(value), portfolio.spread)
    level_error = level + q * np.minimum(_STEEPEST * shift / size, 1)
    return Inherited(shift + size * (level / q), level_error, sides, q)


def inherited_error(
    portfolio: Portfolio, ask: Callable[[Question], Answer], question: Question, found: Answer
) -> Inherited:
    """Return what the inputs add to the errors of some answers."""
    kind, x, nothing = question.kind, question.points, np.zeros(question.points.size)
    if kind is Kind.QUANTILE:
        return _of_quantiles(portfolio, x, question.upper, found.value)
    if not (
        portfolio.is_estimate or any(misplaced_beyond(portfolio, x, s).any() for s in (False, True))
    ):
        return Inherited(nothing, nothing, x > 0, nothing + 1)

    def roughly(points: Floats) -> Answer:
        inside = np.clip(points, *portfolio.ends)
        return ask(
            question._replace(kind=Kind.PROBABILITY, points=inside, rtol=0.3, atol=0 * x + 1e-14)
        )

    own = found if kind is Kind.PROBABILITY else roughly(x)
    upper = np.full(x.size, question.upper) if kind is Kind.EXCESS else own.sf < own.value
    tail, misplaced = np.where(upper, own.sf, own.value), _misplaced(portfolio, x, upper)
    shift, relative, area = _on_own_side(portfolio, tail, upper)
    if kind is Kind.DENSITY:
        error = found.value * relative + (found.value * shift + misplaced) / portfolio.spread
    elif kind is Kind.EXCESS:
        value = np.where(np.isfinite(found.value), found.value, 0)
        share = np.minimum(relative + misplaced / (tail + 1e-300), 1)
        error = tail * shift + value * share + area * np.isfinite(found.value)
    else:
        error = relative * tail + misplaced
        if shift.any() and not portfolio.grid:
            # Rough answers share a lattice or lines, so their errors cancel. Beside an atom, one
            # of the two sides shows no change.
            three = [roughly(x + way * shift) for way in (-1, 0, 1)]
            tails = [np.where(upper, each.sf, each.value) for each in three]
            error += np.abs(np.diff(tails, axis=0)).min(axis=0)
    return Inherited(error, nothing, upper, tail)


def table_errors(portfolio: Portfolio, table: Table) -> Inherited:
    """Return what the inputs add to the error of each probability in a table."""
    upper, tail = table.tails[1] < table.tails[0], table.tails.min(axis=0)
    shift, relative, _ = _on_own_side(portfolio, np.maximum(tail, 1e-300), upper)
    moved = np.minimum(shift * table.densities * (not portfolio.grid), tail)
    error = moved + relative * tail + _misplaced(portfolio, table.x, upper)
    return Inherited(error, 0 * tail, upper, tail)
