"""What the certificates of compressed risks say about a total of their samples."""

import math
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.core import checks
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public
from pwl_numba.distributions.distortions import Distortion
from pwl_numba.distributions.marginals.error_bound import ErrorBound, times
from pwl_numba.distributions.proofs.bounds import Interval, as_interval, stretched, stretches

#: The deductible is moved by these multiples of the scatter, and the best bound is kept.
_MOVES = np.array([[0.5], [4.0], [32.0], [256.0], [4096.0]])


class _Estimated(Protocol):
    """A distribution whose values come with their errors."""

    @property
    def _error_bound(self) -> ErrorBound: ...

    def _tail_means(self, p: Floats, upper: bool) -> tuple[Floats, Floats]: ...

    def _stop_loss_with_error(self, d: Floats) -> tuple[Floats, Floats]: ...

    def _bounding(self, upper: bool) -> Any: ...

    def _marginal(self, name: str) -> Any: ...

    def mean(self) -> float: ...

    def spectral(self, spectrum: Any) -> float: ...


@public()
class SumBounds:
    """Intervals for the total of the original samples, given a total of compressed risks.

    Get them as ``total.bounds``. Each step from the compressed risks to their samples is proven.
    The total itself is an estimate, and the intervals are widened by its estimated error, so they
    rest on that estimate. A risk that never had a certificate counts as exact.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> line = pwl.compress(range(1000))
    >>> total = pwl.RiskSum([line, 2 * line], pwl.copulas.Comonotone())
    >>> [round(end) for end in total.bounds.tvar(0.99)]
    [2982, 2985]
    """

    def __init__(self, total: _Estimated) -> None:
        self._total = total

    def __reduce__(self) -> Any:
        return SumBounds, (self._total,)

    @property
    def _bound(self) -> ErrorBound:
        if (bound := self._total._error_bound).distance == math.inf:
            raise ValueError(
                f"the certificate of {bound.blamed or 'a risk'} says nothing here. A TVaR "
                "certificate does not pass through a layer, or a copula that is not conditionally "
                "increasing; compress with WassersteinCompressor, or with quantile_accuracy. None "
                "passes through given_above; compress the values above the threshold instead"
            )
        return bound

    def value_at_risk(self, p: ArrayLike) -> Interval:
        """Bound VaR at levels `p`, under any copula.

        The model is computed twice more: with each compressed risk's quantiles as low as its
        certificate allows, and as high. `quantile_accuracy` makes the interval narrow.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> line = pwl.compress(range(1000), quantile_accuracy=0.01)
        >>> total = pwl.RiskSum([line] * 2, pwl.copulas.Independence())
        >>> low, high = total.bounds.value_at_risk(0.5)
        >>> low < 999 < high, high / low < 1.03
        (True, True)
        """
        levels = checks.as_levels(p)
        (low, below), (high, above) = (
            self._total._bounding(upper)._values_at_risk(levels.ravel()) for upper in (False, True)
        )
        return as_interval([low - below, high + above], levels)

    def tvar(self, p: ArrayLike, tail: str = "upper") -> Interval:
        """Bound TVaR at levels `p`, in the upper or the lower tail.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> total = pwl.RiskSum([pwl.compress([0, 1])] * 2, pwl.copulas.Independence())
        >>> [round(end, 3) for end in total.bounds.tvar(0.5)]
        [1.5, 1.5]
        """
        upper = checks.as_choice(tail, "tail", ("upper", "lower")) == "upper"
        bound, levels, sign = self._bound, checks.as_levels(p), 1 if upper else -1
        value, error = self._total._tail_means(levels.ravel(), upper)
        size, reach = 1 - levels.ravel() if upper else levels.ravel(), np.zeros(levels.size)
        with np.errstate(divide="ignore", invalid="ignore"):
            if bound.distance:
                reach += bound.distance / size
            if bound.scatter:  # the most TVaR that a mean of 0 and such a deviation allow
                reach += np.where(size < 1, bound.scatter * np.sqrt((1 - size) / size), 0)
            ends = sign * value - error, sign * value + error
            if bound.stretch and math.isfinite(mean := sign * self._total.mean()):
                pairs = zip(ends, stretches(bound.stretch), strict=True)
                ends = tuple(mean + stretched(np.maximum(end - mean, 0), f) for end, f in pairs)
            elif bound.stretch:
                ends = np.where(np.isinf(value), ends[0], -np.inf), ends[1] + np.inf
            low, high = np.where(ends[0] == np.inf, np.inf, ends[0] - reach), ends[1] + reach
        return as_interval([sign * low, sign * high][::sign], levels)

    def stop_loss(self, d: ArrayLike) -> Interval:
        """Bound the mean excess over deductibles `d`.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> total = pwl.RiskSum([pwl.compress([0, 1])] * 2, pwl.copulas.Independence())
        >>> [round(end, 3) for end in total.bounds.stop_loss(1)]
        [0.25, 0.25]
        """
        total, bound, points = self._total, self._bound, checks.as_floats(d, "d")
        x, mean, ends = points.ravel(), total.mean(), []
        # Noise Z of mean 0 moves the stop loss by no more than moving the deductible by t does,
        # plus the mean excess of Z over t, which is at most var(Z) / 4t.
        moves = _MOVES if bound.scatter else _MOVES[:1]
        for sign, factor in zip((-1, 1), stretches(bound.stretch), strict=True):
            unbounded = bound.stretch and not (math.isfinite(factor * mean) or mean == math.inf)
            if unbounded or bound.scatter == math.inf:
                ends.append(np.full(x.size, 0.0 if sign < 0 else math.inf))
                continue
            moved = x - sign * moves * bound.scatter
            moved = mean + (moved - mean) / factor if math.isfinite(mean) else moved
            value, error = (
                each.reshape(moved.shape) for each in total._stop_loss_with_error(moved.ravel())
            )
            found = sign * factor * (value + sign * error) + bound.scatter / (4 * moves)
            ends.append(np.maximum(sign * (found.min(axis=0) + bound.distance), 0))
        return as_interval(ends, points)

    def spectral(self, distortion: Distortion) -> Interval:
        """Bound the price by one of `pwl_numba.distortions`.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> total = pwl.RiskSum([pwl.compress([0, 1])] * 2, pwl.copulas.Independence())
        >>> [round(end, 2) for end in total.bounds.spectral(pwl.distortions.DualPower(2))]
        [1.37, 1.38]
        """
        if not isinstance(distortion, Distortion):
            raise TypeError("distortion must be one of pwl_numba.distortions")
        bound, total = self._bound, self._total
        if bound.stretch:
            distortion._require_one_bend()
        if math.isinf(value := total.spectral(distortion)):
            return value, value
        gap = value - (mean := total.mean())
        reach = times(bound.distance, 1.0 if bound.is_shift else distortion._steepest)
        reach += times(bound.scatter, distortion._slope_std)
        error = getattr(total, "rtol", 1e-9) * max(abs(value), total._marginal("").spread)
        ends = [times(gap + e, f) for e in (-error, error) for f in stretches(bound.stretch)]
        return mean + min(ends) - reach, mean + max(ends) + reach

    def __repr__(self) -> str:
        return f"SumBounds(of {self._total!r}; these rest on its estimated error)"
