"""What a sum of risks and a compound loss share: every value is an estimate with an error."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.aggregation import tabulation
from pwl_numba.aggregation.book import Grid
from pwl_numba.aggregation.estimate import Estimate, Risk, warn
from pwl_numba.aggregation.methods import table as choice
from pwl_numba.aggregation.methods.base import Answer, Kind, Method, Question
from pwl_numba.aggregation.methods.charts import Memo
from pwl_numba.aggregation.sum_bounds import Slack, SumBounds
from pwl_numba.aggregation.tabulation import Table
from pwl_numba.core import checks
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.core.quadrature import Integrand
from pwl_numba.distributions.base import DRAWN_LEVELS, Distribution
from pwl_numba.distributions.piecewise import PiecewiseLinear

_MOST_STEPS = 200_000
_DEEPEST = 1e-9  # the least tail that a table is asked to reach


class Estimated(Distribution):
    """A distribution whose values come from methods of aggregation."""

    #: The relative tolerance.
    rtol: float
    _methods: list[Method]

    @property
    @abstractmethod
    def _spread(self) -> float:
        """What an error is measured against, where a value is smaller."""

    @property
    @abstractmethod
    def _grid(self) -> Grid | None:
        """The grid on which all values lie, if there is one."""

    @property
    def _noise(self) -> Any:
        """The error that the inputs themselves bring to the lower tail and to the upper."""
        return 0.0, 0.0

    @property
    @abstractmethod
    def _is_nested(self) -> bool:
        """Whether any input is itself an estimate."""

    @abstractmethod
    def _shift(self, q: Floats, upper: bool) -> Floats:
        """Return how far such inputs may have moved the values in a tail of probability `q`."""

    @property
    def _aim(self) -> float:
        """The part of the tolerance that is left for this distribution's own methods."""
        return self.rtol / 2 if self._is_nested else self.rtol

    def _moved_probability(self, x: Floats, cdf: Floats, sf: Floats) -> Floats:
        """Return how much `_shift` may change the probabilities at thresholds."""
        if not self._is_nested or self._grid:
            return np.zeros(x.size)
        shift = np.where(cdf < sf, self._shift(cdf, False), self._shift(sf, True))
        known = np.where((cdf > 0) & (sf > 0) & (x + shift < self.support()[1]), np.nan, cdf)
        found = self._ask(
            Question(Kind.PROBABILITY, x + shift, True, self._aim, np.zeros(x.size)), known
        )
        return np.abs(found.value - cdf)

    @abstractmethod
    def _is_infinite(self, upper: bool) -> bool:
        """Tell whether one tail has an infinite mean."""

    @abstractmethod
    def _variance(self) -> tuple[float, float]:
        """Return the variance and its error."""

    @abstractmethod
    def _slack(self, keeps_order: bool) -> Slack:
        """Return how far the total of the original samples may be; see `sum_bounds.slack_of`."""

    @property
    def bounds(self) -> SumBounds:
        """Intervals for the total of the original samples, if risks were compressed."""
        return SumBounds(self)

    @cached_property
    def _memo(self) -> Memo:
        return Memo()

    def _ask(self, question: Question, known: Floats) -> Answer:
        """Answer a question wherever `known` is NaN and the point is not."""
        result = Answer.of("exact", known, np.where(np.isnan(question.points), np.nan, 0))
        if (asked := np.isnan(known) & ~np.isnan(question.points)).any():
            result.put(asked, choice.ask(self._methods, question.part(asked)))
        return result

    def _checked(self, what: str, value: Any, error: Any, size: Any) -> Any:
        with np.errstate(all="ignore"):
            relative = np.where(np.isfinite(value) & (error > 0), error / size, 0)
        if (worst := float(np.max(np.nan_to_num(relative, nan=np.inf), initial=0))) > self.rtol:
            warn(what, worst, self.rtol)
        return value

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
        points = checks.as_floats(s, "s")
        x, (low, high) = points.ravel(), self.support()
        if grid := self._grid:  # between two steps, no rounding can move a threshold past either
            x = grid.at(grid.steps(x.clip(-1e300, 1e300)) + 0.5)
            x = np.where(np.isinf(points.ravel()), points.ravel(), x)
        nudged = x + 2.0**-49 * np.abs(x.clip(-1e300, 1e300))
        known = np.select([(nudged < low) | (x == -np.inf), x >= high], [0.0, 1.0], np.nan)
        if (x == low).any() and -np.inf < low < high:
            known[x == low] = self._least_atom
        question = Question(Kind.PROBABILITY, x, True, self._aim, np.zeros(x.size))
        cdf, error, sf, evaluations, method = self._ask(question, known)
        sf = np.where(np.isnan(known) & ~np.isnan(x), sf, 1 - cdf)
        error = error + np.where(cdf < sf, *self._noise) * np.isnan(known)
        error += self._moved_probability(x, cdf, sf)
        self._checked("a probability", cdf, error, np.minimum(cdf, sf))
        converged = ~(error > self.rtol * np.minimum(cdf, sf))
        fields = cdf, sf, error, converged, evaluations, method
        return Estimate(*(_shaped(each, points) for each in fields))

    @property
    @abstractmethod
    def _least_atom(self) -> float:
        """The probability of the least value, or NaN if a method must find it."""

    def _cdf(self, x: Floats) -> Floats:
        return self.estimate(x).cdf

    def _sf(self, x: Floats) -> Floats:
        return self.estimate(x).sf

    def _quantiles(self, tail: Floats, upper: bool, level_rtol: float = 0.0) -> Answer:
        """Return the values that leave probabilities in a tail, each found from its nearer end."""
        tail = np.where((tail >= 0) & (tail <= 1), tail, np.nan)
        result, (low, high) = Answer.of("exact", tail * np.nan, np.nan), self.support()
        for side in (False, True):
            # The median is always found from below, so that `ppf` and `isf` agree on it.
            chosen = (tail < 0.5 if upper else tail > 0.5) == side
            q = tail[chosen] if side == upper else 1 - tail[chosen]
            if q.size:
                known = np.where((q == 0) | ((low == high) & (q > 0)), (low, high)[side], np.nan)
                atol = np.full(q.size, self._aim * self._spread)
                found = self._ask(
                    Question(Kind.QUANTILE, q, side, self._aim, atol, level_rtol), known
                )
                # The inputs' own noise makes a level uncertain by a share, and its value by as
                # much.
                doubt = np.where(
                    np.isnan(known) & (q > 0), self._noise[side] / np.maximum(q, 1e-300), 0
                )
                moved = self._shift(q, side) + doubt * self._sizes(
                    np.nan_to_num(found.value, posinf=0, neginf=0)
                )
                found.error[:] += (
                    moved * np.isnan(known) * (self._grid is None or doubt > self.rtol)
                )
                result.put(chosen, found)
        np.clip(result.value, low, high, out=result.value)
        return result

    def _sizes(self, values: Floats) -> Floats:
        return np.maximum(np.abs(values), self._spread)

    def _inverse(self, tail: Floats, upper: bool) -> Floats:
        found = self._quantiles(tail, upper)
        return self._checked("a quantile", found.value, found.error, self._sizes(found.value))

    def _ppf(self, p: Floats) -> Floats:
        return self._inverse(p, False)

    def _isf(self, q: Floats) -> Floats:
        return self._inverse(q, True)

    def _excesses(self, x: Floats, upper: bool, rtol: float, atol: Floats) -> Answer:
        sign, (near, far) = (1, self.support()) if upper else (-1, self.support()[::-1])
        known = np.where(sign * x >= sign * far, 0.0, np.nan)
        if self._is_infinite(upper):
            known[sign * x < np.inf] = np.inf
        elif (whole := sign * x <= sign * near).any():
            known[whole] = np.where(
                np.isinf(x[whole]), np.inf, sign * (self.mean() - x[whole].clip(-1e308, 1e308))
            )
        return self._ask(Question(Kind.EXCESS, x, upper, rtol, atol), known)

    def _tail_means(self, p: Floats, upper: bool) -> tuple[Floats, Floats, Any]:
        """Return TVaR as VaR plus the mean excess, with its error and its method."""
        tail, sign = (1 - p, 1) if upper else (p, -1)
        if self._is_infinite(upper):
            return p + sign * np.inf, p * 0, np.full(p.size, "exact")
        inside = np.where((tail > 0) & (tail < 1), tail, np.nan)
        var = self._quantiles(np.where(np.isnan(inside), np.nan, p), False, self.rtol / 10)
        # TVaR lies beyond VaR, so on that side of zero VaR is a lower bound on its size.
        size = np.maximum(sign * var.value, self._spread)
        excess, aim = Answer.of("exact", p * np.nan, np.nan), 0.9 * self._aim
        for chosen, rtol in ((sign * var.value >= 0, aim), (sign * var.value < 0, 0.0)):
            excess.put(
                chosen,
                self._excesses(var.value[chosen], upper, rtol, (aim * inside * size)[chosen]),
            )
        # That sum is least at VaR, so an error in VaR counts only times the error in its level.
        with np.errstate(invalid="ignore"):
            moved = np.where(var.other > 0, var.error * np.minimum(var.other / inside, 1), 0)
        value, error = var.value + sign * excess.value / inside, excess.error / inside + moved
        error += self._shift(np.minimum(np.nan_to_num(inside), 0.5) / 3, upper)
        if (whole := tail == 1).any():
            value[whole] = self.mean()
        value[tail == 0] = self.support()[upper]
        return value, np.where((tail == 0) | whole, 0.0, error), excess.method

    def _tail_mean(self, p: Floats, upper: bool) -> Floats:
        value, error, _ = self._tail_means(p, upper)
        return self._checked("TVaR", value, error, self._sizes(value))

    def _stop_loss(self, d: Floats) -> Floats:
        found = self._excesses(d, True, self._aim, np.zeros(d.size))
        if self._is_nested:
            question = Question(Kind.PROBABILITY, d, True, 0.5, np.full(d.size, 1e-12))
            sf = np.nan_to_num(
                self._ask(question, np.where(found.method == "exact", 1.0, np.nan)).other
            )
            found.error[:] += sf * self._shift(sf / 3, True) + self._noise[1] * self._spread * (
                sf > 0
            )
        return self._checked("the stop loss", found.value, found.error, found.value)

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
        var, (tvar, error, _) = (
            self._quantiles(levels.ravel(), False),
            self._tail_means(levels.ravel(), True),
        )
        values, errors = np.array([var.value, tvar]), np.array([var.error, error])
        self._checked("VaR or TVaR", values, errors, self._sizes(values))
        converged = ~(errors > self.rtol * self._sizes(values)).any(axis=0)
        return Risk(*(_shaped(each, levels) for each in (*values, *errors, converged, var.method)))

    def _pdf(self, x: Floats) -> Floats:
        low, high = self.support()
        known = np.where((x <= low) | (x >= high) | (bool(self._grid) & ~np.isnan(x)), 0.0, np.nan)
        # In a gap the density is 0, so it is allowed a small share of the typical density.
        least = 1e-3 / (self._spread + np.abs(x - np.clip(0, low, high)).clip(0, 1e300)) * self.rtol
        found = self._ask(Question(Kind.DENSITY, x, True, self.rtol, least * self.rtol), known)
        return self._checked("a density", found.value, found.error, np.maximum(found.value, least))

    def std(self) -> float:
        """Return the standard deviation.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> round(pwl.RiskSum([stats.norm()] * 2, pwl.copulas.Gaussian(-0.5)).std(), 6)
        1.0
        """
        return math.sqrt(self.var())

    def var(self) -> float:
        """Return the variance; it is infinite if that of any one risk is.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> pwl.RiskSum([stats.expon()] * 2, pwl.copulas.Independence()).var()
        2.0
        """
        value, error = map(np.float64, self._memo("variance", self._variance))
        return float(
            self._checked("the variance", value, error, max(value, 1e-3 * self._spread**2))
        )

    def _tabulate(self, accuracy: float, tails: tuple[float, float], fine: bool = False) -> Table:
        def ask(question: Question) -> Answer:
            if question.kind is Kind.EXCESS and self._is_infinite(question.upper):
                return Answer.of("exact", question.points * 0 + np.inf)
            return self._main.answer(question)

        return tabulation.tabulate(ask, self.support(), self._spread, accuracy, tails, fine)

    @property
    def _main(self) -> Method:
        """The first method that answers every kind of question."""
        question = Question(Kind.QUANTILE, np.empty(0), True, 0.0, np.empty(0))
        return next(method for method in self._methods if method.takes(question))

    def _table(
        self, accuracy: float, tails: tuple[float, float] = tabulation.TAILS, check: bool = True
    ) -> PiecewiseLinear:
        low, high = self.support()
        if low == high:
            return PiecewiseLinear([low, low], [0, 1])
        table, error, *_ = self._memo((accuracy, tails), lambda: self._tabulate(accuracy, tails))
        if self._is_nested:
            sizes = self._sizes(np.array([table.ppf(tails[0]), table.isf(tails[1])]))
            shifts = (self._shift(np.array([tails[side]]), side)[0] for side in (False, True))
            error += max(shift / size for shift, size in zip(shifts, sizes, strict=True))
        if check and not error <= accuracy:
            warn("the table", error, accuracy)
        return table

    def _fine_table(self, rtol: float) -> Table:
        """Return a table that can stand in for this distribution in a total with a tolerance."""

        def make() -> Table:
            low, high = self.support()
            if low == high:
                return tabulation.plain_table(self._table(rtol), 0.0, tabulation.FINE_TAILS)
            found = self._tabulate(rtol / 4, tabulation.FINE_TAILS, True)
            errors = [(q, e + self._shift(q, bool(k))) for k, (q, e) in enumerate(found.errors)]
            return found._replace(errors=errors, tails=tuple(np.add(found.tails, self._noise)))

        return self._memo(("fine", rtol), make)

    def _grid_table(self, rtol: float) -> tuple[Floats, tuple[float, ...]] | None:
        """Return values and masses, with each tail's error, if they lie on a grid of few points."""
        if (grid := self._grid) is None or self._is_infinite(True) or self._is_infinite(False):
            return None
        ends = [
            Question(Kind.QUANTILE, np.array([1e-11]), side, 1, np.full(1, np.inf))
            for side in (False, True)
        ]
        first, last = (grid.steps(self._main.answer(each).value)[0] for each in ends)
        if not last - first < _MOST_STEPS:
            return None
        steps = np.arange(first, last + 1)
        question = Question(
            Kind.PROBABILITY,
            grid.at(steps[:-1] + 0.5),
            True,
            rtol / 10,
            np.full(steps.size - 1, 1e-11),
        )
        found = self._main.answer(question)
        if (question.miss(found) > 1).any():
            return None
        cdf = np.maximum.accumulate(found.value)
        noise = 1e-11 + found.error.max(initial=0, where=np.minimum(cdf, found.other) < 1e-5)
        return np.array([grid.at(steps), np.diff(cdf, prepend=0, append=1)]), (noise, noise)

    def to_pwl(self, accuracy: float = 1e-3) -> PiecewiseLinear:
        """Tabulate the distribution, to store it or to mix it with others.

        Parameters
        ----------
        accuracy : float
            The relative error allowed in VaR and TVaR at levels from 0.001 to 0.9999. For values
            near zero it is relative to a small share of the interquartile range instead. If the
            mean is infinite, only VaR agrees.

        Returns
        -------
        PiecewiseLinear
            Without a certificate, since its error is estimated, not proven.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> total = pwl.RiskSum([stats.expon(), stats.expon()], pwl.copulas.Independence())
        >>> round(total.to_pwl().value_at_risk(0.99), 1)
        6.6
        """
        return self._table(checks.as_fraction(accuracy, "accuracy"))

    def _settled(self, what: str, measure: Callable[[PiecewiseLinear], Any], size: Any) -> Any:
        """Measure tables that reach ever further into the tails, until the result stops moving."""
        lower, upper = tabulation.TAILS
        value = np.asarray(measure(self._table(self.rtol, check=False)))
        while True:
            lower, upper = lower / 50, upper / 50
            previous, value = (
                value,
                np.asarray(measure(self._table(self.rtol, (lower, upper), False))),
            )
            sizes = np.maximum(np.abs(value), size)
            if upper < _DEEPEST or (np.abs(value - previous) <= self.rtol * sizes).all():
                self._table(self.rtol)
                return self._checked(what, value, np.abs(value - previous), sizes)

    def _integral(self, function: Integrand, low: float, high: float) -> tuple[float, float]:
        def measure(table: PiecewiseLinear) -> tuple[float, ...]:
            return *table._integral(function, low, high), table._integral(
                lambda x: np.abs(function(x)), low, high
            )[0]

        size = measure(self._table(self.rtol, check=False))[2]
        total, mass, _ = self._settled("the mean of func", measure, np.array([size, 0, np.inf]))
        return total, mass

    def _spectral(self, spectrum: Callable[..., Any]) -> float:
        if self._is_infinite(True) or self._is_infinite(False):
            raise ValueError(
                "the mean is infinite, so a spectrum given as a function may have no finite "
                "measure; pass a mapping {p: weight}, or cap the loss with layer"
            )
        return float(
            self._settled("the measure", lambda table: table.spectral(spectrum), self._spread)
        )

    def layer(self, attachment: float, limit: float = math.inf) -> PiecewiseLinear:
        """Return the distribution of the loss to a layer, min(max(S - attachment, 0), limit).

        It is cut from a table that is accurate to `rtol` as far out as the layer reaches.

        Parameters
        ----------
        attachment : float
            Where the layer starts.
        limit : float
            The most that it pays; unlimited by default.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> total = pwl.RiskSum([stats.expon()] * 2, pwl.copulas.Independence())
        >>> round(total.layer(5, 2).mean(), 3)
        0.039
        """
        attachment, limit = checks.as_layer(attachment, limit)
        if limit == math.inf and self._is_infinite(True):
            raise ValueError(
                "the mean is infinite, so no table holds an unlimited layer; give a limit"
            )
        ends = np.array([attachment, attachment + limit])
        question = Question(Kind.PROBABILITY, ends, True, 0.1, np.full(2, _DEEPEST / 100))
        low, high = self.support()
        rough = self._ask(question, np.select([ends <= low, ends >= high], [0.0, 1.0], np.nan))
        sf = np.where(rough.method == "exact", np.where(ends <= low, 1.0, rough.other), rough.other)
        # Reach the top of the layer if that is affordable, and in any case well past its start.
        upper = min(
            tabulation.TAILS[1], max(sf[1], 1e-3 * sf[0] * (limit < math.inf)) or sf[0] / 30 or 1
        )
        lower = min(tabulation.TAILS[0], rough.value[1] / 30 or 1)
        if min(upper, lower) < _DEEPEST:
            warn("a layer so far out", 1, self.rtol)
        tails = tuple(10 ** math.floor(math.log10(max(each, _DEEPEST))) for each in (lower, upper))
        return self._table(self.rtol, tails).layer(attachment, limit)

    def _return_curves(self, years: Floats) -> tuple[Floats, Floats]:
        tails = tabulation.TAILS[0], min(tabulation.TAILS[1], 1 / years[-1])
        levels, means = self._table(0.01, tails)._return_curves(years)
        return levels, means + (np.inf if self._is_infinite(True) else 0)

    def _outline(self) -> tuple[Floats, Floats]:
        return self._table(0.01, check=False).ppf(DRAWN_LEVELS), DRAWN_LEVELS


def _shaped(values: Any, like: Floats) -> Any:
    return values.reshape(like.shape) if like.ndim else values[0].item()
