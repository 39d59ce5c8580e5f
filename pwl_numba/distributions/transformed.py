"""A distribution that answers from a model of a risk, and makes no table to do so."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public
from pwl_numba.core.quadrature import Integrand
from pwl_numba.distributions import tabulation
from pwl_numba.distributions.base import Distribution, bounding, checked_parts
from pwl_numba.distributions.expectation import model_integral
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.marginals.error_bound import ErrorBound
from pwl_numba.distributions.marginals.mapped import Ramp
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.distributions.transforms.base import Transform, as_transform
from pwl_numba.distributions.transforms.ramp import Layers

_TAILS = 1e-6, 1e-9  # down to which a table is accurate
_LAYER_ACCURACY, _LAYER_TAILS = 1e-6, (1e-9, 1e-13)


def _where(points: Floats, valid: Any, function: Callable[[Floats], Floats], other: Any) -> Floats:
    """Return a function at the valid points, and `other` elsewhere."""
    result = np.array(np.broadcast_to(other, points.shape), float)
    if valid.any():
        result[valid] = function(points[valid])
    return result


class Modelled(Distribution):
    """Everything that follows from a `Marginal`."""

    _model: Marginal

    def _marginal(self, name: str, fineness: Any = None) -> Marginal:
        return self._model

    def _tail(self, x: Floats, upper: bool) -> Floats:
        ends = np.where(np.isnan(x), np.nan, (x < 0) == upper)
        return _where(x, np.isfinite(x), lambda v: self._model.tail(v, upper), ends)

    def _quantile(self, q: Floats, upper: bool) -> Floats:
        ends = np.select([q == 0, q == 1], self.support()[:: -1 if upper else 1], np.nan)
        return _where(q, (q > 0) & (q < 1), lambda v: self._model.quantile(v, upper), ends)

    def _cdf(self, x: Floats) -> Floats:
        return self._tail(x, False)

    def _sf(self, x: Floats) -> Floats:
        return self._tail(x, True)

    def _ppf(self, p: Floats) -> Floats:
        return self._quantile(p, False)

    def _isf(self, q: Floats) -> Floats:
        return self._quantile(q, True)

    def _pdf(self, x: Floats) -> Floats:
        return _where(x, np.isfinite(x), self._model.density, np.where(np.isnan(x), np.nan, 0))

    def _excess(self, x: Floats, upper: bool) -> Floats:
        ends = np.maximum(-x if upper else x, 0)
        return _where(x, np.isfinite(x), lambda v: self._model.excess(v, upper), ends)

    def _stop_loss(self, d: Floats) -> Floats:
        return self._excess(d, True)

    def _tail_mean(self, p: Floats, upper: bool) -> Floats:
        tail, sign = (1 - p, 1) if upper else (p, -1)
        inside, var = np.where((tail > 0) & (tail < 1), tail, np.nan), self._ppf(p)
        ends = np.where(tail == 1, self.mean() if (tail == 1).any() else 0, var)
        means = var + sign * self._excess(var + 0 * inside, upper) / inside
        return np.where(np.isnan(inside), ends, means)

    def _integral(self, function: Integrand, low: float, high: float) -> tuple[float, float]:
        return model_integral(self._model, function, low, high)

    def mean(self) -> float:
        return float(self._model.mean)

    def _variance(self) -> float:
        return float(self._model.variance)

    def _std(self) -> float:
        return math.sqrt(self.var())

    def support(self) -> tuple[float, float]:
        return float(self._model.lower), float(self._model.upper)

    @property
    def _error_bound(self) -> ErrorBound:
        return self._model.bound

    # These four make it a `tabulation.Source`.

    def _rough_quantiles(self, q: Floats, upper: bool) -> Floats:
        return self._model.quantile(q, upper)

    def _probabilities(self, x: Floats, allowed: Floats, top: float) -> tuple[Floats, ...]:
        return self._model.tail(x, False), self._model.tail(x, True), np.zeros(x.size)

    def _atoms_between(self, low: float, high: float) -> tuple[Floats, Floats]:
        atoms, breaks = self._model.atoms, self._model.breaks
        values = np.union1d(atoms.values, breaks)  # kinks are worth a point too
        masses = np.bincount(np.searchsorted(values, atoms.values), atoms.mass, values.size)
        inside = (values >= low) & (values <= high)
        return values[inside], masses[inside].astype(float)

    def _mean_excess(self, x: float, upper: bool, allowed: float) -> tuple[float, float]:
        return float(self._model.excess(np.array([x]), upper)[0]), 0.0

    def _as_table(self, accuracy: float) -> PiecewiseLinear:
        request = tabulation.Request(accuracy, 0.3, _TAILS, _TAILS, near_zero=True)
        table = tabulation.tabulate(self, request)
        return table.thinned(accuracy / 2)._standing_for(self, table.distance, accuracy / 2)

    def _layer_table(self, attachment: float, limit: float) -> PiecewiseLinear:
        exact = self._derived(Layers(*Ramp.layer(attachment, limit)))
        assert isinstance(exact, Modelled)
        require_finite_mean(exact._model.infinite_tail(True))
        reach = max(_LAYER_TAILS[1], 1e-7 * exact.sf(0))
        request = tabulation.Request(_LAYER_ACCURACY, 1, _LAYER_TAILS, (1e-3, reach))
        table = tabulation.tabulate(exact, request)
        return table.dist._standing_for(exact, table.distance)


def require_finite_mean(is_infinite: bool) -> None:
    """Refuse to tabulate a layer that has no finite mean."""
    if is_infinite:
        raise ValueError("the mean is infinite, so no table holds an unlimited layer; give a limit")


class OfParts(Distribution):
    """A distribution that is a transform of others."""

    _step: Transform
    _parts: tuple[Distribution, ...]

    def __reduce__(self) -> Any:
        return type(self), (self._step.as_tuple(), self._parts)

    def _arguments(self) -> dict[str, Any]:
        return {"step": self._step.as_tuple(), "parts": self._parts}

    def _branches(self) -> dict[Any, Distribution]:
        return {"X": self._parts[0]} if len(self._parts) == 1 else dict(enumerate(self._parts))

    def _title(self) -> str:
        return str(self._step)


@public()
class Transformed(Modelled, OfParts):
    """An exact function or mixture of other distributions.

    It comes from ``a + b * dist``, `net_of`, `given_above` or `mixture`. No table is made, so it is
    as accurate as its parts.

    Examples
    --------
    >>> from scipy import stats
    >>> import pwl_numba as pwl
    >>> retained = pwl.as_distribution(stats.uniform(0, 100)).net_of(50, 25)
    >>> round(retained.mean(), 9), retained.support()
    (40.625, (0.0, 75.0))
    """

    def __init__(self, step: Transform | Sequence[Any], parts: tuple[Distribution, ...]) -> None:
        step, parts = as_transform(step), checked_parts(parts)
        model = step.marginal([part._marginal("a part") for part in parts])
        vars(self).update(_step=step, _parts=parts, _model=model)

    def _bounding(self, upper: bool) -> Distribution:
        return bounding(self, self._step, self._parts, upper)

    def _tail(self, x: Floats, upper: bool) -> Floats:
        return super()._tail(self._model.past_ties(x), upper)
