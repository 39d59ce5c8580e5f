"""What the methods of aggregation need to know of one risk."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from pwl_numba.core.jit import Floats

#: The levels whose quantiles `Marginal._describe` takes.
BODY_LEVELS = np.array([0.001, 0.25, 0.5, 0.75, 0.999])


class Atoms(NamedTuple):
    """Increasing values that have a probability of their own."""

    values: Floats
    below: Floats  #: P(X < value)
    above: Floats  #: P(X > value)
    mass: Floats


class Marginal(ABC):
    """A risk's distribution. Throughout, `upper` chooses the upper tail over the lower."""

    lower: float
    upper: float
    median: float
    #: The interquartile range, or a like measure where that is 0.
    spread: float
    #: Whether `atoms` holds all the probability.
    is_discrete = False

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

    @property
    def breaks(self) -> Floats:
        """The values at which the cdf is known not to be smooth."""
        ends = [end for end in (self.lower, self.upper) if math.isfinite(end)]
        return np.union1d(self.atoms.values, ends)

    def infinite_tail(self, upper: bool) -> bool:
        """Tell whether the mean of one tail is infinite."""
        return math.isnan(self.mean) or self.mean == (math.inf if upper else -math.inf)
