"""Reference distributions: increasing maps from the data's units to normal scores.

An expansion lives on the scores. A reference turns what is asked in the data's units into linear
functions of its coefficients. Only lower tails are computed; an upper tail is the lower tail of
the `mirrored` reference and expansion.
"""

import math
from collections.abc import Callable
from dataclasses import astuple, dataclass, replace

import numpy as np

from pwl_numba.core import quadrature
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.hermite.expansion import REACH, Expansion, moment_rows, shortfall_row
from pwl_numba.hermite.recurrence import basis

#: With a smaller delta, the value at a score of `REACH` would overflow.
LEAST_DELTA = 0.06
_PANEL = 0.125  # in scores; a sixth of the shortest wave of a polynomial of degree 60


@dataclass(frozen=True)
class Normal:
    """The paper's reference: the score is ``(x - origin) / unit``."""

    origin: float
    unit: float

    def mirrored(self) -> "Normal":
        """Return the reference of -X."""
        return Normal(-self.origin, self.unit)

    def scores(self, x: Floats) -> Floats:
        """Map values to scores."""
        with np.errstate(over="ignore"):
            return (x - self.origin) / self.unit

    def values(self, z: Floats) -> Floats:
        """Map scores to values."""
        return self.origin + self.unit * z

    def log_stretch(self, z: Floats) -> Floats:
        """Return the logarithm of the slope of `values`, in units of `unit`."""
        return np.zeros(z.shape)

    def shortfall(self, expansion: Expansion, floor: float) -> Callable[[Floats], Floats]:
        """Return E[max(x - X, 0)] / unit, as a function of the score of x."""
        return expansion.shortfall

    def shortfall_row(self, z: float, degree: int) -> Floats:
        """Return the same at one score, as a linear function of c_0 to c_n."""
        return shortfall_row(z, degree)

    def moment_rows(self, order: int, degree: int, centre: float = 0, unit: float = 1) -> Floats:
        """Return the moments 0 to `order` of (X - centre) / unit, likewise."""
        return moment_rows(order, degree, (self.origin - centre) / unit, self.unit / unit)


@dataclass(frozen=True)
class Johnson:
    """Johnson's SU distribution, with an optional bound. Its methods are those of `Normal`.

    With u = (x - origin) / unit, the score is ``gamma + delta * asinh((y - xi) / width)``.
    If `bend` is 0, y = u. Otherwise y = u - bend**2 / u, which spreads the half-line where u has
    the sign of `bend` over the whole line. Tails are lognormal, so every moment is finite, and the
    lognormal itself is the case xi = 0, width = 2 bend.
    """

    origin: float
    unit: float
    bend: float
    xi: float
    width: float
    gamma: float
    delta: float

    def __post_init__(self) -> None:
        finite = all(map(math.isfinite, astuple(self)))
        if not (finite and self.unit > 0 and self.width > 0 and self.delta >= LEAST_DELTA):
            raise ValueError(
                "a fitted reference needs finite numbers, a positive unit and width, and a delta "
                f"of at least {LEAST_DELTA}"
            )

    def mirrored(self) -> "Johnson":
        """Return the reference of -X."""
        return replace(self, origin=-self.origin, bend=-self.bend, xi=-self.xi, gamma=-self.gamma)

    def scores(self, x: Floats) -> Floats:
        """Map values to scores, which are infinite from the bound on."""
        with np.errstate(over="ignore", divide="ignore"):
            y = u = (x - self.origin) / self.unit
            if self.bend:
                outside = -math.copysign(math.inf, self.bend)
                y = np.where(u * self.bend <= 0, outside, u - self.bend**2 / u)
            return self.gamma + self.delta * np.arcsinh((y - self.xi) / self.width)

    def _unit_values(self, z: Floats) -> Floats:
        with np.errstate(over="ignore"):
            y = self.xi + self.width * np.sinh((z - self.gamma) / self.delta)
            if not self.bend:
                return y
            # The root of the quadratic in u, in a form that does not cancel near the bound.
            return self.bend * np.exp(np.arcsinh(y / (2 * self.bend)))

    def values(self, z: Floats) -> Floats:
        """Map scores to values."""
        with np.errstate(over="ignore"):
            return self.origin + self.unit * self._unit_values(z)

    def log_stretch(self, z: Floats) -> Floats:
        """Return the logarithm of the slope of `values`, in units of `unit`; 0 at the ends."""
        z = np.where(np.isfinite(z), z, self.gamma)
        angle = (z - self.gamma) / self.delta
        logs = np.logaddexp(angle, -angle) + math.log(self.width / self.delta / 2)
        if self.bend:
            with np.errstate(divide="ignore"):
                logs -= np.logaddexp(0, -2 * np.log(self._unit_values(z) / self.bend))
        return logs

    @cached_property
    def _edges(self) -> Floats:
        """Panels of scores on which the map is smooth. They crowd where it bends to the bound."""
        even = np.arange(-REACH, REACH + _PANEL / 2, _PANEL)
        near = self.origin + self.unit * self.bend * np.exp(np.arange(-16, 16, 0.5))
        return np.union1d(even, np.clip(self.scores(near), -REACH, REACH))

    def shortfall(self, expansion: Expansion, floor: float) -> Callable[[Floats], Floats]:
        """Return E[max(x - X, 0)] / unit, the integral of the cdf, as a function of x's score."""
        edges = self._edges

        def integrand(z: Floats) -> Floats:
            return expansion.floored_cdf(z, floor) * np.exp(self.log_stretch(z))

        sums = np.append(0.0, np.cumsum(quadrature.gauss(integrand, edges[:-1], edges[1:])))

        def function(z: Floats) -> Floats:
            inside = np.clip(np.nan_to_num(z), -REACH, REACH)
            k = np.searchsorted(edges, inside, "right") - 1
            beyond = self._unit_values(np.maximum(z, REACH)) - self._unit_values(edges[-1:])
            return sums[k] + quadrature.gauss(integrand, edges[k], inside) + beyond

        return function

    def _terms(self, stop: float, degree: int) -> tuple[Floats, Floats]:
        """Return values in units, and each term's mass at them, up to a score."""
        edges = np.unique(np.minimum(self._edges, stop))
        z, weights = (a.ravel() for a in quadrature.gauss_points(edges[:-1], edges[1:]))
        return self._unit_values(z), basis(z, degree) * weights[:, None]

    def shortfall_row(self, z: float, degree: int) -> Floats:
        """Return the shortfall at one score, as a linear function of c_0 to c_n."""
        u, masses = self._terms(z, degree)
        return (self._unit_values(np.array([z])) - u) @ masses

    def moment_rows(self, order: int, degree: int, centre: float = 0, unit: float = 1) -> Floats:
        """Return the moments 0 to `order` of (X - centre) / unit, likewise; NaN if too large."""
        u, masses = self._terms(REACH, degree)
        rows = []
        with np.errstate(over="ignore", invalid="ignore"):
            x = (self.origin - centre) / unit + self.unit / unit * u
            for power in range(order + 1):
                # The integrand peaks at the score power / delta, which the panels must enclose.
                rows.append(masses.sum(axis=0) * (1 if power < 25 * self.delta else np.nan))
                masses = masses * x[:, None]
        return np.array(rows)


Reference = Normal | Johnson
