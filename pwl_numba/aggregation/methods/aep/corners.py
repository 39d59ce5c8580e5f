"""The loops of Arbenz, Embrechts and Puccetti (2011).

A simplex S(b, h) is a column of d + 2 floats: the corner b, the edge h and the sign with which it
counts. Coordinates are whole numbers on a lattice for as long as floats hold them exactly.
"""

import numpy as np
from numpy.typing import NDArray

from pwl_numba.copulas.base import CLAYTON, GUMBEL
from pwl_numba.core.elementary import LANES, exp, log, power
from pwl_numba.core.floats import add
from pwl_numba.core.jit import Floats, Ints, fused_helper, helper, kernel
from pwl_numba.core.vectors import prefer_vectors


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


@helper
def _load(tables: Floats, columns: Ints, start: int, local: Floats, inside: Ints) -> None:
    """Copy the tables of `LANES` simplexes to the columns of `local`; the last one fills them up.

    `inside` gets a bit for each entry that is finite, and so above the risk's lower bound.
    """
    (dim, size), points = columns.shape, np.uint64(tables.shape[1])
    for i in range(dim):
        first = np.uint64(i) * points
        for lane in range(0, LANES, 4):  # so that half a cache line is written at once
            for u in range(points):
                for m in range(lane, lane + 4):
                    column = np.uint64(columns[i, np.uint64(min(start + m, size - 1))])
                    local[first + u, np.uint64(m)] = tables[column, u]
    for row in range(len(local)):
        bits = np.int64(0)
        for m in range(LANES):
            bits |= np.int64(local[row, m] != np.inf) << np.int64(m)
        inside[row] = bits


@helper
def _add_generators(
    local: Floats, inside: Ints, corners: NDArray[np.int32], c: int, t: Floats
) -> bool:
    """Set `t` to the sum of corner c's rows of `local`, unless the copula is 0 in every lane."""
    prefer_vectors()
    corner, lanes = corners[c], np.int64(-1)
    points = np.uint64(len(local)) // np.uint64(corner.size)
    for i in range(np.uint64(corner.size)):
        lanes &= inside[i * points + np.uint64(corner[i])]
        if not lanes:
            return False
    first, second = local[np.uint64(corner[0])], local[points + np.uint64(corner[1])]
    for m in range(LANES):
        t[m] = first[m] + second[m]
    for i in range(np.uint64(2), np.uint64(corner.size)):
        row = local[i * points + np.uint64(corner[i])]
        for m in range(LANES):
            t[m] += row[m]
    return True


@fused_helper
def _add_weighted(values: Floats, weights: Floats, c: int, totals: Floats) -> None:
    prefer_vectors()
    for k in range(len(totals)):
        if weights[c, k]:
            for m in range(LANES):
                totals[k, m] += weights[c, k] * values[m]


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

    The corners are in lexicographic order. Their weights then cancel within a few steps, so plain
    sums round no more than the copula's values do.
    """
    prefer_vectors()
    dim, size = columns.shape
    rows, count = dim * tables.shape[1], weights.shape[1]
    local, inside = np.empty((rows, LANES)), np.empty(rows, np.int64)
    out, totals = np.empty((count, size)), np.empty((count, LANES))
    t, spare = np.empty(LANES), np.empty(LANES)
    for start in range(0, size, LANES):
        _load(tables, columns, start, local, inside)
        for k in range(count):
            for m in range(LANES):
                totals[k, m] = 0.0
        # A loop for each family, or the constants of both would compete for the registers.
        if family == CLAYTON:
            for corner in range(len(corners)):
                if _add_generators(local, inside, corners, corner, t):
                    power(t, -1 / theta, powers, spare)
                    _add_weighted(t, weights, corner, totals)
        else:
            for corner in range(len(corners)):
                if _add_generators(local, inside, corners, corner, t):
                    if family == GUMBEL:
                        log(t, spare)
                        exp(t, 1 / theta, spare)
                    exp(t, -1.0, spare)
                    _add_weighted(t, weights, corner, totals)
        for k in range(count):
            for m in range(min(LANES, size - start)):
                out[k, start + m] = totals[k, m]
    return out
