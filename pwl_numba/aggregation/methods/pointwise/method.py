"""AEP and quasi-Monte Carlo behind the interface that all methods share."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pwl_numba.aggregation.methods.aep.joint import JointCdfModel, model_of, require_aep
from pwl_numba.aggregation.methods.base import Answer, Kind, Method, Question, Settings, TailMoments
from pwl_numba.aggregation.methods.pointwise.measures import Integrals
from pwl_numba.aggregation.methods.pointwise.quantiles import quantile
from pwl_numba.aggregation.methods.pointwise.solver import Solver
from pwl_numba.aggregation.methods.qmc.shares import tail_moments
from pwl_numba.aggregation.portfolios.base import Portfolio
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.tabulation import TAILS, Request, Table

_FEW = 8  # probabilities; each takes up to seconds


def _measures(portfolio: Any, settings: Settings) -> Integrals:
    method, rtol, *others = settings
    book = portfolio if isinstance(portfolio, Book) else None
    return Integrals(Solver(model_of(portfolio), method, *others), rtol, book)  # type: ignore[arg-type]


class JointCdf(Portfolio):
    """Risks that are known only by their joint cdf."""

    def __init__(self, model: JointCdfModel, settings: Settings) -> None:
        self.model, self.ends = model, model.ends
        self.measures = _measures(self, settings)

    @property
    def spread(self) -> float:
        """See `Portfolio.spread`."""
        return self.measures.body[1]


class Pointwise(Method):
    """Builds every answer from separate probabilities. It takes any copula, or a joint cdf."""

    name = "aep qmc"

    def __init__(self, portfolio: Any, settings: Settings) -> None:
        super().__init__(portfolio, settings)
        self.measures = getattr(portfolio, "measures", None) or _measures(portfolio, settings)
        self.solver, self._book = self.measures.solver, self.measures.book
        self.name = self.solver.order()[0]
        if settings.method == "aep":
            require_aep(self.solver.model)

    @classmethod
    def applies(cls, portfolio: Portfolio) -> bool:
        """See `Method.applies`."""
        return isinstance(portfolio, Book | JointCdf)

    def retries(self, question: Question) -> bool:
        """Decline all but a few probabilities. A quantile or an excess would take hundreds."""
        return question.kind is Kind.PROBABILITY and question.points.size <= _FEW

    def table(self, request: Request) -> Table:
        """See `Method.table`."""
        tails = max(request.tails[0], TAILS[0] / 100), max(request.tails[1], TAILS[1] / 100)
        dist, error = self.measures.tabulate(request.accuracy, tails)
        return Table.of(dist, request.accuracy, error / request.accuracy, tails)

    def probabilities(self, question: Question) -> Answer:
        """See `Method.probabilities`."""
        found = self.solver.estimates(question.points, question.rtol, 1.0, question.atol)
        cdf, sf, error, _, evaluations, method = zip(*found, strict=True)
        return Answer.of(np.array(method), np.array(cdf), error, sf=sf, evaluations=evaluations)

    def quantiles(self, question: Question) -> Answer:
        """See `Method.quantiles`."""
        return self._one_by_one(question, self._quantile)

    def excesses(self, question: Question) -> Answer:
        """See `Method.excesses`."""
        return self._one_by_one(question, self._excess)

    def _excess(self, question: Question, point: float, atol: float) -> tuple[float, float, float]:
        value, error = self.measures.excess(point, question.upper, question.rtol, atol)
        return value, error, 0.0

    def _quantile(
        self, question: Question, point: float, atol: float
    ) -> tuple[float, float, float]:
        def aim(x: float, slope: float) -> float:
            """Return the relative error in the level that keeps the value within its tolerance."""
            allowed = max(question.rtol * abs(x), atol) / slope if slope else math.inf
            return min(max(0.7 * allowed, 0.7 * question.level_rtol, 1e-13), 0.005)

        x, error, level_error = quantile(self.solver, point, question.upper, aim)
        if self._book and self._book.grid and math.isfinite(error):
            x, error = map(float, self._book.grid.snapped(np.array(x), np.array(error)))
        return x, error, level_error * point

    def _one_by_one(self, question: Question, one: Callable[..., tuple[float, ...]]) -> Answer:
        rest = question.kind, question.upper, question.rtol, question.level_rtol
        rows = [
            self._memo((*rest, *pair), functools.partial(one, question, *pair))
            for pair in zip(question.points.tolist(), question.atol.tolist(), strict=True)
        ]
        value, error, level_error = np.array(rows).T
        return Answer.of(self.name, value, error, level_error=level_error)

    def tail_moments(self, thresholds: Floats, effort: int) -> list[TailMoments] | None:
        """See `Method.tail_moments`."""
        assert self._book is not None
        return tail_moments(self._book, thresholds, effort, self.solver.budget, self.solver.seed)
