"""Put questions about a total to the methods, and check the errors of their answers."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.aggregation.estimate import Estimate, warn
from pwl_numba.aggregation.methods.base import Answer, Kind, Question, Settings
from pwl_numba.aggregation.methods.table import Methods
from pwl_numba.aggregation.models.inherited import inherited_error
from pwl_numba.aggregation.models.stand_in import MOST_REFINEMENTS, Fineness
from pwl_numba.aggregation.portfolios.base import Portfolio
from pwl_numba.core import checks
from pwl_numba.core.cached import Memo, cached_property
from pwl_numba.core.floats import past_ties
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.base import Distribution
from pwl_numba.distributions.marginals.error_bound import ErrorBound
from pwl_numba.distributions.proofs.sum_bounds import SumBounds
from pwl_numba.distributions.risk import Risk


class Answering(Distribution):
    """A distribution that puts questions to the methods of aggregation, and checks the errors."""

    _is_estimate = True
    _settings: Settings
    #: The relative tolerance.
    rtol: float

    @abstractmethod
    def _inputs(self, fineness: Fineness) -> Portfolio:
        """Return the portfolio, with its estimated inputs tabulated so finely."""

    @cached_property
    def _memo(self) -> Memo:
        return Memo()

    def _level(self, level: int) -> tuple[Portfolio, Methods]:
        def make() -> tuple[Portfolio, Methods]:
            portfolio = self._inputs(Fineness(self.rtol, level))
            return portfolio, Methods(portfolio, self._settings)

        return self._memo(("level", level), make)

    @property
    def _portfolio(self) -> Portfolio:
        return self._level(0)[0]

    def _known(self, question: Question) -> Floats:
        """Return the answers that need no method, and NaN for the others."""
        portfolio, x, upper = self._portfolio, question.points, question.upper
        low, high = portfolio.ends
        if question.kind is Kind.QUANTILE:
            is_end = (x == 0) | ((low == high) & (x > 0)) | (upper & (x < portfolio.greatest_atom))
            return np.where(is_end, high if upper else low, np.nan)
        if question.kind is Kind.DENSITY:
            return np.where(
                (x <= low) | (x >= high) | (bool(portfolio.grid) & (x == x)), 0.0, np.nan
            )
        if question.kind is Kind.PROBABILITY:
            nudged = past_ties(x)
            known = np.select([(nudged < low) | (x == -np.inf), nudged >= high], [0.0, 1.0], np.nan)
            if (x == low).any() and -np.inf < low < high:
                known[x == low] = portfolio.least_atom
            return known
        sign, (near, far) = (1, (low, high)) if upper else (-1, (high, low))
        known = np.where(sign * x >= sign * far, 0.0, np.nan)
        if portfolio.infinite_tail(upper):
            known[sign * x < np.inf] = np.inf
        known[sign * x == -np.inf] = np.inf
        whole = (sign * x <= sign * near) & np.isnan(known)
        if whole.any() and (mean := portfolio.mean) is not None:
            known[whole] = sign * (mean - x[whole])
        return known

    def _ask(self, question: Question) -> Answer:
        """Answer a question, with the error of the method and that of the inputs.

        If the inputs' error is what makes an answer miss, they are tabulated again more finely.
        """
        x = question.points
        if question.kind is Kind.PROBABILITY and (grid := self._portfolio.grid):
            # Between two steps, no rounding can move a threshold past either.
            x = np.where(np.isinf(x), x, grid.at(grid.steps(x.clip(-1e300, 1e300)) + 0.5))
            question = question._replace(points=x)
        known = self._known(question)
        result = Answer.of("exact", known, np.where(np.isnan(x), np.nan, 0), sf=1 - known)
        asked = np.flatnonzero(np.isnan(known) & ~np.isnan(x))
        for level in range(MOST_REFINEMENTS + 1):
            if not asked.size:
                break
            (portfolio, methods), part = self._level(level), question.part(asked)
            share = 0.5 if portfolio.is_estimate else 1.0
            own = part._replace(rtol=share * part.rtol, atol=share * part.atol)
            found = methods.ask(own._replace(level_rtol=share * part.level_rtol))
            error, level_error = inherited_error(portfolio, methods.ask, own, found)
            to_blame = portfolio.is_estimate & (error > found.error)
            found.error[:] += error
            found.level_error[:] += level_error
            better = (found.error < result.error[asked]) | (level == 0)
            result.put(asked[better], found, better)
            asked = asked[to_blame & better & (part.miss(found) > 1)]
        return result

    def _checked(
        self, what: str, value: Any, error: Any, size: Any, can_work_more: bool = True
    ) -> Any:
        with np.errstate(all="ignore"):
            relative = np.where(np.isfinite(value) & (error > 0), error / size, 0)
        if (worst := float(np.max(np.nan_to_num(relative, nan=np.inf), initial=0))) > self.rtol:
            warn(what, worst, self.rtol, can_work_more)
        return value

    def _sizes(self, values: Floats) -> Floats:
        return np.maximum(np.abs(values), self._portfolio.spread)

    def estimate(self, s: ArrayLike) -> Estimate:
        """Return the cdf and sf at `s`, with their error and how they were found.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> result = pwl.RiskSum([stats.norm()] * 2, pwl.copulas.Gaussian(0.5)).estimate(3**0.5)
        >>> result.method, bool(abs(result.cdf - stats.norm.cdf(1)) <= result.error)
        ('convolution', True)
        """
        x = (points := checks.as_floats(s, "s")).ravel()
        cdf, error, sf, _, evaluations, method = self._ask(
            Question(Kind.PROBABILITY, x, True, self.rtol, np.zeros(x.size))
        )
        self._checked("a probability", cdf, error, np.minimum(cdf, sf))
        converged = ~(error > self.rtol * np.minimum(cdf, sf))
        fields = cdf, sf, error, converged, evaluations, method
        return Estimate(*(_shaped(each, points) for each in fields))

    def _cdf(self, x: Floats) -> Floats:
        return self.estimate(x).cdf

    def _sf(self, x: Floats) -> Floats:
        return self.estimate(x).sf

    def _quantiles(self, tail: Floats, upper: bool, level_rtol: float = 0.0) -> Answer:
        """Return the values that leave probabilities in a tail, each found from its nearer end."""
        tail = np.where((tail >= 0) & (tail <= 1), tail, np.nan)
        result = Answer.of("exact", tail * np.nan, np.nan)
        for side in (False, True):
            # The median is always found from below, so that `ppf` and `isf` agree on it.
            chosen = (tail < 0.5 if upper else tail > 0.5) == side
            if (q := tail[chosen] if side == upper else 1 - tail[chosen]).size:
                atol = np.full(q.size, self.rtol * self._portfolio.spread)
                question = Question(Kind.QUANTILE, q, side, self.rtol, atol, level_rtol)
                result.put(chosen, self._ask(question))
        np.clip(result.value, *self.support(), out=result.value)
        return result

    def _inverse(self, tail: Floats, upper: bool) -> Floats:
        found = self._quantiles(tail, upper)
        return self._checked("a quantile", found.value, found.error, self._sizes(found.value))

    def _values_at_risk(self, p: Floats) -> tuple[Floats, Floats]:
        return self._quantiles(p, False)[:2]

    def _ppf(self, p: Floats) -> Floats:
        return self._inverse(p, False)

    def _isf(self, q: Floats) -> Floats:
        return self._inverse(q, True)

    def _tail_means(self, p: Floats, upper: bool) -> tuple[Floats, Floats]:
        """Return TVaR as VaR plus the mean excess, with its error."""
        tail, sign = (1 - p, 1) if upper else (p, -1)
        if self._portfolio.infinite_tail(upper):
            return p + sign * np.inf, p * 0
        inside = np.where((tail > 0) & (tail < 1), tail, np.nan)
        # That sum is least at VaR, so an error in VaR counts only times the error in its level.
        for level_rtol in (math.sqrt(self.rtol) / 4, 0.0):
            var = self._quantiles(p + 0 * inside, False, level_rtol)
            with np.errstate(invalid="ignore"):
                moved = np.where(
                    var.level_error > 0, var.error * np.minimum(var.level_error / inside, 1), 0
                )
            x = var.value + 0 * inside
            if not (level_rtol and (moved > 0.1 * self.rtol * self._sizes(x)).any()):
                break
        # TVaR lies beyond VaR, so on that side of zero VaR is a lower bound on its size.
        spread, aim = self._portfolio.spread, 0.9 * self.rtol
        atol, excess = (
            aim * inside * np.maximum(sign * x, spread),
            Answer.of("exact", p * np.nan, np.nan),
        )
        for chosen, rtol, share in (
            (sign * x >= spread, aim, 1),
            ((sign * x >= 0) & (sign * x < spread), aim / 2, 1 / 2),
            (sign * x < 0, 0.0, 1),
        ):
            if chosen.any():
                question = Question(Kind.EXCESS, x[chosen], upper, rtol, share * atol[chosen])
                excess.put(chosen, self._ask(question))
        value, error = x + sign * excess.value / inside, excess.error / inside + moved
        if (whole := tail == 1).any():
            value[whole] = self.mean()
        value[tail == 0] = self.support()[upper]
        return value, np.where((tail == 0) | whole, 0.0, error)

    def _tail_mean(self, p: Floats, upper: bool) -> Floats:
        value, error = self._tail_means(p, upper)
        return self._checked("TVaR", value, error, self._sizes(value))

    def _excesses(self, x: Floats, upper: bool) -> tuple[Floats, Floats]:
        return self._ask(Question(Kind.EXCESS, x, upper, self.rtol, np.zeros(x.size)))[:2]

    def _stop_loss(self, d: Floats) -> Floats:
        value, error = self._excesses(d, True)
        return self._checked("the stop loss", value, error, value)

    def risk(self, p: ArrayLike) -> Risk:
        """Return VaR and TVaR at level `p`, with their errors and how they were found.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> risk = pwl.RiskSum([stats.expon()] * 2, pwl.copulas.Independence()).risk(0.99)
        >>> round(risk.value_at_risk, 4), round(risk.tvar, 4), risk.converged
        (6.6384, 7.7693, True)
        """
        levels = checks.as_levels(p)
        var, (tvar, error) = (
            self._quantiles(levels.ravel(), False),
            self._tail_means(levels.ravel(), True),
        )
        values, errors = np.array([var.value, tvar]), np.array([var.error, error])
        self._checked("VaR or TVaR", values, errors, self._sizes(values))
        converged = ~(errors > self.rtol * self._sizes(values)).any(axis=0)
        return Risk(*(_shaped(each, levels) for each in (*values, *errors, converged, var.method)))

    def _pdf(self, x: Floats) -> Floats:
        # In a gap the density is 0, so it is allowed a small share of the typical density.
        distance = np.abs(x - np.clip(0, *self.support())).clip(0, 1e300)
        least = 1e-3 / (self._portfolio.spread + distance) * self.rtol
        found = self._ask(Question(Kind.DENSITY, x, True, self.rtol, least * self.rtol))
        return self._checked("a density", found.value, found.error, np.maximum(found.value, least))

    def mean(self) -> float:
        """Return the mean. It is exact if it follows from the means of the inputs.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> pwl.RiskSum([stats.expon(), stats.lomax(2)], pwl.copulas.Gumbel(2)).mean()
        2.0
        """
        if (mean := self._portfolio.mean) is not None:
            return float(mean)
        low, high = self.support()
        start = low if low > -math.inf else high if high < math.inf else self.median()
        (above, first), (below, second) = (
            self._excesses(np.array([start]), s) for s in (True, False)
        )
        error = (first + second) * (above + below + first + second > self._portfolio.negligible)
        return start + float(self._checked("the mean", above - below, error, above + below)[0])

    def support(self) -> tuple[float, float]:
        """Return bounds on the total, which a singular copula may not reach.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> pwl.RiskSum([stats.expon(1), stats.expon(2)], pwl.copulas.Gumbel(2)).support()
        (3.0, inf)
        """
        return self._portfolio.ends

    @property
    def _error_bound(self) -> ErrorBound:
        return self._portfolio.bound

    @property
    def bounds(self) -> SumBounds:
        """Intervals for the total of the original samples, if risks were compressed."""
        return SumBounds(self)


def _shaped(values: Any, like: Floats) -> Any:
    return values.reshape(like.shape) if like.ndim else values[0].item()
