"""Choose the methods for a book, and try them in turn. The manual has the rule as a table."""

import numpy as np

from pwl_numba.aggregation.book import Book
from pwl_numba.aggregation.methods.aep.joint import CopulaModel
from pwl_numba.aggregation.methods.base import Answer, Kind, Method, Question, Settings
from pwl_numba.aggregation.methods.convolution.mixture import Mixture
from pwl_numba.aggregation.methods.exact.comonotone import ComonotoneSum
from pwl_numba.aggregation.methods.exact.listed import ListedSum
from pwl_numba.aggregation.methods.lines.method import LineIntegration
from pwl_numba.aggregation.methods.pointwise.method import Pointwise, QuickAEP
from pwl_numba.aggregation.methods.pointwise.solver import Solver, require_aep
from pwl_numba.copulas import Independence

METHODS = ("auto", "convolution", "lines", "aep", "qmc")
_NEEDS = {
    "convolution": "risks that are independent given one factor, and not nearly comonotone",
    "lines": "a Gaussian or t copula under which all risks can rise together",
}
#: The pointwise methods take seconds for a quantile or an excess, and gain digits slowly. So they
#: get a second try at one only after a miss by this factor.
_WORTH_A_RETRY = 10


def _suits_aep(book: Book) -> bool:
    """Tell whether AEP gives one probability sooner than a window is drawn."""
    copula = book.copula._reflected()[0]
    smooth = all(r.breaks.size == 1 and r.lower > -np.inf and r.upper == np.inf for r in book.risks)
    compiled = copula._compiled() is not None and not isinstance(copula, Independence)
    return (
        book.dim == 2 and compiled and smooth and not any(r.atoms.values.size for r in book.risks)
    )


def choose(book: Book, method: str, rtol: float, settings: Settings) -> list[Method]:
    """Return the methods to try, best first."""
    model = CopulaModel(book.risks, book.copula)
    if method in ("aep", "qmc"):
        if method == "aep":
            require_aep(model)
        return [Pointwise(Solver(model, method, *settings), rtol, book)]
    if method != "auto":
        found = (
            Mixture.of(book, settings)
            if method == "convolution"
            else LineIntegration.of(book, rtol, settings)
        )
        if found is None:
            raise ValueError(f"method={method!r} needs {_NEEDS[method]}; use method='auto'")
        return [found]
    if exact := ComonotoneSum.of(book):
        return [exact]
    best = (
        Mixture.of(book, settings) or ListedSum.of(book) or LineIntegration.of(book, rtol, settings)
    )
    last = Pointwise(Solver(model, "auto", *settings), rtol, book)
    if best is None:
        return [last]
    first = [QuickAEP(Solver(model, "aep", *settings), rtol, book)] if _suits_aep(book) else []
    return [*first, best, last]


def ask(methods: list[Method], question: Question) -> Answer:
    """Pass the points that one method misses on to the next, and keep the better answers."""
    first, *others = [method for method in methods if method.takes(question)]
    result = first.answer(question)
    limit = max(first.patience, 1 if question.kind is Kind.PROBABILITY else _WORTH_A_RETRY)
    for method in others:
        misses = question.miss(result)
        if (missed := np.flatnonzero(misses > limit)).size and method.retries(question):
            part = question.part(missed)
            found = method.answer(part)
            better = (part.miss(found) <= 1) | (found.error < result.error[missed])
            result.put(missed[better], found, better)
    return result
