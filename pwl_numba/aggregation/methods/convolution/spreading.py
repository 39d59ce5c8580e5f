"""Spread a distribution over a lattice so that its first five moments are kept.

A value between two lattice points goes to the six nearest, with Lagrange's interpolation weights.
A sum of such risks has lattice masses equal to its density times the step, up to the sixth power
of the step. That holds even if single risks are far narrower than the step.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse

from pwl_numba.copulas.factors import Link
from pwl_numba.core.floats import clip
from pwl_numba.core.jit import Floats, Ints, fused_helper, kernel, reordering_kernel

#: A value in the cell from 0 to 1 goes to these points.
STENCIL = np.arange(-2, 4)
#: Row k holds the coefficients of the weight of point k, in powers of the place in the cell.
LAGRANGE = np.ascontiguousarray(np.linalg.inv(np.vander(STENCIL, increasing=True)).T)
#: Times 5!, the weights' slopes have whole coefficients, which add up to exactly zero over the
#: stencil. Rounded ones would leak the same sliver of mass in every cell.
_WHOLE = 120.0
_SLOPES = np.ascontiguousarray(np.rint(_WHOLE * polynomial.polyder(LAGRANGE, axis=1)))
_BELOW, _POINTS = 2, STENCIL.size
_GAUSS_NODES = 0.5 + 0.15**0.5 * np.array([-1.0, 0, 1])
_GAUSS_WEIGHTS = np.array([5, 8, 5]) / 18
#: Links are tabulated from -44 to 10, where all are within 1e-19 of 0 or 1. Cubics on this step
#: are good to 1e-11.
_LINK_START, _LINK_STOP, _PER_UNIT = -44.0, 10.0, 128


class Nodes(NamedTuple):
    """A quadrature rule over a window, in units of the lattice's step."""

    cells: Ints
    places: Floats  #: within the cell, from 0 to 1
    weights: Floats


@functools.cache
def link_table(link: Link | None) -> Floats:
    """Return the coefficients of a cubic for each step of a link; no rows for no link."""
    if link is None:
        return np.empty((0, 4))
    starts = np.arange(_LINK_START, _LINK_STOP, 1 / _PER_UNIT)
    places = np.array([0, 0.25, 0.75, 1])
    values = link(starts + places[:, None] / _PER_UNIT)
    table = np.linalg.solve(np.vander(places, increasing=True), values - values[0]).T
    table[:, 0] = values[0]
    table[values.max(axis=0) < 1e-19] = 0
    return np.ascontiguousarray(table)


@kernel
def _nodes(cuts: Floats, size: int) -> tuple[Ints, Floats, Floats]:
    most = 3 * (size + cuts.size)
    cells, places, weights = np.empty(most, np.int64), np.empty(most), np.empty(most)
    count = cut = 0
    for cell in range(size):
        start = 0.0
        while start < 1:
            while cut < cuts.size and cuts[cut] - cell <= start:
                cut += 1
            stop = min(cuts[cut] - cell, 1.0) if cut < cuts.size else 1.0
            for k in range(3):
                cells[count], places[count] = cell, start + (stop - start) * _GAUSS_NODES[k]
                weights[count] = (stop - start) * _GAUSS_WEIGHTS[k]
                count += 1
            start = stop
    return cells[:count], places[:count], weights[:count]


def quadrature(cuts: Floats, size: int) -> Nodes:
    """Return three Gauss nodes for each cell, or for each part where increasing `cuts` split it."""
    return Nodes(*_nodes(cuts, size))


@fused_helper
def _linked(table: Floats, score: float) -> float:
    if len(table) == 0:
        return score
    place = (score - _LINK_START) * _PER_UNIT
    place = place if place > 0 else 0.0
    place = place if place < len(table) - 1 else len(table) - 1.0
    row = np.uint64(np.int64(place))
    t = place - np.int64(place)
    return table[row, 0] + t * (table[row, 1] + t * (table[row, 2] + t * table[row, 3]))


