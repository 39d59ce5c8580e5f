"""What a sum of risks and a compound loss share: checked answers, tables and transforms."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pwl_numba.aggregation.estimate import warn
from pwl_numba.aggregation.methods.base import Answer, Kind, Question, Settings
from pwl_numba.aggregation.methods.table import Methods
from pwl_numba.aggregation.models.inherited import inherited_error
from pwl_numba.aggregation.models.known import known_answers
from pwl_numba.aggregation.models.sources import ANY_EFFORT, Effort, source_of
from pwl_numba.aggregation.models.stand_in import MOST_REFINEMENTS, Fineness, StandIn
from pwl_numba.aggregation.models.variance import variance_from_excesses
from pwl_numba.aggregation.portfolios.base import Portfolio, Single
from pwl_numba.aggregation.portfolios.image import Image
from pwl_numba.core import checks
from pwl_numba.core.cached import Memo, cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public
from pwl_numba.core.progress import Progress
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
from pwl_numba.distributions.tabulation import TAILS, Request, Table, tabulate
from pwl_numba.distributions.transformed import OfParts, require_finite_mean
from pwl_numba.distributions.transforms.base import Transform, as_transform
from pwl_numba.distributions.transforms.mixture import Mixture
from pwl_numba.distributions.transforms.ramp import Layers
from pwl_numba.simulation import checking
from pwl_numba.simulation import years as simulated
from pwl_numba.simulation.drawers import Drawer, Source, Stepped, as_drawer
from pwl_numba.simulation.report import CrossCheck
from pwl_numba.simulation.streams import as_years, meter_of, seed_of

_MOST_STEPS = 200_000
_DEEPEST = 1e-10  # the least tail that a table is asked to reach
_SHORTER = 30  # how much sooner a second table ends, to show what the far tail is worth


class Total(Distribution):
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

    def _ask(self, question: Question) -> Answer:
        """Answer a question, with the error of the method and that of the inputs.

        If the inputs' error is what makes an answer miss, they are tabulated again more finely.
        """
        x = question.points
        if question.kind is Kind.PROBABILITY and (grid := self._portfolio.grid):
            # Between two steps, no rounding can move a threshold past either.
            x = np.where(np.isinf(x), x, grid.at(grid.steps(x.clip(-1e300, 1e300)) + 0.5))
            question = question._replace(points=x)
        known = known_answers(self._portfolio, question)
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

    def _wants_budget(self) -> bool:
        """Tell whether a larger `max_evaluations`, here or in a part, could improve an answer."""
        parts = [part for part in self._branches().values() if isinstance(part, Total)]
        return self._level(0)[1].first.wants_budget or any(part._wants_budget() for part in parts)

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

    # These four make it a `tabulation.Source`.

    def _rough_quantiles(self, q: Floats, upper: bool) -> Floats:
        methods = self._level(0)[1]
        question = Question(
            Kind.QUANTILE, q, upper, 0.0, np.full(q.size, 1e-3 * self._portfolio.spread), 0.05
        )
        low, high = self.support()
        if low == high:
            return np.full(q.size, low)
        top = methods.first.answer(question.part([q.argmin() if upper else q.argmax()])).value[0]
        return methods.first.answer(question._replace(top=top))[0].clip(low, high)

    def _probabilities(self, x: Floats, allowed: Floats, top: float) -> tuple[Floats, ...]:
        found = self._ask(Question(Kind.PROBABILITY, x, True, 0.0, allowed, top=top))
        return found.value, found.sf, found.error

    def _atoms_between(self, low: float, high: float) -> tuple[Floats, Floats]:
        if low == high == self.support()[0] and not math.isnan(atom := self._portfolio.least_atom):
            return np.array([low]), np.array([atom])
        return self._level(0)[1].first.atoms(low, high)

    def _mean_excess(self, x: float, upper: bool, allowed: float) -> tuple[float, float]:
        rtol = min(allowed / (abs(x) + self._portfolio.spread), self.rtol)
        found = self._ask(
            Question(Kind.EXCESS, np.array([x]), upper, rtol, np.array([allowed]), top=x)
        )
        return float(found.value[0]), float(found.error[0])

    def _table(self, request: Request) -> Table:
        def make() -> Table:
            methods = self._level(0)[1]
            asked = request._replace(flat=1.0) if methods.first.samples else request
            return methods.table(asked) or tabulate(self, asked)

        return self._memo(request, make)

    def _steps(self, rtol: float) -> tuple[Floats, float] | None:
        """Return values and masses, with their error, if they lie on a grid of few points."""
        portfolio = self._portfolio
        if (grid := portfolio.grid) is None or portfolio.tail_index(True) < 4:
            return None
        first, last = (
            grid.steps(self._rough_quantiles(np.array([1e-11]), s))[0] for s in (False, True)
        )
        if not last - first < _MOST_STEPS:
            return None
        steps = np.arange(first, last + 1)
        x = grid.at(steps[:-1] + 0.5)
        question = Question(
            Kind.PROBABILITY, x, True, rtol, np.full(x.size, 1e-11), top=float(grid.at(last))
        )
        if (question.miss(found := self._ask(question)) > 1).any():
            return None
        cdf = np.maximum.accumulate(found.value)
        noise = 1e-11 + found.error.max(initial=0, where=np.minimum(cdf, found.sf) < 1e-5)
        return np.array([grid.at(steps), np.diff(cdf, prepend=0, append=1)]), noise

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
        for level in range(MOST_REFINEMENTS + 1):
            risk, shorter = (
                StandIn(self, "the total", Fineness(2 * self.rtol, level), k) for k in (1, _SHORTER)
            )
            found = np.atleast_1d(measure(risk))
            if not math.isfinite(found[0]):
                return found
            error = abs(found[0] - np.atleast_1d(measure(shorter))[0])
            error += 0 if risk.is_discrete else effect(risk.table)
            least = max(abs(found[0]), size(found) if callable(size) else size)
            if error <= self.rtol * least or (not risk.is_discrete and risk.table.miss > 3):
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

    @abstractmethod
    def _drawer(self, effort: Effort) -> Drawer | None:
        """Return what draws years from its inputs; None if a table should be used instead."""

    def _source(self, effort: Effort) -> Source:
        """Return what its years are drawn from, when it is a leaf."""
        drawer = self._memo(("drawer", effort), lambda: self._drawer(effort))
        if drawer is not None and drawer.cost <= effort.most:
            return drawer
        return self._memo("looked up", lambda: self._marginal("the total"))

    def _whole_drawer(self, effort: Effort) -> Drawer:
        """Return the drawer that has a row for each of its `_columns`."""
        return self._memo(("whole", effort), lambda: as_drawer(self._source(effort)))

    def _columns(self) -> list[str]:
        return ["total"]

    def _checked_nodes(self) -> list[checking.Node]:
        return [checking.Node("total", self, slice(None))]

    def _draw(self, shape: tuple[int, ...], generator: np.random.Generator) -> Any:
        size = math.prod(shape)
        simulated.require_room(size, 1, "use simulate, with chunks")
        drawer = self._whole_drawer(Effort.for_years(size))
        values = simulated.totals(drawer, size, seed_of(generator)) if size else np.empty(0)
        return values.reshape(shape) if shape else float(values[0])

    def simulate(
        self,
        years: int,
        random_state: Any = None,
        *,
        chunks: int | None = None,
        progress: Progress | bool | None = None,
    ) -> Any:
        """Simulate years. A `RiskSum` gives a column for each leaf; any other model gives "total".

        Parameters
        ----------
        years : int
            The number of rows. They are in random order.
        random_state : int, Generator or RandomState, optional
            A seed gives the same years on any number of threads.
        chunks : int, optional
            Return a lazy Dask data frame, with so many years in each partition.
        progress : bool or callable, optional
            True shows a progress bar. A function is called as ``progress(done, years)``.

        Returns
        -------
        dict of ndarray, or dask.dataframe.DataFrame
            Either goes straight into `compress_joint`.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> risks = {"fire": stats.gamma(2), "motor": stats.gamma(3)}
        >>> years = pwl.RiskSum(risks, pwl.copulas.Gumbel(2)).simulate(100_000, random_state=0)
        >>> {name: round(float(values.mean()), 1) for name, values in years.items()}
        {'fire': 2.0, 'motor': 3.0}
        """
        years, names, seed = as_years(years), self._columns(), seed_of(random_state)
        meter, effort = meter_of(years, progress), Effort.for_years(years)
        if chunks is not None:
            length = as_years(chunks, "chunks")
            return simulated.lazy_frame(self._whole_drawer(effort), names, years, length, seed)
        simulated.require_room(years, len(names))
        values = simulated.leaves(self._whole_drawer(effort), years, seed, meter)
        return dict(zip(names, values, strict=True))

    def cross_check(
        self,
        p: float,
        years: int = 10**6,
        *,
        random_state: Any = 0,
        progress: Progress | bool | None = None,
    ) -> CrossCheck:
        """Compare each node's computed mean, VaR and TVaR with those of simulated years.

        The simulation draws every claim and every copula. It uses no computed table of a total.

        Parameters
        ----------
        p : float
            The level of VaR and TVaR.
        years, random_state, progress
            As for `simulate`.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> total = pwl.RiskSum([stats.gamma(2), stats.gamma(3)], pwl.copulas.Gumbel(2))
        >>> total.cross_check(0.99, 100_000).agrees
        True
        """
        level = float(checks.as_levels(checks.as_number(p, "p")))
        years, drawer = as_years(years), self._whole_drawer(ANY_EFFORT)
        return checking.cross_check(
            drawer, self._checked_nodes(), level, years, random_state, progress
        )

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
        self._level(0)

    def _marginal(self, name: str, fineness: Any = None) -> Marginal:
        fineness = fineness or Fineness(self.rtol)
        return self._step.marginal([part._marginal(name, fineness) for part in self._parts])

    def _with_bounding_inputs(self, upper: bool) -> Distribution:
        return bounding(self, self._step, self._parts, upper)

    def _inputs(self, fineness: Fineness) -> Portfolio:
        if (monotone := self._step.monotone) is None:
            return Single(self._marginal("a part", fineness))
        (source,) = self._parts
        assert isinstance(source, Total)
        return Image(source._portfolio, monotone, source._ask, source._atoms_between)

    def _central_moment(self, order: int) -> float:
        if not isinstance(image := self._portfolio, Image) or image.factor is None:
            return super()._central_moment(order)
        (source,) = self._parts
        assert isinstance(source, Total)
        return image.factor**order * source._central_moment(order) if image.factor else 0.0

    def _pdf(self, x: Floats) -> Floats:
        if not isinstance(self._step, Mixture):
            return super()._pdf(x)
        # The slope of a part's table would be far less accurate than its own density.
        return np.average([part._pdf(x) for part in self._parts], 0, self._step.weights)

    def _drawer(self, effort: Effort) -> Drawer | None:
        if self._step.discards and effort != ANY_EFFORT:
            return None
        parts = [source_of(part, effort) for part in self._parts]
        return Stepped(self._step, parts) if any(isinstance(p, Drawer) for p in parts) else None
