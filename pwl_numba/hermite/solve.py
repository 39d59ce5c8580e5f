"""Minimise the paper's objective, (1 - q) WISD + q WISC, under constraints."""

import numpy as np
from scipy import linalg, special

from pwl_numba.core import least_squares
from pwl_numba.core.jit import Floats
from pwl_numba.hermite.expansion import Expansion
from pwl_numba.hermite.recurrence import basis
from pwl_numba.hermite.system import System

#: A non-negative fit dips no further than this below zero, in standard units.
DIP = 1e-13
_FIRST_CUTS = np.linspace(-9, 9, 181)
_MOST_ROUNDS = 80
#: Above a floor the polynomial itself is kept positive, so far out too, and by a margin that
#: rounding cannot undo.
_FAR_CUTS = np.r_[-24, -20, -18, -16:-9:0.25, 9.25:16.1:0.25, 18, 20, 24]
_MARGIN = 1e-7
#: The share of the reference that a fitted density keeps everywhere.
FLOOR = 0.02
_CANDIDATES = special.expit(np.arange(0, -13, -0.5))  # for q, from the smoothest down
_SCAN = np.concatenate(([0], special.expit(np.arange(-16, 16.1, 0.2)), [1]))


def smoothed(naive: Floats, q: float) -> Floats:
    """Return the unconstrained minimum (Section 2.3)."""
    k = np.arange(1, naive.size)
    return np.append(1.0, naive[1:] * (1 - q) / (1 - q + q * k * (k + 1)))


def _inverse_metric(degree: int, q: float) -> Floats:
    """Return the diagonal of the inverse of D_n, in whose units the objective is a distance."""
    k = np.arange(1, degree + 1)
    return np.sqrt(k / (1 - q + q * k * (k + 1)))


def project(naive: Floats, q: float, system: System) -> Floats:
    """Return Equation 6, through a QR factorisation in place of the normal equations."""
    coefficients = smoothed(naive, q)
    if system.values.size:
        stretch = _inverse_metric(naive.size - 1, q)
        orthonormal, triangle = np.linalg.qr((system.rows * stretch).T)
        gap = system.values - system.rows @ coefficients[1:]
        coefficients[1:] += stretch * (orthonormal @ np.linalg.solve(triangle.T, gap))
    return coefficients


def smallest_smoothing(naive: Floats, system: System, extent: float) -> tuple[float, bool]:
    """Return the least q with no negative density within `extent`, and True (Section 2.4).

    The q that work need not form an interval, so a scan comes before the bisection. If none does,
    return the q with least negative mass, and False.
    """
    rows = basis(np.linspace(-extent, extent, 2 * int(extent * 100) + 3), naive.size - 1)

    def negative_mass(q: float) -> float:
        return float(-np.minimum(np.einsum("ik,k->i", rows, project(naive, q, system)), 0).sum())

    masses = []
    for q in _SCAN.tolist():
        masses.append(negative_mass(q))
        if masses[-1] == 0:
            low, high = float(_SCAN[max(len(masses) - 2, 0)]), q
            for _ in range(20):
                middle = (low + high) / 2
                low, high = (low, middle) if negative_mass(middle) == 0 else (middle, high)
            return high, True
    return float(_SCAN[np.argmin(masses)]), False


def cross_validated(naive: Floats, z: Floats, shares: Floats, size: float) -> float:
    """Return the largest q within a standard error of the best leave-one-out log density.

    A score z adds He_k(z) / size to each naive coefficient, so leaving it out needs no new fit.
    """
    terms = basis(np.clip(z, -12, 12), naive.size - 1)
    terms /= terms[:, :1].copy()
    own = 1 / max(size, 2)
    damping = np.array([smoothed(np.ones(naive.size), q) for q in _CANDIDATES])
    ratios = (terms * (naive - own * terms)) @ damping.T / (1 - own)
    # Where the series is negative the fit will be raised, and that mass must come from elsewhere.
    grid = basis(_FIRST_CUTS, naive.size - 1)
    masses = np.maximum(grid @ (damping * naive).T, FLOOR * grid[:, :1]).sum(axis=0)
    logs = np.log(np.maximum(ratios, FLOOR) / masses)
    gaps = logs[:, [np.argmax(shares @ logs)]] - logs
    errors = np.sqrt(shares @ (gaps - shares @ gaps) ** 2 / size)
    return float(_CANDIDATES[np.argmax(shares @ gaps <= errors)])


def converged_degree(naive: Floats, q: float) -> int:
    """Return the even degree beyond which the sum of c_k²/k grows by under 0.1% (Section 2.4)."""
    totals = np.cumsum(smoothed(naive, q)[1:] ** 2 / np.arange(1, naive.size))
    degree = int(np.searchsorted(totals, 0.999 * totals[-1])) + 1
    return degree + degree % 2


