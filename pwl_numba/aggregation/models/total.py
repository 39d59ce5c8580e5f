"""What a sum of risks and a compound loss share: tables, transforms and measures of the whole."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pwl_numba.aggregation.estimate import warn
from pwl_numba.aggregation.methods.base import Kind, Question
from pwl_numba.aggregation.models.answering import Answering
from pwl_numba.aggregation.models.stand_in import MOST_REFINEMENTS, Fineness, StandIn
from pwl_numba.aggregation.portfolios.base import Portfolio, Single
from pwl_numba.aggregation.portfolios.image import Image
from pwl_numba.core import checks
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public
from pwl_numba.core.quadrature import Integrand
from pwl_numba.distributions.base import (
    DRAWN_LEVELS,
    Distribution,
    bounding,
    branches_of,
    checked_parts,
    shape_of,
)
from pwl_numba.distributions.expectation import model_integral
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.marginals.mapped import Ramp
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.distributions.spectral import distorted_mean, distortion_of
from pwl_numba.distributions.tabulation import TAILS, Request, Table, tabulate
from pwl_numba.distributions.transformed import require_finite_mean
from pwl_numba.distributions.transforms.base import Transform, as_transform
from pwl_numba.distributions.transforms.mixture import Mixture
from pwl_numba.distributions.transforms.ramp import Layers

_MOST_STEPS = 200_000
_DEEPEST = 1e-10  # the least tail that a table is asked to reach
_SHORTER = 30  # how much sooner a second table ends, to show what the far tail is worth


class Total(Answering):
    """A distribution whose values come from methods of aggregation."""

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
            method = self._level(0)[1].first
            asked = request._replace(flat=1.0) if method.samples else request
            return method.table(asked) or tabulate(self, asked)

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
            warn("the table", table.miss * request.accuracy, request.accuracy)
        return table

    def to_pwl(self, accuracy: float = 1e-3) -> PiecewiseLinear:
        """Tabulate the distribution, to store it. Atoms are kept.

        Parameters
        ----------
        accuracy : float
            The relative error allowed in VaR and TVaR at levels from 0.001 to 0.9999. For values
            near zero it is relative to a small share of the interquartile range instead. Where
            the cdf is nearly flat, it is the error allowed in the tail's probability. If the mean
            is infinite, only VaR agrees.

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
        accuracy = checks.as_fraction(accuracy, "accuracy")
        table = self._checked_table(Request(accuracy, 0.15, near_zero=True))
        return table.thinned(accuracy / 5)._standing_for(self, table.distance, accuracy / 5)

    def layer(self, attachment: float, limit: float = math.inf) -> PiecewiseLinear:
        """Return the distribution of the loss to a layer, min(max(S - attachment, 0), limit).

        It is a table that keeps the atoms, and is accurate to `rtol`. As a risk in a sum it counts
        as the layer itself, with this distribution's errors.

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
        require_finite_mean(limit == math.inf and self._portfolio.infinite_tail(True))
        ends = np.array([attachment, attachment + limit])
        rough = self._ask(Question(Kind.PROBABILITY, ends, True, 0.1, np.full(2, _DEEPEST / 100)))
        # Reach the top of the layer if that is affordable, and in any case well past its start.
        full = min(TAILS[1], rough.sf[0] / 100 or 1), min(TAILS[0], rough.value[1] / 30 or 1)
        reach = max(rough.sf[1] / 2, full[0] / 1000), max(rough.value[0] / 2, full[1])
        if min(full) < _DEEPEST and (rough.error[0] or rough.error[1]):
            warn("a layer so far out", 1, self.rtol)
        (upper, lower), full = (np.clip(each, _DEEPEST, 0.2).tolist() for each in (reach, full))
        request = Request(self.rtol, 0.3, (lower, upper), (full[1], full[0]), *ends.tolist())
        table = self._checked_table(request)
        exact = self._derived(Layers(*Ramp.layer(attachment, limit)))
        return table.dist.layer(attachment, limit)._standing_for(exact, table.distance)

    def _settled(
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

        total, mass, _ = self._settled("the mean of func", measure, effect, lambda found: found[2])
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
            self._settled("the measure", lambda r: distorted_mean(r, distortion), effect, size)[0]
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
        size = 0.0 if order == 2 else self.std() ** order
        return self._moment(order, mean, size)

    def _moment(self, order: int, centre: float, size: float) -> float:
        def effect(table: Table) -> float:
            inner = np.abs(np.diff((table.x - centre) ** order)) @ table.cell_errors
            # Where the range has no end, a shorter table shows what the tail's shape is worth.
            is_bounded = math.isfinite(self.support()[0] - self.support()[1])
            return float(inner) + (is_bounded and table.end_effect(lambda x: (x - centre) ** order))

        return float(
            self._settled("a moment", lambda risk: risk.moment(order, centre), effect, size)[0]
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

    def var(self) -> float:
        """Return the variance; it is infinite if that of any one risk is.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> pwl.RiskSum([stats.expon()] * 2, pwl.copulas.Independence()).var()
        2.0
        """
        return self._central_moment(2)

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

    def _draw(self, shape: tuple[int, ...], generator: np.random.Generator) -> Any:
        """Draw from a table, where there are no inputs to draw from."""
        levels = np.maximum(generator.random(shape or 1), 2.0**-54)
        values = StandIn(self, "the total", Fineness(max(3 * self.rtol, 3e-3))).quantile(
            levels, True
        )
        return values if shape else float(values[0])

    def _return_curves(self, years: Floats) -> tuple[Floats, Floats]:
        tails = TAILS[0], min(TAILS[1], 1 / years[-1])
        levels, means = self._checked_table(Request(0.01, 0.3, tails, tails)).dist._return_curves(
            years
        )
        return levels, means + (np.inf if self._portfolio.infinite_tail(True) else 0)

    def _outline(self) -> tuple[Floats, Floats]:
        return self._table(Request(0.01, 0.3)).dist.ppf(DRAWN_LEVELS), DRAWN_LEVELS


@public()
class TransformedTotal(Total):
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

    _step: Transform
    _parts: tuple[Distribution, ...]

    def __init__(self, step: Transform | Sequence[Any], parts: tuple[Distribution, ...]) -> None:
        parts = checked_parts(parts)
        settings = min((p._settings for p in parts if isinstance(p, Total)), key=lambda s: s.rtol)
        vars(self).update(_step=as_transform(step), _parts=parts, rtol=settings.rtol)
        vars(self).update(_settings=settings._replace(method="auto"))
        self._level(0)

    def __reduce__(self) -> Any:
        return TransformedTotal, (self._step.as_tuple(), self._parts)

    def _marginal(self, name: str, fineness: Any = None) -> Marginal:
        fineness = fineness or Fineness(self.rtol)
        return self._step.marginal([part._marginal(name, fineness) for part in self._parts])

    def _with_bounding_inputs(self, upper: bool) -> Distribution:
        return bounding(self._step, self._parts, upper) or self

    def _inputs(self, fineness: Fineness) -> Portfolio:
        if (monotone := self._step.monotone) is None:
            return Single(self._marginal("a part", fineness))
        (source,) = self._parts
        assert isinstance(source, Total)
        return Image(source._portfolio, monotone, source._ask, source._atoms_between)

    def _pdf(self, x: Floats) -> Floats:
        if not isinstance(self._step, Mixture):
            return super()._pdf(x)
        # The slope of a part's table would be far less accurate than its own density.
        return np.average([part._pdf(x) for part in self._parts], 0, self._step.weights)

    def _draw(self, shape: tuple[int, ...], generator: np.random.Generator) -> Any:
        image = self._portfolio
        if not isinstance(image, Image) or image.threshold > -math.inf:
            return super()._draw(shape, generator)
        values = image.ramp(image.sign * np.asarray(self._parts[0]._draw(shape, generator)))
        return values if shape else float(values)

    def _arguments(self) -> dict[str, Any]:
        return {"step": self._step.as_tuple(), "parts": self._parts}

    def _branches(self) -> dict[Any, Distribution]:
        return branches_of(self._parts)

    def _title(self) -> str:
        return str(self._step)
