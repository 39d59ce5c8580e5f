"""The interface behind which every method of aggregation stands."""

import enum
import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from pwl_numba.aggregation.portfolios.base import Portfolio
from pwl_numba.core import checks
from pwl_numba.core.cached import Memo
from pwl_numba.core.jit import Floats, Ints
from pwl_numba.core.progress import Progress, as_progress
from pwl_numba.distributions.tabulation import Request, Table

#: Methods that sample repeat their work so many times, independently.
REPLICATES = 16
#: Turns the replicates' standard deviation into a bound on their mean's error, 98 times in 100.
COVERAGE = float(special.stdtrit(REPLICATES - 1, 0.99)) / math.sqrt(REPLICATES)
#: A quantile or an excess costs many probabilities, so only a miss by this factor is passed on.
_WORTH_A_RETRY = 10.0


class Kind(enum.Enum):
    """What can be asked about a total. Each value names the method of `Method` that answers it."""

    PROBABILITY = "probabilities"
    QUANTILE = "quantiles"
    EXCESS = "excesses"
    DENSITY = "densities"


class Answer(NamedTuple):
    """Estimates, with an entry for each point of a question."""

    value: Floats  #: for a probability, the cdf
    error: Floats
    sf: Floats  #: for a probability only
    level_error: Floats  #: for a quantile only: the error of the probability at `value`
    evaluations: Ints
    method: Any

    @classmethod
    def of(
        cls,
        method: Any,
        value: Floats,
        error: Any = 0.0,
        *,
        sf: Any = 0.0,
        level_error: Any = 0.0,
        evaluations: Any = 0,
    ) -> "Answer":
        """Build an answer, repeating whatever is the same for all points."""
        size = value.size
        floats = (np.full(size, each, float) for each in (value, error, sf, level_error))
        return cls(*floats, np.full(size, evaluations), np.full(size, method, "U12"))  # type: ignore[call-arg]

    def put(self, index: Any, source: "Answer", chosen: Any = slice(None)) -> None:
        """Overwrite some entries with the `chosen` ones of another answer."""
        for own, new in zip(self, source, strict=True):
            own[index] = new[chosen]


class Question(NamedTuple):
    """Points inside the support, and the error allowed: `rtol` of the answer, or else `atol`."""

    kind: Kind
    points: Floats
    upper: bool  #: the tail of a quantile or an excess
    rtol: float
    atol: Floats
    #: A quantile is also good enough if the probability of its tail has this relative error.
    level_rtol: float = 0.0
    #: If the points are part of a table, the value that the table reaches up to.
    top: float | None = None

    def part(self, index: Any) -> "Question":
        """Return the same question about some of the points."""
        return self._replace(points=self.points[index], atol=self.atol[index])

    def times(self, share: float) -> "Question":
        """Return the same question with a share of the tolerance."""
        return self._replace(
            rtol=share * self.rtol, atol=share * self.atol, level_rtol=share * self.level_rtol
        )

    def miss(self, answer: Answer) -> Floats:
        """Return each error over its tolerance."""
        size = np.abs(answer.value)
        if self.kind is Kind.PROBABILITY:
            size = np.minimum(size, answer.sf)
        with np.errstate(all="ignore"):
            # TVaR is VaR plus an excess, so there the two tolerances add up.
            combine = np.add if self.kind is Kind.EXCESS else np.maximum
            ratio = answer.error / combine(self.rtol * size, self.atol)
            if self.level_rtol:
                ratio = np.fmin(ratio, answer.level_error / (self.level_rtol * self.points))
        return np.where(answer.error == 0, 0.0, np.where(np.isnan(ratio), math.inf, ratio))


class Settings(NamedTuple):
    """What the user may say about how a method works."""

    method: str
    rtol: float
    budget: int | None
    seed: int
    progress: Progress | None

    @classmethod
    def checked(cls, state: dict[str, Any]) -> "Settings":
        """Return the settings that a total was given, or say what is wrong with them."""
        if (budget := state["budget"]) is not None:
            budget = checks.as_count(budget, "max_evaluations", 1000)
        rtol, progress = checks.as_fraction(state["rtol"], "rtol"), as_progress(state["progress"])
        return cls(state.get("method", "auto"), rtol, budget, state.get("seed", 0), progress)


class TailMoments(NamedTuple):
    """What lies above each of two thresholds: its probability, and each risk's part of it."""

    probability: Floats
    moments: Floats  #: E[X_i; S > threshold], with a row for each threshold


