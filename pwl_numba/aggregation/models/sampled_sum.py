"""An inner sum whose table comes from sampled points. For three digits that is the quickest way."""

import zlib
from typing import Any

import numpy as np

from pwl_numba.aggregation.methods.base import REPLICATES
from pwl_numba.aggregation.methods.sampled.replicated import (
    EFFECT_TAILS,
    Replicated,
    effect_of_parts,
)
from pwl_numba.aggregation.methods.sampled.sampler import LEAST_SIZE, Lookup
from pwl_numba.aggregation.models.fineness import Fineness
from pwl_numba.aggregation.models.stand_in import StandIn
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.copulas import Copula
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import Marginal, TailError
from pwl_numba.distributions.tabulation import Table, tabulate

BUDGET = 25 * 10**7  #: values of risks for one table
_TAILS = 1e-5, 1e-7  # the lower and the upper tail at which its table ends
_LEAST_MEASURED = 1e-3, 4e-5  # and those beyond which too few points lie to measure an effect
_MOST_RISKS = 40  # with more, Sobol points are little better than random ones
_MANY_SUMS = 4  # so many tables with separate errors cost more than sampling
_FEW_DIGITS = 1.05e-4  # below this tolerance, line integration is faster for a smooth sum


def _is_lumpy(node: Any) -> bool:
    """Tell whether a sum needs line integration, and has a risk with many kinks."""
    exact = (risk for risk in node._book(Fineness(node.rtol)).copies if not risk.is_estimate)
    return node._calculation().samples and any(risk.is_lumpy for risk in exact)


def suits_sampling(total: Any, fineness: Fineness) -> bool:
    """Tell whether the table of a `RiskSum`, as a part of another, is best made by sampling."""
    if not (fineness.sample_size and total.copula and total._settings.method == "auto"):
        return False
    book = total._book(fineness.inside_sampled())
    if book.dim > _MOST_RISKS or book.infinite_tail(True) or book.infinite_tail(False):
        return False
    if book.grid or book.ends[0] == book.ends[1]:
        return False
    if fineness.depth:
        return True
    sums = [total]
    for node in sums:  # which grows, until it holds the whole tree
        sums += node._inner_sums().values()
    if fineness.tolerance < _FEW_DIGITS:
        return any(map(_is_lumpy, sums))
    return len(sums) > _MANY_SUMS or any(node._calculation().samples for node in sums)


class SampledSum(StandIn):
    """A `StandIn` whose table's errors include those of the sampled sums inside it."""

    is_sampled, is_discrete, _steps = True, False, None

    def __init__(self, total: Any, name: str, fineness: Fineness, book: Book) -> None:
        super().__init__(total, name, fineness)
        seed, budget = total._settings.seed, total._settings.budget or BUDGET
        most = max(budget // (REPLICATES * book.dim), LEAST_SIZE)
        self._size = min(fineness.sample_size, 1 << (most.bit_length() - 1))
        self._book = book
        self._seed = zlib.crc32(f"{seed} {fineness.depth} {name}".encode(errors="replace"))
        self._portfolio = _without_noise(book)

    @cached_property
    def _replicated(self) -> Replicated:
        return Replicated(self._book, _lookups(self._book), self._size, self._seed)

    @cached_property
    def lookup(self) -> Lookup:
        """What a sampled parent reads it with."""
        return self._replicated.lookup(self)

    @cached_property
    def table(self) -> Table:
        """The mean of the replicates."""
        return tabulate(self._replicated, self._fineness.request()._replace(tails=_TAILS))


class _WithoutNoise(SampledSum):
    """A sampled sum, with only the errors that its parent's replicates do not show."""

    def __init__(self, source: SampledSum) -> None:
        vars(self).update(vars(source))
        self._source = source

    @property
    def table(self) -> Table:
        return self._source.table

    def _own_error(self, q: Floats, upper: bool) -> TailError:
        return TailError.none(q)._replace(area=np.full(q.shape, self.table.end_errors[upper]))


def _without_noise(book: Book) -> Book:
    noiseless = {risk: _WithoutNoise(risk) for risk in book.copies if isinstance(risk, SampledSum)}
    return Book([noiseless.get(risk, risk) for risk in book.risks], book.copula)  # type: ignore[call-overload]


def _lookups(book: Book) -> dict[int, Lookup]:
    return {k: risk.lookup for k, risk in enumerate(book.risks) if isinstance(risk, SampledSum)}


class BookOfSampled(Book):
    """A book with sampled sums among its risks. It measures what their noise does to its total.

    That is far less than the sum of their errors, since a total averages over their levels.
    """

    def __init__(self, risks: list[Marginal], copula: Copula, seed: int) -> None:
        super().__init__(risks, copula)
        self._seed = seed

    @cached_property
    def _noiseless(self) -> Book:
        return _without_noise(self)

    @cached_property
    def _effects(self) -> dict[bool, Floats]:
        return effect_of_parts(self, _lookups(self), self._seed)

    def error(self, q: Floats, upper: bool) -> TailError:
        others = self._noiseless.error(q, upper)
        of_var, of_tvar = (np.interp(q, EFFECT_TAILS, row) for row in self._effects[upper])
        shift = np.hypot(others.shift, of_var)
        further = q * np.maximum(np.hypot(others.shift, of_tvar) - shift, 0)
        measured = TailError(shift, others.relative, others.area + further)
        is_measured = q >= _LEAST_MEASURED[upper]
        if is_measured.all():
            return measured
        return TailError(*np.where(is_measured, measured, super().error(q, upper)))
