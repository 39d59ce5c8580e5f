"""A distribution that is known on a whole interval at once, with its errors."""

import enum
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from pwl_numba.aggregation.methods.base import Answer, Kind, Question
from pwl_numba.core.cached import Memo
from pwl_numba.core.jit import Floats


class Curve(enum.Enum):
    """What can be read on an interval."""

    CDF = enum.auto()
    SF = enum.auto()
    SHORTFALL = enum.auto()  #: E[max(x - S, 0)]
    EXCESS = enum.auto()  #: E[max(S - x, 0)]
    DENSITY = enum.auto()


class Reading(NamedTuple):
    """Values of a curve."""

    value: Floats
    errors: Floats  #: a row for each source of error that the method can reduce by itself


class Interval(ABC):
    """A distribution on an interval."""

    #: Increasing values across the interval. An atom comes with the float just below it.
    knots: Floats
    evaluations: int
    #: The cdf or the sf: the one that is computed, and of which the other is 1 less.
    computed: Curve
    #: A level that passes a step of the cdf by no more than this still finds that step.
    step_slack = 0.0

    def __init__(self) -> None:
        self._memo = Memo()

    @abstractmethod
    def read(self, curve: Curve, x: Floats) -> Reading:
        """Return a curve's values inside the interval."""

    def _rising(self, x: Floats, upper: bool) -> Reading:
        """Return the cdf or minus the sf: either rises, and keeps the digits of its own tail."""
        value, errors = self.read(Curve.SF if upper else Curve.CDF, x)
        return Reading(-value if upper else value, errors)

    def _envelope(self, upper: bool) -> Floats:
        """Return that curve at the knots, then the most and the least that it can be.

        The true curve rises, so a bound at one knot also holds at all knots on one side of it.
        """
        value, errors = self._rising(self.knots, upper)
        error = errors.sum(axis=0)
        most = np.minimum.accumulate((value + error)[::-1])[::-1]
        least = np.maximum.accumulate(value - error)
        most, least = np.maximum(most, least), np.minimum(most, least)
        return np.array([np.maximum.accumulate(np.clip(value, least, most)), most, least])

    def quantiles(self, q: Floats, upper: bool) -> tuple[Floats, Floats, Floats]:
        """Return quantiles, their errors, and the errors of the probabilities there.

        A quantile outside the interval comes back as the nearer end.
        """
        envelope, knots = self._memo(upper, lambda: self._envelope(upper)), self.knots
        target = -q if upper else q
        eased = target - np.minimum(self.step_slack, 1e-6 * q)
        k = np.clip(np.searchsorted(envelope[0], eased), 1, knots.size - 1)
        on_atom = (knots[k] - knots[k - 1] < 1e-9 * (knots[-1] - knots[0])) & (
            envelope[0, k - 1] < eased
        )
        target = np.where(on_atom, eased, target)

        def bracket(heights: Floats) -> tuple[Floats, ...]:
            k = np.clip(np.searchsorted(heights, target), 1, knots.size - 1)
            return knots[k - 1], knots[k], heights[k - 1] - target, heights[k] - target

        def crossing(low: Floats, high: Floats, below: Floats, above: Floats) -> Floats:
            with np.errstate(all="ignore"):
                inside = np.clip(high - (high - low) * (above / (above - below)), low, high)
            inside = np.maximum(inside, np.nextafter(low, high))  # land on an atom, not below it
            return np.where(below >= 0, low, np.where(above <= 0, high, inside))

        rough, least, most = (crossing(*bracket(heights)) for heights in envelope)
        low, high, below, above = bracket(envelope[0])
        x = rough
        for _ in range(3):  # false position; between knots the curve is nearly straight
            gap, errors = self._rising(x, upper)
            short = (gap := gap - target) < 0
            low, below = np.where(short, x, low), np.where(short, gap, below)
            high, above = np.where(short, high, x), np.where(short, above, gap)
            x, previous = crossing(low, high, below, above), x
        error = np.maximum(most - rough, rough - least) + np.abs(x - previous)
        on_step = (target == eased) & (errors.sum(axis=0) < self.step_slack)
        return np.where(on_atom, knots[k], x), np.where(on_step, 0.0, error), errors

    def answer(self, question: Question, method: str) -> tuple[Answer, Floats]:
        """Return an answer, and its errors by source."""
        points, work = question.points, self.evaluations
        if question.kind is Kind.QUANTILE:
            value, error, errors = self.quantiles(points, question.upper)
            level_error = errors.sum(axis=0)
            return Answer.of(
                method, value, error, level_error=level_error, evaluations=work
            ), errors
        curve = Curve.DENSITY
        if question.kind is Kind.PROBABILITY:
            curve = self.computed
        elif question.kind is Kind.EXCESS:
            curve = Curve.EXCESS if question.upper else Curve.SHORTFALL
        value, errors = self.read(curve, points)
        value = np.clip(value, 0, 1 if curve is self.computed else np.inf)
        error = np.where(np.isinf(value), 0.0, errors.sum(axis=0))
        value, sf = (1 - value, value) if curve is Curve.SF else (value, 1 - value)
        return Answer.of(method, value, error, sf=sf, evaluations=work), errors
