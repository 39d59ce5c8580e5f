"""The largest of a random number of claims, as a marginal."""

import math

import numpy as np

from pwl_numba.aggregation.portfolios.counts import Count
from pwl_numba.core import quadrature
from pwl_numba.core.bisection import first_true
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import Atoms, Marginal, TailError, Unknown
from pwl_numba.distributions.marginals.error_bound import ErrorBound
from pwl_numba.distributions.marginals.mixed import mix
from pwl_numba.distributions.marginals.steps import Steps


class Largest(Marginal):
    """The largest claim, given that there is one."""

    def __init__(self, count: Count, claim: Marginal) -> None:
        self._count, self._claim, self.name = count, claim, claim.name
        self.lower, self.upper = claim.lower, claim.upper
        self.is_discrete, self.is_estimate = claim.is_discrete, claim.is_estimate
        self._any = float(count.chance_of_any(np.ones(1))[0])
        #: Far out, its upper tail is this multiple of a claim's.
        self._claims = count.typical / self._any

    def _level(self, sf: Floats, upper: bool) -> Floats:
        """Return its tail at values that a claim passes with the probabilities `sf`."""
        if upper:
            return np.minimum(self._count.chance_of_any(sf) / self._any, 1)
        none = self._count.generating(np.append(-sf, -1.0)).real
        return np.clip((none[:-1] - none[-1]) / self._any, 0, 1).reshape(sf.shape)

    def tail(self, x: Floats, upper: bool) -> Floats:
        return self._level(self._claim.tail(x, True), upper)

    def quantile(self, q: Floats, upper: bool) -> Floats:
        levels, sign = q.ravel(), 1 if upper else -1

        def is_past(sf: Floats) -> np.ndarray:
            return sign * (self._level(sf, upper) - levels) >= 0

        sf = first_true(is_past, np.zeros(levels.size), np.ones(levels.size))
        return self._claim.quantile(sf, True).reshape(q.shape)

    def _in_sinh(self, upper: bool) -> quadrature.Integrand:
        """Return a tail in t, where x is the median plus sinh(t) spreads."""
        unit = self._unit
        return lambda t: self.tail(self.median + unit * np.sinh(t), upper) * unit * np.cosh(t)

    @cached_property
    def _unit(self) -> float:
        return self.spread or float(np.ptp(self.outline)) or 1.0

    def _place(self, x: Floats) -> Floats:
        return np.arcsinh((np.clip(x, *self.edges[[0, -1]]) - self.median) / self._unit)

    @cached_property
    def _panels(self) -> list[quadrature.Panels]:
        t = np.unique(self._place(self.edges))
        t = t.repeat(2) if t.size == 1 else t
        return [quadrature.integrate(self._in_sinh(side), t[:-1], t[1:]) for side in (False, True)]

    def excess(self, x: Floats, upper: bool) -> Floats:
        (starts, stops, values, _), t = self._panels[upper], self._place(x)
        k = np.minimum(np.searchsorted(stops, t), stops.size - 1)
        first, last = self.edges[[0, -1]]
        if upper:
            later = np.append(np.cumsum(values[:0:-1])[::-1], 0.0)[k]
            beyond = self._claims * self._claim.excess(np.maximum(x, last), True)
            near = quadrature.gauss(self._in_sinh(True), t, stops[k])
            return near + later + beyond + np.maximum(first - x, 0)
        earlier = np.append(0.0, np.cumsum(values))[k]
        alone = self._count.risk.atoms.mass[self._count.risk.atoms.values == 1].sum() / self._any
        beyond = alone * self._claim.excess(np.minimum(x, first), False) if alone else 0 * t
        near = quadrature.gauss(self._in_sinh(False), starts[k], t)
        return near + earlier + beyond + np.maximum(x - last, 0)

    def density(self, x: Floats) -> Floats:
        # The generating function's slope, by a step in the imaginary direction.
        step, sf = 1e-12 / self._claims, self._claim.tail(x, True)
        slope = self._count.generating(1j * step - np.minimum(sf, 1 - 1e-9)).imag / step
        return slope / self._any * self._claim.density(x)

    @cached_property
    def atoms(self) -> Atoms:
        own = self._claim.atoms
        sides = np.array([np.minimum(own.above + own.mass, 1), own.above])
        (below, through), (before, above) = self._level(sides, False), self._level(sides, True)
        mass = np.where(below < above, through - below, before - above)
        return Atoms(own.values, below, above, mass).take(mass > 0)

    def tail_index(self, upper: bool) -> float:
        return self._claim.tail_index(upper) * (1 if upper else max(self._count.risk.lower, 1))

    def beyond(self, order: int, upper: bool) -> float:
        if upper:
            return self._claims * self._claim.beyond(order, True)
        return math.inf if self.tail_index(False) <= order else 0.0

    @cached_property
    def breaks(self) -> Floats:
        return self._claim.breaks

    def cuts(self, density: float) -> Floats:
        return np.union1d(super().cuts(density), self._claim.cuts(density))

    @cached_property
    def edges(self) -> Floats:
        own = self._claim.edges
        return np.union1d(own, self.outline.clip(own[0], own[-1]))

    @property
    def bound(self) -> ErrorBound:
        """The largest claim moves by no more than all claims together do."""
        own = self._claim.bound.without_order().scaled(self._claims)
        return ErrorBound.added([own, self._count.risk.bound.lost()], True)

    def error(self, q: Floats, upper: bool) -> TailError:
        own = self._claim.error(q / self._claims if upper else q, upper)
        return own._replace(area=own.area * self._claims)

    def unknown(self, upper: bool) -> Unknown:
        start, probability = self._claim.unknown(upper)
        return Unknown(start, min(probability * self._claims, 1) if upper else probability)


def largest_claim(count: Count, claim: Marginal) -> Marginal:
    """Return the largest claim of a year, which is 0 in a year that has none."""
    zero = Steps(claim.name, np.array([[0.0], [1.0]]), (0, 0))
    if not count.mean:
        return zero
    chances = count.generating(-1.0).real, count.chance_of_any(np.ones(1))[0]
    return mix([zero, Largest(count, claim)], chances, claim.name)
