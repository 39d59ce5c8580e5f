"""What a sum of risks and a compound loss share: checked answers, tables and transforms."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pwl_numba.aggregation.estimate import warn
from pwl_numba.aggregation.methods.base import Answer, Kind, Question, Settings
from pwl_numba.aggregation.models import mixed
from pwl_numba.aggregation.models.calculation import Calculation
from pwl_numba.aggregation.models.fineness import MOST_LEVEL, Fineness
from pwl_numba.aggregation.models.inherited import inherited_error, table_errors
from pwl_numba.aggregation.models.simulable import Simulable
from pwl_numba.aggregation.models.sources import UNLIMITED, Effort, source_of
from pwl_numba.aggregation.models.stand_in import StandIn
from pwl_numba.aggregation.models.variance import variance_from_excesses
from pwl_numba.aggregation.portfolios.alternatives import Alternatives
from pwl_numba.aggregation.portfolios.base import Portfolio, Single
from pwl_numba.aggregation.portfolios.image import Image
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public
from pwl_numba.core.quadrature import Integrand
from pwl_numba.distributions.base import (
    DRAWN_LEVELS,
    Distribution,
    bounding,
    checked_parts,
    shape_of,
)
from pwl_numba.distributions.expectation import model_integral
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.marginals.error_bound import ErrorBound
from pwl_numba.distributions.marginals.mapped import Ramp
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.distributions.risk import Estimate, Risk
from pwl_numba.distributions.spectral import distorted_mean, distortion_of
from pwl_numba.distributions.tabulation import TAILS, Request, Table
from pwl_numba.distributions.transformed import OfParts, require_finite_mean
from pwl_numba.distributions.transforms.base import Transform, as_transform
from pwl_numba.distributions.transforms.mixture import Mixture
from pwl_numba.distributions.transforms.ramp import Layers
from pwl_numba.risks.adapted import exact_form
from pwl_numba.simulation.simulators import Simulator, TransformedYears

_MOST_TRIES = 3  # finenesses of the inputs, for one question
_INPUTS_SHARE = 0.5  # of a table's tolerance
_HOPELESS = 3  # a table that misses by this factor gains nothing from finer inputs
_DEEPEST = 1e-10  # the least tail that a table is asked to reach
_SHORTER = 30  # how much sooner a second table ends, to show what the far tail is worth


class Total(Simulable):
    """A distribution that puts questions to the methods of aggregation, and checks the errors."""

    _is_estimate = True
    _settings: Settings
    #: The relative tolerance.
    rtol: float

    @abstractmethod
    def _inputs(self, fineness: Fineness) -> Portfolio:
        """Return the portfolio, with its estimated inputs tabulated so finely."""

    def _calculation(self, fineness: Fineness | None = None) -> Calculation:
        """Return its inputs and methods at a fineness. That may be a parent's, or else its own."""
        fineness = (fineness or Fineness(self.rtol))._replace(depth=0)
        if not any(exact_form(part)._is_estimate for part in self._branches().values()):
            fineness = fineness._replace(reach=(0, 0))

        def make() -> Calculation:
            return Calculation(
                self._inputs(fineness), self._settings._replace(rtol=fineness.tolerance)
            )

        return self._memo(fineness, make)

    @property
    def _portfolio(self) -> Portfolio:
        return self._calculation().portfolio

    def _ask(self, question: Question) -> Answer:
        """Answer a question, with the error of the method and that of the inputs.

        If the inputs' error is what makes an answer miss, they are tabulated again more finely.
        """
        question, result, asked = self._calculation().known(question)
        fineness, tried = Fineness(self.rtol), list[Fineness]()
        while asked.size and fineness not in tried and len(tried) < _MOST_TRIES:
            calculation, part = self._calculation(fineness), question.part(asked)
            own, portfolio = part.times(calculation.own_share), calculation.portfolio
            found = calculation.methods.ask(own)
            inputs = inherited_error(portfolio, calculation.ask, own, found)
            to_blame = portfolio.is_estimate & (inputs.error > found.error)
            found.error[:] = calculation.combined(found.error, inputs.error)
            found.level_error[:] += inputs.level_error
            better = found.error < result.error[asked] if tried else np.full(asked.size, True)
            result.put(asked[better], found, better)
            misses = part.miss(found)
            again = to_blame & better & (misses > 1)
            tried.append(fineness)
            factor = misses[again].max(initial=0) / calculation.own_share
            asked, fineness = asked[again], fineness.after_miss(factor, inputs.least_tails(again))
        return result

    def _wants_budget(self) -> bool:
        """Tell whether a larger `max_evaluations`, here or in a part, could improve an answer."""
        parts = [part for part in self._branches().values() if isinstance(part, Total)]
        return self._calculation().methods.first.wants_budget or any(
            part._wants_budget() for part in parts
        )

    def _checked(
        self, what: str, value: Any, error: Any, size: Any, can_work_more: bool = True
    ) -> Any:
        with np.errstate(all="ignore"):
            relative = np.where(np.isfinite(value) & (error > 0), error / size, 0)
        if (worst := float(np.max(np.nan_to_num(relative, nan=np.inf), initial=0))) > self.rtol:
            warn(what, worst, self.rtol, can_work_more and self._wants_budget())
        return value

    def _sizes(self, values: Floats) -> Floats:
        return np.maximum(np.abs(values), self._portfolio.spread)

    def _estimate(self, x: Floats) -> Estimate:
        cdf, error, sf, _, evaluations, method = self._ask(
            Question(Kind.PROBABILITY, x, True, self.rtol, np.zeros(x.size))
        )
        self._checked("a probability", cdf, error, np.minimum(cdf, sf))
        converged = ~(error > self.rtol * np.minimum(cdf, sf))
        return Estimate(cdf, sf, error, converged, evaluations, method)

    def _cdf(self, x: Floats) -> Floats:
        return self._estimate(x).cdf

    def _sf(self, x: Floats) -> Floats:
        return self._estimate(x).sf

    def _sf_within(self, x: float, atol: float) -> float:
        question = Question(Kind.PROBABILITY, np.array([x]), True, self.rtol, np.array([atol]))
        found = self._ask(question)
        size = np.maximum(found.sf, atol / self.rtol)
        return float(self._checked("a probability", found.sf, found.error, size)[0])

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
        atol = aim * inside * np.maximum(sign * x, spread)
        excess = Answer.of("exact", p * np.nan, np.nan)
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

    def _stop_loss_with_error(self, d: Floats) -> tuple[Floats, Floats]:
        return self._excesses(d, True)

    def _stop_loss(self, d: Floats) -> Floats:
        value, error = self._excesses(d, True)
        return self._checked("the stop loss", value, error, value)

    def _risk(self, p: Floats) -> Risk:
        var = self._quantiles(p, False)
        tvar, error = self._tail_means(p, True)
        values, errors = np.array([var.value, tvar]), np.array([var.error, error])
        self._checked("VaR or TVaR", values, errors, self._sizes(values))
        converged = ~(errors > self.rtol * self._sizes(values)).any(axis=0)
        return Risk(var.value, tvar, var.error, error, converged, var.method)

    def _pdf(self, x: Floats) -> Floats:
        # In a gap the density is 0, so it is allowed a small share of the typical density.
        distance = np.abs(x - np.clip(0, *self.support())).clip(0, 1e300)
        least = 1e-3 / (self._portfolio.spread + distance) * self.rtol
        found = self._ask(Question(Kind.DENSITY, x, True, self.rtol, least * self.rtol))
        return self._checked("a density", found.value, found.error, np.maximum(found.value, least))

    def mean(self) -> float:
        return self._mean_with_error()[0]

    def _mean_with_error(self) -> tuple[float, float]:
        if (mean := self._portfolio.mean) is not None:
            return float(mean), 0.0
        low, high = self.support()
        start = low if low > -math.inf else high if high < math.inf else self.median()
        (above, first), (below, second) = (
            self._excesses(np.array([start]), s) for s in (True, False)
        )
        error = (first + second) * (above + below + first + second > self._portfolio.negligible)
        self._checked("the mean", above - below, error, above + below)
        return start + float((above - below)[0]), float(error[0])

    def support(self) -> tuple[float, float]:
        return self._portfolio.ends

    @property
    def _error_bound(self) -> ErrorBound:
        return self._portfolio.bound

    def _atoms_between(self, low: float, high: float) -> tuple[Floats, Floats]:
        return self._calculation()._atoms_between(low, high)

    def _table(self, request: Request) -> Table:
        """Return a table with all its errors. Inputs are tabulated again if theirs make it miss."""
        fineness, tried = Fineness(self.rtol), list[Table]()
        while True:
            calculation = self._calculation(fineness)
            own = calculation.table(request)
            inputs = table_errors(calculation.portfolio, own)
            tried.append(table := own.with_errors(inputs.error, calculation.samples))
            misses = inputs.error / own.allowed
            again = (table.point_errors > own.allowed) & (inputs.error > own.point_errors)
            finer = fineness.after_miss(misses.max() / _INPUTS_SHARE, inputs.least_tails(again))
            is_stuck = finer == fineness or len(tried) == _MOST_TRIES or own.miss > _HOPELESS
            if is_stuck or not (calculation.portfolio.is_estimate and again.any()):
                return min(tried, key=lambda each: each.miss)
            fineness = finer

    def _marginal(self, name: str, fineness: Any = None) -> Marginal:
        return StandIn(self, name, fineness or Fineness(self.rtol))

    def _bounding(self, upper: bool) -> Distribution:
        return self._memo(("bounding", upper), lambda: self._with_bounding_inputs(upper))

    @abstractmethod
    def _with_bounding_inputs(self, upper: bool) -> Distribution:
        """Do `_bounding`. A total never falls when one of its inputs rises."""

    def _joined(self, step: Transform, parts: tuple[Distribution, ...]) -> "Total":
        return TransformedTotal(step, parts)

    def _checked_table(self, request: Request) -> Table:
        if not (table := self._table(request)).miss <= 1:
            warn("the table", table.miss * request.accuracy, request.accuracy, self._wants_budget())
        return table

    def _as_table(self, accuracy: float) -> PiecewiseLinear:
        table = self._checked_table(Request(accuracy, 0.15, near_zero=True))
        return table.thinned(accuracy / 5)._standing_for(self, table.distance, accuracy / 5)

    def _layer_table(self, attachment: float, limit: float) -> PiecewiseLinear:
        require_finite_mean(limit == math.inf and self._portfolio.infinite_tail(True))
        ends = np.array([attachment, attachment + limit])
        rough = self._ask(Question(Kind.PROBABILITY, ends, True, 0.1, np.full(2, _DEEPEST / 100)))
        # Reach the top of the layer if that is affordable, and in any case well past its start.
        full = min(TAILS[1], rough.sf[0] / 100 or 1), min(TAILS[0], rough.value[1] / 30 or 1)
        reach = max(rough.sf[1] / 2, full[0] / 1000), max(rough.value[0] / 2, full[1])
        if min(full) < _DEEPEST and (rough.error[0] or rough.error[1]):
            warn("a layer so far out", 1, self.rtol, can_work_more=False)
        (upper, lower), full = (np.clip(each, _DEEPEST, 0.2).tolist() for each in (reach, full))
        request = Request(self.rtol, 0.3, (lower, upper), (full[1], full[0]), *ends.tolist())
        table = self._checked_table(request)
        exact = self._derived(Layers(*Ramp.layer(attachment, limit)))
        return table.dist.layer(attachment, limit)._standing_for(exact, table.distance)

    def _refined_measure(
        self,
        what: str,
        measure: Callable[[Marginal], Any],
        effect: Callable[[Table], float],
        size: Any,
    ) -> Any:
        """Measure ever finer tables until the first result is within the tolerance.

        `effect` gives what a table's errors do to that result. `size` is the least that the
        tolerance is relative to, or a function of the results.
        """
        for steps in range(0, MOST_LEVEL + 1, 2):
            fineness = Fineness(2 * self.rtol, steps, (steps, steps))
            risk, shorter = (StandIn(self, "the total", fineness, k) for k in (1, _SHORTER))
            found = np.atleast_1d(measure(risk))
            if not math.isfinite(found[0]):
                return found
            error = abs(found[0] - np.atleast_1d(measure(shorter))[0])
            error += 0 if risk.is_discrete else effect(risk.table_with_all_errors)
            least = max(abs(found[0]), size(found) if callable(size) else size)
            if error <= self.rtol * least or (not risk.is_discrete and risk.table.miss > _HOPELESS):
                break
        # Its tables were refined as far as they go, so a larger budget would not help.
        self._checked(what, found[0], np.float64(error), least, can_work_more=False)
        return found

    def _integral(self, function: Integrand, low: float, high: float) -> tuple[float, float]:
        def measure(risk: Marginal) -> tuple[float, ...]:
            size = model_integral(risk, lambda x: np.abs(function(x)), low, high)[0]
            return *model_integral(risk, function, low, high), size

        def effect(table: Table) -> float:
            # The function may jump at an atom, where only the probability's own error counts.
            hair = 1e-9 * np.diff(table.x)
            x = np.column_stack((table.x[:-1], table.x[:-1] + hair, table.x[1:] - hair)).ravel()
            x = np.append(x, table.x[-1])
            values, inside = np.zeros(x.size), (x >= low) & (x <= high)
            values[inside] = function(x[inside])
            first, middle, last = np.abs(np.diff(values)).reshape(-1, 3).T
            own = table.point_errors
            return float(first @ own[:-1] + middle @ table.cell_errors + last @ own[1:])

        total, mass, _ = self._refined_measure(
            "the mean of func", measure, effect, lambda found: found[2]
        )
        return total, mass

    def _spectral(self, spectrum: Any) -> float:
        distortion = distortion_of(spectrum)

        def effect(table: Table) -> float:
            cdf, sf = table.tails[:, 1:]
            change = np.zeros(sf.size)
            for upper, chosen, tail in ((True, sf < cdf, sf), (False, sf >= cdf, cdf)):
                levels = np.minimum([tail[chosen], (tail + table.cell_errors)[chosen]], 1)
                with np.errstate(all="ignore"):
                    change[chosen] = np.diff(distortion._weight(levels, upper), axis=0)[0]
            return float(change @ np.diff(table.x))

        size = self._portfolio.spread
        return float(
            self._refined_measure(
                "the measure", lambda r: distorted_mean(r, distortion), effect, size
            )[0]
        )

    def _central_moment(self, order: int) -> float:
        portfolio = self._portfolio
        if portfolio.ends[0] == portfolio.ends[1]:
            return 0.0
        if (
            found := self._memo(("cumulant", order), lambda: portfolio.cumulant(order))
        ) is not None:
            value, error = map(np.float64, found)
            self._checked("a moment", value, error, max(abs(value), 1e-3 * portfolio.spread**order))
            return float(value) + (3 * self.var() ** 2 if order == 4 and value < math.inf else 0)
        if not math.isfinite(mean := self.mean()):
            return math.nan if order % 2 else math.inf
        if order > 2:
            return self._moment(order, mean, self.std() ** order)
        variance = self._memo(
            "variance", lambda: variance_from_excesses(portfolio, self._ask, mean, self.rtol)
        )
        return self._moment(2, mean, 0.0) if variance is None else variance

    def _moment(self, order: int, centre: float, size: float) -> float:
        def effect(table: Table) -> float:
            inner = np.abs(np.diff((table.x - centre) ** order)) @ table.cell_errors
            # Where the range has no end, a shorter table shows what the tail's shape is worth.
            is_bounded = math.isfinite(self.support()[0] - self.support()[1])
            return float(inner) + (is_bounded and table.end_effect(lambda x: (x - centre) ** order))

        return float(
            self._refined_measure(
                "a moment", lambda risk: risk.moment(order, centre), effect, size
            )[0]
        )

    def _raw_moment(self, order: int) -> float:
        mean = self.mean()
        if order > 4 or not math.isfinite(mean):
            return self._moment(order, 0.0, 0.0)
        central = [1.0, 0.0, *map(self._central_moment, range(2, order + 1))]
        terms = (math.comb(order, k) * mean ** (order - k) * central[k] for k in range(order + 1))
        return central[order] if math.isinf(central[order]) else math.fsum(terms)

    def _shape(self) -> tuple[float, float, float]:
        return shape_of(*map(self._central_moment, (2, 3, 4)))

    def _statistic(self, letter: str) -> float:
        if letter == "s":
            return shape_of(self.var(), self._central_moment(3), 0.0)[1]
        return super()._statistic(letter)

    def _variance(self) -> float:
        return self._central_moment(2)

    def _std(self) -> float:
        return math.sqrt(self.var())

    def _return_curves(self, years: Floats) -> tuple[Floats, Floats]:
        tails = TAILS[0], min(TAILS[1], 1 / years[-1])
        levels, means = self._checked_table(Request(0.01, 0.3, tails, tails)).dist._return_curves(
            years
        )
        return levels, means + (np.inf if self._portfolio.infinite_tail(True) else 0)

    def _outline(self) -> tuple[Floats, Floats]:
        return self._table(Request(0.01, 0.3)).dist.ppf(DRAWN_LEVELS), DRAWN_LEVELS


