"""What the methods of aggregation need to know of one risk."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Flags, Floats

#: The levels whose quantiles `Marginal._describe` takes.
BODY_LEVELS = np.array([0.001, 0.25, 0.5, 0.75, 0.999])


#: The normal scores at which `Marginal.outline` gives quantiles, and the tail beyond the last.
SCORES = np.arange(-34, 35) / 4
OUTLINE_TAIL = 1e-17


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
        return Atoms(-self.values, self.above, self.below, self.mass).take(slice(None, None, -1))


class Marginal(ABC):
    """A risk's distribution. Throughout, `upper` chooses the upper tail over the lower."""

    lower: float
    upper: float
    median: float
    #: The interquartile range, or a like measure where that is 0.
    spread: float
    #: Whether `atoms` holds all the probability.
    is_discrete = False
    #: The absolute error of the lower tail and of the upper, if the source gives out early.
    noise: tuple[float, ...] = (0.0, 0.0)

    def __init__(self, source: Any, name: str) -> None:
        self.source, self.name = source, name

    def _describe(self, body: Floats) -> None:
        least, first, self.median, third, most = body.tolist()
        self.spread = third - first or (most - least) / 10

    @abstractmethod
    def tail(self, x: Floats, upper: bool) -> Floats:
        """Return P(X > x) if `upper`, else P(X <= x)."""

    @abstractmethod
    def quantile(self, q: Floats, upper: bool) -> Floats:
        """Invert `tail`."""

    @abstractmethod
    def excess(self, x: Floats, upper: bool) -> Floats:
        """Return E[max(X - x, 0)] if `upper`, else E[max(x - X, 0)]."""

    @property
    @abstractmethod
    def mean(self) -> float:
        """The mean: infinite if one tail is too heavy, NaN if both are."""

    @property
    @abstractmethod
    def variance(self) -> float:
        """The variance, which may be infinite."""

    @property
    @abstractmethod
    def atoms(self) -> Atoms:
        """The atoms that are known."""

    @cached_property
    def outline(self) -> Floats:
        """The quantiles at `SCORES`."""
        return np.maximum.accumulate(np.clip(self.at_scores(SCORES), -1e150, 1e150))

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

    @property
    def steps(self) -> Floats:
        """Values whose gaps generate all that the risk can take; none unless it is discrete."""
        return self.atoms.values if self.is_discrete else np.empty(0)

    @cached_property
    def breaks(self) -> Floats:
        """The values at which the cdf is known not to be smooth."""
        ends = [end for end in (self.lower, self.upper) if math.isfinite(end)]
        return np.union1d(self.atoms.values, ends)

    def shift(self, q: Floats, upper: bool) -> Floats:
        """Return how far the values may be off in a total's tail of probability `q`."""
        return np.zeros(q.shape)

    def tail_mean(self, p: float, upper: bool) -> float:
        """Return the risk's own TVaR at a level."""
        if (tail := 1 - p if upper else p) == 1:
            return self.mean
        x = self.quantile(np.array([tail]), upper)
        return float(x[0] + (1 if upper else -1) * self.excess(x, upper)[0] / tail)

    def infinite_tail(self, upper: bool) -> bool:
        """Tell whether the mean of one tail is infinite."""
        return math.isnan(self.mean) or self.mean == (math.inf if upper else -math.inf)
