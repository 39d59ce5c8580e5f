"""The loops of Arbenz, Embrechts and Puccetti (2011).

A simplex S(b, h) is a column of d + 2 floats: the corner b, the edge h and the sign with which it
counts. Coordinates are whole numbers on a lattice for as long as floats hold them exactly.
"""

import numpy as np
from numpy.typing import NDArray

from pwl_numba.copulas.base import CLAYTON, GUMBEL
from pwl_numba.core.elementary import LANES, exp, log, power
from pwl_numba.core.floats import add
from pwl_numba.core.jit import Floats, helper, kernel
from pwl_numba.core.vectors import use_wide_vectors


@kernel
def expand(simplexes: Floats, children: Floats, denominator: float) -> Floats:
    """Split each simplex as in Equations 9 to 12.

    `children` are those of the simplex S(0, denominator).
    """
    dim, count = len(simplexes) - 2, children.shape[1]
    out = np.empty((dim + 2, simplexes.shape[1] * count))
    for k in range(simplexes.shape[1]):
        unit = simplexes[dim, k] / denominator
        for j in range(count):
            for i in range(dim):
                out[i, k * count + j] = simplexes[i, k] + unit * children[i, j]
            out[dim, k * count + j] = unit * children[dim, j]
            out[dim + 1, k * count + j] = simplexes[dim + 1, k] * children[dim + 1, j]
    return out


@helper
def _accumulate(values: Floats, weight: float, totals: Floats, carries: Floats) -> None:
    for m in range(values.size):
        totals[m], carries[m] = add(totals[m], carries[m], weight * values[m])


@kernel
def weigh_corners(values: Floats, weights: Floats, sums: Floats) -> None:
    """Add ``weights.T @ values`` to the compensated sums ``sums[0] + sums[1]``."""
    for corner in range(len(values)):
        for k in range(weights.shape[1]):
            if weights[corner, k]:
                _accumulate(values[corner], weights[corner, k], sums[0, k], sums[1, k])


@kernel
def archimedean_sums(
    tables: Floats,
    columns: NDArray[np.int64],
    corners: NDArray[np.int32],
    weights: Floats,
    family: int,
    theta: float,
    powers: Floats,
) -> Floats:
    """Return weighted sums of an Archimedean copula over the corners of each simplex.

    ``tables[columns[i, m], u]`` is the generator of risk i at coordinate u of simplex m, and
    ``corners[c, i]`` is that u for corner c. So a corner costs a sum and an inverse generator.
    Simplexes go through the corners `LANES` at a time, so no vector load has to gather.
    Clayton needs the `core.elementary.power_table` of -1 / theta that covers every finite sum.
    """
    use_wide_vectors()
    dim, size = columns.shape
    points, count = tables.shape[1], weights.shape[1]
    out = np.empty((count, size))
    local, t, spare = np.empty((dim * points, LANES)), np.empty(LANES), np.empty(LANES)
    totals, carries = np.empty((count, LANES)), np.empty((count, LANES))
    for start in range(0, size, LANES):
        for i in range(dim):
            for m in range(LANES):
                column = columns[i, min(start + m, size - 1)]
                for u in range(points):
                    local[i * points + u, m] = tables[column, u]
        for k in range(count):
            for m in range(LANES):
                totals[k, m] = carries[k, m] = 0.0
        for corner in range(len(corners)):
            first, second = corners[corner, 0], points + corners[corner, 1]
            for m in range(LANES):
                t[m] = local[first, m] + local[second, m]
            for i in range(2, dim):
                row = i * points + corners[corner, i]
                for m in range(LANES):
                    t[m] += local[row, m]
            if family == CLAYTON:
                power(t, -1 / theta, powers, spare)
            else:
                if family == GUMBEL:
                    log(t, spare)
                    exp(t, 1 / theta, spare)
                exp(t, -1.0, spare)
            for k in range(count):
                weight = weights[corner, k]
                if weight:
                    for m in range(LANES):
                        totals[k, m], carries[k, m] = add(
                            totals[k, m], carries[k, m], weight * t[m]
                        )
        for k in range(count):
            for m in range(min(LANES, size - start)):
                out[k, start + m] = totals[k, m] + carries[k, m]
    return out
