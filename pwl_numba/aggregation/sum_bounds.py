"""What the certificates of compressed risks say about the sum of their samples."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.core import checks
from pwl_numba.core.naming import public
from pwl_numba.distributions.bounds import Interval, as_interval, stretched, stretches
from pwl_numba.distributions.piecewise import PiecewiseLinear

if TYPE_CHECKING:
    from pwl_numba.aggregation.estimated import Estimated


class Slack(NamedTuple):
    """How far the truth may be from a distribution: a stretch about the mean, then a distance."""

    relative: float = 0.0
    distance: float = 0.0


def slack_of(source: Any, name: str, keeps_order: bool) -> Slack:
    """Return a risk's slack; in Wasserstein distance alone, unless convex order is kept."""
    slack, proof = Slack(), None
    if isinstance(source, PiecewiseLinear) and (proof := source.certificate):
        if proof.metric == "wasserstein":
            return Slack(0.0, proof.achieved)
        slack = Slack(proof.achieved, source.bounds._mean_error + source.bounds._lost)
    elif hasattr(source, "_slack"):
        slack = source._slack(keeps_order)
    if keeps_order or not slack.relative:
        return slack
    if proof is None or proof.quantile_achieved is None or proof.tail_floor:
        raise ValueError(
            f"{name} has a TVaR certificate, which says nothing of a total under this dependence "
            "or through a layer; compress it with WassersteinCompressor, or with quantile_accuracy"
        )
    # Integrate the bound on VaR: max(|VaR|, deviation) averages at most |mean| + 2 deviation.
    deviation = 2 * float(source.bounds.stop_loss(source.mean() - slack.distance)[1])
    return Slack(
        0.0, proof.quantile_achieved * (abs(source.mean()) + slack.distance + 2 * deviation)
    )


@public()
class SumBounds:
    """Intervals for the total of the original samples, given a total of compressed risks.

    Get them as ``total.bounds``. The step from the compressed risks to their samples is proven. The
    total itself is an estimate, and the intervals are widened by its estimated error, so they rest
    on that estimate. A risk without a certificate counts as exact.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> line = pwl.compress(range(1000))
    >>> total = pwl.RiskSum([line, 2 * line], pwl.copulas.Comonotone())
    >>> [round(end) for end in total.bounds.tvar(0.99)]
    [2981, 2984]
    """

    def __init__(self, total: "Estimated") -> None:
        self._total = total

    def __reduce__(self) -> Any:
        return SumBounds, (self._total,)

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
        slack, levels, sign = self._total._slack(True), checks.as_levels(p), 1 if upper else -1
        value, error, _ = self._total._tail_means(levels.ravel(), upper)
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = (
                slack.distance / (1 - levels.ravel() if upper else levels.ravel())
                if slack.distance
                else 0.0
            )
            ends = sign * value - error, sign * value + error
            if slack.relative and math.isfinite(mean := sign * self._total.mean()):
                pairs = zip(ends, stretches(slack.relative), strict=True)
                ends = tuple(mean + stretched(np.maximum(end - mean, 0), f) for end, f in pairs)
            elif slack.relative:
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
        total, slack, points = self._total, self._total._slack(True), checks.as_floats(d, "d")
        x, mean, ends = points.ravel(), total.mean(), []
        for sign, factor in zip((-1, 1), stretches(slack.relative), strict=True):
            if slack.relative and not (math.isfinite(factor * mean) or total._is_infinite(True)):
                ends.append(np.full(x.size, 0.0 if sign < 0 else math.inf))
                continue
            moved = mean + (x - mean) / factor if math.isfinite(mean) else x
            found = total._excesses(moved, True, total.rtol, np.zeros(x.size))
            ends.append(
                np.maximum(factor * (found.value + sign * found.error) + sign * slack.distance, 0)
            )
        return as_interval(ends, points)

    def __repr__(self) -> str:
        return f"SumBounds(of {self._total!r}; these rest on its estimated error)"
