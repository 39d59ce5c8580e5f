"""Confidence intervals for a fitted distribution's VaR and TVaR, by profile likelihood."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from pwl_numba.core import checks
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public
from pwl_numba.distributions.proofs.bounds import Interval, as_interval
from pwl_numba.severities.families import Shapes
from pwl_numba.severities.likelihood import Likelihood, least, slopes

#: A figure of the member with some shapes and a scale of 1.
Figure = Callable[[Shapes], float]
_FURTHEST = 200.0  # an end that is further from the estimate, in logarithms, is 0 or infinite


def _crossing(excess: Callable[[float], float], start: float, step: float) -> float:
    """Return the first place, from a start in one direction, where a function turns positive."""
    near = start
    while abs((far := near + step) - start) < _FURTHEST:
        if excess(far) > 0:
            return optimize.brentq(excess, near, far, xtol=1e-7 * abs(step))
        near, step = far, 1.5 * step
    return math.copysign(math.inf, step)


class _Profile:
    """The members of a family whose log-likelihood is within a drop of the maximum."""

    def __init__(self, likelihood: Likelihood, covariance: Floats, level: float) -> None:
        self._likelihood, self._covariance = likelihood, covariance
        self._family, self._claims, self._best = (
            likelihood.family,
            likelihood.claims,
            likelihood.best,
        )
        self._z = float(special.ndtri((1 + level) / 2))
        self._most_misfit = likelihood.misfit(self._best) + self._z**2 / 2 / self._claims.size

    def _log_figure(self, figure: Figure, point: Floats) -> float:
        shapes, log_scale = self._family.member(point, self._claims)
        return log_scale + float(np.log(figure(shapes)))

    def allows_infinite_mean(self) -> bool:
        """Tell whether one of them has no finite mean."""

        def misfit(others: Floats) -> float:
            last = self._family.infinite_mean_at(others, self._claims)
            return math.inf if last is None else self._likelihood.misfit(np.append(others, last))

        others = self._best[:-1]
        if not self._family.has_location or misfit(others) == math.inf:
            return False
        return (
            misfit(least(misfit, others, self._likelihood.box[:-1], 0.2, 1e-5)) <= self._most_misfit
        )

    def end(self, figure: Figure, sign: int) -> float:
        """Return the least or the greatest value of a figure among them, in money."""
        best, likelihood = self._best, self._likelihood
        if not self._family.has_location:  # a larger shape gives a smaller figure
            step = -sign * self._z * math.sqrt(self._covariance[0, 0])
            shape = _crossing(
                lambda x: likelihood.misfit(np.array([x])) - self._most_misfit, best[0], step
            )
            return self._claims.lowest * figure((math.exp(shape),))
        gradient = slopes(lambda point: self._log_figure(figure, point), best)
        solved = {self._log_figure(figure, best): best[1:]}

        def excess(target: float) -> float:
            def misfit(coordinates: Floats) -> float:
                shapes = self._family.member(np.append(0.0, coordinates), self._claims)[0]
                return -likelihood.of_member(shapes, target - np.log(figure(shapes)))

            nearest = solved[min(solved, key=lambda known: abs(known - target))]
            solved[target] = least(misfit, nearest, self._family.shape_box(self._claims), 0.1, 1e-6)
            return min(misfit(solved[target]) / self._claims.size - self._most_misfit, 1e3)

        step = sign * self._z * math.sqrt(gradient @ self._covariance @ gradient) / 2
        return float(np.exp(_crossing(excess, next(iter(solved)), step) + self._claims.centre))


@public("pwl_numba.severities")
class ProfileConfidence:
    """Confidence intervals for a fitted distribution, by profile likelihood.

    Get them as ``fitted.confidence``. They take the family as right. For a `FittedTail` they also
    take the share of claims above the threshold as known, and need a level in the tail.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> fitted = pwl.severities.fit(pwl.examples.lognormal(500), "lognormal")
    >>> low, high = fitted.confidence.value_at_risk(0.99)
    >>> low < fitted.value_at_risk(0.99) < high
    True
    """

    def __init__(self, fitted: Any) -> None:
        self._fitted = fitted

    def __reduce__(self) -> Any:
        return ProfileConfidence, (self._fitted,)

    def _intervals(self, p: ArrayLike, level: float, is_tvar: bool) -> Interval:
        levels, likelihood = checks.as_levels(p), self._fitted._likelihood
        level = checks.as_fraction(checks.as_levels(level, "level")[()], "level")
        if likelihood.covariance is None:
            raise ValueError(
                "the fit ran to a boundary, so it has no intervals; fit another family"
            )
        if is_tvar and self._fitted._has_infinite_mean:
            raise ValueError("the fitted mean is infinite, so TVaR has no interval; ask for VaR")
        family, profile = likelihood.family, _Profile(likelihood, likelihood.covariance, level)
        is_endless = is_tvar and profile.allows_infinite_mean()

        def interval(level_of_figure: float) -> tuple[float, float]:
            if math.isnan(level_of_figure):
                return math.nan, math.nan
            if level_of_figure == 1 or not (level_of_figure or is_tvar):
                raise ValueError(f"p must lie between 0 and 1, not at {level_of_figure:g}")
            start, q = self._fitted._within_fit(level_of_figure)

            def figure(shapes: Shapes) -> float:
                if not is_tvar:
                    return family.quantile(q, shapes)
                return (
                    family.partial_mean(q, shapes) / q
                    if family.tail_index(shapes) > 1
                    else math.inf
                )

            with np.errstate(all="ignore"):
                low = profile.end(figure, -1)
                return start + low, math.inf if is_endless else start + profile.end(figure, 1)

        ends = np.array([interval(each) for each in levels.ravel().tolist()]).reshape(-1, 2)
        return as_interval(ends.T, levels)

    def value_at_risk(self, p: ArrayLike, level: float = 0.95) -> Interval:
        """Return intervals for VaR at levels `p`, each with the confidence `level`.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> fitted = pwl.severities.fit([1.2, 1.5, 1.9, 2.4, 3, 5], "pareto", threshold=1)
        >>> [round(end, 1) for end in fitted.confidence.value_at_risk(0.5)]
        [1.3, 4.1]
        """
        return self._intervals(p, level, False)

    def tvar(self, p: ArrayLike, level: float = 0.95) -> Interval:
        """Return intervals for TVaR. The upper end is infinite if the claims allow that.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> fitted = pwl.severities.fit([1.2, 1.5, 1.9, 2.4, 3, 5], "pareto", threshold=1)
        >>> fitted.confidence.tvar(0.5)[1]
        inf
        """
        return self._intervals(p, level, True)

    def mean(self, level: float = 0.95) -> Interval:
        """Return an interval for the mean. A `FittedTail` has none, as its body is not fitted.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> fitted = pwl.severities.fit(pwl.examples.lognormal(500), "gamma")
        >>> [round(end) for end in fitted.confidence.mean()]
        [10, 10]
        """
        return self.tvar(0.0, level)

    def __repr__(self) -> str:
        return f"ProfileConfidence(of {self._fitted._title()})"
