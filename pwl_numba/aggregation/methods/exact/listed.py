"""Totals that are one known distribution: a single risk, or a short list of all outcomes."""

import math

import numpy as np

from pwl_numba.aggregation.methods.base import Answer, Method, Question, TailMoments
from pwl_numba.aggregation.methods.exact.countermonotone import CountermonotoneSum
from pwl_numba.aggregation.portfolios.base import Portfolio, Single, merged
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.core.cached import cached_property
from pwl_numba.core.floats import past_ties
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import Atoms, Marginal
from pwl_numba.distributions.marginals.steps import Steps

#: The most outcomes: if the copula's cdf is a formula, and by the number of risks if it is an
#: integral. Either takes under a second.
_MOST_OUTCOMES, _MOST_INTEGRALS = 10**6, {2: 10_000, 3: 300}
_NEGLIGIBLE = 1e-16


def _likely(atoms: Atoms) -> Atoms:
    return atoms.take(
        (atoms.below + atoms.mass > _NEGLIGIBLE) & (atoms.above + atoms.mass > _NEGLIGIBLE)
    )


class OneRisk(Method):
    """The method for a `Single` risk."""

    name = "exact"
    _error = 0.0  #: in any probability

    @classmethod
    def applies(cls, portfolio: Portfolio) -> bool:
        return isinstance(portfolio, Single)

    @property
    def _total(self) -> Marginal:
        return self._portfolio.risk

    def probabilities(self, question: Question) -> Answer:
        total = self._total
        x = past_ties(question.points, abs(total.median))
        return Answer.of(self.name, total.tail(x, False), self._error, sf=total.tail(x, True))

    def quantiles(self, question: Question) -> Answer:
        q = question.points
        # Only an error that matters beside the tail can hide a step; a smaller one is rounding.
        doubt = np.where(self._error > 1e-6 * q, self._error, 0)
        levels = np.clip([q - doubt, q, q + doubt], 0, 1)
        low, value, high = self._total.quantile(levels, question.upper)
        return Answer.of(self.name, value, np.abs(high - low), level_error=self._error)

    def excesses(self, question: Question) -> Answer:
        error = self._error and self._error * np.ptp(self._total.edges)
        return Answer.of(self.name, self._total.excess(question.points, question.upper), error)

    def densities(self, question: Question) -> Answer:
        return Answer.of(self.name, self._total.density(question.points))

    def atoms(self, low: float, high: float) -> tuple[Floats, Floats]:
        own = self._total.atoms
        own = own.take((own.values >= low) & (own.values <= high))
        return own.values, own.mass


class ListedSum(OneRisk):
    """The method for a `Book` of discrete risks with few outcomes."""

    @classmethod
    def applies(cls, portfolio: Portfolio) -> bool:
        if not (isinstance(portfolio, Book) and portfolio.dim <= 16):
            return False
        if not all(risk.is_discrete for risk in portfolio.risks):
            return False
        base, reflected = portfolio.copula._reflected()
        most = _MOST_OUTCOMES >> portfolio.dim * reflected
        most = most if base._cheap_cdf else _MOST_INTEGRALS.get(portfolio.dim, 0)
        return math.prod(_likely(risk.atoms).values.size for risk in portfolio.risks) <= most

    @cached_property
    def _atoms(self) -> list[Atoms]:
        return [_likely(risk.atoms) for risk in self._portfolio.risks]

    @property
    def _error(self) -> float:  # type: ignore[override]
        return self._outcomes[2]

    def probabilities(self, question: Question) -> Answer:
        """See `Method.probabilities`. A perfect hedge leaves values that cannot happen at all."""
        found, book = super().probabilities(question), self._portfolio
        if CountermonotoneSum.applies(book) and np.isfinite(book.ends).all():
            found.error[(found.value == 0) | (found.sf == 0)] = 0
        return found

    @cached_property
    def _outcomes(self) -> tuple[Floats, Floats, float]:
        """Each risk's value in each outcome, the outcomes' probabilities, and their error."""
        levels = [np.append(each.below[1:], 1.0) for each in self._atoms]
        mass = self._portfolio.copula.cdf(np.stack(np.meshgrid(*levels, indexing="ij"), axis=-1))
        for axis in range(mass.ndim):
            mass = np.diff(mass, axis=axis, prepend=0)
        values = np.meshgrid(*(each.values for each in self._atoms), indexing="ij")
        # Rounding in the cdf shows as negative masses, and setting those to 0 adds as much again.
        error = 1e-15 * 2**mass.ndim - 2 * float(mass[mass < 0].sum())
        error += 0 if self._portfolio.copula._cheap_cdf else 1e-9
        return np.reshape(values, (mass.ndim, -1)), np.maximum(mass.ravel(), 0), error

    @cached_property
    def _total(self) -> Steps:
        values, mass, _ = self._outcomes
        sums, targets = merged(values.sum(axis=0), float(np.abs(values[:, 0]).sum()))
        return Steps("the sum", np.array([sums, np.bincount(targets, mass)]), sums[[0, -1]])

    def tail_moments(self, thresholds: Floats, effort: int) -> list[TailMoments]:
        values, mass, _ = self._outcomes
        weights = mass * (values.sum(axis=0) > thresholds[:, None])
        return [TailMoments(weights.sum(axis=1), weights @ values.T)]
