"""Follow lines: find where the sum crosses each threshold, and what lies beyond the outermost."""

import math
from typing import NamedTuple

import numpy as np

from pwl_numba.aggregation.methods.base import REPLICATES
from pwl_numba.aggregation.methods.lines.drawing import Block, Proposal, SobolPoints, draw
from pwl_numba.core.elementary import LANES, exp
from pwl_numba.core.floats import clip, larger, smaller
from pwl_numba.core.jit import Floats, Ints, fused_helper, kernel
from pwl_numba.core.vectors import prefer_vectors
from pwl_numba.simulation.normal import normal_quantile, normal_tail
from pwl_numba.simulation.tables import Tables, locate, to_values, value_and_slope

_END = 10.0  # a root beyond this has a normal tail under 1e-23
_LONGEST_STEP = 2.0
RULE = 3  #: points beyond the root, for the mean of the tail
SCAN_STEP, SCAN_POINTS = 0.25, 66  #: along a line on which the sum can fall
#: Rows of the state of each line's search: a bracket and the sum at its top; the last point, with
#: the sum and its slope there; the last step; the root, and the probability beyond it.
_LOW, _HIGH, _ABOVE, _T, _TOTAL, _SLOPE, _STEP, _ROOT, _CHANCE = range(9)
#: Rows for the lines that are being evaluated: the scaled place, the sum, its slope, and a weight.
_AT, _SUM, _RISE, _MASS = range(9, 13)


class Task(NamedTuple):
    """What is wanted of the lines."""

    thresholds: Floats  #: increasing
    sign: float  #: 1 for the tail above them, -1 for the tail at and below them
    tolerance: float  #: of a root
    rises: bool  #: whether the sum rises along every line
    #: If the risks' parts of the tail of one threshold are wanted: each one's centre and cap. What
    #: lies past a cap is left out, which keeps the terms bounded however heavy the tail is.
    centres: Floats
    caps: Floats
    #: Whether each root is enclosed before it is accepted. Otherwise a last small Newton step is
    #: trusted, which fails where the sum turns flat just short of a threshold.
    confirms: bool = False


class Traced(NamedTuple):
    """Weighted sums over lines, with a row for each replicate."""

    chances: Floats  #: for each threshold
    parts: Floats  #: for each risk, in the direction of the tail; then the probability of that tail
    #: If asked for, a column for each line: its coordinates, the mixture's terms, its weight, and
    #: the probability along it.
    details: Floats
    evaluations: int  #: of the sum


@fused_helper
def _evaluate(
    tables: Tables, direction: Floats, block: Block, lanes: Ints, count: int, state: Floats
) -> None:
    """Find the sum and its slope on some lines. Each risk's table stays in the cache meanwhile."""
    prefer_vectors()
    at, sums, rises, t, found = state[_AT], state[_SUM], state[_RISE], block.spare, block.found
    for k in range(count):
        sums[k] = rises[k] = 0.0
    for risk in range(direction.size):
        step, rests = direction[risk], block.products[risk]
        for k in range(np.uint64(count)):
            t[k] = at[k] * step + rests[np.uint64(lanes[k])]
        locate(tables, risk, t, count, found)
        for k in range(np.uint64(count)):
            value, rise = value_and_slope(tables.pieces, found[k], t[k])
            sums[k] += value
            rises[k] += rise * step


@fused_helper
def _advance(state: Floats, m: int, threshold: float, task: Task) -> bool:
    """Take one step towards a line's root; tell whether the sum must be evaluated again.

    Newton's steps must shrink, or bisection takes over. So steps and gaps in the sum are safe.
    """
    t, gap, low, high = state[_T, m], threshold - state[_TOTAL, m], state[_LOW, m], state[_HIGH, m]
    if gap >= 0:
        state[_LOW, m] = low = larger(low, t)
    elif t <= high:
        state[_HIGH, m], state[_ABOVE, m], high = t, state[_TOTAL, m], t
    step, tolerance = gap / state[_SLOPE, m], task.tolerance
    inside = low <= t + step <= high and state[_SLOPE, m] > 0
    if task.confirms and high - low < 4 * tolerance and low <= state[_ROOT, m] <= high:
        return False
    if inside and abs(step) < tolerance:
        state[_ROOT, m] = t + step  # off by the square of the step
        if task.confirms and high - low >= 4 * tolerance:
            state[_T, m] = t + (1.5 * tolerance if gap >= 0 else -1.5 * tolerance)
            return True
        return False
    if high - low < 4 * tolerance:
        state[_ROOT, m] = t + step if inside else (low + high) / 2
        return False
    if not (inside and abs(step) < 0.6 * state[_STEP, m]):
        step = (low + high) / 2 - t
    step = clip(step, -_LONGEST_STEP, _LONGEST_STEP)
    state[_T, m], state[_STEP, m] = (
        t + step,
        larger(abs(step), 0.4 * smaller(state[_STEP, m], high - low)),
    )
    return True


