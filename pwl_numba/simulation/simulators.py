"""A simulator for each kind of model. It holds plain tables, and can be pickled."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from pwl_numba.copulas import Copula
from pwl_numba.core.floats import add, larger
from pwl_numba.core.jit import Floats, Ints, kernel
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.transforms.base import Transform
from pwl_numba.distributions.transforms.pieces import applied
from pwl_numba.simulation import ranks
from pwl_numba.simulation.scores import Place, ScoreSampler
from pwl_numba.simulation.streams import Stream

#: Years are reordered in chunks of the first length, and never in fewer than the second. Reordering
#: n years blurs a level in a tail of probability q by about 1 / sqrt(n q) of that probability.
LONG_CHUNK, LEAST_REORDERED = 1 << 18, 1 << 16
_SHORT_CHUNK = 1 << 15
_CHUNK_VALUES = 1 << 25  # a chunk is shortened to hold or draw about so many values at most
_CLAIMS = 1 << 16  # that are drawn at once
_FIRST_ROW = np.zeros(1, np.int64)


class Simulator(ABC):
    """Draws independent years."""

    width = 1  #: the number of leaves
    cost = 1.0  #: the mean number of values that are drawn for one year
    reorders = False  #: whether it needs long chunks

    @abstractmethod
    def fill(self, place: Place, stream: Stream) -> None:
        """Write a row of years for each leaf."""

    def totals(self, size: int, stream: Stream) -> Floats:
        """Return the total of each of some years."""
        place = Place.new(self.width, size)
        self.fill(place, stream)
        return place.values.sum(axis=0) if self.width > 1 else place.values[0]

    @property
    def chunk_length(self) -> float:
        """About how many years to draw from one stream."""
        if self.reorders:
            return float(np.clip(_CHUNK_VALUES / self.width, LEAST_REORDERED, LONG_CHUNK))
        return min(_SHORT_CHUNK, _CHUNK_VALUES / 8 / self.cost)


class LookedUp(Simulator):
    """A risk that is read off a table of its quantiles."""

    def __init__(self, risk: Marginal) -> None:
        self._sampler = ScoreSampler.of_one(risk)

    def fill(self, place: Place, stream: Stream) -> None:
        self._sampler.fill(place, _FIRST_ROW, stream)


#: A part of a model, ready to be drawn. A marginal is looked up.
Source = Marginal | Simulator


def as_simulator(source: Source) -> Simulator:
    """Return the simulator of a part that is drawn by itself."""
    return source if isinstance(source, Simulator) else LookedUp(source)


class TransformedYears(Simulator):
    """A transform of other simulators' totals."""

    def __init__(self, step: Transform, parts: Sequence[Source]) -> None:
        self._step, self._parts = step, list(map(as_simulator, parts))
        self.cost = max(part.cost for part in self._parts)
        self.reorders = any(part.reorders for part in self._parts)

    def fill(self, place: Place, stream: Stream) -> None:
        draws = [partial(part.totals, stream=stream) for part in self._parts]
        place.rows(1)[:] = self._step.draw(draws, place.size, stream.generator)


@kernel
def _gather(values: Floats, first: int, ends: Ints, largest: bool, out: Floats) -> None:
    """Add claims to their years' totals, or to their largest claims.

    `values` starts at claim number `first`, and `ends` counts the claims up to each year's last.
    """
    year, i = np.searchsorted(ends, first, "right"), 0
    while i < values.size:
        stop, total, carry = min(ends[year] - first, values.size), out[year], 0.0
        for k in range(np.uint64(i), np.uint64(stop)):
            if largest:
                total = larger(total, values[k])
            else:
                total, carry = add(total, carry, values[k])
        out[year], year, i = total + carry, year + 1, stop


