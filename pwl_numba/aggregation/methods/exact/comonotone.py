"""Risks that rise together: the sum's quantile is the sum of their quantiles."""

import numpy as np
from scipy import special

from pwl_numba.aggregation.book import Book
from pwl_numba.aggregation.methods.base import Answer, Kind, Method, Question, TailMoments
from pwl_numba.copulas import Comonotone
from pwl_numba.copulas.elliptical import Elliptical
from pwl_numba.core.jit import Floats

_REACH = 37.0  # the normal tail underflows just beyond this score
_ROUNDING = 1e-11  # relative; it covers the slack by which a level finds a step


class ComonotoneSum(Method):
    """The method for a comonotone `Book`."""

    name = "exact"

    def __init__(self, book: Book) -> None:
        self._book = book

    @classmethod
    def of(cls, book: Book) -> "ComonotoneSum | None":
        """Return the method, if the copula is comonotone."""
        copula = book.copula._reflected()[0]
        ones = isinstance(copula, Elliptical) and np.all(np.equal(copula.corr, 1))
        return cls(book) if ones or isinstance(copula, Comonotone) else None

    def _values(self, z: Floats) -> Floats:
        found = {risk: risk.at_scores(z) for risk in set(self._book.risks)}
        return np.array([found[risk] for risk in self._book.risks])

    def _scores(self, x: Floats) -> Floats:
        """Return the normal score of the cdf, by cutting its bracket in eight, twenty times."""
        low, width, x = np.full(x.size, -_REACH), 2 * _REACH, x + 2.0**-49 * np.abs(x)
        for _ in range(20):
            width /= 8
            with np.errstate(over="ignore", invalid="ignore"):
                sums = self._values(low + width * np.arange(1, 8)[:, None]).sum(axis=0)
            low = low + width * (sums <= x).sum(axis=0)
        return low

    def _parts(self, z: Floats, upper: bool) -> tuple[Floats, Floats, Floats]:
        """Return a tail's probability, each risk's value where it starts, and its excess there."""
        values = self._values(z)
        pairs = zip(self._book.risks, values, strict=True)
        excesses = np.array([risk.excess(x, upper) for risk, x in pairs])
        return special.ndtr(-z if upper else z), values, excesses

    def answer(self, question: Question) -> Answer:
        """See `Method.answer`."""
        x, upper = question.points, question.upper
        if question.kind is Kind.QUANTILE:
            return Answer.of(self.name, sum(risk.quantile(x, upper) for risk in self._book.risks))  # type: ignore[arg-type]
        z = self._scores(x)
        if question.kind is Kind.DENSITY:
            rise = np.diff(self._values(z + np.array([[-1e-3], [1e-3]])).sum(axis=0), axis=0)[0]
            steps = np.clip(rise, 1e-7 * self._book.spread, 1e-3 * (self._book.spread + np.abs(x)))
            return self.differenced(question, steps)
        if question.kind is Kind.PROBABILITY:
            cdf, sf = special.ndtr(z), special.ndtr(-z)
            return Answer.of(self.name, cdf, _ROUNDING * np.minimum(cdf, sf), sf)
        tail, values, excesses = self._parts(z, upper)
        value = excesses.sum(axis=0) + tail * (values.sum(axis=0) - x) * (1 if upper else -1)
        return Answer.of(self.name, np.maximum(value, 0), np.where(value < np.inf, 1e-8 * value, 0))

    def tail_moments(self, thresholds: Floats, effort: int) -> list[TailMoments]:
        """See `Method.tail_moments`."""
        tail, values, excesses = self._parts(self._scores(thresholds), True)
        return [TailMoments(tail, (excesses + tail * values).T)]
