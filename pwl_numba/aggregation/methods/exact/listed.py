"""Discrete risks with few values: list every outcome, with its probability from the copula."""

import math

import numpy as np

from pwl_numba.aggregation.book import Book
from pwl_numba.aggregation.methods.base import Answer, Kind, Method, Question, TailMoments
from pwl_numba.aggregation.methods.convolution.atoms import merged
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.risks.base import Atoms
from pwl_numba.risks.discrete import Steps

#: The most outcomes: if the copula's cdf is a formula, and by the number of risks if it is an
#: integral. Either takes under a second.
_MOST_OUTCOMES, _MOST_INTEGRALS = 10**6, {2: 10_000, 3: 300}
_NEGLIGIBLE = 1e-16


def _likely(atoms: Atoms) -> Atoms:
    return atoms.take(
        (atoms.below + atoms.mass > _NEGLIGIBLE) & (atoms.above + atoms.mass > _NEGLIGIBLE)
    )


class ListedSum(Method):
    """The method for a small discrete `Book`."""

    name = "exact"

    def __init__(self, book: Book) -> None:
        self._book, self._atoms = book, [_likely(risk.atoms) for risk in book.risks]

    @classmethod
    def of(cls, book: Book) -> "ListedSum | None":
        """Return the method, if the outcomes are few enough."""
        if book.dim > 16 or not all(risk.is_discrete for risk in book.risks):
            return None
        method, (base, reflected) = cls(book), book.copula._reflected()
        most = (
            _MOST_OUTCOMES >> book.dim * reflected
            if base._cheap_cdf
            else _MOST_INTEGRALS.get(book.dim, 0)
        )
        return method if math.prod(each.values.size for each in method._atoms) <= most else None

    @cached_property
    def _outcomes(self) -> tuple[Floats, Floats, float]:
        """Each risk's value in each outcome, the outcomes' probabilities, and their error."""
        levels = [np.append(each.below[1:], 1.0) for each in self._atoms]
        mass = self._book.copula.cdf(np.stack(np.meshgrid(*levels, indexing="ij"), axis=-1))
        for axis in range(mass.ndim):
            mass = np.diff(mass, axis=axis, prepend=0)
        values = np.meshgrid(*(each.values for each in self._atoms), indexing="ij")
        # Rounding in the cdf shows as negative masses, and setting those to 0 adds as much again.
        error = 1e-15 * 2**mass.ndim - 2 * float(mass[mass < 0].sum())
        error += 0 if self._book.copula._cheap_cdf else 1e-9
        return np.reshape(values, (mass.ndim, -1)), np.maximum(mass.ravel(), 0), error

    @cached_property
    def _total(self) -> Steps:
        values, mass, _ = self._outcomes
        sums, targets = merged(values.sum(axis=0), float(np.abs(values[:, 0]).sum()))
        return Steps(None, "the sum", np.array([sums, np.bincount(targets, mass)]), sums[[0, -1]])

    def answer(self, question: Question) -> Answer:
        """See `Method.answer`."""
        x, upper, total, error = question.points, question.upper, self._total, self._outcomes[2]
        if question.kind is Kind.QUANTILE:
            # Only an error that matters beside the tail can hide a step; a smaller one is rounding.
            doubt = np.where(error > 1e-6 * x, error, 0)
            low, value, high = (
                total.quantile(np.clip(q, 0, 1), upper) for q in (x - doubt, x, x + doubt)
            )
            return Answer.of(self.name, value, np.abs(high - low), error)
        if question.kind is Kind.PROBABILITY:
            x = x + 2.0**-49 * np.maximum(np.abs(x), abs(total.lower))
            return Answer.of(self.name, total.tail(x, False), error, total.tail(x, True))
        if question.kind is Kind.EXCESS:
            return Answer.of(self.name, total.excess(x, upper), error * (total.upper - total.lower))
        return Answer.of(self.name, np.zeros(x.size))

    def tail_moments(self, thresholds: Floats, effort: int) -> list[TailMoments]:
        """See `Method.tail_moments`."""
        values, mass, _ = self._outcomes
        weights = mass * (values.sum(axis=0) > thresholds[:, None])
        return [TailMoments(weights.sum(axis=1), weights @ values.T)]
