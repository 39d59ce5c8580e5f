"""Risk measures of a sum, from its estimated tails. Each comes with a relative error."""

import math
from functools import cached_property

import numpy as np

from pwl_numba.aggregation.aep.joint import CopulaModel
from pwl_numba.aggregation.pointwise.quantiles import quantile
from pwl_numba.aggregation.pointwise.solver import Solver
from pwl_numba.aggregation.pointwise.tails import Tail
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.distributions.thinning import thin, value_scale

_TABLE_TAILS = {False: 1e-3, True: 1e-4}  # how far `tabulate` keeps its accuracy, below and above


class Measures:
    """Integrals and tables of one sum."""

    def __init__(self, solver: Solver, rtol: float) -> None:
        self._solver, self._rtol, self._model = solver, rtol, solver.model

    def _rough(self, tail: float, upper: bool) -> float:
        return quantile(self._solver, tail, upper, 0.02, 1 / 16)[0]

    @cached_property
    def _body(self) -> tuple[float, float]:
        """The median and a positive measure of spread, roughly."""
        median = self._rough(0.5, False)
        spreads = (
            self._rough(tail, True) - self._rough(tail, False) for tail in (0.25, 0.01, 1e-5)
        )
        return median, next((spread for spread in spreads if spread > 0), abs(median) or 1.0)

    def _infinite(self, upper: bool) -> bool:
        model = self._model
        return isinstance(model, CopulaModel) and any(
            m.infinite_tail(upper) for m in model.marginals
        )

    def _excess(self, start: float, upper: bool, scale: float = 0.0) -> tuple[float, float]:
        """Return the area of the tail beyond `start`, and its error; aim at rtol (area + scale)."""
        result = self._solver.estimates(np.array([start]), 0.02, 1 / 16)[0]
        tail = min(result.sf if upper else result.cdf, 0.999)
        if tail <= 0 or start == self._model.ends[upper]:
            return 0.0, result.error * self._body[1]
        width = abs(self._rough(tail / 3, upper) - start) or self._body[1]
        tolerance = self._rtol * (tail * width / 2 + scale)
        ray = Tail(self._solver, start, width, upper, tolerance, self._rtol / 3)
        if ray.beyond == math.inf:
            return math.inf, 0.0
        ray.refine()
        return ray.area(), ray.area_error()

    @cached_property
    def mean(self) -> tuple[float, float]:
        """The mean."""
        if isinstance(self._model, CopulaModel):
            return sum(marginal.mean for marginal in self._model.marginals), 0.0
        low = self._model.ends[0]
        area, error = self._excess(low, True)
        return low + area, error / area if area else 0.0

    def stop_loss(self, d: float) -> tuple[float, float]:
        """Return E[max(S - d, 0)]."""
        if not math.isfinite(d) or self._infinite(True):
            return (0.0 if d == math.inf else abs(d) + math.inf), 0.0
        if d <= self._model.ends[0] or (d < self._body[0] and not self._infinite(False)):
            mean, relative = self.mean
            area, error = (
                self._excess(d, False, abs(mean - d)) if d > self._model.ends[0] else (0, 0)
            )
            value = mean - d + area
            return value, relative + (error / value if value else 0.0)
        area, error = self._excess(d, True)
        return area, error / max(area, 1e-300)

    def tail_mean(self, p: float, upper: bool) -> tuple[float, float]:
        """Return TVaR as VaR plus the mean excess, a sum that an error in VaR hardly moves."""
        tail, sign = (1 - p, 1) if upper else (p, -1)
        if math.isnan(p) or self._infinite(upper):
            return (p + math.inf) * sign, 0.0
        if tail in (0, 1):
            return self.mean if tail else (self._model.ends[upper], 0.0)
        short = min(tail, 1 - tail), upper == (tail <= 0.5)
        var = quantile(self._solver, *short, min(0.02, math.sqrt(self._rtol) / 4), 1 / 4)[0]
        size = min(abs(var), abs(var - self._body[0]) + 10 * self._body[1])
        area, error = self._excess(var, upper, tail * size)
        return var + sign * area / tail, error / max(area + tail * size, 1e-300)

    def _half_table(self, upper: bool, accuracy: float) -> tuple[Floats, Floats, float]:
        """Return values and tail probabilities from the median outwards, and a relative error."""
        (median, spread), level = self._body, _TABLE_TAILS[upper]
        far = self._rough(level, upper)
        size = level * float(self._scale(np.array(far)))
        bounded = math.isfinite(self._model.ends[upper])
        tolerance = math.inf if self._infinite(upper) else accuracy * size / 2
        ray = Tail(
            self._solver, median, spread, upper, tolerance, accuracy / 4, level, abs(far - median)
        )
        done = ray.refine(lambda x: accuracy * self._scale(x) / 8)
        y = ray.fine_grid()
        x, p = ray.place(y), np.minimum.accumulate(ray.curve(y))
        within = p >= level
        moves = np.interp(y, ray.y, ray.error)[1:] * np.abs(np.diff(x))
        with np.errstate(divide="ignore", invalid="ignore"):
            shifts = (moves / -np.diff(p) / self._scale(x[1:]))[within[1:] & (np.diff(p) < 0)]
        error = float(np.median(shifts[-200:])) if shifts.size else 0.0
        if not math.isinf(tolerance):
            error = max(error, ray.area_error() / size / 2)
        if p[-1] > 0:  # spread what is left so that its mean is right
            reach = 2 * ray.beyond / p[-1] if ray.beyond < math.inf else 0.0
            last = x[-1] + (reach if upper else -reach)
            x, p = (
                np.append(x, np.clip(last, *self._model.ends) if bounded else last),
                np.append(p, 0.0),
            )
        return x, p, error if done else math.inf

    def _scale(self, x: Floats) -> Floats:
        return value_scale(x, *self._body, self._reaches_zero)

    @cached_property
    def _reaches_zero(self) -> bool:
        """Whether a quantile at the stated levels can be zero, which has no relative error."""
        low, high = self._model.ends
        return low < 0 < high or 0 in (
            self._rough(tail, side) for side, tail in _TABLE_TAILS.items()
        )

    def tabulate(self, accuracy: float) -> tuple[PiecewiseLinear, float]:
        """Return a piecewise linear distribution with nearly the sum's VaR and TVaR."""
        low, high = self._model.ends
        if low == high:
            return PiecewiseLinear([low, low], [0, 1]), 0.0
        (left, cdf, first), (right, sf, second) = (
            self._half_table(side, accuracy) for side in (False, True)
        )
        x = np.concatenate((left[::-1], right))
        y = np.maximum.accumulate(np.concatenate((cdf[::-1], 1 - sf)))
        # Beyond the stated levels a quantile matters only through its share of TVaR.
        tail, scale = np.minimum(y, 1 - y), self._scale(x)
        level = np.where(y < 0.5, _TABLE_TAILS[False], _TABLE_TAILS[True])
        edge = self._scale(np.interp(np.where(y < 0.5, level, 1 - level), y, x))
        share = np.where(tail < level / 2, 10 * tail / level * scale / edge, 1)
        tolerance = scale * accuracy / 4 / np.clip(share, accuracy, 1)
        return thin(x, y, tolerance), max(first, second)
