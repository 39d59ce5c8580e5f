"""Turn an estimated distribution into a piecewise linear one."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pwl_numba.aggregation.methods.base import Answer, Kind, Question
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.piecewise import PiecewiseLinear, tidy
from pwl_numba.distributions.thinning import thin, value_scale

#: The least probabilities, of the lower tail and of the upper, down to which a table is accurate.
TAILS = 1e-3, 1e-4
_MARGIN = 0.01  # in normal scores, past those levels
_SHARE = 0.7  # of the accuracy, for the quantiles themselves; the rest is for joining them by lines
_MOST_LEVELS = 200_000
#: A table that stands in for a risk reaches this far, with less accuracy beyond `TAILS`. Its lines
#: follow the quantiles far more closely than those are known, as a light tail magnifies any error.
FINE_TAILS, _FINE_DETAIL = (1e-8, 1e-10), 0.03


class _Half:
    """Quantiles from the median out into one tail."""

    def __init__(self, ask: Callable[[Question], Answer], upper: bool, tail: float) -> None:
        self._ask, self._upper = ask, upper
        self.q = special.ndtr(np.linspace(0, special.ndtri(tail) - _MARGIN, 25))
        self.x = ask(Question(Kind.QUANTILE, self.q, upper, 0.0, np.full(25, np.inf), 0.1)).value
        self.miss = 0.0

    def _quantiles(self, q: Floats, allowed: Floats, accuracy: float) -> Answer:
        question = Question(Kind.QUANTILE, q, self._upper, 0.0, allowed, accuracy / 5)
        found = self._ask(question)
        self.miss = max(self.miss, float(question.miss(found).max()))
        return found

    def refine(self, scale: Callable[[Floats], Floats], accuracy: float, fine: bool) -> None:
        """Split the steps of level until straight lines follow the quantile function."""
        detail = _FINE_DETAIL if fine else 1.0

        def tolerance(q: Floats, x: Floats) -> Floats:
            return (
                scale(x)
                * (np.clip(np.sqrt(TAILS[1] / q), 1, 0.1 / accuracy) if fine else 1)
                * accuracy
            )

        found = self._quantiles(self.q, _SHARE * tolerance(self.q, self.x), accuracy)
        self.x, allowed = found.value, tolerance(self.q, found.value)
        self.errors = np.minimum(found.error, allowed * max(self.miss, 1)) + detail / 10 * allowed
        self.levels = self.q
        (outer, inner), (far, near) = (np.array([v[1:], v[:-1]]) for v in (self.q, self.x))
        while outer.size and self.q.size < _MOST_LEVELS:
            q = outer + np.array([[0.27], [0.5], [0.73]]) * (inner - outer)
            line = far + (q - outer) / (inner - outer) * (near - far)
            allowed = tolerance(q, line)
            found = self._quantiles(q.ravel(), _SHARE * allowed.ravel(), accuracy)
            x, error, level_error = (each.reshape(q.shape) for each in found[:3])
            self.q, self.x = np.append(self.q, q), np.append(self.x, x)
            cells = np.searchsorted(-self.levels, -q)
            np.maximum.at(self.errors, cells, np.minimum(error, allowed))
            # Cutting in four leaves a smooth curve 14 times nearer. At a kink it gains less, and at
            # a jump nothing, so those go on until the step of level itself is negligible.
            miss = np.abs(x - line) / (detail * allowed)
            smooth = np.abs(miss[[0, 2]] - 0.79 * miss[1]).max(axis=0) < 0.1 * miss[1]
            again = miss.max(axis=0) > np.where(smooth, 1.5, 0.15)
            again &= (np.abs(x - line) > 2 * np.minimum(error, _SHARE * allowed)).any(axis=0)
            again &= np.abs(near - far) > detail * allowed[1] / 4
            again &= inner - outer > np.maximum(1e-9 * inner, 4 * level_error.min(axis=0))
            levels, values = (
                np.vstack((outer, q, inner))[:, again],
                np.vstack((far, x, near))[:, again],
            )
            outer, inner, far, near = (
                v.ravel() for v in (levels[:-1], levels[1:], values[:-1], values[1:])
            )
        self.miss = math.inf if outer.size else self.miss
        order = np.argsort(-self.q)
        self.q, self.x = self.q[order], self.x[order]

    def close(self, end: float, allowed: float, size: float) -> None:
        """Add a last piece with the mean of the rest of the tail; an atom if that is infinite."""
        sign, x, q = 1 if self._upper else -1, self.x[-1], self.q[-1]
        reach = 0.0
        if x != end:
            question = Question(Kind.EXCESS, self.x[-1:], self._upper, allowed, np.zeros(1))
            found = self._ask(question._replace(atol=np.array([q * allowed * size])))
            if found.value[0] < math.inf:
                reach = float(found.value[0]) / q
                self.miss = max(self.miss, found.error[0] / q / (allowed * (size + reach)))
        # A straight piece reaches twice as far as its mean. If the range ends sooner, it steps up.
        room = sign * (end - x)
        start, stop = max(2 * reach - room, 0), min(2 * reach, room)
        self.q, self.x = (
            np.append(self.q, [q, 0]),
            np.append(self.x, x + sign * np.array([min(start, stop), stop])),
        )


class Table(NamedTuple):
    """A tabulated distribution."""

    dist: PiecewiseLinear
    error: float  #: relative
    tails: tuple[float, float]
    #: For the lower tail and the upper: falling probabilities, and the largest error of a quantile
    #: from the median out to each.
    errors: list[tuple[Floats, Floats]]


def tabulate(
    ask: Callable[[Question], Answer],
    ends: tuple[float, float],
    spread: float,
    accuracy: float,
    tails: tuple[float, float],
    fine: bool,
) -> Table:
    """Return a table with few points, or with many if it is to be `fine`."""
    halves = lower, upper = [_Half(ask, side, tails[side]) for side in (False, True)]
    quartiles = [np.interp(-0.25, -half.q, half.x) for half in halves]
    spread, median = quartiles[1] - quartiles[0] or spread, upper.x[0]
    reaches_zero = lower.x[-1] <= 0 <= upper.x[-1]

    def scale(x: Floats) -> Floats:
        if fine:  # only the size of the total that it joins will matter
            return np.maximum(np.abs(x), spread)
        return value_scale(x, median, spread, reaches_zero)

    for half, end in zip(halves, ends, strict=True):
        half.refine(scale, accuracy, fine)
        half.close(end, 0.1 if fine else _SHARE * accuracy, float(scale(half.x[-1:])[0]))
    x = np.maximum.accumulate(np.concatenate((lower.x[::-1], upper.x)))
    y = np.concatenate((lower.q[::-1], 1 - upper.q))
    tolerance = accuracy / 5 * scale(x)
    tolerance[[1, 2, -3, -2]] = 1e-300  # these points fix the means of the two ends
    same = np.concatenate(([False], x[1:] == x[:-1], [False]))
    tolerance[same[1:] != same[:-1]] = 1e-300  # and these the ends of atoms
    dist = PiecewiseLinear(*tidy(x, y)) if fine else thin(x, y, tolerance)
    errors = [(half.levels, np.maximum.accumulate(half.errors)) for half in halves]
    return Table(dist, accuracy * max(lower.miss, upper.miss), tails, errors)


def plain_table(dist: PiecewiseLinear, error: float, tails: tuple[float, float]) -> Table:
    """Return a `Table` for a distribution whose values all have one relative error."""
    levels = [np.geomspace(0.5, tail, 12) for tail in tails]
    sizes = np.abs(dist.ppf(levels[0])), np.abs(dist.isf(levels[1]))
    errors = [(q, error * np.maximum.accumulate(x)) for q, x in zip(levels, sizes, strict=True)]
    return Table(dist, error, tails, errors)
