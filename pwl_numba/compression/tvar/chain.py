"""Find a chain of segments through a corridor with few points.

This is a shortest path. A node is an edge of the corridor with a height of D. A label there is a
number of points, with the interval of values at which a chain of that many can arrive. A segment
that starts where the last one ended costs one point, and one that starts higher costs two.
"""

from typing import NamedTuple

import numpy as np

from pwl_numba.compression.tvar.corridor import (
    DEVIATION,
    FLOOR,
    LEVEL,
    Corridor,
    natural_slope,
    slope_range,
)
from pwl_numba.core.floats import clip, larger, smaller
from pwl_numba.core.jit import Flags, Floats, Ints, helper, stage

#: Columns of a label: the points so far; the values at which its last segment can end and start;
#: that segment's mean; the label that it continues; and whether it starts with a jump.
_COST, _END_LOW, _END_HIGH, _START_LOW, _START_HIGH, _MEAN, _PARENT, _JUMP, _COLUMNS = range(9)


class Search(NamedTuple):
    """How hard to look."""

    parts: int  #: candidate knots in each segment of the scaffold
    heights: int  #: heights of D tried on each side of the reference
    labels: int  #: labels kept at a node, 2 or more
    patience: int  #: hopeless starts in a row after which no earlier one is tried
    join: bool  #: whether to look for segments that meet