@fused_helper
def _cross(
    tables: Tables,
    mixture: Proposal,
    task: Task,
    block: Block,
    lanes: Ints,
    state: Floats,
    out: Floats,
) -> int:
    """Add up the probability beyond each threshold, and keep that beyond the outermost."""
    work, chances = 0, state[_MASS]
    for m in range(LANES):
        state[_LOW, m], state[_ABOVE, m], lanes[m] = -_END, -np.inf, m
        state[_T, m] = mixture.start + 0.1 * (block.places[m] - 0.5)  # so that bisections differ
    count = LANES
    for j in range(task.thresholds.size):
        threshold = task.thresholds[j]
        for m in range(LANES):
            state[_STEP, m], state[_ROOT, m] = 4 * _END, np.inf
            if state[_ABOVE, m] <= threshold:
                state[_HIGH, m] = _END
            if j:
                lanes[count] = m
                count += _advance(state, m, threshold, task)
        while count:
            for k in range(count):
                state[_AT, k] = state[_T, lanes[k]] * block.scales[lanes[k]]
            _evaluate(tables, mixture.direction, block, lanes, count, state)
            work, waiting, count = work + count, count, 0
            for k in range(waiting):
                m = lanes[k]
                state[_TOTAL, m], state[_SLOPE, m] = (
                    state[_SUM, k],
                    state[_RISE, k] * block.scales[m],
                )
                lanes[count] = m
                count += _advance(state, m, threshold, task)
        for m in range(LANES):
            chances[m] = task.sign * state[_ROOT, m]
        normal_tail(chances, state[_AT:_MASS])
        for m in range(LANES):
            out[m % REPLICATES, j] += block.weights[m] * chances[m]
            if task.sign > 0 or j == 0:
                state[_CHANCE, m] = chances[m]
    return work


@fused_helper
def _add_parts(
    tables: Tables, direction: Floats, task: Task, block: Block, state: Floats, sums: Floats
) -> bool:
    """Add the points at `_AT`, with the weights `_MASS`, to each risk's part of the tail.

    The last row of `sums` gets the tail's probability by the same rule, so that the rule's own
    error cancels from an excess. Tells whether any risk was past its cap.
    """
    at, mass, totals, inside = state[_AT], state[_MASS], state[_SUM], state[_RISE]
    for m in range(LANES):
        totals[m] = 0.0
    for risk in range(direction.size):
        step, rests, values = direction[risk], block.products[risk], block.values[risk]
        for m in range(np.uint64(LANES)):
            values[m] = at[m] * step + rests[m]
        to_values(tables, risk, values, block.found)
        for m in range(np.uint64(LANES)):
            totals[m] += values[m]
    threshold, passed = task.thresholds[-1 if task.sign > 0 else 0], 0
    for m in range(LANES):
        inside[m] = (totals[m] > threshold) == (task.sign > 0)
        sums[direction.size, m] += mass[m] * inside[m]
    for risk in range(direction.size):
        centre, cap = task.sign * task.centres[risk], task.sign * task.caps[risk]
        values, own = block.values[risk], sums[risk]
        for m in range(LANES):
            value = task.sign * values[m]
            own[m] += mass[m] * (
                smaller(value, cap) - centre if inside[m] else smaller(cap - value, 0.0)
            )
            passed += value > cap
    return passed > 0


