"""A marginal known only by its methods, which are checked against each other before they count.

Far out, many of SciPy's distributions return NaN, infinity or noise, and some report a finite mean
that does not exist. So each tail is checked at a ladder of ever smaller levels, its rungs. Beyond
the last rung at which the quantile function and the cdf agree, it is extended as a power law.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from pwl_numba.core import accuracy, quadrature
from pwl_numba.core.bisection import first_true
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import (
    BODY_LEVELS,
    NO_ATOMS,
    SCORES,
    Atoms,
    Marginal,
    Unknown,
)
from pwl_numba.distributions.marginals.search import search

Vectorised = Callable[[Floats], Any]

#: The ladder's tail probabilities. Further out SciPy's quantile functions give up with a warning,
#: so there the cdf alone is used, at these multiples of the last distance from the median.
_RUNGS = np.append(0.25, 0.1 ** np.array([1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 17, 20]))
_FURTHER = np.exp(np.cumsum(np.minimum(0.1 * 1.5 ** np.arange(40), 12)))
_LEAST_TAIL, _LAST_TRIES = 1e-300, 40
#: Shares of the way to the last rung, between which a far tail is integrated.
_DOUBLINGS = np.append(0, 2.0 ** np.arange(-10, 1))[:, None]
_BODY_RUNGS = 4  # a distribution that fails on one of these is refused
_AGREEMENT = 1e-3  # relative, in probability
_FURTHEST = 1e150  # so that squares stay finite
_MOST_SPLITS = 300  # bounds the work that a noisy cdf can cause


def method_of(source: Any, *names: str) -> Vectorised | None:
    """Return the first of these methods that `source` has."""
    return next((m for name in names if callable(m := getattr(source, name, None))), None)


def _quietly(method: Vectorised, points: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.asarray(method(points.ravel()), float).reshape(points.shape)


class _Tail:
    """One side of the median, as a function of the distance from it."""

    def __init__(self, risk: "General", upper: bool) -> None:
        self._risk, self._upper, self.sign = risk, upper, 1.0 if upper else -1.0
        self.levels, self.values = np.array([0.5]), np.array([risk.median])
        self._bound = risk.upper if upper else risk.lower
        if self._descend(_RUNGS) and math.isinf(self._bound):
            self._extend()
        if self.levels.size <= _BODY_RUNGS:
            level = _RUNGS[self.levels.size - 1]
            raise ValueError(
                f"the cdf and the quantile function of {risk.name} disagree at level "
                f"{1 - level if upper else level:g}, so it is no distribution; check its "
                "parameters, or compress a sample of it"
            )
        self._distances = self.sign * (self.values - risk.median)
        self._unit = risk.spread or float(self._distances[-1]) or 1.0

    def _descend(self, levels: Floats) -> bool:
        """Add the leading rungs at which the cdf brackets the level; tell whether all did."""
        risk = self._risk
        try:
            x = _quietly(risk.quantiles[self._upper], levels)
            x = x[: np.argmin(np.append(np.abs(x) < _FURTHEST, False))]
            nudge = self.sign * (1e-14 * np.abs(x) + 1e-12 * risk.spread + risk.noise)
            inner, outer = _quietly(risk.tails[self._upper], np.array([x - nudge, x + nudge]))
        except (ArithmeticError, RuntimeError, ValueError, Warning):  # SciPy's root finder gave up
            return levels.size > 1 and all(self._descend(each) for each in levels[:, None])
        tried = levels[: x.size]
        good = (outer <= tried * (1 + _AGREEMENT)) & (inner >= tried * (1 - _AGREEMENT))
        good &= self.sign * np.diff(x, prepend=self.values[-1]) >= -np.abs(nudge)
        x = self.sign * np.maximum.accumulate(
            np.maximum(self.sign * x, self.sign * self.values[-1])
        )
        good &= (outer > 0) | math.isfinite(self._bound)  # an endless tail does not just stop
        count = np.argmin(np.append(good, False))
        self._add(levels[:count], np.clip(x[:count], risk.lower, risk.upper))
        return count == levels.size

    def _extend(self) -> None:
        """Add rungs from the tail function alone, which has shown that it keeps its digits."""
        risk = self._risk
        with np.errstate(over="ignore"):
            x = risk.median + (self.values[-1] - risk.median) * _FURTHER
        for part in np.split(x[np.abs(x) < _FURTHEST], [6]):  # a light tail ends in the first
            levels = self._falling(part)
            self._add(levels, part[: levels.size])
            if levels.size < part.size:  # end the ladder just before the tail underflows
                between = np.linspace(self.values[-1], part[levels.size], _LAST_TRIES)[1:-1]
                levels = self._falling(between)
                self._add(levels[-1:], between[: levels.size][-1:])
                return

    def _falling(self, x: Floats) -> Floats:
        """Return the tail at the leading values where it still falls."""
        try:
            levels = _quietly(self._risk.tails[self._upper], x)
        except (ArithmeticError, RuntimeError, ValueError, Warning):
            return np.empty(0)
        good = (levels > _LEAST_TAIL) & (np.diff(levels, prepend=self.levels[-1]) < 0)
        return levels[: np.argmin(np.append(good, False))]

    def _add(self, levels: Floats, values: Floats) -> None:
        self.levels, self.values = np.append(self.levels, levels), np.append(self.values, values)

    def inverse(self, q: Floats) -> Floats:
        """Return the values at levels beyond those that the quantile function is asked for."""
        if self.levels[-1] > _RUNGS[-1]:  # the ladder ended early
            return self._stretched(q)
        values, end = self._stretched(q), self._bound
        if math.isinf(end):
            end = self.values[-1]
        if (inside := q > self.levels[-1] * math.isinf(self._bound)).any():
            low, high = np.outer(sorted((self.values[_RUNGS.size], end)), np.ones(inside.sum()))
            values[inside] = first_true(
                lambda x: self.sign * (q[inside] - self._risk.tail(x, self._upper)) >= 0, low, high
            )
        return np.where(q == 0, self._bound, values)

    def _stretched(self, q: Floats) -> Floats:
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            growth = (self.levels[-1] / q) ** (1 / self.index)
            return self._risk.median + (self.values[-1] - self._risk.median) * growth

    @cached_property
    def index(self) -> float:
        """The power of the distance by which the tail falls between its last rungs."""
        near, far = self._distances[-2:]
        if math.isfinite(self._bound) or not 0 < near < far:
            return math.inf
        return math.log(self.levels[-2] / self.levels[-1]) / math.log(far / near)

    def continued(self, x: Floats) -> Floats:
        """Return the tail past the last rung, as the power that it had there."""
        if math.isfinite(self._bound):
            return np.zeros(x.shape)
        with np.errstate(all="ignore"):
            return (
                self.levels[-1] * (self._distances[-1] / abs(x - self._risk.median)) ** self.index
            )

    def _density(self, t: Floats) -> Floats:
        """Return the integrand of the tail's area, where the distance is ``unit * sinh(t)``."""
        x = self._risk.median + self.sign * self._unit * np.sinh(t)
        return self._risk.tail(x, self._upper) * self._unit * np.cosh(t)

    @cached_property
    def _panels(self) -> quadrature.Panels:
        found = self.sign * (self._risk._found[0] - self._risk.median)
        edges = np.unique(np.arcsinh(np.append(self._distances, found[found > 0]) / self._unit))
        edges = np.append(edges, edges[-1:] if edges.size == 1 else [])
        return quadrature.integrate(self._density, edges[:-1], edges[1:], 1e-9, _MOST_SPLITS)

    def beyond(self, order: int = 1) -> float:
        """Return what lies past the last rung adds to the mean of distance**order."""
        # A ladder that ended early ended in noise, and its power is no better than its rungs.
        if self.index <= order * (1 + (_AGREEMENT if self.levels[-1] > 1e-20 else 1e-6)):
            return math.inf
        with np.errstate(divide="ignore", over="ignore"):
            size = np.exp(math.log(self.levels[-1]) + order * np.log(self._distances[-1]))
        return order * float(size) / (self.index - order)

    def moment(self, order: int) -> float:
        """Return the mean of distance**order over this side, for an order of 1 or 2."""
        if order == 1:
            return float(self._panels.values.sum()) + self.beyond()
        areas = quadrature.gauss(
            lambda t: 2 * self._unit * np.sinh(t) * self._density(t), *self._panels[:2]
        )
        return float(areas.sum()) + self.beyond(order)

    def area(self, distance: Floats, finite: bool = False) -> Floats:
        """Return the area of the tail beyond each distance; if `finite`, only to the last rung."""
        panels, last = self._panels, self._distances[-1]
        t = np.arcsinh(np.minimum(distance, last) / self._unit)
        k = np.minimum(np.searchsorted(panels.stops, t), panels.stops.size - 1)
        later = np.append(np.cumsum(panels.values[:0:-1])[::-1], 0.0)
        rest = 0.0 if finite else self.beyond()
        if 0 < rest < math.inf:
            rest = rest * (last / np.maximum(distance, last)) ** (self.index - 1)
        area = quadrature.gauss(self._density, t, panels.stops[k]) + later[k]
        # The panels are accurate beside the whole area, which is not enough so far out.
        if (far := (distance > self._distances[: _RUNGS.size + 1][-1]) & (distance < last)).any():
            cuts = t[far] + _DOUBLINGS * (panels.stops[-1] - t[far])
            area[far] = quadrature.gauss(self._density, cuts[:-1], cuts[1:]).sum(axis=0)
        return area + rest


