"""One interface over the kinds of distribution that users bring."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import integrate

from pwl_numba.kernels.jit import Floats

Vectorised = Callable[[Floats], Any]


def _method(source: Any, *names: str) -> Vectorised | None:
    return next((m for name in names if callable(m := getattr(source, name, None))), None)


class Marginal:
    """A risk's distribution. It needs a vectorised ``cdf`` and a ``ppf`` or ``icdf``."""

    def __init__(self, source: Any, position: int) -> None:
        self.source, self._position, self._name = source, position, f"marginals[{position}]"
        cdf, ppf = _method(source, "cdf"), _method(source, "ppf", "icdf")
        if cdf is None or ppf is None:
            raise TypeError(
                f"{self._name} must be a distribution with cdf and ppf methods, not "
                f"{type(source).__name__}; turn a sample into one with pwl_numba.compress"
            )
        self._cdf, self._ppf = cdf, ppf
        self._sf = _method(source, "sf", "ccdf") or (lambda x: 1 - np.asarray(cdf(x)))
        self._isf = _method(source, "isf", "iccdf") or (
            lambda q: ppf(np.minimum(1 - q, 1 - 2.0**-53))
        )
        try:
            quartiles = np.asarray(ppf(np.array([0.001, 0.25, 0.5, 0.75, 0.999])), float)
            ends = source.support() if hasattr(source, "support") else ppf(np.array([0.0, 1.0]))
            self.lower, self.upper = (float(end) for end in ends)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{self._name} must be one distribution with its parameters set, such as "
                f"scipy.stats.lomax(2), whose methods take arrays: {error}"
            ) from error
        if quartiles.shape != (5,) or not (
            np.isfinite(quartiles).all() and self.lower <= self.upper
        ):
            raise ValueError(f"{self._name} has no finite quantiles; check its parameters")
        self.median = float(quartiles[2])
        self.spread = float(quartiles[3] - quartiles[1] or (quartiles[4] - quartiles[0]) / 10)

    def __reduce__(self) -> Any:
        return Marginal, (self.source, self._position)

    def _call(self, method: Vectorised, points: Floats, levels: bool = False) -> Floats:
        with np.errstate(all="ignore"):
            values = np.asarray(method(points.ravel()), float).reshape(points.shape)
        if not (bad := np.isnan(values)).any():
            return values
        if not levels:
            raise ValueError(f"{self._name} returned NaN at {points[bad][0]:g}")
        # Some of SciPy's quantile functions give up where 1 - q rounds to 1.
        values = values.copy()
        values[bad] = self._call(method, np.clip(points[bad], 2.0**-52, 1 - 2.0**-52))
        return values

    def tail(self, x: Floats, upper: bool) -> Floats:
        """Return P(X > x) if `upper`, else P(X <= x)."""
        return np.clip(self._call(self._sf if upper else self._cdf, x), 0, 1)

    def quantile(self, q: Floats, upper: bool) -> Floats:
        """Invert `tail`."""
        values = self._call(self._isf if upper else self._ppf, q, levels=True)
        return np.clip(values, self.lower, self.upper)

    @cached_property
    def mean(self) -> float:
        """The mean: infinite if one tail is too heavy, NaN if both may be."""
        if callable(getattr(self.source, "mean", None)):
            mean = float(self.source.mean())
        else:
            mean = self._half_mean(True) + self._half_mean(False)
        if math.isfinite(mean):
            return mean
        return sum(sign * math.inf for sign in (1, -1) if self._heavy(sign > 0)) or mean

    def _heavy(self, upper: bool) -> bool:
        """Tell whether a tail falls no faster than 1/x."""
        near, far = np.abs(self.quantile(np.array([1e-8, 1e-12]), upper) - self.median)
        return bool(near > 0 and far >= 0.99e4 * near)

    def _half_mean(self, upper: bool) -> float:
        if self._heavy(upper):
            return math.inf if upper else -math.inf

        def integrand(t: float) -> float:
            return float(self.quantile(np.exp([-t]), upper)[0]) * math.exp(-t)

        return float(
            integrate.quad(integrand, math.log(2), 200, points=[3, 10, 36], full_output=1)[0]
        )

    def infinite_tail(self, upper: bool) -> bool:
        """Tell whether the mean of one tail is infinite."""
        return math.isnan(self.mean) or self.mean == (math.inf if upper else -math.inf)