def _least_distance(rows: Floats, bounds: Floats) -> tuple[Floats, Floats] | None:
    """Return the shortest y with ``rows @ y >= bounds``, and the multipliers, if there is one.

    This is the reduction to non-negative least squares of Lawson and Hanson (1974, Chapter 23).
    """
    size = max(float(bounds.max()), 1e-300)
    matrix = np.vstack((rows.T, bounds / size))
    matrix /= np.linalg.norm(matrix, axis=0)
    target = np.eye(len(matrix))[-1]
    try:
        multipliers = least_squares.non_negative(matrix, target, 50 * len(rows))
    except RuntimeError:
        return None
    residual = matrix @ multipliers - target
    return (-size * residual[:-1] / residual[-1], multipliers) if residual[-1] < -1e-13 else None


def _moves(degree: int, q: float, system: System) -> Floats:
    """Return the changes to c_1, ..., c_n that keep the equations, each of unit cost."""
    stretch = _inverse_metric(degree, q)
    return stretch[:, None] * (
        linalg.null_space(system.rows * stretch) if system.values.size else np.eye(degree)
    )


def project_above(naive: Floats, q: float, system: System, floor: float) -> Floats | None:
    """Return the minimum among densities above `floor` times the normal, or None.

    A fitted reference multiplies the far tails by huge values, so there no dip is small enough to
    ignore. Each cut asks for twice the floor and a margin, which the dips between cuts soon fit
    inside; the margin grows so that they must.
    """
    start, degree = project(naive, q, system), naive.size - 1
    moves, first = _moves(degree, q, system), np.eye(degree + 1)[0]
    coefficients, cuts = start, np.append(_FIRST_CUTS, _FAR_CUTS)
    for turn in range(_MOST_ROUNDS // 4):
        spare = Expansion(coefficients - floor * first)
        places, values = spare.minima()
        dips = places[values < 0]
        if dips.size == 0 and (spare.pdf(_FAR_CUTS) >= 0).all():
            return coefficients
        if moves.size == 0:
            break
        if turn:
            spacing = np.abs(dips[:, None] - cuts).min(axis=1, keepdims=True)
            cuts = np.append(cuts, dips[:, None] + spacing * np.array([-0.4, 0, 0.4]))
        terms = basis(cuts, degree)
        rows = terms[:, 1:] @ moves
        norms = np.linalg.norm(rows, axis=1) + 1e-300
        bounds = _MARGIN * 1.5**turn - terms @ (start - 2 * floor * first) / norms
        if (solution := _least_distance(rows / norms[:, None], bounds)) is None:
            break
        coefficients = start + np.append(0.0, moves @ solution[0])
    return None


def project_nonnegative(naive: Floats, q: float, system: System) -> Floats | None:
    """Return the minimum among true densities, or None if the constraints admit none.

    The density is held non-negative on a grid, and then at each remaining dip in turn. Only moves
    that keep the equations are considered, so those stay exact.
    """
    start, degree = project(naive, q, system), naive.size - 1
    moves = _moves(degree, q, system)
    coefficients, cuts, best = start, _FIRST_CUTS, None
    for turn in range(_MOST_ROUNDS):
        places, values = Expansion(coefficients).minima()
        # Far out the limit tightens, so that cutting off what is left does not move the moments.
        dips = places[values < -DIP / 4 / (1 + places**4 / 50)]
        best = coefficients if values.min(initial=0) >= -DIP else best
        if dips.size == 0 or moves.size == 0 or (best is not None and turn > _MOST_ROUNDS / 3):
            break
        spacing = np.abs(dips[:, None] - cuts).min(axis=1, keepdims=True)
        cuts = np.append(cuts, dips[:, None] + spacing * np.array([-0.3, -0.1, 0, 0.1, 0.3]))
        terms = basis(cuts, degree)
        rows = terms[:, 1:] @ moves
        norms = np.linalg.norm(rows, axis=1) + 1e-300
        # Rounding can stall the last digits; from then on each round asks for a little more room.
        margin = 1e-16 * 1.3**turn * (turn > 12)
        solution = _least_distance(rows / norms[:, None], margin - terms @ start / norms)
        if solution is None:
            break
        coefficients = start + np.append(0.0, moves @ solution[0])
        old = np.arange(cuts.size)
        cuts = cuts[
            (solution[1] > 0) | (old < _FIRST_CUTS.size) | (old >= cuts.size - 15 * dips.size)
        ]
    return best
