"""The likelihood of one family for some claims, and its maximum."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.severities.claims import LogClaims
from pwl_numba.severities.families import Box, Family, Shapes

Objective = Callable[[Floats], float]
_MANY = 3000  # claims; a search among more starts on their summary
#: Steps of the differences for a slope and for a curvature. Each balances bias against rounding.
_SLOPE_STEP, _CURVE_STEP = 1e-5, 3e-4
#: A maximum counts as a boundary within this share of the box, or with a larger standard error.
_EDGE, _FLAT = 0.005, 10.0


def least(objective: Objective, start: Any, box: Box, step: float, tolerance: float) -> Floats:
    """Return where an objective is least, by Nelder and Mead's search. It may be infinite."""
    low, high = np.array(box).T
    start = np.clip(start, low, high)
    steps = np.diag(np.where(start + step < high, step, -step))
    options = {"xatol": tolerance, "fatol": math.inf, "maxfev": 600 * start.size}
    options["initial_simplex"] = np.vstack((start, start + steps))
    with np.errstate(all="ignore"):
        return optimize.minimize(
            objective, start, method="Nelder-Mead", bounds=box, options=options
        ).x


def slopes(function: Callable[[Floats], Any], point: Floats) -> Floats:
    """Return a function's derivative by each coordinate."""
    steps = _SLOPE_STEP * np.eye(point.size)
    return np.array([function(point + h) - function(point - h) for h in steps]) / (2 * _SLOPE_STEP)


def _curvature(objective: Objective, point: Floats) -> Floats:
    steps, middle = _CURVE_STEP * np.eye(point.size), objective(point)

    def along(step: Floats) -> float:
        return (objective(point + step) + objective(point - step) - 2 * middle) / _CURVE_STEP**2

    found = np.diag([along(step) for step in steps])
    for i, j in itertools.combinations(range(point.size), 2):
        found[i, j] = found[j, i] = (along(steps[i] + steps[j]) - found[i, i] - found[j, j]) / 2
    return found


class Likelihood:
    """Each claim counts given that it passed its threshold; one at its limit, by the sf there."""

    def __init__(self, family: Family, claims: LogClaims) -> None:
        self.family, self.claims, self.box = family, claims, family.box(claims)

    def of_member(self, shapes: Shapes, log_scale: float) -> float:
        """Return the log-likelihood of the claims' logarithms."""
        family, claims = self.family, self.claims
        with np.errstate(all="ignore"):
            total = family.log_densities(claims, shapes, log_scale)
            for sign, points in ((1, claims.capped), (-1, claims.thresholds)):
                if points.y.size:
                    total += sign * points.total(family.log_sf(points.y - log_scale, shapes))
        return float(total) if math.isfinite(total) else -math.inf

    def misfit(self, point: Floats) -> float:
        """Return the negative log-likelihood at some coordinates, over the number of claims."""
        return -self.of_member(*self.family.member(point, self.claims)) / self.claims.size

    def _search(self, starts: list[Any]) -> Floats:
        best = min(
            (least(self.misfit, start, self.box, 0.5, 1e-4) for start in starts), key=self.misfit
        )
        # The simplex can collapse on a ridge or against the box, so start it once more.
        return least(self.misfit, best, self.box, 0.1, 1e-6)

    def _covariance_at(self, point: Floats) -> Floats | None:
        """Return the inverse of the observed information; None at a boundary."""
        low, high = np.array(self.box).T
        if (np.minimum(point - low, high - point) < _EDGE * (high - low)).any():
            return None
        with np.errstate(invalid="ignore"):
            information = self.claims.size * _curvature(self.misfit, point)
        if not np.isfinite(information).all() or np.linalg.eigvalsh(information)[0] < _FLAT**-2:
            return None
        return np.linalg.inv(information).astype(float)

    def _polished(self, point: Floats) -> Floats:
        """Take Newton's steps from near a maximum."""
        found = optimize.minimize(
            self.misfit,
            point,
            method="trust-exact",
            jac=lambda at: np.nan_to_num(slopes(self.misfit, at), posinf=0, neginf=0),
            hess=lambda at: np.nan_to_num(_curvature(self.misfit, at), posinf=0, neginf=0),
            options={"gtol": 1e-9, "maxiter": 30},
        )
        return np.clip(found.x, *np.array(self.box).T)

    @property
    def _has_formula(self) -> bool:
        return self.family.has_formula and (self.claims.is_complete or not self.family.has_location)

    @cached_property
    def best(self) -> Floats:
        """The coordinates of the maximum."""
        starts = self.family.starts(self.claims)
        if self._has_formula:
            return np.array(starts[0])
        rough = Likelihood(self.family, self.claims.summary()) if self.claims.size > _MANY else self
        point = rough._search(starts)
        if math.isinf(self.misfit(point)):  # a claim lies beyond the end that the summary allowed
            rough, point = self, self._search(starts)
        if rough._covariance_at(point) is not None:
            with np.errstate(invalid="ignore"):
                return self._polished(point)
        return point if rough is self else least(self.misfit, point, self.box, 0.05, 1e-4)

    @cached_property
    def covariance(self) -> Floats | None:
        """That of `best`; None if the maximum is at a boundary of the family."""
        return self._covariance_at(self.best)

    @property
    def is_at_boundary(self) -> bool:
        """Whether the likelihood still rises, or stays flat, towards a limiting case."""
        if self._has_formula:
            return any(
                x <= low or x >= high for x, (low, high) in zip(self.best, self.box, strict=True)
            )
        return self.covariance is None

    def in_money(self, point: Floats) -> tuple[Shapes, float]:
        """Return the shapes and the scale at some coordinates."""
        shapes, log_scale = self.family.member(point, self.claims)
        if not self.family.has_location:
            return shapes, self.claims.lowest
        return shapes, max(math.exp(min(log_scale + self.claims.centre, 700)), 1e-300)
