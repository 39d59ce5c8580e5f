"""The methods in order of preference. A new method is a new folder, and a new row here."""

from collections.abc import Iterator

import numpy as np

from pwl_numba.aggregation.methods.base import Answer, Method, Question, Settings
from pwl_numba.aggregation.methods.convolution.compounding import Compounding
from pwl_numba.aggregation.methods.convolution.netting import Netting
from pwl_numba.aggregation.methods.convolution.summing import Summing
from pwl_numba.aggregation.methods.exact.comonotone import ComonotoneSum
from pwl_numba.aggregation.methods.exact.countermonotone import CountermonotoneSum
from pwl_numba.aggregation.methods.exact.forwarding import Forwarding
from pwl_numba.aggregation.methods.exact.listed import ListedSum, OneRisk
from pwl_numba.aggregation.methods.exact.mixing import Mixing
from pwl_numba.aggregation.methods.lines.method import LineIntegration
from pwl_numba.aggregation.methods.pointwise.method import Aep, QuasiMonteCarlo
from pwl_numba.aggregation.portfolios.base import Portfolio
from pwl_numba.distributions.tabulation import Request, Table

METHODS: tuple[type[Method], ...] = (
    Forwarding,
    Mixing,
    OneRisk,
    ComonotoneSum,
    Compounding,
    Netting,
    Summing,
    ListedSum,
    CountermonotoneSum,
    LineIntegration,
    Aep,
    QuasiMonteCarlo,
)
NAMES = ("auto", "convolution", "lines", "aep", "qmc")


class Methods:
    """The methods that apply to a portfolio, each set up when it is first needed."""

    def __init__(self, portfolio: Portfolio, settings: Settings) -> None:
        self._portfolio, self._settings, name = portfolio, settings, settings.method
        self._rows = [row for row in METHODS if name == "auto" or name == row.name]
        self._made: dict[type[Method], Method | None] = {}
        if next(iter(self), None) is None:
            raise ValueError(f"method={name!r} needs {self._rows[-1].needs}; use method='auto'")

    def __iter__(self) -> Iterator[Method]:
        for row in self._rows:
            if row not in self._made:
                fits = row.suits if self._settings.method == "auto" else row.applies
                made = row(self._portfolio, self._settings) if fits(self._portfolio) else None
                self._made.setdefault(row, made)
            if (method := self._made[row]) is not None:
                yield method

    @property
    def first(self) -> Method:
        """The best of them."""
        return next(iter(self))

    def ask(self, question: Question) -> Answer:
        """Pass the points that one method misses on to the next, and keep the better answers."""
        methods = iter(self)
        result = (method := next(methods)).answer(question)
        while question.top is None:
            missed = np.flatnonzero(question.miss(result) > method.patience(question))
            if not missed.size or (following := next(methods, None)) is None:
                break
            if following.retries(part := question.part(missed), method):
                found = (method := following).answer(part)
                better = (part.miss(found) <= 1) | (found.error < result.error[missed])
                found.evaluations[:] += result.evaluations[missed]
                result.put(missed[better], found, better)
        return result

    def table(self, request: Request) -> Table | None:
        """Return the best of the methods' own tables; None if the first has no way of its own."""
        found: list[Table] = []
        for method in self:
            if (table := method.table(request)) is None:
                break
            found.append(table)
            if table.miss <= 1:
                break
        return min(found, key=lambda table: table.miss, default=None)
