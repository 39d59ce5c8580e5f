"""Risks that rise together: the sum's quantile is the sum of their quantiles."""

import numpy as np
from scipy import special

from pwl_numba.aggregation.methods.base import Answer, Method, Question, TailMoments
from pwl_numba.aggregation.portfolios.base import Portfolio
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.core.floats import past_ties
from pwl_numba.core.jit import Floats

_REACH = 37.0  # the normal tail underflows just beyond this score
_ROUNDING = 1e-11  # relative; it covers the slack by which a level finds a step


class ComonotoneSum(Method):
    """The method for a comonotone `Book`."""

    name = "exact"
    _portfolio: Book

    @classmethod
    def applies(cls, portfolio: Portfolio) -> bool:
        return isinstance(portfolio, Book) and portfolio.copula._is_comonotone(portfolio.dim)

    def _values(self, z: Floats) -> Floats:
        found = {risk: risk.at_scores(z) for risk in set(self._portfolio.risks)}
        return np.array([found[risk] for risk in self._portfolio.risks])

    def _scores(self, x: Floats) -> Floats:
        """Return the normal score of the cdf, by cutting its bracket in eight, twenty times."""
        low, width, x = np.full(x.size, -_REACH), 2 * _REACH, past_ties(x)
        for _ in range(20):
            width /= 8
            with np.errstate(over="ignore", invalid="ignore"):
                sums = self._values(low + width * np.arange(1, 8)[:, None]).sum(axis=0)
            low = low + width * (sums <= x).sum(axis=0)
        return low

    def _parts(self, z: Floats, upper: bool) -> tuple[Floats, Floats, Floats]:
        """Return a tail's probability, each risk's value where it starts, and its excess there."""
        values = self._values(z)
        pairs = zip(self._portfolio.risks, values, strict=True)
        excesses = np.array([risk.excess(x, upper) for risk, x in pairs])
        return special.ndtr(-z if upper else z), values, excesses

    def probabilities(self, question: Question) -> Answer:
        z = self._scores(question.points)
        cdf, sf = special.ndtr(z), special.ndtr(-z)
        return Answer.of(self.name, cdf, _ROUNDING * np.minimum(cdf, sf), sf=sf)

    def quantiles(self, question: Question) -> Answer:
        parts = [risk.quantile(question.points, question.upper) for risk in self._portfolio.risks]
        return Answer.of(self.name, np.sum(parts, axis=0))

    def excesses(self, question: Question) -> Answer:
        x, upper = question.points, question.upper
        tail, values, excesses = self._parts(self._scores(x), upper)
        value = excesses.sum(axis=0) + tail * (values.sum(axis=0) - x) * (1 if upper else -1)
        return Answer.of(self.name, np.maximum(value, 0), np.where(value < np.inf, 1e-8 * value, 0))

    def densities(self, question: Question) -> Answer:
        x, spread = question.points, self._portfolio.spread
        below, above = self._values(self._scores(x) + np.array([[-1e-3], [1e-3]])).sum(axis=0)
        steps = np.clip(above - below, 1e-7 * spread, 1e-3 * (spread + np.abs(x)))
        return self.differenced(question, steps)

    def atoms(self, low: float, high: float) -> tuple[Floats, Floats]:
        """See `Method.atoms`. The sum has one wherever all the risks are on theirs."""
        risks = self._portfolio.copies
        levels = np.unique([y for r in risks for y in np.append(r.atoms.below, 1 - r.atoms.above)])
        middles = (levels[1:] + levels[:-1]) / 2
        values = [(risk.quantile(middles, False), risk) for risk in self._portfolio.risks]
        flat = np.all([np.isin(x, risk.atoms.values) for x, risk in values], axis=0)
        sums, places = np.unique(np.sum([x[flat] for x, _ in values], axis=0), return_inverse=True)
        inside = (sums >= low) & (sums <= high)
        return sums[inside], np.bincount(places, np.diff(levels)[flat], sums.size)[inside].astype(
            float
        )

    def tail_moments(self, thresholds: Floats, effort: int) -> list[TailMoments]:
        tail, values, excesses = self._parts(self._scores(thresholds), True)
        return [TailMoments(tail, (excesses + tail * values).T)]
