"""A total's inputs at one fineness, with the methods that apply to them."""

import numpy as np

from pwl_numba.aggregation.methods.base import Answer, Kind, Question, Settings
from pwl_numba.aggregation.methods.table import Methods
from pwl_numba.aggregation.models.known import known_answers
from pwl_numba.aggregation.portfolios.base import Portfolio
from pwl_numba.core.cached import Memo
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.tabulation import Request, Table, tabulate

_MOST_STEPS = 200_000


class Calculation:
    """Answers questions as if the inputs were exact. It is a `tabulation.Source`."""

    def __init__(self, portfolio: Portfolio, settings: Settings) -> None:
        self.portfolio, self.methods = portfolio, Methods(portfolio, settings)
        self._rtol, self._memo = settings.rtol, Memo()

    @property
    def samples(self) -> bool:
        """Whether its errors come from sampling, and so are independent of its inputs' errors."""
        return self.methods.first.samples

    @property
    def fan_out(self) -> float:
        """See `Method.fan_out`."""
        return self.methods.first.fan_out

    @property
    def own_share(self) -> float:
        """The share of a tolerance that is left for the method, beside the inputs."""
        return 1.0 if not self.portfolio.is_estimate else 0.65 if self.samples else 0.5

    def combined(self, own: Floats, inherited: Floats) -> Floats:
        """Return the error of the method and that of the inputs together."""
        is_independent = self.samples and self.portfolio.is_estimate
        return np.hypot(own, inherited) if is_independent else own + inherited

    def known(self, question: Question) -> tuple[Question, Answer, np.ndarray]:
        """Answer what needs no method. Return the question, those answers, and the open points."""
        x = question.points
        if question.kind is Kind.PROBABILITY and (grid := self.portfolio.grid):
            # Between two steps, no rounding can move a threshold past either.
            x = np.where(np.isinf(x), x, grid.at(grid.steps(x.clip(-1e300, 1e300)) + 0.5))
            question = question._replace(points=x)
        known = known_answers(self.portfolio, question)
        result = Answer.of("exact", known, np.where(np.isnan(x), np.nan, 0), sf=1 - known)
        return question, result, np.flatnonzero(np.isnan(known) & ~np.isnan(x))

    def ask(self, question: Question) -> Answer:
        """Answer a question, with the method's own error."""
        question, result, asked = self.known(question)
        if asked.size:
            result.put(asked, self.methods.ask(question.part(asked)))
        return result

    def support(self) -> tuple[float, float]:
        return self.portfolio.ends

    def _rough_quantiles(self, q: Floats, upper: bool) -> Floats:
        (low, high), method = self.portfolio.ends, self.methods.first
        if low == high:
            return np.full(q.size, low)
        atol = np.full(q.size, 1e-3 * self.portfolio.spread)
        question = Question(Kind.QUANTILE, q, upper, 0.0, atol, 0.05)
        return method.rough_quantiles(question).clip(low, high)

    def _probabilities(self, x: Floats, allowed: Floats, top: float) -> tuple[Floats, ...]:
        found = self.ask(Question(Kind.PROBABILITY, x, True, 0.0, allowed, top=top))
        return found.value, found.sf, found.error

    def _atoms_between(self, low: float, high: float) -> tuple[Floats, Floats]:
        if low == high and self.portfolio.ends == (low, high):
            return np.array([low]), np.ones(1)
        is_least = low == high == self.portfolio.ends[0]
        if is_least and not np.isnan(atom := self.portfolio.least_atom):
            return np.array([low]), np.array([atom])
        return self.methods.first.atoms(low, high)

    def _mean_excess(self, x: float, upper: bool, allowed: float) -> tuple[float, float]:
        rtol = min(allowed / (abs(x) + self.portfolio.spread), self._rtol)
        found = self.ask(
            Question(Kind.EXCESS, np.array([x]), upper, rtol, np.array([allowed]), top=x)
        )
        return float(found.value[0]), float(found.error[0])

    def table(self, request: Request) -> Table:
        """Return a table, with the method's own errors."""
        asked = request._replace(flat=1.0) if self.samples else request
        return self._memo(request, lambda: self.methods.table(asked) or tabulate(self, asked))

    def steps(self, rtol: float) -> tuple[Floats, float] | None:
        """Return values and masses, with their error, if they lie on a grid of few points."""
        return self._memo(("steps", rtol), lambda: self._steps(rtol))

    def _steps(self, rtol: float) -> tuple[Floats, float] | None:
        if (grid := self.portfolio.grid) is None or self.portfolio.tail_index(True) < 4:
            return None
        ends = (self._rough_quantiles(np.array([1e-11]), side) for side in (False, True))
        first, last = (grid.steps(end)[0] for end in ends)
        if not last - first < _MOST_STEPS:
            return None
        steps = np.arange(first, last + 1)
        x, top = grid.at(steps[:-1] + 0.5), float(grid.at(last))
        question = Question(Kind.PROBABILITY, x, True, rtol, np.full(x.size, 1e-11), top=top)
        if (question.miss(found := self.ask(question)) > 1).any():
            return None
        cdf = np.maximum.accumulate(found.value)
        noise = 1e-11 + found.error.max(initial=0, where=np.minimum(cdf, found.sf) < 1e-5)
        return np.array([grid.at(steps), np.diff(cdf, prepend=0, append=1)]), noise
