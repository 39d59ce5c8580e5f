"""AEP and quasi-Monte Carlo behind the interface that all methods share."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from pwl_numba.aggregation.estimate import Threshold
from pwl_numba.aggregation.methods.aep import adaptive
from pwl_numba.aggregation.methods.aep.joint import (
    CopulaModel,
    JointCdfModel,
    aep_obstacle,
    model_of,
    require_aep,
)
from pwl_numba.aggregation.methods.base import Answer, Kind, Method, Question, Settings, TailMoments
from pwl_numba.aggregation.methods.pointwise.measures import Integrals
from pwl_numba.aggregation.methods.pointwise.quantiles import quantile
from pwl_numba.aggregation.methods.pointwise.solver import Solver
from pwl_numba.aggregation.methods.qmc import conditional
from pwl_numba.aggregation.methods.qmc.shares import tail_moments
from pwl_numba.aggregation.portfolios.base import Portfolio
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.core.progress import Meter
from pwl_numba.distributions.risk import Estimate
from pwl_numba.distributions.tabulation import TAILS, Request, Table

_FEW = 8  # probabilities; each takes up to seconds
_FEW_RISKS = 3
#: The share of its budget that AEP gets under "auto". It converges fast or hardly at all.
_FIRST_TRY = 0.2


class Pointwise(Method):
    """Builds every answer from separate probabilities. It takes any copula."""

    wants_budget, fan_out = True, math.inf

    def __init__(self, portfolio: Any, settings: Settings) -> None:
        super().__init__(portfolio, settings)
        self._book = portfolio if isinstance(portfolio, Book) else None
        self.solver = Solver(model_of(portfolio), self._run)
        self.measures = Integrals(self.solver, settings.rtol, self._book)

    @abstractmethod
    def _run(self, goals: list[Threshold], share: float) -> list[Estimate]:
        """Estimate the cdf at thresholds inside the range, each on a share of the budget."""

    def patience(self, question: Question) -> float:
        """Pass every miss on, as the next such method costs no more than this one."""
        return 1.0

    def retries(self, question: Question, after: Method) -> bool:
        """After a quicker method take only a few probabilities. A quantile would need hundreds."""
        is_few = question.kind is Kind.PROBABILITY and question.points.size <= _FEW
        return is_few or isinstance(after, Pointwise)

    def table(self, request: Request) -> Table:
        tails = max(request.tails[0], TAILS[0] / 100), max(request.tails[1], TAILS[1] / 100)
        dist, error = self.measures.tabulate(request.accuracy, tails)
        return Table.of(dist, request.accuracy, error / request.accuracy, tails)

    def probabilities(self, question: Question) -> Answer:
        found = self.solver.estimates(question.points, question.rtol, 1.0, question.atol)
        cdf, sf, error, _, evaluations, method = zip(*found, strict=True)
        return Answer.of(np.array(method), np.array(cdf), error, sf=sf, evaluations=evaluations)

    def quantiles(self, question: Question) -> Answer:
        return self._one_by_one(question, self._quantile)

    def excesses(self, question: Question) -> Answer:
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
        assert self._book is not None
        settings = self._settings
        return tail_moments(self._book, thresholds, effort, settings.budget, settings.seed)


class Aep(Pointwise):
    """The adaptive AEP algorithm."""

    name = "aep"

    def __init__(self, portfolio: Any, settings: Settings) -> None:
        super().__init__(portfolio, settings)
        require_aep(self.solver.model)

    @classmethod
    def applies(cls, portfolio: Portfolio) -> bool:
        return isinstance(portfolio, Book | JointCdf)

    @classmethod
    def suits(cls, portfolio: Portfolio) -> bool:
        """Tell whether it is likely to beat "qmc": for few risks and a cdf with a formula."""
        if not isinstance(portfolio, Book):
            return cls.applies(portfolio)
        is_cheap = portfolio.dim <= _FEW_RISKS and portfolio.copula._cheap_cdf
        return is_cheap and not aep_obstacle(model_of(portfolio))

    def _run(self, goals: list[Threshold], share: float) -> list[Estimate]:
        settings, model = self._settings, self.solver.model
        share *= _FIRST_TRY if settings.method == "auto" else 1
        budget = int((settings.budget or adaptive.BUDGET) * share)
        return [adaptive.estimate(model, goal, Meter(budget, settings.progress)) for goal in goals]


class QuasiMonteCarlo(Pointwise):
    """Conditional, randomised quasi-Monte Carlo."""

    name = "qmc"

    @classmethod
    def applies(cls, portfolio: Portfolio) -> bool:
        return isinstance(portfolio, Book)

    def _run(self, goals: list[Threshold], share: float) -> list[Estimate]:
        settings, model = self._settings, self.solver.model
        assert isinstance(model, CopulaModel)
        budget = int((settings.budget or conditional.BUDGET) * share) * len(goals)
        return conditional.estimate(model, goals, settings.seed, Meter(budget, settings.progress))


class JointCdf(Portfolio):
    """Risks that are known only by their joint cdf."""

    def __init__(self, model: JointCdfModel, settings: Settings) -> None:
        self.model, self.ends, self._settings = model, model.ends, settings

    @cached_property
    def spread(self) -> float:
        return Aep(self, self._settings).measures.body[1]
