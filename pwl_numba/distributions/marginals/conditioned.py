"""A risk given that it lies in an interval."""

import math

import numpy as np

from pwl_numba.core.bisection import first_true
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import Atoms, Marginal, TailError, Unknown
from pwl_numba.distributions.marginals.error_bound import ErrorBound
from pwl_numba.distributions.marginals.mapped import finite_tail


def probability_between(risk: Marginal, low: float, high: float) -> float:
    """Return P(low < X <= high), from the tail that has its digits."""
    cdf, sf = (finite_tail(risk, np.array([low, high]), side).tolist() for side in (False, True))
    return cdf[1] - cdf[0] if cdf[0] < sf[1] else sf[0] - sf[1]


class Conditioned(Marginal):
    """X given ``low < X <= high``, which must have a probability."""

    def __init__(self, risk: Marginal, low: float, high: float) -> None:
        self._risk, self._ends, self.name = risk, np.array([low, high]), risk.name
        self.is_discrete, self.is_estimate = risk.is_discrete, risk.is_estimate
        #: The risk's lower tail and its upper, at both ends.
        self._tails = [finite_tail(risk, self._ends, side) for side in (False, True)]
        self._mass = probability_between(risk, low, high)
        #: For each of its own tails, which of the risk's has the digits.
        self._sides = [self._tails[0][k] > self._tails[1][k] for k in (0, 1)]
        self.lower, self.upper = max(low, risk.lower), min(high, risk.upper)
        breaks = risk.breaks[risk.breaks > low][:1]
        if breaks.size and not probability_between(risk, low, np.nextafter(breaks[0], -np.inf)):
            self.lower = float(breaks[0])  # the threshold lies in a gap

    def tail(self, x: Floats, upper: bool) -> Floats:
        side = bool(self._sides[upper])
        own = self._risk.tail(np.clip(x, *self._ends), side) - self._tails[side][int(upper)]
        return np.clip(np.abs(own) / self._mass, 0, 1)

    def quantile(self, q: Floats, upper: bool) -> Floats:
        side = bool(self._sides[upper])
        level = self._tails[side][int(upper)] + (1 if side == upper else -1) * q * self._mass
        x = np.clip(self._risk.quantile(np.clip(level, 0, 1), side), self.lower, self.upper)
        if self._mass < 1e-9 and self.atoms.values.size:  # too little for the risk's own levels
            low, high = np.full((2, q.size), [[self.lower], [min(self.upper, self.edges[-1])]])
            sign = 1 if upper else -1
            x = first_true(lambda v: sign * (q.ravel() - self.tail(v, upper)) >= 0, low, high)
        return np.where(q == 0, self.upper if upper else self.lower, x.reshape(q.shape))

    def excess(self, x: Floats, upper: bool) -> Floats:
        side, end = bool(self._sides[upper]), np.full(x.shape, self._ends[int(upper)])
        inside = np.clip(x, *self._ends)
        area = self._risk.area(np.minimum(inside, end), np.maximum(inside, end), side)
        if outside := self._tails[side][int(upper)]:
            area = np.abs(area - outside * np.abs(end - inside))
        return area / self._mass + np.maximum((inside - x) * (1 if upper else -1), 0)

    def density(self, x: Floats) -> Floats:
        return self._risk.density(x) * ((x >= self._ends[0]) & (x <= self._ends[1])) / self._mass

    def _inside(self, x: Floats) -> Floats:
        return x[(x > self._ends[0]) & (x <= self._ends[1])]

    @cached_property
    def atoms(self) -> Atoms:
        """The risk's atoms in the interval."""
        own = self._risk.atoms
        own = own.take((own.values > self._ends[0]) & (own.values <= self._ends[1]))
        (cdf_low, cdf_high), (sf_low, sf_high) = self._tails
        below = sf_low - (own.above + own.mass) if self._sides[0] else own.below - cdf_low
        above = own.above - sf_high if self._sides[1] else cdf_high - (own.below + own.mass)
        below, above = np.maximum(below, 0), np.maximum(above, 0)
        return Atoms(own.values, below / self._mass, above / self._mass, own.mass / self._mass)

    def _is_cut(self, upper: bool) -> bool:
        return math.isfinite(self._ends[int(upper)])

    def tail_index(self, upper: bool) -> float:
        return math.inf if self._is_cut(upper) else self._risk.tail_index(upper)

    def beyond(self, order: int, upper: bool) -> float:
        return 0.0 if self._is_cut(upper) else self._risk.beyond(order, upper) / self._mass

    def infinite_tail(self, upper: bool) -> bool:
        return not self._is_cut(upper) and self._risk.infinite_tail(upper)

    @property
    def steps(self) -> Floats:
        inside = self._inside(self._risk.steps)
        return inside if self.is_discrete or inside.size > 1 else self._risk.steps

    @cached_property
    def breaks(self) -> Floats:
        """The risk's breaks in the interval, and its ends."""
        ends = [end for end in (self.lower, self.upper) if math.isfinite(end)]
        return np.union1d(self._inside(self._risk.breaks), ends)

    def cuts(self, density: float) -> Floats:
        return np.union1d(super().cuts(density), self._inside(self._risk.cuts(density)))

    @cached_property
    def edges(self) -> Floats:
        """The risk's edges in the interval, and its ends."""
        return np.union1d(self._inside(self._risk.edges), self.breaks)

    @property
    def bound(self) -> ErrorBound:
        """No certificate bounds the probability of the condition, so none is left."""
        return self._risk.bound.lost()

    def error(self, q: Floats, upper: bool) -> TailError:
        """See `Marginal.error`. The probability of the condition is uncertain too."""
        shift, relative, area = self._risk.error(np.minimum(q * self._mass, 0.5), upper)
        if self.is_estimate:
            (move,), (share,), _ = self._risk.error(np.array([min(self._mass, 0.5)]), True)
            low, high = self._ends
            changes = (probability_between(self._risk, low + d, high) for d in (-move, move))
            relative = relative + share + min(abs(each / self._mass - 1) for each in changes)
        return TailError(shift, relative, area / self._mass * (not self._is_cut(upper)))

    def unknown(self, upper: bool) -> Unknown:
        start, probability = self._risk.unknown(upper)
        if not self.lower < start < self.upper and (start > self.lower) == upper:
            return super().unknown(upper)
        return Unknown(start, min(probability / self._mass, 1))
