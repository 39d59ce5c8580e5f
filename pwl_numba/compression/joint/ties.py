"""Put the rows in order of their totals, and find those whose totals are equal on paper.

1.1 + 2.2 and 3.3 are different floats. Ranking such years by their rounding would give the whole of
a tail to one of them. docs/guarantee.md states the rule.
"""

from typing import NamedTuple

import numpy as np

from pwl_numba.compression.joint.ordering import rows_in_order
from pwl_numba.core.floats import ROUNDOFF, TIE_ROUNDINGS, add, larger, smaller
from pwl_numba.core.jit import Floats, Ints, kernel
from pwl_numba.core.threads import chunks, parallel_map
from pwl_numba.samples.table import LossTable

#: A tie spans at most so many tolerances. Else a dense sample could become one long tie.
_WIDEST = 16
_SINGLE_ROUNDOFF = 2.0**-24


@kernel
def _add_column(
    column: Floats, roundoff: float, totals: Floats, carries: Floats, tolerances: Floats
) -> None:
    for i in range(column.size):
        totals[i], carries[i] = add(totals[i], carries[i], column[i])
        tolerances[i] += TIE_ROUNDINGS * roundoff * abs(column[i])


def exact_totals(table: LossTable) -> tuple[Floats, Floats]:
    """Return each row's total, rounded only once, and how far an equal one may be from it."""
    totals, tolerances = np.zeros(table.size), np.zeros(table.size)
    roundoffs = [_SINGLE_ROUNDOFF if name in table.single else ROUNDOFF for name in table.names]

    def work(part: slice) -> None:
        for rows, columns in table.stretches(part):
            carries = np.zeros(rows.stop - rows.start)
            for column, roundoff in zip(columns, roundoffs, strict=True):
                _add_column(column, roundoff, totals[rows], carries, tolerances[rows])
            totals[rows] += carries

    parallel_map(work, chunks(table.size))
    return totals, tolerances


@kernel
def first_of_ties(totals: Floats, tolerances: Floats, order: Ints) -> Ints:
    """Return, for each of some falling totals, the place of the first that it is tied with.

    The tolerance of the total at place i is ``tolerances[order[i]]``.
    """
    firsts, largest_tolerance = np.empty(totals.size, np.int64), 0.0
    for i in range(tolerances.size):
        largest_tolerance = larger(largest_tolerance, tolerances[i])
    start = first = 0
    previous_tolerance = first_tolerance = 0.0
    while start < totals.size:  # equal floats, from start to stop, are taken as one
        stop = start + 1
        is_inner = start > 0 and stop < totals.size
        if (
            is_inner
            and smaller(totals[start - 1] - totals[start], totals[start] - totals[stop])
            > largest_tolerance
        ):
            firsts[start] = first = start  # the usual case: it is far from both neighbours
            start, previous_tolerance, first_tolerance = stop, 0.0, 0.0
            continue
        while stop < totals.size and totals[stop] == totals[start]:
            stop += 1
        gap_before = totals[start - 1] - totals[start] if start else np.inf
        gap_after = totals[start] - totals[stop] if stop < totals.size else np.inf
        tolerance = 0.0
        if smaller(gap_before, gap_after) <= largest_tolerance:  # else save the trips to memory
            for i in range(start, stop):
                tolerance = larger(tolerance, tolerances[order[i]])
        is_near = gap_before <= larger(tolerance, previous_tolerance)
        span = totals[first] - totals[start]
        if not (is_near and span <= _WIDEST * larger(tolerance, first_tolerance)):
            first, first_tolerance = start, tolerance
        for i in range(start, stop):
            firsts[i] = first
        start, previous_tolerance = stop, tolerance
    return firsts


class Ranking(NamedTuple):
    """A table's rows, from the largest total down."""

    rows: Ints
    totals: Floats
    ties: Ints  #: for each place in that order, the first place that is tied with it

    @classmethod
    def of(cls, table: LossTable, centre: float) -> "Ranking":
        """Rank the rows. A `centre` among the totals makes that quicker."""
        totals, tolerances = exact_totals(table)
        rows = rows_in_order(totals, centre)
        ordered = np.empty(table.size)
        parallel_map(
            lambda p: totals.take(rows[p], out=ordered[p], mode="clip"), chunks(table.size)
        )
        return cls(rows, ordered, first_of_ties(ordered, tolerances, rows))
