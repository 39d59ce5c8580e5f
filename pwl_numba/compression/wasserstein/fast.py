"""The default Wasserstein method: bisect until the bound holds, then merge and move points."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pwl_numba.compression.mean import mean_error
from pwl_numba.compression.wasserstein import cells, polyline
from pwl_numba.compression.wasserstein.polyline import PRICE, Goal, Polyline
from pwl_numba.core.jit import Floats, Ints
from pwl_numba.distributions.distances.area import QuantileCurve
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
    hasty: bool  #: whether small jumps are closed all at once, before any merge is priced


QUICK = Effort(start=0.9, cells=2500, share=0.5, tries=3, sweeps=0, passes=1, hasty=True)
THOROUGH = Effort(start=0.4, cells=12_000, share=0.15, tries=4, sweeps=1, passes=2, hasty=False)
_STIFFNESS = 0.05  # an error in the mean of this share of the accuracy costs as much again
#: A jump is small if closing it moves the line by less than so many times its area to the curve.
#: With a larger factor, results have more points.
_SMALL_JUMP = 2
_MARKS = np.sin(np.linspace(0, np.pi / 2, 400)) ** 2  # a first look at a curve, closer at its ends


def _reduced(curve: QuantileCurve, fixed: Ints, count: int) -> tuple[QuantileCurve, Ints]:
    """Return about `count` lines that follow the curve, and where `fixed` falls among them."""
    size = curve.left.size
    if size <= 2 * count:
        return curve, fixed
    marks = (_MARKS * (size - 1)).astype(int)
    length = np.sqrt(np.diff(curve.z[marks]) * np.diff(curve.left[marks])).sum()
    knots = cells.even_runs(curve, fixed, (length / count) ** 2)
    ends = cells.fit_lines(curve, knots)
    return make_curve(curve.z[knots], *ends), np.searchsorted(knots, fixed)


def _bisected(curve: QuantileCurve, fixed: Ints, aim: float) -> tuple[Floats, Floats]:
    knots = cells.bisect(curve, fixed, aim)
    return join(curve.z[knots], *cells.fit_lines(curve, knots))


class _Thinner:
    """Takes points out of polylines near one curve."""

    def __init__(
        self,
        curve: QuantileCurve,
        atoms: Floats,
        mean: tuple[float, float],
        accuracy: float,
        effort: Effort,
    ) -> None:
        self.curve, self.atoms, self.mean, self.effort = curve, atoms, mean, effort
        self.goal = Goal(*mean, _STIFFNESS * accuracy, effort.tries, effort.sweeps)

    def with_mean(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Draw the free points towards the atom or end beyond them until the mean is right."""
        drift = mean_error(x, y, *self.mean)[0]
        walls = np.concatenate(([self.curve.left[0]], self.atoms[:-1], [self.curve.right[-1]]))
        wall = np.searchsorted(walls, x) if drift < 0 else np.searchsorted(walls, x, "right") - 1
        room = walls[wall] - x
        reach = np.diff(y) @ (room[1:] + room[:-1]) / 2
        if abs(reach) > abs(drift):
            x = np.maximum.accumulate(x - drift / reach * room)
        return tidy(x, y)

    def _measured(self, x: Floats, y: Floats) -> Polyline:
        pinned = self.atoms[np.searchsorted(self.atoms[:-1], x)] == x
        line = Polyline(x.copy(), y.copy(), np.empty(x.size, np.int64), pinned, np.empty(x.size))
        polyline.measure(self.curve, line, np.ones(x.size, bool))
        return line

    def _without_small_jumps(self, line: Polyline) -> Polyline:
        """Join the two ends of each small jump, at the value that keeps the mean.

        Bisection leaves a jump at each knot. Merging them one by one would be half of all the work.
        """
        x, y, _, pinned, area = line
        widths = np.diff(y)
        is_jump = (widths[1:-1] == 0) & (widths[:-2] > 0) & (widths[2:] > 0)
        k = 1 + np.flatnonzero(is_jump & ~pinned[1:-2] & ~pinned[2:-1])
        lifts = (x[k + 1] - x[k]) * (widths[k + 1] / (widths[k - 1] + widths[k + 1]))
        small = lifts * widths[k - 1] < _SMALL_JUMP * (area[k] + area[k + 2])
        k, joined = k[small], x.copy()
        joined[k] = np.minimum(x[k] + lifts[small], x[k + 1])
        line = self._measured(np.delete(joined, k + 1), np.delete(y, k + 1))
        polyline.relax(self.curve, line, np.ones(line.x.size, bool), self.goal)
        return line

    def thin(self, x: Floats, y: Floats, allowance: float) -> tuple[Floats, Floats]:
        """Merge points while the area grows by less than `allowance`."""
        curve, goal, every = self.curve, self.goal, np.ones(x.size, bool)
        line = self._measured(x, y)
        limit = float(line.area.sum()) + allowance
        if self.effort.hasty and (closed := self._without_small_jumps(line)).area.sum() < limit:
            line = closed
        offers = np.full((3, x.size), np.nan)
        polyline.price_merges(curve, line, offers, goal)
        spare_rounds = 1 + goal.sweeps
        while spare_rounds >= 0:
            pairs = line.x.size - 1
            offered = math.ceil(self.effort.share * pairs)
            order = offers[PRICE, :pairs].argsort(kind="stable")[:offered]
            count = polyline.thin_once(curve, line, offers, order, goal, limit)
            line, stuck = Polyline._make(array[:count] for array in line), count > pairs
            spare_rounds -= stuck
            if sweeps := max(goal.sweeps, stuck and spare_rounds >= 0):
                for _ in range(sweeps):
                    polyline.relax(curve, line, every, goal)
                offers[PRICE] = np.nan
                polyline.price_merges(curve, line, offers, goal)
        return self.with_mean(line.x, line.y)


def fit(
    curve: QuantileCurve,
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
        x, y = thinner.with_mean(*_bisected(reduced, knots, aim))
        if reduced is curve or 4 * x.size < reduced.z.size:
            achieved = measure(x, y)
            if achieved <= accuracy * (1 if reduced is curve else min(effort.start + 0.3, 1)):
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
