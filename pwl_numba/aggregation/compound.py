"""The total of a random number of claims."""

import math
from typing import Any

import numpy as np

from pwl_numba.aggregation.book import Grid
from pwl_numba.aggregation.estimate import Progress
from pwl_numba.aggregation.estimated import Estimated
from pwl_numba.aggregation.methods.base import Settings
from pwl_numba.aggregation.methods.convolution.compounding import Compounding
from pwl_numba.aggregation.methods.convolution.counts import Count
from pwl_numba.aggregation.sum_bounds import Slack, slack_of
from pwl_numba.core import checks
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public
from pwl_numba.risks import Marginal, as_marginal
from pwl_numba.risks.layered import layered

MOST_CLAIMS = 1e7
_MOST_DRAWS = 2 * 10**8  # of single claims; beyond, totals are drawn from a table
_BLOCK = 1 << 20


def _times(count: float, size: float) -> float:
    """Multiply, where no claims or claims of nothing make nothing."""
    return count * size if count and size else 0.0


@public()
class Compound(Estimated):
    """The total of a random number of independent claims, such as a year's losses.

    The mean and the atom at zero are exact. Other values are estimates, as for `RiskSum`. For
    annual terms, use `layer` on the result.

    Parameters
    ----------
    frequency : discrete SciPy distribution
        The number of claims, with a mean of up to 1e7.
    severity : distribution
        One claim: anything that can be a marginal of a `RiskSum`.
    attachment, limit : float, optional
        If either is given, each claim counts as ``min(max(claim - attachment, 0), limit)``.
    rtol, max_evaluations, progress
        As for `RiskSum`.

    Examples
    --------
    >>> from scipy import stats
    >>> import pwl_numba as pwl
    >>> round(pwl.Compound(stats.poisson(100), stats.lognorm(1.5)).value_at_risk(0.995), 2)
    689.91
    >>> ceded = pwl.Compound(stats.poisson(2), stats.pareto(2.5, scale=10), attachment=12, limit=10)
    >>> round(ceded.cdf(0), 4), round(ceded.layer(0, 30).mean(), 2)
    (0.2814, 6.03)
    """

    _state: dict[str, Any]
    _count: Count
    _claim: Marginal
    _engine: Compounding

    def __init__(
        self,
        frequency: Any,
        severity: Any,
        *,
        attachment: float | None = None,
        limit: float | None = None,
        rtol: float = 1e-4,
        max_evaluations: int | None = None,
        progress: Progress | None = None,
    ) -> None:
        terms = None
        if attachment is not None or limit is not None:
            terms = checks.as_layer(attachment or 0, math.inf if limit is None else limit)
        parts = {"frequency": frequency, "severity": severity, "terms": terms}
        self.__setstate__(parts | {"rtol": rtol, "budget": max_evaluations, "progress": progress})

    def __getstate__(self) -> dict[str, Any]:
        return self._state

    def __setstate__(self, state: dict[str, Any]) -> None:
        rtol, count = checks.as_fraction(state["rtol"], "rtol"), Count(state["frequency"])
        if count.typical > MOST_CLAIMS:
            raise ValueError(
                f"frequency has a mean of {count.typical:.3g}; the limit is {MOST_CLAIMS:g}"
            )
        claim = as_marginal(state["severity"], "severity", rtol)
        claim = layered(claim, *state["terms"]) if state["terms"] else claim
        engine = Compounding(count, claim, Settings.checked(state["budget"], 0, state["progress"]))
        vars(self).update(
            rtol=rtol, _state=state, _count=count, _claim=claim, _engine=engine, _methods=[engine]
        )

    @cached_property
    def _spread(self) -> float:
        claim, count = self._claim, self._count
        size = math.hypot(claim.spread, claim.median) or float(np.abs(claim.outline).max()) or 1.0
        if not (claim.spread or claim.median) and 0 < abs(claim.mean) < math.inf:
            size = abs(claim.mean)
        return size * math.sqrt(max(count.typical, 1))

    @property
    def _grid(self) -> Grid | None:
        return self._engine._grid

    @property
    def _noise(self) -> Any:
        return tuple(self._count.typical * each for each in self._claim.noise)

    @property
    def _is_nested(self) -> bool:
        return isinstance(self._state["severity"], Estimated)

    @property
    def _least_atom(self) -> float:
        claim = self._claim
        mass = claim.atoms.mass[claim.atoms.values == claim.lower].sum()
        if claim.lower < 0 or (claim.lower > 0 and self._count.risk.lower > 0 and mass):
            return math.nan
        return float(self._count.generating(mass * (claim.lower == 0) - 1).real)

    def _shift(self, q: Floats, upper: bool) -> Floats:
        count = max(self._count.typical, 1)
        return (count - 1) * self._claim.shift(q * 0 + 0.5, upper) + self._claim.shift(
            q / count, upper
        )

    def _is_infinite(self, upper: bool) -> bool:
        claim, mean = self._claim, self._count.mean
        drifts = mean == math.inf and (claim.upper > 0 if upper else claim.lower < 0)
        return drifts or (mean > 0 and claim.infinite_tail(upper))

    def _variance(self) -> tuple[float, float]:
        count, claim = self._count, self._claim
        own = _times(count.mean, claim.variance)
        return own if own == math.inf else own + _times(count.variance, claim.mean**2), 0.0

    def _slack(self, keeps_order: bool) -> Slack:
        slack = slack_of(
            self._state["severity"], "severity", keeps_order and not self._state["terms"]
        )
        return slack._replace(distance=_times(self._count.mean, slack.distance))

    def mean(self) -> float:
        """Return the mean count times the mean claim.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> pwl.Compound(stats.poisson(3), stats.expon(scale=2)).mean()
        6.0
        """
        return _times(self._count.mean, self._claim.mean)

    def support(self) -> tuple[float, float]:
        """Return the least and the greatest possible total.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> pwl.Compound(stats.binom(3, 0.5), stats.uniform(0, 2)).support()
        (0.0, 6.0)
        """
        count, claim = self._count.risk, self._claim
        most = count.upper if self._count.mean else 0.0
        ends = [_times(n, x) for n in (count.lower, most) for x in (claim.lower, claim.upper)]
        return min(ends), max(ends)

    def _draw(self, shape: tuple[int, ...], generator: np.random.Generator) -> Any:
        def draw(risk: Marginal, size: int) -> Floats:
            return risk.quantile(np.maximum(generator.random(size), 2.0**-54), True)

        ends = np.cumsum(draw(self._count.risk, math.prod(shape)))
        if (claims := ends[-1] if ends.size else 0) > _MOST_DRAWS:
            return self._table(self.rtol, (1e-6, 1e-8), check=False).rvs(shape, generator)
        total = np.zeros(ends.size)
        for start in range(0, int(claims), _BLOCK):
            owners = np.searchsorted(ends, np.arange(start, min(start + _BLOCK, claims)), "right")
            total[owners[0] : owners[-1] + 1] += np.bincount(
                owners - owners[0], draw(self._claim, owners.size)
            )
        return total.reshape(shape) if shape else float(total[0])

    def __repr__(self) -> str:
        terms = self._state["terms"]
        layer = f", each {terms[1]:g} in excess of {terms[0]:g}" if terms else ""
        claims = f"{self._count.mean:.6g} claims of mean {self._claim.mean:.6g}{layer}"
        return f"Compound({claims}, rtol={self.rtol:g})"
