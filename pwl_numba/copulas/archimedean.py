"""Archimedean copulas, C(u) = psi(phi(u_1) + ... + phi(u_d)).

Given a frailty V whose Laplace transform is psi, the risks are independent, with
U_i = psi(E_i / V) for standard exponential E_i (Marshall and Olkin, 1988).
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy import integrate, optimize, special

from pwl_numba.copulas import frailties
from pwl_numba.copulas.base import CLAYTON, GUMBEL, Compiled, Copula, Draw, as_tau
from pwl_numba.copulas.factors import Factor, Flipped, Frailty, NoFactor
from pwl_numba.copulas.special import (
    exponential,
    log1mexp,
    log_failure,
    log_gamma_quantile,
    log_hazard,
    softplus,
)
from pwl_numba.core.checks import as_number
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public

_TINY = 1e-20  # stands in for a parameter of 0, where the formulas have only a limit
_HUGE = 1e8


def _minus_log(q: Floats, upper: bool) -> Floats:
    return -np.log1p(-q) if upper else -np.log(q)


def _from_minus_log(value: Floats, upper: bool) -> Floats:
    return -np.expm1(-value) if upper else np.exp(-value)


@dataclass(frozen=True)
class Archimedean(Copula):
    """A family with one parameter. In `_log_phi` and `_psi`, `upper` means 1 - u stands for u."""

    theta: float
    _range: ClassVar[tuple[float, float]]
    _factors = 1

    def __post_init__(self) -> None:
        theta, (low, high) = as_number(self.theta, "theta"), self._range
        if not low <= theta <= high:
            raise ValueError(
                f"{type(self).__name__} needs theta from {low:.12g} to {high:.12g}, not {theta:g}; "
                "see from_kendall_tau, or Comonotone for the limit"
            )
        vars(self)["theta"] = theta

    @property
    def dim(self) -> int | None:
        """2 if `theta` is negative; otherwise any number of risks will do."""
        return 2 if self.theta < 0 else None

    @classmethod
    def from_kendall_tau(cls, tau: float) -> Self:
        """Return the member of the family that has the given Kendall's tau.

        Examples
        --------
        >>> from pwl_numba import copulas
        >>> round(copulas.Gumbel.from_kendall_tau(0.5).theta, 12)
        2.0
        """
        low, high = cls._range
        tau = as_tau(tau, cls(low).kendall_tau(), cls(high).kendall_tau(), cls.__name__)
        if tau == 0:
            return cls(max(low, 0.0))
        return cls(
            optimize.brentq(
                lambda t: cls(t).kendall_tau() - tau, low, high, xtol=1e-20, maxiter=500
            )
        )

    @abstractmethod
    def _log_phi(self, q: Floats, upper: bool) -> Floats: ...

    @abstractmethod
    def _psi(self, log_t: Floats, upper: bool) -> Floats: ...

    @abstractmethod
    def _log_frailty(self, w: Floats, rest: Floats) -> Floats: ...

    @abstractmethod
    def _rule(self, step: float, floor: float) -> tuple[Floats, Floats]:
        """Return a trapezoid rule in the logarithm of the frailty; see `frailties`."""

    def _factor(self, dim: int) -> Factor | None:
        if abs(self.theta - max(self._range[0], 0)) < 1e-12:
            return NoFactor()
        # The steepest that log phi gets in the body, against the normal score.
        with np.errstate(all="ignore"):
            steepness = np.abs(np.diff(self._log_phi(special.ndtr(np.arange(-2, 2.1, 0.5)), False)))
        return Frailty(self._log_phi, self._rule, dim, min(1.0, 1 / float(steepness.max())))

    def _is_increasing(self, dim: int) -> bool:
        return self.theta >= 0

    def _cdf(self, u: Floats) -> Floats:
        return self._psi(np.logaddexp.reduce(self._log_phi(u, False), axis=0), False)

    def _draw(self, w: Floats, rest: Floats, dim: int, upper: bool) -> Draw:
        return self._draw_sides(w, rest, [upper] * dim)

    def _draw_sides(self, w: Floats, rest: Floats, sides: list[bool]) -> Draw:
        log_v = self._log_frailty(w, rest)
        own = np.log(-np.log(w[self._factors :])) - log_v

        def conditional(i: int, q: Floats) -> Floats:
            return _from_minus_log(np.exp(log_v + self._log_phi(q, sides[i])), sides[i])

        return Draw(
            np.array([self._psi(*pair) for pair in zip(own, sides, strict=True)]), conditional
        )


@public("pwl_numba.copulas")
@dataclass(frozen=True)
class Clayton(Archimedean):
    """The Clayton copula, under which small values come together.

    Parameters
    ----------
    theta : float
        From 0, which is independence, to 1e8.

    Examples
    --------
    >>> from pwl_numba import copulas
    >>> round(copulas.Clayton(1e4).cdf([0.5, 0.5]), 6)
    0.499965
    """

    _range = (0.0, _HUGE)

    def _log_phi(self, q: Floats, upper: bool) -> Floats:
        y = max(self.theta, _TINY) * _minus_log(q, upper)
        return y + np.log(-np.expm1(-y))

    def _psi(self, log_t: Floats, upper: bool) -> Floats:
        return _from_minus_log(softplus(log_t) / max(self.theta, _TINY), upper)

    def _log_frailty(self, w: Floats, rest: Floats) -> Floats:
        return log_gamma_quantile(1 / max(self.theta, _TINY), w[0], rest[0])

    def _rule(self, step: float, floor: float) -> tuple[Floats, Floats]:
        return frailties.gamma_rule(1 / self.theta, step, floor)

    def _draw(self, w: Floats, rest: Floats, dim: int, upper: bool) -> Draw:
        if not _TINY <= self.theta <= 2:
            return super()._draw(w, rest, dim, upper)
        # Nothing overflows here, and plain numbers take half the time of logarithms.
        frailty = np.exp(self._log_frailty(w, rest))

        def conditional(i: int, q: Floats) -> Floats:
            return _from_minus_log(frailty * np.expm1(self.theta * _minus_log(q, upper)), upper)

        return Draw(
            _from_minus_log(np.log1p(np.log(w[1:]) / -frailty) / self.theta, upper), conditional
        )

    def _compiled(self) -> Compiled | None:
        if not 0.05 <= self.theta <= 15:  # beyond, plain sums of the generator lose digits
            return None
        return Compiled(CLAYTON, self.theta, lambda u: np.expm1(-self.theta * np.log(u)))

    def kendall_tau(self) -> float:
        """Return theta / (theta + 2)."""
        return self.theta / (self.theta + 2)


@public("pwl_numba.copulas")
@dataclass(frozen=True)
class Gumbel(Archimedean):
    """The Gumbel copula, under which large values come together.

    Parameters
    ----------
    theta : float
        From 1, which is independence, to 1e8.

    Examples
    --------
    >>> from pwl_numba import copulas
    >>> round(copulas.Gumbel(3000).cdf([0.5, 0.5]), 6)
    0.49992
    """

    _range = (1.0, _HUGE)
    _factors = 2

    def _log_phi(self, q: Floats, upper: bool) -> Floats:
        return self.theta * np.log(_minus_log(q, upper))

    def _psi(self, log_t: Floats, upper: bool) -> Floats:
        return _from_minus_log(np.exp(log_t / self.theta), upper)

    def _log_frailty(self, w: Floats, rest: Floats) -> Floats:
        # Kanter's (1975) representation of a positive stable variable.
        angle, theta = np.pi * w[0], self.theta
        whole = np.sin(np.pi * np.minimum(w[0], rest[0]))
        ratio = np.sin((1 - 1 / theta) * angle) / exponential(w[1], rest[1])
        return (
            np.log(np.sin(angle / theta)) - theta * np.log(whole) + special.xlogy(theta - 1, ratio)
        )

    def _rule(self, step: float, floor: float) -> tuple[Floats, Floats]:
        return frailties.stable_rule(self.theta, step, floor)

    def _factor(self, dim: int) -> Factor | None:
        # Outside this range the frailty's density takes too many nodes to compute.
        return super()._factor(dim) if self.theta == 1 or 1.003 <= self.theta <= 100 else None

    def _compiled(self) -> Compiled | None:
        if self.theta > 15:  # the generator would underflow near 1
            return None
        return Compiled(GUMBEL, self.theta, lambda u: np.abs(np.log(u)) ** self.theta)

    def kendall_tau(self) -> float:
        """Return 1 - 1 / theta."""
        return 1 - 1 / self.theta


@public("pwl_numba.copulas")
@dataclass(frozen=True)
class Frank(Archimedean):
    """The Frank copula, which has no tail dependence.

    Parameters
    ----------
    theta : float
        From -1e8 to 1e8; 0 is independence. A negative value joins two risks only.

    Examples
    --------
    >>> from pwl_numba import copulas
    >>> round(copulas.Frank(80).cdf([0.5, 0.5]), 6)
    0.491336
    """

    _range = (-_HUGE, _HUGE)
    _factors = 2

    @property
    def _size(self) -> float:
        """A negative theta is its positive twin with the second risk turned round."""
        return max(abs(self.theta), _TINY)

    def _log_phi(self, q: Floats, upper: bool) -> Floats:
        u, rest = (1 - q, q) if upper else (q, 1 - q)
        whole = log1mexp(-self._size)
        near_one = log1mexp(-self._size * rest) - whole - self._size * u
        return np.where(
            near_one < -0.7, log_hazard(near_one), np.log(whole - log1mexp(-self._size * u))
        )

    def _psi(self, log_t: Floats, upper: bool) -> Floats:
        theta, t = self._size, np.exp(log_t)
        whole, failure = log1mexp(-theta), log_failure(log_t)
        if upper:
            return softplus(theta + whole + failure) / theta
        small = np.log1p(-np.exp(whole - t))
        return -np.where(whole - t < -0.7, small, np.logaddexp(failure, -theta - t)) / theta

    def _log_frailty(self, w: Floats, rest: Floats) -> Floats:
        # A logarithmic variable is a mixture of geometric ones (Kemp, 1981).
        log_ratio = np.log(exponential(w[1], rest[1])) - log_hazard(-self._size * w[0])
        return np.where(log_ratio > 37, log_ratio, np.log1p(np.floor(np.exp(log_ratio))))

    def _rule(self, step: float, floor: float) -> tuple[Floats, Floats]:
        with np.errstate(divide="ignore"):  # P(V = v) = exp(-rate v) / (theta v)
            log_rate = float(log_hazard(np.array(-self.theta)))
        return frailties.counting_rule(
            lambda y: -np.exp(log_rate + y) - math.log(self.theta),
            math.log(-math.log(floor)) - log_rate,
            step,
        )

    def _factor(self, dim: int) -> Factor | None:
        if self.theta < -1e-12:
            twin = Frank(-self.theta)._factor(dim)
            return twin and Flipped(twin, (False, True))
        return super()._factor(dim) if self.theta < 500 else None

    def _cdf(self, u: Floats) -> Floats:
        if self.theta >= 0:
            return super()._cdf(u)
        rises = self._size * u + log1mexp(-self._size * u)
        return softplus(rises.sum(axis=0) - self._size - log1mexp(-self._size)) / self._size

    def _draw(self, w: Floats, rest: Floats, dim: int, upper: bool) -> Draw:
        return self._draw_sides(w, rest, [upper] + [upper != (self.theta < 0)] * (dim - 1))

    def kendall_tau(self) -> float:
        """Return 1 - 4 (1 - D(theta)) / theta, where D is the first Debye function."""
        theta = abs(self.theta)
        if theta < 0.05:
            return self.theta * (1 / 9 - theta**2 / 900 + theta**4 / 52920)
        area = integrate.quad(
            lambda t: t / math.expm1(t), 0, min(theta, 50), epsabs=0, epsrel=1e-13
        )[0]
        return math.copysign(1 - 4 * (1 - area / theta) / theta, self.theta)


@public("pwl_numba.copulas")
@dataclass(frozen=True)
class Joe(Archimedean):
    """The Joe copula, under which large values come together.

    Parameters
    ----------
    theta : float
        From 1, which is independence, to 1e8.

    Examples
    --------
    >>> from pwl_numba import copulas
    >>> round(copulas.Joe(2).kendall_tau(), 6)
    0.355066
    """

    _range = (1.0, _HUGE)

    def _log_phi(self, q: Floats, upper: bool) -> Floats:
        return log_hazard(-self.theta * _minus_log(q, not upper))

    def _psi(self, log_t: Floats, upper: bool) -> Floats:
        return _from_minus_log(-log_failure(log_t) / self.theta, not upper)

    def _log_frailty(self, w: Floats, rest: Floats) -> Floats:
        # The Sibuya quantile is the floor or the ceiling of its asymptotic form (Hofert, 2011).
        alpha, log_rest = 1 / self.theta, np.log(rest[0])
        guess = -(log_rest + special.gammaln(1 - alpha)) / alpha
        floor = np.maximum(np.floor(np.exp(np.minimum(guess, 30))), 1)
        short = -np.log(floor) - special.betaln(floor, 1 - alpha) > log_rest
        return np.where(guess > 30, guess, np.log(floor + short))

    def _rule(self, step: float, floor: float) -> tuple[Floats, Floats]:
        alpha = 1 / self.theta

        def log_mass(y: Floats) -> Floats:  # P(V = v) = alpha Γ(v - alpha) / (Γ(1 - alpha) v!)
            ratio = np.log(special.poch(np.exp(np.minimum(y, 40)), -alpha)) - alpha * np.maximum(
                y - 40, 0
            )
            return math.log(alpha) - special.gammaln(1 - alpha) + ratio

        return frailties.counting_rule(log_mass, -self.theta * math.log(floor), step)

    def kendall_tau(self) -> float:
        """Return 1 + 2 (digamma(2) - digamma(2 / theta + 1)) / (2 - theta)."""
        step = 2 / self.theta - 1
        if abs(step) < 1e-5:
            return float(1 - 2 / self.theta * special.polygamma(1, 2 + step / 2))
        change = special.digamma(2) - special.digamma(2 + step)
        return float(1 + 2 * change / (2 - self.theta)) if self.theta > 1 else 0.0


@public("pwl_numba.copulas")
@dataclass(frozen=True)
class AliMikhailHaq(Archimedean):
    """The Ali-Mikhail-Haq copula, for weak dependence.

    Parameters
    ----------
    theta : float
        From -1 to just below 1; 0 is independence. A negative value joins two risks only.

    Examples
    --------
    >>> from pwl_numba import copulas
    >>> round(copulas.AliMikhailHaq(0.8).cdf([0.5, 0.5]), 12)
    0.3125
    """

    _range = (-1.0, 1 - 1e-12)

    def _log_phi(self, q: Floats, upper: bool) -> Floats:
        return np.log(np.log1p((1 - self.theta) * (q / (1 - q) if upper else (1 - q) / q)))

    def _psi(self, log_t: Floats, upper: bool) -> Floats:
        odds = np.expm1(np.exp(log_t)) / (1 - self.theta)
        return 1 / (1 + (1 / odds if upper else odds))

    def _log_frailty(self, w: Floats, rest: Floats) -> Floats:
        return np.log1p(np.floor(exponential(rest[0], w[0]) / -np.log(self.theta)))

    def _rule(self, step: float, floor: float) -> tuple[Floats, Floats]:
        if self.theta < 0:
            return frailties.alternating_rule(self.theta, step)
        rate = -math.log(self.theta)  # P(V = v) = (1 - theta) theta**(v - 1)
        return frailties.counting_rule(
            lambda y: y + math.log1p(-self.theta) - rate * np.expm1(y),
            math.log(-math.log(floor) / rate),
            step,
        )

    def _draw(self, w: Floats, rest: Floats, dim: int, upper: bool) -> Draw:
        if self.theta >= 0:
            return super()._draw(w, rest, dim, upper)
        # No frailty exists. Invert the cdf of one risk given the other, a quadratic in 1 - u.
        theta, a = self.theta, self.theta * rest[0]
        b = 1 + theta - 2 * w[1] * a
        second = 2 * rest[1] / (b + np.sqrt(b * b - 4 * (theta - w[1] * a * a) * rest[1]))
        rests = np.array([rest[0], second])

        def conditional(i: int, q: Floats) -> Floats:
            other, own = theta * rests[1 - i], q if upper else 1 - q
            top = 1 + theta - 2 * other + (other**2 - theta) * q if upper else 1 - theta * own
            return q * top / (1 - other * own) ** 2

        return Draw(rests if upper else 1 - rests, conditional)

    def kendall_tau(self) -> float:
        """Return 1 - 2 (theta + (1 - theta)² log(1 - theta)) / (3 theta²)."""
        theta = self.theta
        if abs(theta) < 0.1:
            return 4 / 3 * sum(theta**k / (k * (k + 1) * (k + 2)) for k in range(1, 16))
        return 1 - 2 * (theta + (1 - theta) ** 2 * math.log1p(-theta)) / (3 * theta**2)
