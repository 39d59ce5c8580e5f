"""Run the kernel over ever more lines, on all threads."""

from typing import Any, NamedTuple

import numpy as np

from pwl_numba.aggregation.methods.base import REPLICATES
from pwl_numba.aggregation.methods.lines.drawing import OWN, POINTS, SCALE, Proposal, SobolPoints
from pwl_numba.aggregation.methods.lines.tracing import Task, Traced, trace
from pwl_numba.core.elementary import LANES
from pwl_numba.core.jit import Ints
from pwl_numba.core.progress import Meter
from pwl_numba.core.sobol import sobol_engine
from pwl_numba.core.threads import parallel_map
from pwl_numba.simulation.normal import normal_table
from pwl_numba.simulation.tables import Tables

_OVERHEAD = 4  # each value of the sum costs as much as this many more marginals
_CALL = 4000  # blocks times risks in one call of the kernel, which takes some milliseconds
MOST_PARTS = 65  #: of the mixture


def rounds(level: int) -> int:
    """Return how many times a mixture's blocks are drawn up to a level: 1, 2, 3, 4, 6, 8, 12..."""
    return max(level + 1, 0) if level < 2 else (3 + level % 2) << (level - 2) // 2


class Plan(NamedTuple):
    """A mixture, and the number of blocks that each of its parts gets in one round."""

    mixture: Proposal
    counts: Ints

    def lines(self, level: int) -> int:
        """Return the number of lines up to a level, in all replicates."""
        return rounds(level) * int(self.counts.sum()) * LANES


class Sampler:
    """One Sobol sequence. Each part of a mixture and each replicate shifts its digits at random."""

    def __init__(self, tables: Tables, size: int, is_t: bool, seed: Any) -> None:
        """`size` is the number of coordinates across the lines."""
        self._tables, self._engine = tables, sobol_engine(size + 1, seed)
        self._digits = np.empty((0, size + 1), np.int32)
        shifts = np.random.default_rng([1, *np.ravel(seed)]).integers(
            1 << 30, size=(MOST_PARTS, size + 1, REPLICATES), dtype=np.int32
        )
        self._shifts = np.tile(shifts, POINTS)
        # The first columns are the most even, so they go to what matters most.
        early = [k for k in (OWN, *[SCALE] * is_t, OWN + 1) if k < size] + [size]
        late = [k for k in range(OWN + 2, size)] + [SCALE] * (not is_t)
        self._columns = np.argsort(early + late)

    def _points(self, count: int) -> SobolPoints:
        while len(self._digits) < count:
            more = self._engine.random(max(len(self._digits), 256))
            self._digits = np.vstack((self._digits, (more * 2.0**30).astype(np.int32)))
        return SobolPoints(self._digits, self._shifts, self._columns, normal_table())

    def run(
        self, plan: Plan, task: Task, level: int, meter: Meter, detailed: bool = False
    ) -> Traced:
        """Return the sums over the lines that a level adds to those before it."""
        start, stop = rounds(level - 1) * plan.counts, rounds(level) * plan.counts
        parts = np.repeat(np.arange(plan.counts.size), stop - start)
        firsts = POINTS * np.concatenate(
            [np.arange(a, b) for a, b in zip(start, stop, strict=True)]
        )
        blocks, points = (
            np.column_stack((parts, firsts)),
            self._points(POINTS * int(stop.max())),
        )
        cost = plan.mixture.direction.size + _OVERHEAD

        def work(chosen: Ints) -> Traced:
            found = Traced(*trace(self._tables, plan.mixture, points, task, chosen, detailed))
            meter.spend(found.evaluations * cost)
            return found

        effort = cost * (1 + task.thresholds.size // 4) * (1 if task.rises else 8)
        calls = min(max(2, 2 * (len(blocks) * effort // (2 * _CALL))), len(blocks))
        chances, sums, details, work_done = zip(
            *parallel_map(work, np.array_split(blocks, calls)), strict=True
        )
        return Traced(
            np.sum(chances, axis=0), np.sum(sums, axis=0), np.hstack(details), sum(work_done) * cost
        )
