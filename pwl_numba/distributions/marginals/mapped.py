"""Monotone functions of a risk: shifts, multiples, layers and what layers leave."""

import math
from typing import Any, NamedTuple

import numpy as np

from pwl_numba.core.cached import cached_property
from pwl_numba.core.floats import SUM_TIE, past_ties
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import Atoms, Marginal, TailError, Unknown
from pwl_numba.distributions.marginals.error_bound import ErrorBound, times


class Ramp(NamedTuple):
    """A continuous function that never falls, and is straight between its knots."""

    knots: tuple[float, ...]
    values: tuple[float, ...]
    slopes: tuple[float, ...]  #: before each knot, and after the last

    @classmethod
    def line(cls, shift: float, factor: float) -> "Ramp":
        """Return shift + factor x."""
        return cls((0.0,), (shift,), (factor, factor))

    @classmethod
    def layer(cls, attachment: float, limit: float) -> "Ramp":
        """Return min(max(x - attachment, 0), limit)."""
        if limit == math.inf:
            return cls((attachment,), (0.0,), (0.0, 1.0))
        return cls((attachment, attachment + limit), (0.0, limit), (0.0, 1.0, 0.0))

    @classmethod
    def net_of(cls, attachment: float, limit: float) -> "Ramp":
        """Return x less its `layer`."""
        if limit == math.inf:
            return cls((attachment,), (attachment,), (1.0, 0.0))
        return cls((attachment, attachment + limit), (attachment,) * 2, (1.0, 0.0, 1.0))

    @classmethod
    def through(cls, knots: Any, first: float, slopes: Any) -> "Ramp":
        """Return the ramp that has the value `first` at its first knot."""
        # Shares that add up to 1 must leave a flat piece. A share such as 1/3 keeps its digits.
        short = np.round(slopes, 12) + 0.0
        slopes = np.where(np.abs(short - slopes) < 4 * SUM_TIE, short, slopes)
        values = first + np.append(0.0, np.cumsum(slopes[1:-1] * np.diff(knots)))
        return cls(tuple(map(float, knots)), tuple(values.tolist()), tuple(slopes.tolist()))

    def plus(self, other: "Ramp", factor: float = 1.0) -> "Ramp":
        """Return its sum with a multiple of another. The caller sees to it that it never falls."""
        bent = [ramp.knots for ramp in (self, other) if not ramp.is_line]
        knots = np.unique(np.concatenate(bent or [self.knots]))
        starts = np.append(-np.inf, knots)
        first = float(self(knots[0]) + factor * other(knots[0]))
        return Ramp.through(knots, first, self.slope(starts) + factor * other.slope(starts))

    def times(self, factor: float) -> "Ramp":
        """Return a multiple of it."""
        values, slopes = (tuple(factor * x for x in each) for each in (self.values, self.slopes))
        return self._replace(values=values, slopes=slopes)

    def of(self, inner: "Ramp") -> "Ramp":
        """Return this function of another."""
        knots = np.union1d(inner.knots, inner.preimage(np.array(self.knots)))
        knots = knots[np.isfinite(knots)]
        within = np.concatenate(([-np.inf], (knots[1:] + knots[:-1]) / 2, [np.inf]))
        slopes = self.slope(inner(within)) * inner.slope(within)
        return Ramp.through(knots, float(self(inner(knots[0]))), slopes)

    def after(self, start: float) -> "Ramp":
        """Return the function of x that is this one's value at ``start + x``."""
        return self._replace(knots=tuple(knot - start for knot in self.knots))

    @property
    def is_line(self) -> bool:
        """Whether it is one straight line."""
        return len(set(self.slopes)) == 1

    def pieces(self) -> list[tuple[float, float, float]]:
        """Return the start, the end and the slope of each piece that rises."""
        ends = (-math.inf, *self.knots, math.inf)
        if self.is_line:
            ends = ends[0], ends[-1]
        return [piece for piece in zip(ends, ends[1:], self.slopes, strict=False) if piece[2]]

    def slope(self, x: Floats) -> Floats:
        """Return the slope just above each x."""
        return np.array(self.slopes)[np.array(self.knots).searchsorted(x, "right")]

    def __call__(self, x: Any) -> Floats:
        """Return the function's values. An x that equals a bend on paper is taken as the bend."""
        knots, values = np.array(self.knots), np.array((*self.values, np.inf))
        tie = SUM_TIE * np.abs(knots) * (not self.is_line)
        slope = np.array(self.slopes)[k := (knots - tie).searchsorted(x, "right")]
        with np.errstate(over="ignore"):
            past = x - knots[left := k - (k > 0)]
            stays = ((slope == 0) & np.isinf(x)) | (abs(past) <= tie[left])
            rise = slope * np.where(stays, 0, past)
        return np.minimum(values[left] + rise, values[k])

    def preimage(self, y: Floats) -> Floats:
        """Return the greatest x whose value is at most y."""
        k = np.searchsorted(self.values, y, "right")
        slope, left = np.take(self.slopes, k), np.maximum(k - 1, 0)
        with np.errstate(all="ignore"):
            x = np.take(self.knots, left) + (y - np.take(self.values, left)) / slope
        return np.where((slope > 0) | np.isnan(y), x, np.where(k > 0, np.inf, -np.inf))


