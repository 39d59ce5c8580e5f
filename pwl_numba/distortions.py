"""Prices by distortion: a risk is priced as if its survival function s were g(s).

Examples
--------
>>> from scipy import stats
>>> import pwl_numba as pwl
>>> from pwl_numba import distortions
>>> round(pwl.as_distribution(stats.lomax(4)).spectral(distortions.ProportionalHazard(0.5)), 6)
1.0
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy import optimize, special

from pwl_numba.core import checks
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public
from pwl_numba.distributions.distortions import Distortion
from pwl_numba.risks.adapted import distribution_of

__all__ = ["Distortion", "DualPower", "ProportionalHazard", "TVaR", "Wang"]


class Family(Distortion, ABC):
    """A family with one parameter, whose members are all concave or convex."""

    #: The least and the greatest load that `calibrate` tries.
    _loads: ClassVar[tuple[float, float]] = -30.0, 30.0

    @classmethod
    @abstractmethod
    def _loaded(cls, load: float) -> Self:
        """Return the member whose price rises with the load, and is the mean at 0."""

    @classmethod
    def calibrate(cls, dist: Any, price: float) -> Self:
        """Return the member of the family that gives a distribution this price.

        Parameters
        ----------
        dist : Distribution
            The loss: anything that `as_distribution` takes.
        price : float
            The price, risk load included.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> loss = pwl.PiecewiseLinear([0, 12], [0, 1])
        >>> round(pwl.distortions.DualPower.calibrate(loss, 8).k, 6)
        2.0
        """
        price = checks.as_number(price, "price")
        dist = distribution_of(dist, "dist")
        (low, high), mean, rough = dist.support(), dist.mean(), dist._pricer()
        unit = abs(price - mean) if math.isfinite(mean) else abs(price) or 1.0

        def gap(load: float) -> float:  # bounded, since a price can be infinite
            return math.atan((rough(cls._loaded(load)) - price) / unit)

        if price == mean:
            return cls._loaded(0.0)
        near, last = 0.0, cls._loads[price > mean]
        for far in last * 2.0 ** np.arange(-6, 1) if low < price < high and last else ():
            if gap(far) * last >= 0:
                found = cls._loaded(optimize.brentq(gap, near, far, xtol=1e-13))
                if abs(dist.spectral(found) - price) <= 1e-3 * max(unit, abs(price)):
                    return found
                break
            near = far
        raise ValueError(
            f"no {cls.__name__} gives the price {price:g}: the loss runs from {low:g} to {high:g}, "
            f"and its mean is {mean:g}. A price with a risk load lies between the mean and the top"
        )


@public("pwl_numba.distortions")
@dataclass(frozen=True)
class ProportionalHazard(Family):
    """The distortion ``s**r``.

    Parameters
    ----------
    r : float
        Positive. At 1 the price is the mean, and a smaller value adds a risk load.

    References
    ----------
    Wang (1995), Insurance pricing and increased limits ratemaking by proportional hazards
    transforms, Insurance: Mathematics and Economics 17.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> coin = pwl.PiecewiseLinear.from_sample([0, 0, 0, 100])
    >>> coin.spectral(pwl.distortions.ProportionalHazard(0.5))
    50.0
    """

    r: float

    def __post_init__(self) -> None:
        vars(self)["r"] = checks.as_positive(self.r, "r")

    @classmethod
    def _loaded(cls, load: float) -> Self:
        return cls(math.exp(-load))

    def _weight(self, q: Floats, upper: bool) -> Floats:
        return q**self.r if upper else -np.expm1(self.r * np.log1p(-q))

    def _power(self, upper: bool) -> float:
        return self.r if upper else 1.0

    @property
    def _steepest(self) -> float:
        return self.r if self.r >= 1 else math.inf

    @property
    def _slope_std(self) -> float:
        return _power_slope_std(self.r)


def _power_slope_std(power: float) -> float:
    return abs(power - 1) / math.sqrt(2 * power - 1) if power > 0.5 else math.inf


@public("pwl_numba.distortions")
@dataclass(frozen=True)
class Wang(Family):
    """The distortion ``ndtr(ndtri(s) + lam)``. It adds `lam` standard deviations to a normal risk.

    Parameters
    ----------
    lam : float
        At 0 the price is the mean, and a larger value adds a risk load.

    References
    ----------
    Wang (2000), A class of distortion operators for pricing financial and insurance risks, Journal
    of Risk and Insurance 67(1).

    Examples
    --------
    >>> from scipy import stats
    >>> import pwl_numba as pwl
    >>> round(pwl.as_distribution(stats.norm(100, 10)).spectral(pwl.distortions.Wang(0.5)), 6)
    105.0
    """

    lam: float

    def __post_init__(self) -> None:
        vars(self)["lam"] = checks.as_number(self.lam, "lam")

    @classmethod
    def _loaded(cls, load: float) -> Self:
        return cls(load)

    def _weight(self, q: Floats, upper: bool) -> Floats:
        return special.ndtr(special.ndtri(q) + (self.lam if upper else -self.lam))

    def _power(self, upper: bool) -> float:
        return 1.0

    @property
    def _steepest(self) -> float:
        return math.inf if self.lam else 1.0

    @property
    def _slope_std(self) -> float:
        return math.sqrt(math.expm1(self.lam**2)) if abs(self.lam) < 26 else math.inf


@public("pwl_numba.distortions")
@dataclass(frozen=True)
class DualPower(Family):
    """The distortion ``1 - (1 - s)**k``. For a whole k, the price is the mean of the worst of k.

    Parameters
    ----------
    k : float
        Positive. At 1 the price is the mean, and a larger value adds a risk load.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> round(pwl.PiecewiseLinear([0, 12], [0, 1]).spectral(pwl.distortions.DualPower(3)), 9)
    9.0
    """

    k: float

    def __post_init__(self) -> None:
        vars(self)["k"] = checks.as_positive(self.k, "k")

    @classmethod
    def _loaded(cls, load: float) -> Self:
        return cls(math.exp(load))

    def _weight(self, q: Floats, upper: bool) -> Floats:
        return -np.expm1(self.k * np.log1p(-q)) if upper else q**self.k

    def _power(self, upper: bool) -> float:
        return 1.0 if upper else self.k

    @property
    def _steepest(self) -> float:
        return self.k if self.k >= 1 else math.inf

    @property
    def _slope_std(self) -> float:
        return _power_slope_std(self.k)


@public("pwl_numba.distortions")
@dataclass(frozen=True)
class TVaR(Family):
    """The distortion ``min(s / (1 - p), 1)``, whose price is TVaR at level `p`.

    Parameters
    ----------
    p : float
        From 0, where the price is the mean, to below 1.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> pwl.PiecewiseLinear([0, 12], [0, 1]).spectral(pwl.distortions.TVaR(0.5))
    9.0
    """

    p: float
    _loads = 0.0, 30.0

    def __post_init__(self) -> None:
        if (p := float(checks.as_levels(checks.as_number(self.p, "p")))) == 1:
            raise ValueError("p must be below 1, so that there is a tail to average")
        vars(self).update(p=p, _level=p, _kinks=(1 - p,))

    @classmethod
    def _loaded(cls, load: float) -> Self:
        return cls(0.0 - math.expm1(-load))

    def _weight(self, q: Floats, upper: bool) -> Floats:
        return np.clip((q if upper else q - self.p) / (1 - self.p), 0, 1)

    def _power(self, upper: bool) -> float:
        return 1.0 if upper or not self.p else math.inf

    @property
    def _steepest(self) -> float:
        return 1 / (1 - self.p)

    @property
    def _slope_std(self) -> float:
        return math.sqrt(self.p / (1 - self.p))
