"""Move and merge the points of a polyline so that it stays close to a curve in area.

The cost is the area between the two, plus a penalty on the square of the signed area, which keeps
the mean nearly right. Points stay in order and within the curve's range; pinned ones never move.
"""

from typing import NamedTuple

import numpy as np

from pwl_numba.core.floats import clip, larger
from pwl_numba.core.jit import Flags, Floats, Integer, Ints, helper, kernel
from pwl_numba.distributions.distances.area import Line, QuantileCurve, cell_at, line_area

#: Rows of the offers to merge two points: the area added, and the point that replaces them.
PRICE, VALUE, LEVEL = range(3)
#: A line search tries a step forward, a step back, and the vertex of the parabola through them.
_FORWARD, _BACK, _VERTEX = range(3)


class Polyline(NamedTuple):
    """Points with what is known of them."""

    x: Floats
    y: Floats
    cell: Ints  #: the curve's cell at each level
    pinned: Flags
    area: Floats  #: between the curve and the piece that ends at each point


class Goal(NamedTuple):
    """What the points are moved towards, and how hard."""

    mean: float
    rest: float  #: what rounding took from `mean`
    stiffness: float  #: an error in the mean of this size costs as much again
    tries: int  #: line searches for one point
    sweeps: int  #: passes over all points after each round


@helper
def _piece(curve: QuantileCurve, i: Integer, j: Integer, line: Line) -> float:
    return line_area(curve, i, j, line) if line[2] > line[0] else 0.0


@kernel
def measure(curve: QuantileCurve, line: Polyline, moved: Flags) -> None:
    """Bring `cell` and `area` up to date at the points that have moved."""
    x, y, cell, _, area = line
    cell[0], area[0] = cell_at(curve.z, 0.0, np.int64(0)), 0.0
    for k in range(1, x.size):
        if moved[k]:
            cell[k] = cell_at(curve.z, y[k], cell[k - 1])
            area[k] = _piece(curve, cell[k - 1], cell[k], (y[k - 1], x[k - 1], y[k], x[k]))


@helper
def _drift(line: Polyline, goal: Goal) -> float:
    """Return the points' mean less the sample's."""
    x, y, total = line.x, line.y, 0.0
    for k in range(1, x.size):
        total += (y[k] - y[k - 1]) * ((x[k] - goal.mean) + (x[k - 1] - goal.mean))
    return total / 2 - goal.rest


@helper
def _under(line: Polyline, a: int, b: int, x: float, y: float) -> float:
    """Return the signed area between the path a, (x, y), b and the chord from a to b."""
    rise, run = line.x[b] - line.x[a], line.y[b] - line.y[a]
    return ((x - line.x[a]) * run - (y - line.y[a]) * rise) / 2