class ClaimYears(Simulator):
    """A number of claims for each year, and their total."""

    def __init__(self, count: Marginal, claim: Source) -> None:
        self._count, self._claim = LookedUp(count), as_simulator(claim)
        self.mean_count = count.mean if count.mean < np.inf else float(count.outline[-1])
        self.cost = 1 + self.mean_count * self._claim.cost

    def counts(self, size: int, stream: Stream) -> Ints:
        """Draw each year's number of claims."""
        return np.rint(self._count.totals(size, stream)).astype(np.int64)

    def claims(self, count: int, stream: Stream) -> Iterator[tuple[int, Floats]]:
        """Yield so many claims in blocks, each with the number of its first claim."""
        block = int(self._claim.chunk_length) if self._claim.width > 1 else _CLAIMS
        for first in range(0, count, block):
            yield first, self._claim.totals(min(block, count - first), stream)

    def fill_claims(self, out: Floats, stream: Stream) -> None:
        """Write a claim to each place of an array."""
        for first, claims in self.claims(out.size, stream):
            out[first : first + claims.size] = claims

    def _summed(self, size: int, stream: Stream, functions: Sequence[Callable[..., Any]]) -> Floats:
        """Return a row for each function of a claim, with its total in each year."""
        ends, sums = np.cumsum(self.counts(size, stream)), np.zeros((len(functions), size))
        for first, claims in self.claims(int(ends[-1]) if size else 0, stream):
            for function, row in zip(functions, sums, strict=True):
                _gather(function(claims), first, ends, False, row)
        return sums

    def fill(self, place: Place, stream: Stream) -> None:
        place.rows(1)[:] = self._summed(place.size, stream, [np.asarray])


class LargestClaims(ClaimYears):
    """The largest claim of each year, or 0."""

    def fill(self, place: Place, stream: Stream) -> None:
        counts = self.counts(place.size, stream)
        ends, largest = np.cumsum(counts), np.where(counts > 0, -np.inf, 0.0)
        for first, claims in self.claims(int(counts.sum()), stream):
            _gather(claims, first, ends, True, largest)
        place.rows(1)[:] = largest


class LayeredYears(ClaimYears):
    """A sum of terms. Each is a function of the year's total of a function of each claim.

    Each term gives the two functions as `pieces`: that of a claim, then that of the total.
    """

    def __init__(
        self, count: Marginal, claim: Source, terms: Sequence[tuple[Floats, Floats]]
    ) -> None:
        super().__init__(count, claim)
        self._terms = terms

    def fill(self, place: Place, stream: Stream) -> None:
        sums = self._summed(place.size, stream, [partial(applied, each) for each, _ in self._terms])
        pairs = zip(self._terms, sums, strict=True)
        place.rows(1)[:] = sum(applied(annual, total) for (_, annual), total in pairs)


class Joint(Simulator):
    """Risks under a copula.

    A risk that is a marginal is looked up by its score. Any other is drawn by itself. Its years are
    then moved, whole, so that its totals have the ranks of its scores.
    """

    def __init__(self, copula: Copula, risks: Sequence[Source]) -> None:
        self._drawn = {k: risk for k, risk in enumerate(risks) if isinstance(risk, Simulator)}
        listed = {k: risk for k, risk in enumerate(risks) if not isinstance(risk, Simulator)}
        self._sampler = ScoreSampler(copula, len(risks), listed)
        widths = [self._drawn[k].width if k in self._drawn else 1 for k in range(len(risks))]
        *offsets, self.width = itertools.accumulate(widths, initial=0)
        self._offsets = np.array(offsets)
        self.cost = len(risks) + sum(part.cost for part in self._drawn.values())
        self._is_ranked = bool(self._drawn) and not self._sampler.is_independent
        self.reorders = self._is_ranked or any(part.reorders for part in self._drawn.values())

    def fill(self, place: Place, stream: Stream) -> None:
        if self._is_ranked and place.size < LEAST_REORDERED:
            more = Place.new(self.width, LEAST_REORDERED)
            self.fill(more, stream)
            place.rows(self.width)[:] = more.values[:, : place.size]
            return
        self._sampler.fill(place, self._offsets, stream)
        for k, part in self._drawn.items():
            own = place.below(int(self._offsets[k]))
            rows = own.rows(part.width)
            # Until the part is drawn, its first row holds its scores.
            order = ranks.order_of(rows[0]) if self._is_ranked else None
            part.fill(own, stream)
            if order is not None:
                sources = ranks.moves(rows, order)
                for row in rows:
                    row[:] = row.take(sources)
