"""The families of claim sizes. Each has some shapes and a scale.

Their functions take v = log(x / scale). An optimiser moves in coordinates of each family's own: a
location first, then one for each shape. They are chosen so that a step of 1 is a large change for
any claims, and so that a family's limiting cases lie along straight lines. There, sizes are
relative to the claims' geometric mean, called the centre, and s is the deviation of their logs.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import optimize, special

from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.marginals.general import General
from pwl_numba.samples.column_names import letters
from pwl_numba.severities.burr import BurrLaw, burr_log_sf
from pwl_numba.severities.claims import LogClaims

Shapes = tuple[float, ...]
Box = list[tuple[float, float]]
_LOG_LARGE = math.log(1e9)  # so large a shape makes a family its limiting case


class Family(ABC):
    """A family of distributions on the positive numbers."""

    name: str
    scipy_name: str
    shape_names: tuple[str, ...] = ("shape",)
    #: Whether the scale is estimated with the shapes, so that there is a location to move.
    has_location = True
    #: Whether `starts` gives the estimate itself, for claims with no threshold or limit.
    has_formula = False

    @abstractmethod
    def starts(self, claims: LogClaims) -> list[list[float]]:
        """Return coordinates to search from."""

    @abstractmethod
    def box(self, claims: LogClaims) -> Box:
        """Return the least and the greatest value of each coordinate."""

    @abstractmethod
    def member(self, point: Floats, claims: LogClaims) -> tuple[Shapes, float]:
        """Return the shapes at some coordinates, and the log scale less the claims' centre."""

    @abstractmethod
    def log_sf(self, v: Floats, shapes: Shapes) -> Floats:
        """Return the logarithm of the survival function."""

    @abstractmethod
    def log_densities(self, claims: LogClaims, shapes: Shapes, log_scale: float) -> float:
        """Return the sum of the log density of v, over the claims that are known exactly."""

    @abstractmethod
    def quantile(self, q: float, shapes: Shapes) -> float:
        """Return the value that is passed with probability q, for a scale of 1."""

    @abstractmethod
    def partial_mean(self, q: float, shapes: Shapes) -> float:
        """Return E[X; X > `quantile`], if the mean is finite."""

    def shape_box(self, claims: LogClaims) -> Box:
        """Return how far the shapes' coordinates may go in an interval: further than in a fit."""
        return [(low - _LOG_LARGE, high) for low, high in self.box(claims)[1:]]

    def tail_index(self, shapes: Shapes) -> float:
        """Return the power by which the tail falls; the mean is infinite if it is 1 or less."""
        return math.inf

    def infinite_mean_at(self, point: Floats, claims: LogClaims) -> float | None:
        """Return the last coordinate that makes the tail index 1, given the others."""
        return None

    def parameters(self, shapes: Shapes, scale: float) -> dict[str, float]:
        """Return the parameters by the names that users see."""
        return dict(zip(self.shape_names, shapes, strict=True)) | {"scale": scale}

    def marginal(self, shapes: Shapes, scale: float) -> Marginal:
        """Return a member as a marginal."""
        from scipy import stats  # slow to import

        law = getattr(stats, self.scipy_name)(*shapes, scale=scale)
        return General(law, f"the fitted {self.name}", is_smooth=True)


class Lognormal(Family):
    """The coordinates are mu over sigma, and log(sigma / s)."""

    name, scipy_name, has_formula = "lognormal", "lognorm", True

    def starts(self, claims: LogClaims) -> list[list[float]]:
        return [[0.0, 0.0]]

    def box(self, claims: LogClaims) -> Box:
        return [(-25, 25), (-7, 7)]

    def member(self, point: Floats, claims: LogClaims) -> tuple[Shapes, float]:
        sigma = claims.spread * math.exp(point[1])
        return (sigma,), point[0] * sigma

    def log_sf(self, v: Floats, shapes: Shapes) -> Floats:
        return special.log_ndtr(-v / shapes[0])

    def log_densities(self, claims: LogClaims, shapes: Shapes, log_scale: float) -> float:
        mean_square = (claims.spread**2 + log_scale**2) / shapes[0] ** 2
        return -claims.size * (mean_square / 2 + math.log(shapes[0] * math.sqrt(2 * math.pi)))

    def quantile(self, q: float, shapes: Shapes) -> float:
        return np.exp(-shapes[0] * special.ndtri(q))

    def partial_mean(self, q: float, shapes: Shapes) -> float:
        return np.exp(shapes[0] ** 2 / 2) * special.ndtr(shapes[0] + special.ndtri(q))

    def parameters(self, shapes: Shapes, scale: float) -> dict[str, float]:
        return {"mu": math.log(scale), "sigma": shapes[0]}