@helper
def _height(corridor: Corridor, edge: int, index: int, heights: int) -> float:
    """Return the error of D at a node: 0 for index 0, then above and below in turn."""
    share = ((index + 1) // 2) / (heights + 0.25)
    reference = corridor.cells[DEVIATION, edge]
    if index % 2:
        return share * (corridor.ceiling - 1) * reference
    return share * smaller(corridor.cells[FLOOR, edge] - reference, 0.0)


@helper
def _slot(labels: Floats, first: int, size: int, cost: float, low: float, high: float) -> int:
    """Return where to keep a new label, or -1 if it adds nothing.

    The label that arrives lowest is never lost, so the scaffold's own path stays open.
    """
    worst, lowest = -1, first
    # A label is as good as another if it arrives no higher, and costs no more even after paying
    # for a jump to the values that only the other reaches.
    for k in range(first, first + size):
        if labels[k, _END_LOW] <= low and labels[k, _COST] + (labels[k, _END_HIGH] < high) <= cost:
            return -1
        if labels[k, _END_LOW] < labels[lowest, _END_LOW]:
            lowest = k
    needed = low < labels[lowest, _END_LOW]
    worst_cost, worst_width = (-1.0, 0.0) if needed else (cost, high - low)
    for k in range(first, first + size):
        if low <= labels[k, _END_LOW] and cost + (high < labels[k, _END_HIGH]) <= labels[k, _COST]:
            return k
        width = labels[k, _END_HIGH] - labels[k, _END_LOW]
        worse = labels[k, _COST] > worst_cost or (
            labels[k, _COST] == worst_cost and width < worst_width
        )
        if worse and (needed or k != lowest):
            worst, worst_cost, worst_width = k, labels[k, _COST], width
    return worst


@helper
def _extend(
    labels: Floats, source: int, target: int, search: Search, span: tuple[float, float, float]
) -> None:
    """Offer the target node each label of the source node, continued over one segment."""
    mean, least, greatest = span
    for parent in range(source, source + search.labels):
        if labels[parent, _COST] == np.inf:
            continue
        low = larger(mean - greatest, labels[parent, _END_LOW])
        for jump in range(0 if search.join else 1, 2):
            high = mean - least if jump else smaller(mean - least, labels[parent, _END_HIGH])
            if low <= high:
                cost = labels[parent, _COST] + 1 + jump
                end_low = mean + (least if high == mean - least else mean - high)
                end_high = larger(mean + (mean - low), end_low)
                k = _slot(labels, target, search.labels, cost, end_low, end_high)
                if k >= 0:
                    labels[k, _COST], labels[k, _MEAN] = cost, mean
                    labels[k, _END_LOW], labels[k, _END_HIGH] = end_low, end_high
                    labels[k, _START_LOW], labels[k, _START_HIGH] = low, high
                    labels[k, _PARENT], labels[k, _JUMP] = parent, jump


@stage
def _walk_back(
    corridor: Corridor, labels: Floats, edges: Ints, stride: int
) -> tuple[Floats, Floats]:
    """Return the points of the cheapest chain, each slope as natural as its labels allow."""
    k = (edges.size - 1) * stride
    for other in range(k, len(labels)):
        if labels[other, _COST] < labels[k, _COST]:
            k = other
    x, y = np.empty(2 * edges.size), np.empty(2 * edges.size)
    head, start, free = x.size, corridor.highest, True
    # `start` is where the later segment begins. If it jumped there, this one's end is `free`.
    while k >= stride:
        parent, mean = int(labels[k, _PARENT]), labels[k, _MEAN]
        i, j = edges[parent // stride], edges[k // stride]
        end = start
        if free:
            end = clip(
                mean + natural_slope(corridor, i, j), labels[k, _END_LOW], labels[k, _END_HIGH]
            )
            end = smaller(start, end)
        if head == x.size or end < start:
            head -= 1
            x[head], y[head] = end, corridor.cells[LEVEL, j]
        start = clip(mean - (end - mean), labels[k, _START_LOW], labels[k, _START_HIGH])
        start = smaller(start, end)
        if head + 1 == x.size or not start == end == x[head + 1]:  # else an atom just grows
            head -= 1
        x[head], y[head] = start, corridor.cells[LEVEL, i]
        free, k = labels[k, _JUMP] > 0, parent
    return x[head:], y[head:]


@stage
def candidates(knots: Ints, parts: int) -> tuple[Ints, Ints]:
    """Return edges that cut the scaffold's segments into `parts`, each with the knot before it."""
    edges, anchors = np.empty(parts * knots.size, np.int64), np.empty(parts * knots.size, np.int64)
    edges[0] = anchors[0] = count = 0
    for k in range(knots.size - 1):
        for part in range(1, parts + 1):
            edge = knots[k] + (knots[k + 1] - knots[k]) * part // parts
            if edge > edges[count]:
                count += 1
                edges[count], anchors[count] = edge, knots[k]
    return edges[: count + 1], anchors[: count + 1]


@stage
def cheapest_chain(
    corridor: Corridor, edges: Ints, anchors: Ints, fixed: Flags, flat: Flags, search: Search
) -> tuple[Floats, Floats]:
    """Return the points x, y of a chain that is exact at `fixed` edges and level on `flat` cells.

    Knots are chosen from `edges`. Each is tried at least from its anchor, the scaffold's last knot.
    """
    nodes = 2 * search.heights + 1
    stride = nodes * search.labels
    labels = np.empty((edges.size * stride, _COLUMNS))
    for k in range(len(labels)):
        labels[k, _COST] = labels[k, _END_LOW] = np.inf
        labels[k, _END_HIGH] = -np.inf
    labels[0, _COST] = 1.0 if search.join else 0.0
    labels[0, _END_LOW], labels[0, _END_HIGH] = corridor.lowest, corridor.highest
    # Edges are settled from left to right, so every label at an edge before b is final.
    for b in range(1, edges.size):
        j, misses = edges[b], 0
        for a in range(b - 1, -1, -1):
            i = edges[a]
            misses += 1
            for m in range(1 if fixed[i] else nodes):
                source = a * stride + m * search.labels
                if labels[source, _COST] == np.inf:
                    continue
                error_i = _height(corridor, i, m, search.heights)
                for n in range(1 if fixed[j] else nodes):
                    error_j = _height(corridor, j, n, search.heights)
                    mean, least, greatest = slope_range(corridor, i, j, error_i, error_j)
                    greatest = 0.0 if flat[i] else greatest
                    if least <= greatest:
                        misses = 0
                        target = b * stride + n * search.labels
                        _extend(labels, source, target, search, (mean, least, greatest))
            if fixed[i] or (misses >= search.patience and i <= anchors[b]):
                break
    return _walk_back(corridor, labels, edges, stride)