def finite_tail(risk: Marginal, x: Floats, upper: bool) -> Floats:
    """Return `Marginal.tail`, also at infinity."""
    inside = risk.tail(np.where(np.isinf(x), risk.median, x), upper)
    return np.where(np.isinf(x), (x < 0) == upper, inside)


class Mapped(Marginal):
    """A `Ramp` of a risk."""

    def __init__(self, risk: Marginal, ramp: Ramp) -> None:
        self._risk, self._ramp, self.name = risk, ramp, risk.name
        self.lower, self.upper = ramp(np.array([risk.lower, risk.upper])).tolist()
        self.is_estimate = risk.is_estimate

    @cached_property
    def is_discrete(self) -> bool:  # type: ignore[override]
        """Whether the risk is, or the function is flat wherever it is not."""
        return self._risk.is_discrete or self.lower == self.upper

    @cached_property
    def _images(self) -> Floats:
        return self._ramp(self._risk.atoms.values)

    def _preimage(self, y: Floats) -> Floats:
        """Undo the ramp, keeping each atom on the side of y that its own image is on."""
        x, values = self._ramp.preimage(y), self._risk.atoms.values
        if not values.size:
            return x
        k = np.searchsorted(self._images, y, "right")
        before = np.nextafter(np.append(values, np.inf)[k], -np.inf)
        return np.where(np.isinf(x), x, np.clip(x, np.append(-np.inf, values)[k], before))

    def tail(self, x: Floats, upper: bool) -> Floats:
        return finite_tail(self._risk, self._preimage(x), upper)

    def quantile(self, q: Floats, upper: bool) -> Floats:
        return self._ramp(self._risk.quantile(q, upper))

    def excess(self, x: Floats, upper: bool) -> Floats:
        inside = np.clip(x, self.lower, self.upper)
        start, total = self._ramp.preimage(inside), np.maximum((inside - x) * (2 * upper - 1), 0)
        for low, high, slope in self._ramp.pieces():
            cut = np.clip(start, low, high)
            a, b = (cut, np.full(x.shape, high)) if upper else (np.full(x.shape, low), cut)
            total = total + slope * self._risk.area(a, b, upper)
        return total

    def density(self, x: Floats) -> Floats:
        start = self._ramp.preimage(x)
        slope, finite = self._ramp.slope(start), np.isfinite(start)
        height = self._risk.density(np.where(finite, start, self._risk.median))
        return np.divide(height, slope, out=np.zeros(x.shape), where=finite & (slope > 0))

    @cached_property
    def atoms(self) -> Atoms:
        """The images of the risk's atoms, and an atom for each flat piece."""
        risk, ramp, own = self._risk, self._ramp, self._risk.atoms
        ends = np.array([-np.inf, *ramp.knots, np.inf])
        flat = np.flatnonzero(np.equal(ramp.slopes, 0))
        low, high = np.nextafter(-past_ties(-ends[flat]), -np.inf), past_ties(ends[flat + 1])
        below, above = finite_tail(risk, low, False), finite_tail(risk, high, True)
        mass = np.where(
            below < above,
            finite_tail(risk, high, False) - below,
            finite_tail(risk, low, True) - above,
        )
        level = Atoms(ramp(np.where(flat > 0, ends[flat], ends[1])), below, above, mass)
        kept = Atoms(self._images, *own[1:]).take(~np.isin(self._images, level.values))
        both = Atoms(*map(np.append, kept, level.take(mass > 0)))
        both = both.take(np.argsort(both.values, kind="stable"))
        first = np.flatnonzero(np.diff(both.values, prepend=-np.inf))  # rounding can join two
        if first.size == both.values.size:
            return both
        last = np.append(first[1:], both.values.size) - 1
        below, above = both.below[first], both.above[last]
        return Atoms(both.values[first], below, above, np.add.reduceat(both.mass, first))

    def _slope(self, upper: bool) -> float:
        return self._ramp.slopes[-upper]

    def tail_index(self, upper: bool) -> float:
        return self._risk.tail_index(upper) if self._slope(upper) else math.inf

    def beyond(self, order: int, upper: bool) -> float:
        slope = self._slope(upper)
        return slope**order * self._risk.beyond(order, upper) if slope else 0.0

    def infinite_tail(self, upper: bool) -> bool:
        return bool(self._slope(upper)) and self._risk.infinite_tail(upper)

    @cached_property
    def mean(self) -> float:
        """The mean."""
        if self._ramp.is_line and not math.isnan(mean := self._risk.mean):
            return float(self._ramp(np.array(mean)))
        return super().mean

    def central_moment(self, order: int) -> float:
        if self._ramp.is_line:
            own = self._risk.variance if order == 2 else self._risk.central_moment(order)
            return times(self._slope(True) ** order, own)
        return super().central_moment(order)

    @cached_property
    def _body(self) -> Floats:
        return self._ramp(self._risk._body)

    @cached_property
    def outline(self) -> Floats:
        """The image of the risk's outline."""
        return np.clip(self._ramp(self._risk.outline), -1e150, 1e150)

    @property
    def steps(self) -> Floats:
        if self.is_discrete:
            return self.atoms.values
        return self._ramp(self._risk.steps) if self._ramp.is_line else np.empty(0)

    def _with_knots(self, x: Floats) -> Floats:
        images = self._ramp(np.append(x, () if self._ramp.is_line else self._ramp.knots))
        return np.unique(np.clip(images, self.lower, self.upper))

    @cached_property
    def breaks(self) -> Floats:
        """The images of the risk's breaks, and of the knots."""
        return self._with_knots(self._risk.breaks)

    def cuts(self, density: float) -> Floats:
        return np.unique(self._ramp(self._risk.cuts(density)))

    @cached_property
    def edges(self) -> Floats:
        """The images of the risk's edges, and of the knots."""
        return self._with_knots(self._risk.edges)

    @property
    def bound(self) -> ErrorBound:
        own = self._risk.bound
        return (own if self._ramp.is_line else own.without_order()).scaled(max(self._ramp.slopes))

    def error(self, q: Floats, upper: bool) -> TailError:
        """See `Marginal.error`. Nothing counts that lies past the point where the ramp ends."""
        if self.is_estimate and not self._slope(upper):
            q = np.maximum(q, self._risk.tail(np.array([self._ramp.knots[-upper]]), upper))
        own = self._risk.error(q, upper).scaled(max(self._ramp.slopes))
        return own if self._slope(upper) else own._replace(area=0 * q)

    def unknown(self, upper: bool) -> Unknown:
        start, probability = self._risk.unknown(upper)
        start = float(self._ramp(np.array(start)))
        return Unknown(start, probability * (start != (self.upper if upper else self.lower)))