@kernel
def _best_point(
    curve: QuantileCurve, line: Polyline, span: tuple[int, int, int], drift: float, goal: Goal
) -> tuple[float, float, Integer, float, float]:
    """Search for one point to stand between points a and b, starting near point k.

    `drift` is the signed area with a and b joined directly. An end point has k equal to a or b.
    Each try fits a parabola along one direction: upwards, then parallel to the chord, in turn.
    Returns the point, its cell and the areas before and after it.
    """
    a, k, b = span
    xs, ys, cells, pinned, _ = line
    low = curve.left[0] if a == k else xs[a]
    high = curve.right[-1] if b == k else xs[b]
    x, y, cell = xs[k], ys[k], cells[k]
    best, before, after, run = np.inf, 0.0, 0.0, ys[b] - ys[a]
    base_x, base_y, base, up, down, step_x, step_y = x, y, 0.0, 0.0, 0.0, 0.0, 0.0
    # (x, y) is the best point so far and `best` its cost, so the search never makes things worse.
    for attempt in range(3 * goal.tries + 1):
        turn, phase = (attempt - 1) // 3, (attempt - 1) % 3
        if attempt == 0:
            length = 0.0
        elif phase == _FORWARD:
            base_x, base_y, base, length = x, y, best, 1.0
            shrink = 1 / (1 + turn // 2)
            step_x, step_y = shrink * (before + after) / run, 0.0
            if turn % 2 and a != k != b:
                step_y = shrink * 0.25 * min(max(y - ys[a], run / 8), max(ys[b] - y, run / 8))
                step_x = (xs[b] - xs[a]) * (step_y / run)
        elif phase == _BACK:
            length = -1.0
        else:
            bend = (up - base) + (down - base)
            vertex = (down - up) / (2 * bend) if 0 < bend < np.inf else (3.0 if up < down else -3.0)
            length = clip(vertex, -3.0, 3.0)
        new_x = clip(base_x + length * step_x, low, high)
        new_y = clip(base_y + length * step_y, ys[a], ys[b])
        new_cell = cell_at(curve.z, new_y, cell)
        first = _piece(curve, cells[a], new_cell, (ys[a], xs[a], new_y, new_x))
        second = _piece(curve, new_cell, cells[b], (new_y, new_x, ys[b], xs[b]))
        signed = drift + _under(line, a, b, new_x, new_y)
        cost = first + second + signed * (signed / goal.stiffness)
        widens_atom = (pinned[a] and new_x == xs[a]) or (pinned[b] and new_x == xs[b])
        if attempt == 0 or (cost < best and not widens_atom):
            best, x, y, cell, before, after = cost, new_x, new_y, new_cell, first, second
        up, down = (cost, down) if phase == _FORWARD else (up, cost)
    return x, y, cell, before, after


@kernel
def relax(curve: QuantileCurve, line: Polyline, active: Flags, goal: Goal) -> None:
    """Move each active point in turn, in place."""
    last, drift = line.x.size - 1, _drift(line, goal)
    for k in range(last + 1):
        a, b = max(k - 1, 0), min(k + 1, last)
        if active[k] and not line.pinned[k] and line.y[b] > line.y[a]:
            drift -= _under(line, a, b, line.x[k], line.y[k])
            x, y, cell, before, after = _best_point(curve, line, (a, k, b), drift, goal)
            drift += _under(line, a, b, x, y)
            line.x[k], line.y[k], line.cell[k], line.area[k] = x, y, cell, before
            if b > k:
                line.area[b] = after


@kernel
def price_merges(curve: QuantileCurve, line: Polyline, offers: Floats, goal: Goal) -> None:
    """Price the merging of points k and k + 1 into one, wherever ``offers[PRICE, k]`` is NaN.

    Writes the added area and the merged point to column k. A point merges into a pinned or end
    point by vanishing.
    """
    x, y, cell, pinned, area = line
    last = x.size - 1
    for k in range(last):
        if offers[PRICE, k] == offers[PRICE, k]:
            continue
        holds, next_holds = pinned[k] or k == 0, pinned[k + 1] or k + 1 == last
        offers[PRICE, k] = np.inf
        if holds != next_holds:
            a, stays = (k, k) if holds else (k - 1, k + 1)
            if x[a] < x[a + 2] or not (pinned[a] or pinned[a + 2]):
                joined = _piece(curve, cell[a], cell[a + 2], (y[a], x[a], y[a + 2], x[a + 2]))
                offers[PRICE, k] = joined - area[a + 1] - area[a + 2]
                offers[VALUE, k], offers[LEVEL, k] = x[stays], y[stays]
        elif not holds and y[k + 2] > y[k - 1]:
            a, b, kept = k - 1, k + 2, (x[k], y[k])
            drift = -_under(line, a, b, x[k], y[k]) - _under(line, k, b, x[k + 1], y[k + 1])
            x[k], y[k] = (x[k] + x[k + 1]) / 2, (y[k] + y[k + 1]) / 2
            new_x, new_y, _, before, after = _best_point(curve, line, (a, k, b), drift, goal)
            x[k], y[k] = kept
            if not ((pinned[a] and new_x == x[a]) or (pinned[b] and new_x == x[b])):
                offers[PRICE, k] = before + after - area[k] - area[k + 1] - area[b]
                offers[VALUE, k], offers[LEVEL, k] = new_x, new_y


@kernel
def merge(line: Polyline, offers: Floats, order: Ints, budget: float, moved: Flags) -> int:
    """Take offers in the given order while they fit the budget and do not touch each other.

    The points, and the offers on them, close up in place; returns how many points are left. Areas
    beside a merged point are stale until it is relaxed. `moved` gets it and its neighbours, and the
    offers that rest on any of those become NaN.
    """
    x, y, cell, pinned, area = line
    chosen = np.empty(x.size, np.bool_)
    for k in range(x.size):
        chosen[k] = moved[k] = False
    for k in order:
        free = offers[PRICE, k] <= budget
        for other in range(max(k - 2, 0), min(k + 3, x.size)):
            free = free and not chosen[other]
        if free:
            chosen[k] = True
            budget -= offers[PRICE, k]
    k = count = 0
    while k < x.size:  # count <= k, so nothing is overwritten before it is read
        merges = chosen[k]
        x[count], y[count] = (offers[VALUE, k], offers[LEVEL, k]) if merges else (x[k], y[k])
        cell[count], area[count] = cell[k], area[k]
        pinned[count], chosen[count] = pinned[k] or (merges and pinned[k + 1]), merges
        for row in range(len(offers)):
            offers[row, count] = offers[row, k]
        k, count = k + 1 + merges, count + 1
    for k in range(count):
        if chosen[k]:
            for other in range(max(k - 3, 0), min(k + 3, count)):
                offers[PRICE, other] = np.nan
                moved[other] |= abs(other - k) <= 1
    return count


@kernel
def thin_once(
    curve: QuantileCurve, line: Polyline, offers: Floats, order: Ints, goal: Goal, limit: float
) -> int:
    """Merge cheap pairs while the area stays below `limit`, and price the next round.

    `order` sorts the offers by price. Returns how many points are left.
    """
    size, area = line.x.size, 0.0
    for k in range(size):
        area += line.area[k]
    # A merge must not cost much more than the cheapest ones, nor than an average piece.
    dearest, cheap = larger(2 * offers[PRICE, order[0]], limit / (size - 1) / 2), 0
    while cheap < order.size and offers[PRICE, order[cheap]] <= dearest:
        cheap += 1
    moved = np.empty(size, np.bool_)
    count = merge(line, offers, order[:cheap], limit - area - abs(_drift(line, goal)), moved)
    x, y, cell, pinned, areas = line
    line = Polyline(x[:count], y[:count], cell[:count], pinned[:count], areas[:count])
    measure(curve, line, moved)
    relax(curve, line, moved, goal)
    if not goal.sweeps:
        price_merges(curve, line, offers, goal)
    return count
