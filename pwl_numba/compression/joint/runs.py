"""Join cells into runs, and prove how far the runs' shares can be from the table's.

Write M(q) for a line's sum over the tail of the total that has weight q, and D(q) for the total's
sum there less q times its mean. A run replaces M by a straight line. The share is then within
accuracy × (TVaR - mean) if M is within accuracy × D of that line. D is concave and both are
straight within a cell, but for its slack, so it is enough to check the cells' ends.
"""

import numpy as np

from pwl_numba.compression.joint.cells import SLACK, TOTAL, WEIGHT, deviations
from pwl_numba.core.floats import larger, smaller
from pwl_numba.core.jit import Floats, Ints, kernel


@kernel
def longest_runs(cells: Floats, allowed: Floats) -> Ints:
    """Return the cell at which each run starts, making each in turn as long as it can be.

    Each end of a cell confines the slope of a line from the run's start. A run can stop wherever
    its own slope is within all that came before.
    """
    width = cells.shape[1] - TOTAL
    sums, least, most = np.empty(width), np.empty(width), np.empty(width)
    starts, count, start = np.empty(len(cells), np.int64), 0, 0
    while start < len(cells):
        starts[count], stop, weight = start, start + 1, 0.0
        count += 1
        for k in range(width):
            sums[k], least[k], most[k] = 0.0, -np.inf, np.inf
        for i in range(start, len(cells)):
            weight += cells[i, WEIGHT]
            room = allowed[i + 1] - larger(
                cells[i, SLACK], cells[min(i + 1, len(cells) - 1), SLACK]
            )
            fits = goes_on = True
            for k in range(width):
                sums[k] += cells[i, TOTAL + k]
                fits &= least[k] <= sums[k] / weight <= most[k]
                least[k] = larger(least[k], (sums[k] - room) / weight)
                most[k] = smaller(most[k], (sums[k] + room) / weight)
                goes_on &= least[k] <= most[k]
            stop = i + 1 if fits else stop
            if not goes_on:
                break
        start = stop
    return starts[:count].copy()


@kernel
def worst_errors(cells: Floats, starts: Ints, runs: Floats, sizes: Floats) -> Floats:
    """Return each sum's largest error over the runs' own D, which is `sizes` at their ends."""
    width = cells.shape[1] - TOTAL
    sums, worst = np.empty(width), np.zeros(width)
    for run in range(starts.size):
        stop, weight = starts[run + 1] if run + 1 < starts.size else len(cells), 0.0
        for k in range(width):
            sums[k] = 0.0
        for i in range(starts[run] - 1, stop):  # the end of cell i, from the run's start on
            is_inside, slack = starts[run] <= i < stop - 1, 0.0
            if i >= starts[run]:
                weight, slack = weight + cells[i, WEIGHT], cells[i, SLACK]
            if i < stop - 1:
                slack = larger(slack, cells[i + 1, SLACK])
            share = smaller(weight / runs[run, WEIGHT], 1.0)
            size = sizes[run] * (1 - share) + sizes[run + 1] * share
            for k in range(width):
                sums[k] += cells[max(i, 0), TOTAL + k] * is_inside
                error = slack + abs(sums[k] - share * runs[run, TOTAL + k]) * is_inside
                if error > 0:
                    worst[k] = larger(worst[k], error / size)
    return worst


def joined(cells: Floats, accuracy: float) -> tuple[Floats, Floats, int]:
    """Return the runs, each sum's proven relative error, and the most cells in one run."""
    # The runs' own D, to which errors are relative, is lower than the table's by up to as much.
    aim = accuracy * (1 - 1e-6) / (1 + accuracy)
    starts = longest_runs(cells, aim * deviations(cells[:, WEIGHT], cells[:, TOTAL]))
    runs = np.add.reduceat(cells, starts)
    errors = worst_errors(cells, starts, runs, deviations(runs[:, WEIGHT], runs[:, TOTAL]))
    return runs, errors * (1 + 1e-7), int(np.diff(starts, append=len(cells)).max())
