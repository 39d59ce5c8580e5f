"""What a risk says about itself."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pwl_numba.core import quadrature
from pwl_numba.core.cached import cached_property
from pwl_numba.core.floats import past_ties
from pwl_numba.core.jit import Flags, Floats
from pwl_numba.distributions.marginals.error_bound import ErrorBound

#: The levels whose quantiles give `Marginal.median` and `Marginal.spread`.
BODY_LEVELS = np.array([0.001, 0.25, 0.5, 0.75, 0.999])
#: The normal scores at which `Marginal.outline` gives quantiles, and the tail beyond the last.
SCORES = np.arange(-34, 35) / 4
OUTLINE_TAIL = 1e-17
_VALLEY = 0.5  # two peaks of a density are apart if it falls below this share of both
_MANY_BREAKS = 8
_RARE = 0.02  # a jump that is more likely than this is met by any simulation


class Atoms(NamedTuple):
    """Increasing values that have a probability of their own."""

    values: Floats
    below: Floats  #: P(X < value)
    above: Floats  #: P(X > value)
    mass: Floats

    def take(self, index: Any) -> "Atoms":
        """Return some of the atoms."""
        return Atoms(*(each[index] for each in self))

    def negated(self) -> "Atoms":
        """Return the atoms of minus the risk."""
        return Atoms(0.0 - self.values, self.above, self.below, self.mass).take(
            slice(None, None, -1)
        )


NO_ATOMS = Atoms(*np.empty((4, 0)))


class TailError(NamedTuple):
    """How far a risk that is an estimate may be off, from its median out to some levels."""

    shift: Floats  #: in its values
    relative: Floats  #: and besides that in its tail probabilities, as a share of them
    area: Floats  #: in the mean excess, from the far tail that those two leave out

    @classmethod
    def none(cls, q: Floats) -> "TailError":
        """Return no error at some levels."""
        return cls(*np.zeros((3, *q.shape)))

    def scaled(self, factor: float) -> "TailError":
        """Return the error of a multiple of the risk."""
        return self._replace(shift=self.shift * factor, area=self.area * factor)


class Unknown(NamedTuple):
    """The end of a tail whose shape is not known."""

    start: float
    probability: float = 0.0


class Marginal(ABC):
    """A risk's distribution. Throughout, `upper` chooses the upper tail over the lower.

    A method of aggregation asks it about its atoms, its scales, its rare jumps, its tails and its
    errors. It does not guess these from a few quantiles.
    """

    name: str  #: what error messages call it
    lower: float
    upper: float
    #: Whether `atoms` holds all the probability.
    is_discrete = False
    #: Whether it stands in for a distribution that is only estimated.
    is_estimate = False
    #: Whether its errors come from sampling, and so are independent of other risks' errors.
    is_sampled = False

    @abstractmethod
    def tail(self, x: Floats, upper: bool) -> Floats:
        """Return P(X > x) if `upper`, else P(X <= x)."""

    @abstractmethod
    def quantile(self, q: Floats, upper: bool) -> Floats:
        """Invert `tail`."""

    @abstractmethod
    def excess(self, x: Floats, upper: bool) -> Floats:
        """Return E[max(X - x, 0)] if `upper`, else E[max(x - X, 0)]."""

    @abstractmethod
    def density(self, x: Floats) -> Floats:
        """Return the density, in which atoms do not show."""

    @property
    @abstractmethod
    def atoms(self) -> Atoms:
        """The atoms that are known."""

    # Values

    def at_scores(self, z: Floats) -> Floats:
        """Return the quantiles at normal scores, each from its smaller tail."""
        return self.at_tails(special.ndtr(-np.abs(z)), z > 0)

    def at_tails(self, q: Floats, upper: Flags) -> Floats:
        """Return `quantile`, with its own side for each probability."""
        values = np.empty(q.shape)
        for side in (False, True):
            if (chosen := upper == side).any():
                values[chosen] = self.quantile(q[chosen], side)
        return values

    def area(self, low: Floats, high: Floats, upper: bool) -> Floats:
        """Return the integral of `tail` over each interval, also where the mean is infinite."""
        near, far = (low, high) if upper else (high, low)
        result, wide, endless = np.zeros(low.shape), high > low, np.isinf(far)
        if not self.infinite_tail(upper):
            both = self.excess(np.append(near[wide], far[wide & ~endless]), upper)
            result[wide] = both[: wide.sum()]
            result[wide & ~endless] -= both[wide.sum() :]
            return np.maximum(result, 0)
        result[wide & endless], wide = np.inf, wide & ~endless
        if wide.any():
            cuts = np.union1d(low[wide], high[wide])
            cuts = np.union1d(cuts, self.edges[(self.edges > cuts[0]) & (self.edges < cuts[-1])])
            panels = quadrature.integrate(lambda x: self.tail(x, upper), cuts[:-1], cuts[1:])
            sums = np.append(0.0, np.cumsum(panels.values))
            start, stop = (np.searchsorted(panels.starts, each[wide]) for each in (low, high))
            result[wide] = sums[stop] - sums[start]
        return result

    def past_ties(self, x: Floats) -> Floats:
        """Move each value up to an atom that equals it on paper, as 0.1 * 3 does 0.3."""
        values = np.append(-np.inf, self.atoms.values)
        return np.maximum(x, values[np.searchsorted(values, past_ties(x), "right") - 1])

    def tail_mean(self, p: float, upper: bool) -> float:
        """Return the risk's own TVaR at a level."""
        if (tail := 1 - p if upper else p) == 1:
            return self.mean
        x = self.quantile(np.array([tail]), upper)
        return float(x[0] + (1 if upper else -1) * self.excess(x, upper)[0] / tail)

    # Moments and tails

    def tail_index(self, upper: bool) -> float:
        """Return the power of x by which a tail falls beyond `edges`; infinite if it ends."""
        return math.inf

    def beyond(self, order: int, upper: bool) -> float:
        """Return what a tail beyond `edges` adds to the mean of |X - median|**order."""
        return 0.0

    def infinite_tail(self, upper: bool) -> bool:
        """Tell whether the mean of one tail is infinite."""
        return math.isinf(self.beyond(1, upper))

    def moment(self, order: int, centre: float) -> float:
        """Return the mean of (X - centre)**order, from the areas of the two tails."""
        total, unit = 0.0, self.spread or float(np.ptp(self.outline)) or 1.0
        for upper, sign in ((True, 1), (False, -1)):

            def integrand(t: Floats, upper: bool = upper, sign: int = sign) -> Floats:
                distance = unit * np.sinh(t)  # in t, a power tail is an exponential
                tail = self.tail(centre + sign * distance, upper)
                with np.errstate(divide="ignore", over="ignore"):
                    logs = np.log(tail * unit * np.cosh(t)) + special.xlogy(order - 1, distance)
                    return order * np.exp(logs)

            side = self.beyond(order, upper)
            cuts = np.unique(np.arcsinh(np.append(0, sign * (self.edges - centre) / unit).clip(0)))
            if cuts.size > 1 and side < math.inf:
                side += float(quadrature.integrate(integrand, cuts[:-1], cuts[1:]).values.sum())
            total += sign**order * side
        return total

    @cached_property
    def mean(self) -> float:
        """The mean: infinite if one tail is too heavy, NaN if both are."""
        centre = np.array([self.median])
        above, below = (float(self.excess(centre, side)[0]) for side in (True, False))
        return self.median + (above - below)

    @cached_property
    def variance(self) -> float:
        """The variance, which may be infinite."""
        return self.central_moment(2)

    def central_moment(self, order: int) -> float:
        """Return the mean of (X - mean)**order."""
        if math.isfinite(self.mean):
            return self.moment(order, self.mean)
        return math.nan if order % 2 else math.inf

    # Scales and features

    @cached_property
    def _body(self) -> Floats:
        return self.quantile(BODY_LEVELS, False)

    @cached_property
    def median(self) -> float:
        """A central value, from which distances are measured."""
        return float(self._body[2])

    @cached_property
    def spread(self) -> float:
        """The interquartile range, or a like measure where that is 0."""
        least, first, _, third, most = self._body.tolist()
        return third - first or (most - least) / 10

    @cached_property
    def outline(self) -> Floats:
        """The quantiles at `SCORES`. Its ends give the widest scale that matters."""
        return np.maximum.accumulate(np.clip(self.at_scores(SCORES), -1e150, 1e150))

    @property
    def steps(self) -> Floats:
        """Values whose gaps generate all that the risk can take; none unless it is discrete."""
        return self.atoms.values if self.is_discrete else np.empty(0)

    @cached_property
    def breaks(self) -> Floats:
        """The values at which the cdf is known not to be smooth."""
        ends = [end for end in (self.lower, self.upper) if math.isfinite(end)]
        return np.union1d(self.atoms.values, ends)

    @property
    def is_lumpy(self) -> bool:
        """Whether it has many kinks or atoms, as a compressed sample does."""
        return self.breaks.size > _MANY_BREAKS

    def cuts(self, density: float) -> Floats:
        """Return increasing values that resolve its finest scales, `density` for each score."""
        places = np.arange(0, SCORES.size - 1, 1 / density)
        return np.interp(places, np.arange(SCORES.size), self.outline)

    @cached_property
    def edges(self) -> Floats:
        """Increasing values between which the cdf is smooth, out to where the tails are known."""
        return np.union1d(self.outline, self.breaks)

    @cached_property
    def _cells(self) -> tuple[Floats, Floats]:
        """The `edges` within the outline, and the probability between them without the atoms."""
        x = self.edges[(self.edges >= self.outline[0]) & (self.edges <= self.outline[-1])]
        if self.is_discrete or x.size < 2:
            return x[:1], np.empty(0)
        stepped = np.append(0.0, np.cumsum(self.atoms.mass))
        levels = self.tail(x, False) - stepped[np.searchsorted(self.atoms.values, x, "right")]
        return x, np.maximum(np.diff(levels), 0)

    @cached_property
    def peaks(self) -> tuple[Floats, Floats]:
        """The places of its atoms and of its density's separate peaks, and their probabilities."""
        (x, mass), tops = self._cells, list[int]()
        heights = np.where(mass > 1e-12, mass / np.diff(x), 0)
        padded = np.concatenate(([0], heights, [0]))
        for k in np.flatnonzero((heights > padded[:-2]) & (heights >= padded[2:])).tolist():
            if not tops or heights[tops[-1] : k].min() < _VALLEY * heights[[tops[-1], k]].min():
                tops.append(k)
            elif heights[k] > heights[tops[-1]]:
                tops[-1] = k
        places = (x[:-1] + x[1:])[tops] / 2
        owners = np.searchsorted((places[1:] + places[:-1]) / 2, x[:-1])
        shares = np.bincount(owners, mass, len(tops))[: len(tops)]
        order = np.argsort(places := np.append(places, self.atoms.values))
        return places[order], np.append(shares, self.atoms.mass).astype(float)[order]

    def characteristic(self, frequencies: Floats) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of exp(i frequency X): the part from its atoms, and the rest."""
        (x, mass), atoms = self._cells, self.atoms.take(self.atoms.mass > 1e-12)
        stepped, smooth = np.empty((2, frequencies.size), complex)
        for k, frequency in enumerate(frequencies.tolist()):
            stepped[k] = atoms.mass @ np.exp(1j * frequency * atoms.values)
            damped = mass * np.sinc(frequency * np.diff(x) / (2 * np.pi))
            smooth[k] = damped @ np.exp(0.5j * frequency * (x[:-1] + x[1:]))
        return stepped, smooth

    def jumps(self, upper: bool) -> Floats:
        """Return the probability of each rare jump: a tail that lies beyond a wide gap."""
        x = self.edges[(self.edges >= self.outline[0]) & (self.edges <= self.outline[-1])]
        x = x[np.append(True, np.diff(x) > 1e-3 * self.spread)] if x.size > 2000 else x
        width = np.diff(x)
        inner, outer = self.tail(x[:-1] + width * np.array([[0.1], [0.9]]), upper)[:: 2 * upper - 1]
        found = (width > self.spread) & (outer > 0.7 * inner) & (outer > 0) & (inner < _RARE)
        return np.unique(outer[found])

    # Errors

    @property
    def bound(self) -> ErrorBound:
        """How far the original samples may be, by their certificates."""
        return ErrorBound()

    def error(self, q: Floats, upper: bool) -> TailError:
        """Return how far an estimate may be off, as far out as tails of probability `q`."""
        return TailError.none(q)

    def unknown(self, upper: bool) -> Unknown:
        """Return where a tail stops being known, if its source gives out early."""
        return Unknown(self.upper if upper else self.lower)
