"""The default Wasserstein method: bisect until the bound holds, then merge and move points."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pwl_numba.compression.mean import mean_error
from pwl_numba.compression.wasserstein import cells, polyline
from pwl_numba.compression.wasserstein.polyline import LEVEL, PRICE, VALUE, Polyline
from pwl_numba.core.jit import Floats, Ints
from pwl_numba.distributions.distances.area import Curve
from pwl_numba.distributions.distances.wasserstein import make_curve
from pwl_numba.distributions.piecewise import join, tidy


class Effort(NamedTuple):
    """How hard to look."""

    start: float  #: the share of the accuracy that bisection aims for
    cells: int  #: the sample is first reduced to about this many lines
    share: float  #: of the points, offered for merging in one round
    tries: int  #: line searches for one point
    sweeps: int  #: passes over all points after each round
    passes: int  #: times that the accuracy left over is spent


QUICK = Effort(start=0.8, cells=2500, share=0.5, tries=2, sweeps=0, passes=1)
THOROUGH = Effort(start=0.4, cells=12_000, share=0.15, tries=4, sweeps=1, passes=2)
_STIFFNESS = 0.05  # an error in the mean of this share of the accuracy costs as much again


def _reduced(curve: Curve, fixed: Ints, count: int) -> tuple[Curve, Ints]:
    """Return about `count` lines that follow the curve, and where `fixed` falls among them."""
    size = curve.left.size
    if size <= 2 * count:
        return curve, fixed
    marks = np.unique(np.sin(np.linspace(0, np.pi / 2, 400)) ** 2 * (size - 1) // 1).astype(int)
    length = np.sqrt(np.diff(curve.z[marks]) * np.diff(curve.left[marks])).sum()
    knots = cells.even_runs(curve, fixed, (length / count) ** 2)
    ends = cells.fit_lines(curve, knots[:-1], knots[1:])
    return make_curve(curve.z[knots], *ends), np.searchsorted(knots, fixed)


def _bisected(curve: Curve, knots: Ints, aim: float) -> tuple[Floats, Floats]:
    """Cut the worst runs, round by round, until their lines are within `aim` of the curve."""
    while True:
        ends = cells.fit_lines(curve, knots[:-1], knots[1:])
        errors, cuts = cells.judge_lines(curve, knots[:-1], knots[1:], ends)
        excess = errors.sum() - aim
        if not excess > 0:
            return join(curve.z[knots], *ends)
        order = np.argsort(-errors)
        enough = np.searchsorted(np.cumsum(errors[order]), 2 * excess) + 1
        worst = order[: min(enough, np.count_nonzero(errors >= errors[order[0]] / 6))]
        knots = np.sort(np.concatenate((knots, cuts[worst])))


class _Thinner:
    """Takes points out of polylines near one curve."""

    def __init__(
        self,
        curve: Curve,
        atoms: Floats,
        mean: tuple[float, float],
        accuracy: float,
        effort: Effort,
    ) -> None:
        self.curve, self.atoms, self.mean, self.effort = curve, atoms, mean, effort
        self.stiffness = _STIFFNESS * accuracy

    def _line(self, x: Floats, y: Floats) -> Polyline:
        pinned = self.atoms[np.searchsorted(self.atoms[:-1], x)] == x
        line = Polyline(x.copy(), y.copy(), np.empty(x.size, np.int64), pinned, np.empty(x.size))
        polyline.measure(self.curve, line)
        return line

    def _drift(self, line: Polyline) -> float:
        return mean_error(line.x, line.y, *self.mean)[0]

    def _relax(self, line: Polyline, active: np.ndarray) -> None:
        drift = self._drift(line)
        polyline.relax(self.curve, line, active, drift, self.stiffness, self.effort.tries)

    def _with_mean(self, line: Polyline) -> tuple[Floats, Floats]:
        """Draw the free points towards the atom or end beyond them until the mean is right."""
        x, y, drift = line.x, line.y, self._drift(line)
        walls = np.concatenate(([self.curve.left[0]], self.atoms[:-1], [self.curve.right[-1]]))
        wall = np.searchsorted(walls, x) if drift < 0 else np.searchsorted(walls, x, "right") - 1
        room = walls[wall] - x
        reach = np.diff(y) @ (room[1:] + room[:-1]) / 2
        if abs(reach) > abs(drift):
            x = np.maximum.accumulate(x - drift / reach * room)
        return tidy(x, y)

    def thin(self, x: Floats, y: Floats, allowance: float) -> tuple[Floats, Floats]:
        """Merge points while the area grows by less than `allowance`."""
        line = self._line(x, y)
        limit = line.area.sum() + allowance
        offers = np.full((3, x.size - 1), np.nan)
        spare_rounds = 1 + self.effort.sweeps
        while spare_rounds >= 0:
            polyline.price_merges(self.curve, line, offers, self.stiffness, self.effort.tries)
            prices = offers[PRICE]
            order = np.argsort(prices, kind="stable")[: math.ceil(self.effort.share * prices.size)]
            budget = limit - line.area.sum() - abs(self._drift(line))
            # A merge must not cost much more than the cheapest ones, nor than an average piece.
            order = order[prices[order] <= max(2 * prices[order[0]], limit / prices.size / 2)]
            merged = np.flatnonzero(polyline.choose_merges(prices, order, budget))
            everything = merged.size == 0
            if merged.size:
                line.x[merged], line.y[merged] = offers[[VALUE, LEVEL]][:, merged]
                touched = np.zeros(line.x.size)
                touched[merged] = 1
                line = self._line(np.delete(line.x, merged + 1), np.delete(line.y, merged + 1))
                touched, offers = (
                    np.delete(touched, merged + 1),
                    np.delete(offers, merged, axis=1).copy(),
                )
                self._relax(line, np.convolve(touched, np.ones(3))[1:-1] > 0)
                offers[PRICE, np.convolve(touched, np.ones(6))[3:-3] > 0] = np.nan
            spare_rounds -= everything
            for _ in range(max(self.effort.sweeps, everything and spare_rounds >= 0)):
                self._relax(line, np.ones(line.x.size, bool))
                offers[PRICE] = np.nan
        return self._with_mean(line)


def fit(
    curve: Curve,
    atom_runs: tuple[Ints, Ints],
    mean: tuple[float, float],
    accuracy: float,
    measure: Callable[[Floats, Floats], float],
    effort: Effort,
) -> tuple[Floats, Floats, float]:
    """Return points and their `measure`, which exceeds `accuracy` only if nothing meets it."""
    fixed = np.unique(np.concatenate(([0, curve.left.size], *atom_runs)))
    atoms = np.append(curve.left[atom_runs[0]], np.inf)
    count, aim = effort.cells, effort.start * accuracy
    while True:
        reduced, knots = _reduced(curve, fixed, count)
        thinner = _Thinner(reduced, atoms, mean, accuracy, effort)
        x, y = thinner._with_mean(thinner._line(*_bisected(reduced, knots, aim)))
        if reduced is curve or 4 * x.size < reduced.z.size:
            achieved = measure(x, y)
            if achieved <= accuracy * (1 if reduced is curve else (1 + effort.start) / 2):
                break
        if reduced is not curve:
            count *= 4
        elif aim > 0:
            aim = aim / 4 if aim > accuracy / 100 else 0.0
        else:
            return x, y, achieved
    caution, passes = 0.98, effort.passes
    while passes and caution > 0.1:
        new_x, new_y = thinner.thin(x, y, caution * (accuracy - achieved))
        error, noise = mean_error(new_x, new_y, *mean)
        if abs(error) <= 4 * noise and (measured := measure(new_x, new_y)) <= accuracy:
            x, y, achieved, passes = new_x, new_y, measured, passes - 1
        else:
            caution *= 0.6
    return x, y, achieved