@reordering_kernel
def spread(
    nodes: Nodes, scores: Floats, shifts: Floats, table: Floats, rising: bool, tilt: Floats
) -> tuple[Floats, Floats]:
    """Return a row of tilted lattice masses for each shift, and the mean of the capped risk.

    ``link(score + shift)`` is the cdf if `rising`, else the sf: whichever is small where the digits
    matter. There is a score for each node, and a last one for the window's top. Masses come from
    integrating by parts, so atoms and singular densities need no care beyond the cuts. Values past
    the top are left out. In the sf form, so is the mass 1 at the origin that the caller must add.

    A row has twice the window's length, with the points below the origin at its end.
    """
    cells, places, weights = nodes
    size = tilt.size - _POINTS + 1
    rows, means = np.zeros((shifts.size, 2 * size)), np.empty(shifts.size)
    masses, unit = np.empty(tilt.size), (-1.0 if rising else 1.0) / _WHOLE
    for row in range(shifts.size):
        for k in range(masses.size):
            masses[k] = 0.0
        shift, area, last = shifts[row], 0.0, 0
        m0 = m1 = m2 = m3 = m4 = 0.0  # the open cell's integrals of the tail, times place**k
        for panel in range(0, cells.size, 3):
            for k in range(np.uint64(panel), np.uint64(panel + 3)):
                term, u = weights[k] * _linked(table, scores[k] + shift), places[k]
                square = u * u
                m0, m1, m2 = m0 + term, m1 + term * u, m2 + term * square
                m3, m4 = m3 + term * square * u, m4 + term * square * square
            last = cells[panel]
            if panel + 3 == cells.size or cells[panel + 3] != last:
                if m0 == 0 and not rising:  # the sf has reached zero for good
                    break
                for k in range(_POINTS):
                    low = _SLOPES[k, 0] * m0 + _SLOPES[k, 1] * m1 + _SLOPES[k, 2] * m2
                    masses[np.uint64(last + k)] += low + _SLOPES[k, 3] * m3 + _SLOPES[k, 4] * m4
                area += m0
                m0 = m1 = m2 = m3 = m4 = 0.0
        masses[size + _BELOW] -= _WHOLE * _linked(table, scores[-1] + shift)
        means[row] = size - area if rising else area
        for k in range(_BELOW):
            rows[row, 2 * size - _BELOW + k] = unit * masses[k] * tilt[k]
        for k in range(np.uint64(_BELOW), np.uint64(last + _POINTS)):
            rows[row, k - np.uint64(_BELOW)] = unit * masses[k] * tilt[k]
    return rows, means


def scatter_matrix(places: Floats, tilt: Floats) -> sparse.csr_array:
    """Return the matrix that spreads masses at `places` as `spread` does, with a row for each."""
    size = tilt.size - _POINTS + 1
    cells = np.clip(np.floor(places), 0, size - 1).astype(np.int64)
    points = cells[:, None] + STENCIL
    weights = polynomial.polyval(places - cells, LAGRANGE.T).T * tilt[points + _BELOW]
    starts = _POINTS * np.arange(places.size + 1)
    shape = places.size, 2 * size
    return sparse.csr_array((weights.ravel(), (points % (2 * size)).ravel(), starts), shape)


@reordering_kernel
def scattered(places: Floats, masses: Floats, tilt: Floats) -> Floats:
    """Return ``masses @ scatter_matrix(places, tilt)``, without making the matrix."""
    size = tilt.size - _POINTS + 1
    row = np.zeros(2 * size)
    for i in range(places.size):
        cell = int(clip(np.floor(places[i]), 0.0, size - 1.0))
        for k in range(_POINTS):
            weight = 0.0
            for power in range(_POINTS - 1, -1, -1):
                weight = weight * (places[i] - cell) + LAGRANGE[k, power]
            row[cell + k - _BELOW] += masses[i] * weight * tilt[cell + k]
    return row


@reordering_kernel
def _interpolated(rows: Floats, places: Floats) -> Floats:
    out, weights = np.empty((len(rows), places.size)), np.empty(_POINTS)
    for i in range(places.size):
        cell = int(clip(np.floor(places[i]), float(_BELOW), rows.shape[1] - 4.0))
        for k in range(_POINTS):
            weights[k] = 0.0
            for power in range(_POINTS - 1, -1, -1):
                weights[k] = weights[k] * (places[i] - cell) + LAGRANGE[k, power]
        for row in range(len(rows)):
            total = 0.0
            for k in range(_POINTS):
                total += weights[k] * (rows[row, cell - _BELOW + k] - rows[row, cell])
            out[row, i] = rows[row, cell] + total
    return out


def interpolate(values: Floats, places: Floats) -> Floats:
    """Interpolate along the last axis through the six nearest points, at fractional positions."""
    found = _interpolated(np.ascontiguousarray(np.atleast_2d(values)), np.nan_to_num(places))
    return found if values.ndim > 1 else found[0]


def integrate(values: Floats) -> Floats:
    """Return the integral up to half a step past each point, by Euler and Maclaurin's formula."""
    padded = np.concatenate((0 * values[..., :2], values, values[..., -1:], values[..., -1:]), -1)
    first = np.diff(padded, axis=-1)
    return (
        np.cumsum(values, axis=-1) + first[..., 2:-1] / 24 - np.diff(first, 2)[..., 1:] * 17 / 5760
    )
