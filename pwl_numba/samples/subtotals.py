"""Find a column that is the sum of others, which a total of all columns would count twice."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from pwl_numba.core.jit import Floats
from pwl_numba.samples.column_names import listed
from pwl_numba.samples.table import Table

MOST_ROWS = 3000  #: that are looked at
#: A column may miss the sum by this share of their variation, as rounded amounts do.
_TOLERANCE = 0.01


class Subtotal(NamedTuple):
    """A column, and the others that it is the sum of."""

    name: Any
    parts: list[Any]

    def __str__(self) -> str:
        return f"column {self.name!r} is the sum of {listed(self.parts)}"


def spread_out(rows: np.ndarray) -> np.ndarray:
    """Return at most `MOST_ROWS` evenly spaced entries."""
    return rows[:: len(rows) // MOST_ROWS + 1]


def telling_rows(table: Table, totals: Floats) -> Floats:
    """Return some of the rows that have a loss."""
    return table.rows(np.ascontiguousarray(spread_out(np.flatnonzero(totals))))


def _signs(column: Floats, others: Floats, coefficients: Floats) -> Floats | None:
    """Return the coefficients as 1, 0 and -1, if the column is such a sum of the others."""
    signs = np.rint(coefficients)
    miss = np.abs(column - others @ signs).sum()
    signs[np.abs(others).sum(axis=0) < 5 * miss] = 0  # too small to tell
    involved = np.column_stack((column, others[:, signs != 0]))
    is_sum = miss <= _TOLERANCE * np.abs(involved - involved.mean(axis=0)).sum(axis=0).max()
    return signs if is_sum and np.abs(signs).max(initial=0) == 1 else None


def _are_independent(rows: Floats) -> bool:
    """Tell whether no column is nearly explained by those before it. That is the usual case."""
    if len(rows) < rows.shape[1]:
        return False
    unexplained = np.abs(linalg.qr(rows, mode="r")[0].diagonal())
    return bool((unexplained > _TOLERANCE * np.linalg.norm(rows, axis=0)).all())


def subtotals(names: list[Any], rows: Floats) -> list[Subtotal]:
    """Return the columns that are, in these rows, sums of two or more others.

    Each column is regressed on the smaller ones. One that they explain is not used to explain
    others, so that a total is still found beside a subtotal.
    """
    rows = rows / (np.abs(rows).max(initial=0) or 1)
    sizes, found = np.abs(rows).sum(axis=0), list[Subtotal]()
    order = np.argsort(sizes, kind="stable")[np.count_nonzero(sizes == 0) :]
    if _are_independent(rows[:, order]):
        return found
    # The columns in `kept` are ``basis.T @ triangle``, as in a QR factorisation.
    kept: list[int] = []
    basis, triangle = np.zeros((len(names), len(rows))), np.zeros((len(names), len(names)))
    for k in order.tolist():
        column, count = rows[:, k], len(kept)
        along = basis[:count] @ column
        rest = column - along @ basis[:count]
        length = np.linalg.norm(rest)
        if length <= _TOLERANCE * np.linalg.norm(column) and 2 <= count < len(rows):
            coefficients = linalg.solve_triangular(triangle[:count, :count], along)
            if (signs := _signs(column, rows[:, kept], coefficients)) is not None:
                plus, minus = ([kept[j] for j in np.flatnonzero(signs == s)] for s in (1, -1))
                for one, many in (([k, *minus], plus), (plus, [k, *minus])):
                    if len(one) == 1 and len(many) >= 2:
                        found.append(Subtotal(names[one[0]], [names[j] for j in sorted(many)]))
                continue
        if length > 1e-6 * np.linalg.norm(column):
            basis[count], triangle[:count, count], triangle[count, count] = (
                rest / length,
                along,
                length,
            )
            kept.append(k)
    return found
