"""Methods that draw a stretch of the whole distribution at once, and keep what they have drawn.

Each point of a question starts at a chart that the point alone decides, and moves to finer ones
until its error is small enough. So keeping charts saves time and changes no answer.
"""

import enum
import threading
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from pwl_numba.aggregation.methods.base import Answer, Kind, Method, Question
from pwl_numba.core.jit import Floats

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")
_MOST_MOVES = 60


class Curve(enum.Enum):
    """What a chart shows."""

    CDF = enum.auto()
    SF = enum.auto()
    SHORTFALL = enum.auto()  #: E[max(x - S, 0)]
    EXCESS = enum.auto()  #: E[max(S - x, 0)]
    DENSITY = enum.auto()


class Reading(NamedTuple):
    """Values read off a chart."""

    value: Floats
    errors: Floats  #: a row for each source of error that the method can reduce by itself


class Memo:
    """Keeps results by key. Threads that ask at once take turns."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Any] = {}
        self._lock = threading.RLock()

    def __call__(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Return what is kept under a key, making it first if need be."""
        with self._lock:
            if key not in self._kept:
                self._kept[key] = make()
            return self._kept[key]


class Chart(ABC):
    """A stretch of a distribution."""

    #: Increasing values across the stretch. An atom comes with the float just below it.
    knots: Floats
    evaluations: int
    #: A level that passes a step of the cdf by no more than this still finds that step.
    step_slack = 0.0

    def __init__(self) -> None:
        self._memo = Memo()

    @abstractmethod
    def read(self, curve: Curve, x: Floats) -> Reading:
        """Return a curve's values inside the stretch."""

    def _rising(self, x: Floats, upper: bool) -> Reading:
        """Return the cdf or minus the sf: either rises, and keeps the digits of its own tail."""
        value, errors = self.read(Curve.SF if upper else Curve.CDF, x)
        return Reading(-value if upper else value, errors)

    def _fences(self, upper: bool) -> Floats:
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

        A quantile outside the stretch comes back as the nearer end.
        """
        fences, knots = self._memo(upper, lambda: self._fences(upper)), self.knots
        target = -q if upper else q
        eased = target - np.minimum(self.step_slack, 1e-6 * q)
        k = np.clip(np.searchsorted(fences[0], eased), 1, knots.size - 1)
        on_atom = (knots[k] - knots[k - 1] < 1e-9 * (knots[-1] - knots[0])) & (
            fences[0, k - 1] < eased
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

        rough, least, most = (crossing(*bracket(heights)) for heights in fences)
        low, high, below, above = bracket(fences[0])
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


class Charted(Method, Generic[Key]):
    """A method that answers from charts, each known by a key."""

    #: The share of the tolerance that the method tries to reach.
    _aim = 1.0

    def __init__(self) -> None:
        self._memo = Memo()

    @abstractmethod
    def _first_keys(self, question: Question) -> list[Key]:
        """Return the chart at which each point starts."""

    @abstractmethod
    def _draw(self, key: Key) -> Chart: ...

    @abstractmethod
    def _finer(self, key: Key, source: int) -> Key | None:
        """Return a chart with less error from one source, or None if the budget allows none."""

    @abstractmethod
    def _moved(self, key: Key, question: Question, x: Floats) -> list[Key]:
        """Return for each quantile the chart that it belongs on; `key` if it is well placed."""

    def _snapped(self, x: Floats, error: Floats) -> tuple[Floats, Floats]:
        """Move quantiles to the values that the total can take."""
        return x, error

    def _chart(self, key: Key) -> Chart:
        return self._memo(key, lambda: self._draw(key))

    def _read(self, chart: Chart, question: Question) -> tuple[Answer, Floats]:
        """Return an answer from one chart, and its errors by source."""
        points, other = question.points, np.zeros(question.points.size)
        if question.kind is Kind.QUANTILE:
            value, error, errors = chart.quantiles(points, question.upper)
            return Answer.of(self.name, value, error, errors.sum(axis=0), chart.evaluations), errors
        if question.kind is Kind.PROBABILITY:
            curve, other = Curve.CDF, np.clip(chart.read(Curve.SF, points).value, 0, 1)
        elif question.kind is Kind.EXCESS:
            curve = Curve.EXCESS if question.upper else Curve.SHORTFALL
        else:
            curve = Curve.DENSITY
        value, errors = chart.read(curve, points)
        value = np.clip(value, 0, 1 if curve is Curve.CDF else np.inf)
        error = np.where(np.isinf(value), 0.0, errors.sum(axis=0))
        return Answer.of(self.name, value, error, other, chart.evaluations), errors

    def answer(self, question: Question) -> Answer:
        """See `Method.answer`."""
        result = Answer.of(self.name, np.full(question.points.size, np.nan), np.inf, np.inf)
        waiting = dict(enumerate(self._first_keys(question)))
        for _ in range(_MOST_MOVES):
            groups = defaultdict(list)
            for place, key in waiting.items():
                groups[key].append(place)
            waiting = {}
            for key, places in groups.items():
                part = question.part(places)
                found, errors = self._read(self._chart(key), part)
                homes = [key] * len(places)
                if question.kind is Kind.QUANTILE:
                    homes = self._moved(key, part, found.value)
                    found.value[:], found.error[:] = self._snapped(found.value, found.error)
                    found.error[[home != key for home in homes]] = np.inf
                result.put(places, found)
                finer = [self._finer(key, source) for source in range(len(errors))]
                missed, sources = part.miss(found) > self._aim, errors.argmax(axis=0)
                for k in np.flatnonzero(missed | np.isinf(found.error)).tolist():
                    if (
                        following := finer[sources[k]] if homes[k] == key else homes[k]
                    ) is not None:
                        waiting[places[k]] = following
        return result
