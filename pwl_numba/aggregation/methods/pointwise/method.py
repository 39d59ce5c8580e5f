"""AEP and quasi-Monte Carlo behind the interface that all methods share."""

import math

import numpy as np

from pwl_numba.aggregation.book import Book
from pwl_numba.aggregation.methods.base import Answer, Kind, Method, Question, TailMoments
from pwl_numba.aggregation.methods.charts import Memo
from pwl_numba.aggregation.methods.pointwise.measures import Measures
from pwl_numba.aggregation.methods.pointwise.quantiles import quantile
from pwl_numba.aggregation.methods.pointwise.solver import Solver
from pwl_numba.aggregation.methods.qmc.shares import tail_moments
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats

_FEW = 8  # thresholds; for more, one window of convolution is quicker
_QUICK_SHARE = 1e-3  # of AEP's budget, which is about the time of a window


class Pointwise(Method):
    """Builds every answer from separate probabilities. `book` is None for a joint cdf."""

    def __init__(self, solver: Solver, rtol: float, book: Book | None) -> None:
        self.solver, self._rtol, self._book, self._memo = solver, rtol, book, Memo()
        self.name = solver.order()[0]

    @cached_property
    def measures(self) -> Measures:
        """Integrals and tables of the sum."""
        return Measures(self.solver, self._rtol, self._book)

    def retries(self, question: Question) -> bool:
        """Decline what would take minutes."""
        if question.kind is Kind.PROBABILITY:
            return True
        return question.kind is not Kind.DENSITY and self.solver.model.dim <= 10

    def _probabilities(self, question: Question, share: float = 1.0) -> Answer:
        found = self.solver.estimates(question.points, question.rtol, share, question.atol)
        cdf, sf, error, _, evaluations, method = zip(*found, strict=True)
        return Answer.of(np.array(method), np.array(cdf), error, sf, evaluations)  # type: ignore[arg-type]

    def _one(self, question: Question, point: float, atol: float) -> tuple[float, float, float]:
        if question.kind is Kind.EXCESS:
            return *self.measures.excess(point, question.upper, question.rtol, atol), 0.0

        def aim(x: float, slope: float) -> float:
            """Return the relative error in the level that keeps the value within its tolerance."""
            allowed = max(question.rtol * abs(x), atol) / slope if slope else math.inf
            return min(max(0.7 * allowed, 0.7 * question.level_rtol, 1e-13), 0.005)

        x, error, level_error = quantile(self.solver, point, question.upper, aim)
        if self._book and self._book.grid and math.isfinite(error):
            x, error = map(float, self._book.grid.snapped(np.array(x), np.array(error)))
        return x, error, level_error * point

    def answer(self, question: Question) -> Answer:
        """See `Method.answer`."""
        if question.kind is Kind.PROBABILITY:
            return self._probabilities(question)
        if question.kind is Kind.DENSITY:
            median, spread = self.measures.body
            inside = np.abs(question.points[:, None] - self.solver.model.ends).min(axis=1)
            steps = (
                np.minimum(spread + np.abs(question.points - median), inside) * question.rtol**0.5
            )
            return self.differenced(question, steps)
        rest = question.kind, question.upper, question.rtol, question.level_rtol
        rows = [
            self._memo((*rest, *pair), lambda pair=pair: self._one(question, *pair))  # type: ignore[misc]
            for pair in zip(question.points.tolist(), question.atol.tolist(), strict=True)
        ]
        return Answer.of(self.name, *np.array(rows).T)

    def tail_moments(self, thresholds: Floats, effort: int) -> list[TailMoments] | None:
        """See `Method.tail_moments`."""
        assert self._book is not None
        return tail_moments(self._book, thresholds, effort, self.solver.budget, self.solver.seed)


class QuickAEP(Pointwise):
    """AEP on a small budget, for a few probabilities."""

    def takes(self, question: Question) -> bool:
        """See `Method.takes`."""
        return question.kind is Kind.PROBABILITY and question.points.size <= _FEW

    def answer(self, question: Question) -> Answer:
        """See `Method.answer`."""
        return self._probabilities(question, 1.0 if self.solver.budget else _QUICK_SHARE)