class General(Marginal):
    """Anything with a vectorised ``cdf`` and a ``ppf`` or ``icdf``.

    Unless it is known to be smooth, its cdf is searched for atoms and narrow features.
    """

    def __init__(self, law: Any, name: str, is_smooth: bool = False) -> None:
        self._law, self.name, self._is_smooth = law, name, is_smooth
        cdf, ppf = method_of(law, "cdf"), method_of(law, "ppf", "icdf")
        if cdf is None or ppf is None:
            raise TypeError(
                f"{name} must be a distribution with cdf and ppf methods, not "
                f"{type(law).__name__}; turn a sample into one with "
                "pwl_numba.compress(sample, quantile_accuracy=0.01), which keeps every VaR"
            )
        #: The law's own functions, for the lower tail and the upper.
        self.tails = cdf, method_of(law, "sf", "ccdf") or (lambda x: 1 - np.asarray(cdf(x)))
        self.quantiles = ppf, method_of(law, "isf", "iccdf") or (lambda q: ppf(1 - q))
        try:
            body = np.asarray(ppf(BODY_LEVELS), float)
            ends = law.support() if hasattr(law, "support") else _quietly(ppf, np.array([0.0, 1]))
            self.lower, self.upper = (float(end) for end in ends)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must be one distribution with its parameters set, such as "
                f"scipy.stats.lomax(2), whose methods take arrays: {error}"
            ) from error
        if body.shape != (5,) or not (np.isfinite(body).all() and self.lower <= self.upper):
            raise ValueError(f"{name} has no finite quantiles; check its parameters")
        #: SciPy finds the quantiles of a user's subclass with a root finder, only to within this.
        self.noise = 1e-300 if is_smooth else 3 * getattr(getattr(law, "dist", law), "xtol", 1e-300)
        for mark in (body[2], self.lower, self.upper):
            body = np.where(np.abs(body - mark) <= self.noise, mark, body)
        self._body = body
        self._sides = _Tail(self, False), _Tail(self, True)

    def tail(self, x: Floats, upper: bool) -> Floats:
        if not self._is_smooth and math.isfinite(self.lower):  # SciPy hides an atom at the bound
            x = np.where(
                x == self.lower, max(np.nextafter(self.lower, np.inf), self.lower + 1e-280), x
            )
        values = np.clip(_quietly(self.tails[upper], x), 0, 1)
        for own, side in zip((not upper, upper), self._sides, strict=True):
            if (past := side.sign * x > side.sign * side.values[-1]).any():
                # Past the last rung the law counts only while it is lighter, and not yet zero.
                far, most = (values if own else 1 - values), side.levels[-1] * (1 + _AGREEMENT)
                failed, guess = past & ~((far > 0) & (far <= most)), side.continued(x)
                values = np.where(failed, guess if own else 1 - guess, values)
        if (bad := np.isnan(values)).any():
            raise ValueError(f"{self.name} returned NaN at {x[bad][0]:g}")
        return values

    def quantile(self, q: Floats, upper: bool) -> Floats:
        values = self._own_quantile(q, upper)
        if (atoms := self.atoms).values.size:  # a root finder lands beside an atom, not on it
            starts, way = (atoms.above, -1) if upper else (atoms.below, 1)
            k = np.maximum(np.searchsorted(starts[::way], q, "right") - 1, 0)
            inside = np.abs((q - starts[::way][k]) / atoms.mass[::way][k] - 0.5) < 0.5 - 1e-9
            values = np.where(inside, atoms.values[::way][k], values)
        return values

    def _own_quantile(self, q: Floats, upper: bool) -> Floats:
        near, far = self._sides[upper], self._sides[not upper]
        trusted = np.clip(q, max(near.levels[-1], _RUNGS[-1]), 1 - max(far.levels[-1], 2.0**-53))
        values = _quietly(self.quantiles[upper], trusted)
        if (bad := np.isnan(values)).any():
            raise ValueError(f"{self.name} returned NaN at level {trusted[bad][0]:g}")
        if (past := q < trusted).any():
            values = values.copy()
            values[past] = near.inverse(q[past])
        return np.clip(values, self.lower, self.upper)

    def excess(self, x: Floats, upper: bool) -> Floats:
        own, other = self._sides[upper], self._sides[not upper]
        distance = own.sign * (x - self.median)
        result = own.area(np.maximum(distance, 0))
        if (inner := distance < 0).any():  # add the area between x and the median
            rest = other.area(np.append(0.0, -distance[inner]), other.beyond() == math.inf)
            result[inner] += -distance[inner] - (rest[0] - rest[1:])
        return result

    def density(self, x: Floats) -> Floats:
        if (pdf := method_of(self._law, "pdf")) is None:
            raise NotImplementedError(f"{type(self._law).__name__} has no pdf")
        return _quietly(pdf, x)

    def _declared(self, *names: str) -> float:
        """Return the law's own value of a moment, or NaN."""
        method: Any = method_of(self._law, *names)
        try:
            with np.errstate(all="ignore"):
                return float(method()) if method else math.nan
        except (ArithmeticError, RuntimeError, TypeError, ValueError, Warning):
            return math.nan

    def _confirmed(self, found: float, order: int, *names: str) -> float:
        """Prefer the law's own value of a moment, which is usually exact, if the tails allow it."""
        if not math.isfinite(found):
            is_unclear = min(side.index for side in self._sides) > order * (1 + 1e-6)
            if is_unclear and math.isfinite(self._declared(*names)):
                accuracy.warn(
                    f"the tail of {self.name} is too imprecise to show whether its "
                    f"{'mean' if order == 1 else 'variance'} is finite, so that is taken as "
                    "infinite; cap it with net_of"
                )
            return found
        doubt = sum(side.beyond(order) + 1e-8 * side.moment(order) for side in self._sides)
        declared = self._declared(*names)
        return declared if abs(declared - found) <= doubt + 4e-16 * abs(found) else found

    @cached_property
    def mean(self) -> float:
        """The mean."""
        below, above = (side.moment(1) for side in self._sides)
        return self._confirmed(self.median + (above - below), 1, "mean")

    @cached_property
    def variance(self) -> float:
        """The variance."""
        square = sum(side.moment(2) for side in self._sides)
        found = square if math.isinf(square) else square - (self.mean - self.median) ** 2
        return self._confirmed(found, 2, "var", "variance")

    def tail_index(self, upper: bool) -> float:
        return self._sides[upper].index

    def beyond(self, order: int, upper: bool) -> float:
        return self._sides[upper].beyond(order)

    def unknown(self, upper: bool) -> Unknown:
        """See `Marginal.unknown`. A ladder that got far ended in rounding, not in failure."""
        side = self._sides[upper]
        if (last := float(side.levels[-1])) <= _RUNGS[-1]:
            return super().unknown(upper)
        return Unknown(float(side.values[-1]), last if last > 1e-10 else last * _AGREEMENT)

    @cached_property
    def _found(self) -> tuple[Floats, Floats]:
        """The edges that resolve the cdf's features, and its atoms."""
        if self._is_smooth:
            return np.empty(0), np.empty(0)
        found = []
        for upper, side in zip((False, True), self._sides, strict=True):
            q = special.ndtr(SCORES[(SCORES < 0) & (SCORES > -7.5)])
            x = np.append(
                self._own_quantile(q[q > side.levels[-1]], upper), side.values[: _RUNGS.size]
            )
            x = np.append(x, self.upper if upper else self.lower)
            x = np.unique(np.append(x[np.isfinite(x)], self.median))
            x = np.append(np.nextafter(x[0], -np.inf), x)
            scale = self.spread or float(np.ptp([each.values[-1] for each in self._sides]))
            found.append(search(functools.partial(self.tail, upper=upper), x, scale or 1.0))
        edges, atoms = (np.union1d(*pair) for pair in zip(*found, strict=True))
        return edges[(edges >= self.lower) & (edges <= self.upper)], atoms

    @cached_property
    def atoms(self) -> Atoms:
        """The atoms that the search found."""
        if not (values := self._found[1]).size:
            return NO_ATOMS
        both = np.array([np.nextafter(values, -np.inf), values])
        (below, through), (before, above) = self.tail(both, False), self.tail(both, True)
        return Atoms(values, below, above, np.where(below < above, through - below, before - above))

    @cached_property
    def is_discrete(self) -> bool:  # type: ignore[override]
        """Whether the atoms hold all the probability."""
        return math.fsum(self.atoms.mass) > 1 - 1e-14

    @cached_property
    def peaks(self) -> tuple[Floats, Floats]:
        return (np.array([self.median]), np.ones(1)) if self._is_smooth else super().peaks

    def cuts(self, density: float) -> Floats:
        return np.union1d(super().cuts(density), self._found[0])

    @cached_property
    def edges(self) -> Floats:
        """The outline, the rungs, and what the search added."""
        low, high = (side.values for side in self._sides)
        inner = self.outline[(self.outline > low[-1]) & (self.outline < high[-1])]
        return np.unique(np.concatenate((low, high, inner, self.breaks, self._found[0])))