@fused_helper
def _integrate(
    tables: Tables,
    mixture: Proposal,
    normals: Floats,
    task: Task,
    block: Block,
    state: Floats,
    sums: Floats,
) -> int:
    """Add up each risk's part of the tail beyond the roots, by a rule at random places."""
    starts = state[_LOW]
    for m in range(LANES):  # a little before the root, which is known only so well
        starts[m] = task.sign * state[_ROOT, m] - 2 * task.tolerance
    normal_tail(starts, state[_AT:_MASS])
    for k in range(2 * RULE):
        for m in range(LANES):
            u = (k % RULE + block.places[m]) / RULE
            if k < RULE:  # from the far end in, and more densely there
                level, mass = starts[m] * u * u, 2 * u * starts[m]
            else:  # on from the root, evenly in the logarithm of the level
                logarithm = math.log(starts[m])
                level = math.exp(logarithm * (1 - u))
                mass = -level * logarithm
            state[_AT, m] = -task.sign * normal_quantile(normals, level) * block.scales[m]
            state[_MASS, m] = mass * block.weights[m] / RULE
        passed = _add_parts(tables, mixture.direction, task, block, state, sums)
        if k >= RULE - 1 and not passed:  # further in, no risk can be past its cap
            return (k + 1) * LANES
    return 2 * RULE * LANES


@fused_helper
def _scan(
    tables: Tables,
    mixture: Proposal,
    task: Task,
    block: Block,
    lanes: Ints,
    state: Floats,
    out: Floats,
    sums: Floats,
) -> int:
    """Do the work of `_cross` and `_integrate` with a trapezoid rule at a random place."""
    size, upper = task.thresholds.size, task.sign > 0
    for m in range(LANES):
        lanes[m], state[_CHANCE, m] = m, 0.0
    for k in range(SCAN_POINTS):
        for m in range(LANES):
            t = SCAN_STEP * (k + block.places[m] - SCAN_POINTS / 2)
            state[_AT, m], state[_T, m] = t * block.scales[m], t * t
        exp(state[_T], -0.5, block.spare)
        for m in range(LANES):
            state[_T, m] *= SCAN_STEP / math.sqrt(2 * math.pi)
            state[_MASS, m] = block.weights[m] * state[_T, m]
        if task.caps.size:
            _add_parts(tables, mixture.direction, task, block, state, sums)
        else:
            _evaluate(tables, mixture.direction, block, lanes, LANES, state)
        for m in range(LANES):
            j = 0
            while (
                j < size
                and (state[_SUM, m] > task.thresholds[j if upper else size - 1 - j]) == upper
            ):
                out[m % REPLICATES, j if upper else size - 1 - j] += state[_MASS, m]
                j += 1
            state[_CHANCE, m] += state[_T, m] * (j == size)
    return SCAN_POINTS * LANES


@kernel
def trace(
    tables: Tables, mixture: Proposal, points: SobolPoints, task: Task, blocks: Ints, detailed: bool
) -> tuple[Floats, Floats, Floats, int]:
    """Follow blocks of lines, each given by its part of the mixture and its first Sobol point."""
    dim, size, count = mixture.direction.size, points.columns.size - 1, mixture.offsets.size
    rows, width = mixture.matrix.shape
    block = Block(
        np.zeros((width, LANES)),
        np.empty((rows, LANES)),
        np.empty((dim, LANES)),
        np.empty(LANES),
        np.empty(LANES),
        np.empty(LANES),
        np.empty(LANES),
        np.empty(LANES, np.uint64),
    )
    state, lanes = np.zeros((_MASS + 1, LANES)), np.empty(LANES + 1, np.int64)
    chances, sums = np.zeros((REPLICATES, task.thresholds.size)), np.zeros((dim + 1, LANES))
    details, work = np.empty((size + count + 2, LANES * len(blocks) * detailed)), 0
    for b in range(len(blocks)):
        draw(tables, mixture, points, blocks[b, 0], blocks[b, 1], block)
        if not task.rises:
            work += _scan(tables, mixture, task, block, lanes, state, chances, sums)
        else:
            work += _cross(tables, mixture, task, block, lanes, state, chances)
            if task.caps.size:
                work += _integrate(tables, mixture, points.normals, task, block, state, sums)
        for row in range(len(details) * detailed):
            source = block.weights if row == size + count else state[_CHANCE]
            if row < size + count:
                source = block.coordinates[row] if row < size else block.products[dim + row - size]
            for m in range(LANES):
                details[row, b * LANES + m] = source[m]
    parts = np.zeros((REPLICATES, dim + 1))
    for risk in range(dim + 1):
        for m in range(LANES):
            parts[m % REPLICATES, risk] += sums[risk, m]
    return chances, parts, details, work  # numba can crash if Ctrl-C meets a named tuple here