def from_replicates(probabilities: Floats, moments: Floats) -> list[TailMoments]:
    """Return what `Method.tail_moments` does, given a row of each for each replicate."""
    best = TailMoments(probabilities.mean(axis=0), moments.mean(axis=0))
    shrink = COVERAGE * math.sqrt(REPLICATES / (REPLICATES - 1))
    return [best] + [
        TailMoments(*(b + shrink * (each - b) for b, each in zip(best, pair, strict=True)))
        for pair in zip(probabilities, moments, strict=True)
    ]


class Method(ABC):
    """One way to estimate the distribution of a total.

    An answer depends on its question alone, never on what was asked before. A method that cannot
    reach the tolerance returns its best, with an honest error. It takes the inputs as exact.
    """

    #: What results call it, and what a user passes as `method` to get it alone.
    name: str
    #: What it needs, for the error that says why it cannot be used.
    needs: ClassVar[str] = ""
    #: Whether its errors come from sampling, so that each further digit is costly.
    samples = False
    #: Whether a larger budget could improve an answer that it has given.
    wants_budget = False
    #: How many points are read off a computed curve for one answer; infinite if there is no curve.
    fan_out = 1.0

    def __init__(self, portfolio: Any, settings: Settings) -> None:
        self._portfolio, self._settings, self._memo = portfolio, settings, Memo()

    @classmethod
    @abstractmethod
    def applies(cls, portfolio: Portfolio) -> bool:
        """Tell whether the method can be used on a portfolio."""

    @classmethod
    def suits(cls, portfolio: Portfolio) -> bool:
        """Tell whether "auto" should use it."""
        return cls.applies(portfolio)

    def answer(self, question: Question) -> Answer:
        """Pass a question to the method that its kind names."""
        return getattr(self, question.kind.value)(question)

    @abstractmethod
    def probabilities(self, question: Question) -> Answer:
        """Return the cdf and the sf at thresholds."""

    @abstractmethod
    def quantiles(self, question: Question) -> Answer:
        """Return the values that leave given probabilities in one tail."""

    @abstractmethod
    def excesses(self, question: Question) -> Answer:
        """Return the mean distance by which the total passes thresholds, on one side."""

    def densities(self, question: Question) -> Answer:
        """Return densities. By default they are differences of probabilities."""
        portfolio, x = self._portfolio, question.points
        half = Question(
            Kind.QUANTILE, np.array([0.5]), False, 0.0, np.array([portfolio.spread / 10])
        )
        scale = portfolio.spread + np.abs(x - self.quantiles(half).value)
        inside = np.abs(x[:, None] - portfolio.ends).min(axis=1)
        return self.differenced(question, np.minimum(scale, inside) * question.rtol**0.5 / 2)

    def rough_quantiles(self, question: Question) -> Floats:
        """Return the quantiles that a table starts from. Their errors do not count."""
        furthest = question.points.argmin() if question.upper else question.points.argmax()
        top = self.quantiles(question.part([furthest])).value[0]
        return self.quantiles(question._replace(top=top)).value

    def patience(self, question: Question) -> float:
        """Return the factor by which an answer must miss to be worth the next method's try."""
        return 1.0 if question.kind is Kind.PROBABILITY else _WORTH_A_RETRY

    def retries(self, question: Question, after: "Method") -> bool:
        """Tell whether the method should be tried after another has missed."""
        return True

    def atoms(self, low: float, high: float) -> tuple[Floats, Floats]:
        """Return the values and the probabilities of the total's known atoms in an interval."""
        return np.empty(0), np.empty(0)

    def table(self, request: Request) -> Table | None:
        """Return a table, if the method has a better way to it than one probability at a time."""
        return None

    def tail_moments(self, thresholds: Floats, effort: int) -> list[TailMoments] | None:
        """Return the estimate and its replicates. The error is the root mean square of their gaps.

        Each step of `effort` about doubles the work. None means that the budget is spent.
        """
        raise NotImplementedError

    def differenced(self, question: Question, steps: Floats) -> Answer:
        """Estimate densities from probabilities at one and two `steps` on each side."""
        points = (question.points + steps * np.array([[-2], [-1], [1], [2]])).ravel()
        found = self.answer(
            Question(Kind.PROBABILITY, points, True, question.rtol / 30, np.zeros(points.size))
        )
        cdf, sf, error = (each.reshape(4, -1) for each in (found.value, found.sf, found.error))
        rising = np.where(cdf[1] < 0.5, cdf, -sf)
        wide, narrow = (rising[3] - rising[0]) / (4 * steps), (rising[2] - rising[1]) / (2 * steps)
        # The two differ by three times the narrow one's error, which Richardson's step removes.
        value = np.maximum(narrow + (narrow - wide) / 3, 0)
        return Answer.of(self.name, value, np.abs(narrow - wide) / 3 + error.max(axis=0) / steps)