@public()
class TransformedTotal(Total, OfParts):
    """An exact function or mixture of a `RiskSum` or a `Compound`, which keeps their errors.

    It has their methods, such as `risk` and `estimate`, and the least `rtol` among its parts.

    Examples
    --------
    >>> from scipy import stats
    >>> import pwl_numba as pwl
    >>> year = pwl.Compound(stats.poisson(3), stats.expon())
    >>> round(year.net_of(5, 100).risk(0.99).value_at_risk, 6)
    5.0
    """

    def __init__(self, step: Transform | Sequence[Any], parts: tuple[Distribution, ...]) -> None:
        parts = checked_parts(parts)
        settings = min((p._settings for p in parts if isinstance(p, Total)), key=lambda s: s.rtol)
        vars(self).update(_step=as_transform(step), _parts=parts, rtol=settings.rtol)
        vars(self).update(_settings=settings._replace(method="auto"))
        self._calculation()

    def _marginal(self, name: str, fineness: Any = None) -> Marginal:
        fineness = fineness or Fineness(self.rtol)
        return self._step.marginal([part._marginal(name, fineness) for part in self._parts])

    def _with_bounding_inputs(self, upper: bool) -> Distribution:
        return bounding(self, self._step, self._parts, upper)

    def _inputs(self, fineness: Fineness) -> Portfolio:
        if isinstance(self._step, Mixture):
            parts = mixed.of_mixture(self._parts, self._step.weights, fineness, self._settings)
            return Alternatives(parts, lambda: self._marginal("a part").bound)
        if (monotone := self._step.monotone) is None:
            return Single(self._marginal("a part", fineness))
        (source,) = self._parts
        assert isinstance(source, Total)
        return Image(source._calculation(), monotone, source._ask)

    def _central_moment(self, order: int) -> float:
        if not isinstance(image := self._portfolio, Image) or image.factor is None:
            return super()._central_moment(order)
        (source,) = self._parts
        assert isinstance(source, Total)
        return image.factor**order * source._central_moment(order) if image.factor else 0.0

    def _simulator(self, effort: Effort) -> Simulator | None:
        if self._step.discards and effort != UNLIMITED:
            return None
        parts = [source_of(part, effort) for part in self._parts]
        return (
            TransformedYears(self._step, parts)
            if any(isinstance(p, Simulator) for p in parts)
            else None
        )
