"""Find a column that is the sum of others, which a total of all columns would count twice."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from pwl_numba.core.jit import Floats
from pwl_numba.samples.column_names import listed
from pwl_numba.samples.table import LossTable

MOST_ROWS = 3000  #: that are looked at
#: A column may miss the sum by this share of their variation, as rounded amounts do.
_TOLERANCE = 0.01
_MOST_MULTIPLES = 8  # of one column, whose subsets are all tried
_LEAST_PART = 5  # a column counts as a part only if it is so many times as large as that miss
_NEGLIGIBLE = 1e-140  # beside the largest column; the squares of a smaller one would underflow
_DEPENDENT = 1e-6  # a column with less than this share unexplained adds nothing to the others


class Subtotal(NamedTuple):
    """A column, and the others that it is the sum of."""

    name: Any
    parts: list[Any]


def described(found: list[Subtotal]) -> str:
    """Return subtotals in words."""
    return "; ".join(f"column {name!r} is the sum of {listed(parts)}" for name, parts in found)[
        :400
    ]


def spread_out(rows: np.ndarray) -> np.ndarray:
    """Return at most `MOST_ROWS` evenly spaced entries."""
    return rows[:: len(rows) // MOST_ROWS + 1]


def telling_rows(table: LossTable, totals: Floats) -> Floats:
    """Return some of the rows that have a loss."""
    return table.rows(np.ascontiguousarray(spread_out(np.flatnonzero(totals))))


def _nearest_subset(multiples: dict[int, float], coefficient: float) -> tuple[tuple[int, ...], int]:
    """Return the columns whose multiples add up nearest to a coefficient's size, and its sign."""
    columns = list(multiples)[:_MOST_MULTIPLES]
    subsets = (s for size in range(len(columns) + 1) for s in itertools.combinations(columns, size))
    best = min(subsets, key=lambda s: abs(sum(map(multiples.__getitem__, s)) - abs(coefficient)))
    return best, 1 if coefficient > 0 else -1


def _signs(
    rows: Floats, k: int, families: list[dict[int, float]], coefficients: Floats
) -> Floats | None:
    """Return 1, 0 or -1 for each column, if column k is such a sum of the others."""
    signs = np.zeros(rows.shape[1])
    for multiples, coefficient in zip(families, coefficients.tolist(), strict=True):
        columns, sign = _nearest_subset(multiples, coefficient)
        signs[list(columns)] = sign
    involved = rows[:, [k, *np.flatnonzero(signs)]]
    miss = np.abs(rows[:, k] - involved[:, 1:] @ signs[signs != 0]).sum()
    signs[signs != 0] *= np.abs(involved[:, 1:]).sum(axis=0) >= _LEAST_PART * miss
    varies = np.ptp(involved, axis=0).any()  # constants add up by chance
    spread = np.abs(involved - involved.mean(axis=0)).sum(axis=0).max()
    return signs if varies and miss <= _TOLERANCE * spread else None


def _subtotal(names: list[Any], k: int, signs: Floats) -> Subtotal | None:
    """Return the subtotal in a relation between columns, if it has one."""
    # These two sides have the same sum. A side with one column is the subtotal.
    left = [names[j] for j in sorted([k, *np.flatnonzero(signs == -1)])]
    right = [names[j] for j in np.flatnonzero(signs == 1)]
    single, parts = sorted((left, right), key=len)
    return Subtotal(single[0], parts) if len(single) == 1 and len(parts) >= 2 else None


def _are_independent(rows: Floats) -> bool:
    """Tell whether no column is nearly explained by those before it. That is the usual case."""
    if len(rows) < rows.shape[1]:
        return False
    unexplained = np.abs(linalg.qr(rows, mode="r")[0].diagonal())
    return bool((unexplained > _TOLERANCE * np.linalg.norm(rows, axis=0)).all())


def subtotals(names: list[Any], rows: Floats) -> list[Subtotal]:
    """Return the columns that are, in these rows, sums of two or more others.

    Each column is regressed on the smaller ones. One that they explain is not used to explain
    others, so that a total is still found beside a subtotal. Columns that are multiples of each
    other, as under a quota share, make one family, of which any members may be parts.
    """
    rows = rows / (np.abs(rows).max(initial=0) or 1)
    sizes, found = np.abs(rows).sum(axis=0), list[Subtotal]()
    order = np.argsort(sizes, kind="stable")[np.count_nonzero(sizes < _NEGLIGIBLE) :]
    if _are_independent(rows[:, order]):
        return found
    # The first columns of the families are ``basis.T @ triangle``, as in a QR factorisation.
    families: list[dict[int, float]] = []
    basis, triangle = np.zeros((len(names), len(rows))), np.zeros((len(names), len(names)))
    for k in order.tolist():
        column, count = rows[:, k], len(families)
        along = basis[:count] @ column
        rest = column - along @ basis[:count]
        length, whole = np.linalg.norm(rest), np.linalg.norm(column)
        if length <= _TOLERANCE * whole and count < len(rows):
            coefficients = linalg.solve_triangular(triangle[:count, :count], along)
            signs = _signs(rows, k, families, coefficients)
            if signs is not None and (subtotal := _subtotal(names, k, signs)):
                found.append(subtotal)
                continue
            nearest = int(
                np.argmax(np.abs(coefficients) * np.linalg.norm(triangle[:count, :count], axis=0))
            )
            first = rows[:, next(iter(families[nearest]))]
            multiple = float(first @ column / (first @ first))
            if np.linalg.norm(column - multiple * first) <= _TOLERANCE * whole and multiple > 0:
                families[nearest][k] = multiple
                continue
        if length > _DEPENDENT * whole:
            basis[count] = rest / length
            triangle[:count, count], triangle[count, count] = along, length
            families.append({k: 1.0})
    return found