class Gamma(Family):
    """The coordinates are the log mean over s, and log(shape s²)."""

    name, scipy_name, has_formula = "gamma", "gamma", True
    _LEAST_SHAPE = 0.01  # with less, the lower quantiles underflow

    def starts(self, claims: LogClaims) -> list[list[float]]:
        def score(shape: float) -> float:
            return math.log(shape) - special.digamma(shape) - claims.log_mean

        # The root lies between these. For claims that are nearly equal, rounding hides it.
        low = 0.5 / max(claims.log_mean, claims.spread**2 / 1e3)
        shape = optimize.brentq(score, low, 2 * low, rtol=1e-14) if low < 1e5 else claims.spread**-2
        shape = max(shape, self._LEAST_SHAPE)
        return [[claims.log_mean / claims.spread, math.log(shape * claims.spread**2)]]

    def box(self, claims: LogClaims) -> Box:
        return [(-40, 40), (math.log(self._LEAST_SHAPE * claims.spread**2), 12)]

    def member(self, point: Floats, claims: LogClaims) -> tuple[Shapes, float]:
        shape = math.exp(point[1]) / claims.spread**2
        return (shape,), point[0] * claims.spread - math.log(shape)

    def log_sf(self, v: Floats, shapes: Shapes) -> Floats:
        return np.log(special.gammaincc(shapes[0], np.exp(v)))

    def log_densities(self, claims: LogClaims, shapes: Shapes, log_scale: float) -> float:
        (a,) = shapes
        log_mean = log_scale + math.log(a)
        if a > 1e3:  # Stirling's series, as the terms below would cancel
            constant = math.log(a / (2 * math.pi)) / 2 - 1 / (12 * a) + 1 / (360 * a**3)
        else:
            constant = a * math.log(a) - a - math.lgamma(a)
        return claims.size * (constant - a * (log_mean + np.expm1(claims.log_mean - log_mean)))

    def quantile(self, q: float, shapes: Shapes) -> float:
        return special.gammainccinv(shapes[0], q)

    def partial_mean(self, q: float, shapes: Shapes) -> float:
        return shapes[0] * special.gammaincc(shapes[0] + 1, self.quantile(q, shapes))


class Weibull(Family):
    """The coordinates are the log cumulative hazard at the centre, and log(shape s)."""

    name, scipy_name = "weibull", "weibull_min"

    def starts(self, claims: LogClaims) -> list[list[float]]:
        return [[-np.euler_gamma, math.log(math.pi / 6**0.5)]]  # they match the logs' moments

    def box(self, claims: LogClaims) -> Box:
        return [(-25, 5.5), (math.log(0.02 * claims.spread), 7)]

    def member(self, point: Floats, claims: LogClaims) -> tuple[Shapes, float]:
        shape = math.exp(point[1]) / claims.spread
        return (shape,), -point[0] / shape

    def log_sf(self, v: Floats, shapes: Shapes) -> Floats:
        return -np.exp(shapes[0] * v)

    def log_densities(self, claims: LogClaims, shapes: Shapes, log_scale: float) -> float:
        hazards = self.log_sf(claims.known.y - log_scale, shapes)
        return claims.size * (math.log(shapes[0]) - shapes[0] * log_scale) + claims.known.total(
            hazards
        )

    def quantile(self, q: float, shapes: Shapes) -> float:
        return np.power(-np.log(q), 1 / shapes[0])

    def partial_mean(self, q: float, shapes: Shapes) -> float:
        order = 1 + 1 / shapes[0]
        return special.gamma(order) * special.gammaincc(order, -math.log(q))