class Negated(Marginal):
    """Minus a risk."""

    def __init__(self, risk: Marginal) -> None:
        self._risk, self.name = risk, risk.name
        self.lower, self.upper = 0.0 - risk.upper, 0.0 - risk.lower
        self.is_discrete, self.is_estimate = risk.is_discrete, risk.is_estimate

    def tail(self, x: Floats, upper: bool) -> Floats:
        return self._risk.tail(np.nextafter(-x, -np.inf), not upper)

    def quantile(self, q: Floats, upper: bool) -> Floats:
        """See `Marginal.quantile`. On a step, the lower quantile is the risk's upper one."""
        values = self._risk.quantile(q, not upper)
        if self._risk.breaks.size > 1:
            past = self._risk.quantile(past_step(q, upper), not upper)
            values = np.where(past - values > 1e-9 * (np.abs(past) + self.spread), past, values)
        return 0.0 - values

    def excess(self, x: Floats, upper: bool) -> Floats:
        return self._risk.excess(-x, not upper)

    def density(self, x: Floats) -> Floats:
        return self._risk.density(-x)

    @cached_property
    def atoms(self) -> Atoms:
        """The risk's atoms, turned round."""
        return self._risk.atoms.negated()

    def tail_index(self, upper: bool) -> float:
        return self._risk.tail_index(not upper)

    def beyond(self, order: int, upper: bool) -> float:
        return self._risk.beyond(order, not upper)

    def infinite_tail(self, upper: bool) -> bool:
        return self._risk.infinite_tail(not upper)

    @cached_property
    def mean(self) -> float:
        """The mean."""
        return 0.0 - self._risk.mean

    def central_moment(self, order: int) -> float:
        return (
            self._risk.variance if order == 2 else (-1) ** order * self._risk.central_moment(order)
        )

    @cached_property
    def _body(self) -> Floats:
        return 0.0 - self._risk._body[::-1]

    @cached_property
    def outline(self) -> Floats:
        """The risk's outline, turned round."""
        return 0.0 - self._risk.outline[::-1]

    @property
    def steps(self) -> Floats:
        return 0.0 - self._risk.steps[::-1]

    @cached_property
    def breaks(self) -> Floats:
        """The risk's breaks, turned round."""
        return 0.0 - self._risk.breaks[::-1]

    def cuts(self, density: float) -> Floats:
        return -self._risk.cuts(density)[::-1]

    @cached_property
    def edges(self) -> Floats:
        """The risk's edges, turned round."""
        return 0.0 - self._risk.edges[::-1]

    @property
    def bound(self) -> ErrorBound:
        return self._risk.bound

    def error(self, q: Floats, upper: bool) -> TailError:
        return self._risk.error(q, not upper)

    def unknown(self, upper: bool) -> Unknown:
        start, probability = self._risk.unknown(not upper)
        return Unknown(-start, probability)


def past_step(q: Floats, lower_tail: bool) -> Floats:
    """Move tail probabilities just far enough to turn a lower quantile into an upper one."""
    move = np.minimum(3e-12, 3e-6 * np.minimum(q, 1 - q))
    return q + move if lower_tail else q - move
