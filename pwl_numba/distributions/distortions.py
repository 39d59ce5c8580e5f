"""Distortions: a risk is priced as if its survival function s were g(s)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.core import checks
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public
from pwl_numba.distributions.expectation import vectorised

#: The least lower tail in which 1 - g(1 - q) still has six digits. A power law goes on below.
_LEAST_LOWER = 2.0**-32
_FAR_UPPER = 1e-100  # the tail in which the power of a user's function is measured
_ENDS = 2.0 ** -np.arange(12, 33)
_CHECKED = np.concatenate(([0], _ENDS[::-1], np.arange(1, 2048) / 2048, 1 - _ENDS, [1]))


@public("pwl_numba.distortions")
class Distortion:
    """A function g that rises from g(0) = 0 to g(1) = 1. Call it on survival probabilities.

    Parameters
    ----------
    function : callable
        Your own g, of an array or of one number. A subclass may define ``__call__`` instead.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> pwl.distortions.ProportionalHazard(0.5)(0.04)
    0.2
    >>> own = pwl.distortions.Distortion(lambda s: s * (2 - s))
    >>> round(pwl.PiecewiseLinear([0, 12], [0, 1]).spectral(own), 6)
    8.0
    """

    #: The survival probabilities at which it is not smooth.
    _kinks: tuple[float, ...] = ()
    _level: float | None = None  #: if its price is TVaR at a level
    _function: Callable[..., Any] | None = None

    def __init__(self, function: Callable[..., Any] | None = None) -> None:
        if type(self) is Distortion and not callable(function):
            raise TypeError("function must be a function g of the survival probability")
        if function is not None:
            self._function = function
            self._slopes  # noqa: B018  (which checks it)

    @property
    def _steepest(self) -> float:
        """The greatest slope of g."""
        return math.inf

    @property
    def _slope_std(self) -> float:
        """The standard deviation of g'(U) for a uniform U: the most load for each unit of std."""
        return math.inf

    @cached_property
    def _slopes(self) -> Floats:
        """The slopes of g between many levels. It is refused if it is no distortion."""
        with np.errstate(divide="ignore"):
            values = self._weight(_CHECKED, True)
        if not (abs(values[0]) + abs(values[-1] - 1) < 1e-9 and np.diff(values).min() > -1e-12):
            raise ValueError("a distortion must rise from g(0) = 0 to g(1) = 1, and never fall")
        return np.diff(values) / np.diff(_CHECKED)

    def _require_one_bend(self) -> None:
        """Refuse a g that is neither concave nor convex."""
        changes = np.diff(self._slopes)
        noise = 1e-6 * self._slopes[1:] + 1e-14 / np.diff(_CHECKED)[1:]
        if (changes > noise).any() and (changes < -noise).any():
            raise ValueError(
                "a TVaR certificate bounds only a distortion that is concave or convex; write "
                "yours as a difference of two such"
            )

    def _own(self, s: Floats) -> Floats:
        """Return the user's function."""
        if self._function is None and type(self).__call__ is Distortion.__call__:
            raise TypeError("a subclass of Distortion must define __call__")
        return vectorised(self._function or self)(s)

    def _weight(self, q: Floats, upper: bool) -> Floats:
        """Return the weight of a tail of probability q: g(q), or for the lower 1 - g(1 - q)."""
        if upper:
            return self._own(q)
        further = np.minimum(q / _LEAST_LOWER, 1) ** self._power(False)
        return (1 - self._own(1 - np.maximum(q, _LEAST_LOWER))) * further

    def _power(self, upper: bool) -> float:
        """Return the power of q by which `_weight` falls as q nears 0."""
        self._slopes  # noqa: B018  (which checks a subclass's function)
        for least in (_FAR_UPPER, _LEAST_LOWER) if upper else (_LEAST_LOWER,):
            q = least * np.array([16.0, 1.0])
            near, far = self._own(q) if upper else 1 - self._own(1 - q)
            if far > 0:
                return math.log(near / far, 16)
        return math.inf

    def __call__(self, s: ArrayLike) -> Any:
        """Return g(s)."""
        levels = checks.as_levels(s, "s")
        with np.errstate(all="ignore"):
            weights = self._weight(levels, True)
        return weights if levels.ndim else float(weights)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({getattr(self._function, '__name__', '')})"