class Burr(Family):
    """The coordinates are asinh(log(d / scale**c)), log(c s) and log(d)."""

    name, scipy_name = "burr", "burr12"
    shape_names: tuple[str, ...] = "c", "d"

    def _powers(self, shapes: Shapes) -> Shapes:
        """Return c and d."""
        return shapes

    def starts(self, claims: LogClaims) -> list[list[float]]:
        return [[0.0, 0.6, 0.0], [-0.5, 0.3, 2.0], [1.0, 1.5, -1.5]]

    def box(self, claims: LogClaims) -> Box:
        return [(-9, 9), (-4, 9), (-9, _LOG_LARGE)]

    def member(self, point: Floats, claims: LogClaims) -> tuple[Shapes, float]:
        c = math.exp(point[1]) / claims.spread
        return (c, math.exp(point[2])), (point[2] - math.sinh(point[0])) / c

    def log_sf(self, v: Floats, shapes: Shapes) -> Floats:
        return burr_log_sf(v, *self._powers(shapes))

    def log_densities(self, claims: LogClaims, shapes: Shapes, log_scale: float) -> float:
        (c, d), log_sf = self._powers(shapes), self.log_sf(claims.known.y - log_scale, shapes)
        return claims.size * (math.log(c * d) - c * log_scale) + (1 + 1 / d) * claims.known.total(
            log_sf
        )

    def quantile(self, q: float, shapes: Shapes) -> float:
        return float(BurrLaw(*self._powers(shapes)).isf(np.array(q)))

    def partial_mean(self, q: float, shapes: Shapes) -> float:
        c, d = self._powers(shapes)
        a, b = d - 1 / c, 1 + 1 / c
        return d * special.beta(a, b) * special.betainc(a, b, q ** (1 / d))

    def tail_index(self, shapes: Shapes) -> float:
        return math.prod(shapes)

    def infinite_mean_at(self, point: Floats, claims: LogClaims) -> float | None:
        return math.log(claims.spread) - point[1]

    def marginal(self, shapes: Shapes, scale: float) -> Marginal:
        c, d = self._powers(shapes)
        return General(BurrLaw(c, d, scale), f"the fitted {self.name}", is_smooth=True)


class Lomax(Burr):
    """The coordinates are log(shape / scale), and log(shape)."""

    name, scipy_name, shape_names = "lomax", "lomax", ("shape",)

    def _powers(self, shapes: Shapes) -> Shapes:
        return 1.0, shapes[0]

    def starts(self, claims: LogClaims) -> list[list[float]]:
        return [[0.0, 0.5]]

    def box(self, claims: LogClaims) -> Box:
        return [(-25, 25), (-7, _LOG_LARGE)]

    def member(self, point: Floats, claims: LogClaims) -> tuple[Shapes, float]:
        return (math.exp(point[1]),), point[1] - point[0]

    def infinite_mean_at(self, point: Floats, claims: LogClaims) -> float | None:
        return 0.0


class LogLogistic(Burr):
    """The coordinates are the log odds of the cdf at the centre, and log(shape s)."""

    name, scipy_name, shape_names = "loglogistic", "fisk", ("shape",)

    def _powers(self, shapes: Shapes) -> Shapes:
        return shapes[0], 1.0

    def starts(self, claims: LogClaims) -> list[list[float]]:
        return [[0.0, math.log(math.pi / 3**0.5)]]

    def box(self, claims: LogClaims) -> Box:
        return [(-25, 25), (-4, 7)]

    def member(self, point: Floats, claims: LogClaims) -> tuple[Shapes, float]:
        shape = math.exp(point[1]) / claims.spread
        return (shape,), -point[0] / shape

    def infinite_mean_at(self, point: Floats, claims: LogClaims) -> float | None:
        return math.log(claims.spread)


