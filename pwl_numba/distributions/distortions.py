"""Distortions: a risk is priced as if its survival function s were g(s)."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.core import checks
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public


@public("pwl_numba.distortions")
class Distortion(ABC):
    """A function g that rises from g(0) = 0 to g(1) = 1. Call it on survival probabilities.

    Examples
    --------
    >>> from pwl_numba import distortions
    >>> distortions.ProportionalHazard(0.5)(0.04)
    0.2
    """

    #: The survival probabilities at which it is not smooth.
    _kinks: tuple[float, ...] = ()
    _level: float | None = None  #: if its price is TVaR at a level

    @property
    def _steepest(self) -> float:
        """The greatest slope of g."""
        return math.inf

    @property
    def _slope_std(self) -> float:
        """The standard deviation of g'(U) for a uniform U: the most load for each unit of std."""
        return math.inf

    @abstractmethod
    def _weight(self, q: Floats, upper: bool) -> Floats:
        """Return the weight of a tail of probability q: g(q), or for the lower 1 - g(1 - q)."""

    @abstractmethod
    def _power(self, upper: bool) -> float:
        """Return the power of q by which `_weight` falls as q nears 0."""

    def __call__(self, s: ArrayLike) -> Any:
        """Return g(s)."""
        levels = checks.as_levels(s, "s")
        with np.errstate(all="ignore"):
            weights = self._weight(levels, True)
        return weights if levels.ndim else float(weights)