class Pareto(Family):
    """The single-parameter Pareto. Its scale is the least size that could be reported.

    The one coordinate is log(shape).
    """

    name, scipy_name, has_location, has_formula = "pareto", "pareto", False, True

    def starts(self, claims: LogClaims) -> list[list[float]]:
        start = self.member(np.zeros(1), claims)[1]
        reach = claims.capped.total(claims.capped.y - start) - claims.size * start
        reach -= claims.thresholds.total(claims.thresholds.y - start)
        return [[math.log(claims.size / reach) if reach > 0 else _LOG_LARGE]]

    def box(self, claims: LogClaims) -> Box:
        return [(-9, _LOG_LARGE)]

    def member(self, point: Floats, claims: LogClaims) -> tuple[Shapes, float]:
        return (math.exp(point[0]),), math.log(claims.lowest) - claims.centre

    def log_sf(self, v: Floats, shapes: Shapes) -> Floats:
        return -shapes[0] * np.maximum(v, 0)

    def log_densities(self, claims: LogClaims, shapes: Shapes, log_scale: float) -> float:
        return claims.size * (math.log(shapes[0]) + shapes[0] * log_scale)

    def quantile(self, q: float, shapes: Shapes) -> float:
        return np.power(q, -1 / shapes[0])

    def partial_mean(self, q: float, shapes: Shapes) -> float:
        return q * self.quantile(q, shapes) * shapes[0] / (shapes[0] - 1)

    def tail_index(self, shapes: Shapes) -> float:
        return shapes[0]

    def parameters(self, shapes: Shapes, scale: float) -> dict[str, float]:
        return {"shape": shapes[0]}


class GeneralisedPareto(Family):
    """The law of the excesses over a high threshold. The coordinates are log(scale) and shape."""

    name, scipy_name = "generalised Pareto", "genpareto"

    def starts(self, claims: LogClaims) -> list[list[float]]:
        return [[0.3, 0.3]]

    def box(self, claims: LogClaims) -> Box:
        return [(-30, 30), (-1, 8)]  # below a shape of -1 the likelihood has no maximum

    def shape_box(self, claims: LogClaims) -> Box:
        return self.box(claims)[1:]

    def member(self, point: Floats, claims: LogClaims) -> tuple[Shapes, float]:
        return (float(point[1]),), point[0]

    def log_sf(self, v: Floats, shapes: Shapes) -> Floats:
        return -np.log1p(shapes[0] * np.exp(v)) / shapes[0] if shapes[0] else -np.exp(v)

    def log_densities(self, claims: LogClaims, shapes: Shapes, log_scale: float) -> float:
        log_sf = self.log_sf(claims.known.y - log_scale, shapes)
        return (1 + shapes[0]) * claims.known.total(log_sf) - claims.size * log_scale

    def quantile(self, q: float, shapes: Shapes) -> float:
        return special.boxcox(1 / q, shapes[0])

    def partial_mean(self, q: float, shapes: Shapes) -> float:
        return q * (self.quantile(q, shapes) + 1) / (1 - shapes[0])

    def tail_index(self, shapes: Shapes) -> float:
        return 1 / shapes[0] if shapes[0] > 0 else math.inf

    def infinite_mean_at(self, point: Floats, claims: LogClaims) -> float | None:
        return 1.0


FAMILIES = {
    family.name: family
    for family in (Lognormal(), Gamma(), Weibull(), Lomax(), Pareto(), LogLogistic(), Burr())
}


def family_of(given: Any) -> Family:
    """Return a family by its name, however that is spelled, or by SciPy's family."""
    name = str(getattr(given, "name", given))
    by_scipy = {family.scipy_name: family for family in FAMILIES.values()}
    found = by_scipy.get(name) or FAMILIES.get(letters(name))
    if found is None or (not isinstance(given, str) and name not in by_scipy):
        raise ValueError(
            f"family must be one of {', '.join(map(repr, FAMILIES))}, not {given!r:.60}"
        )
    return found
