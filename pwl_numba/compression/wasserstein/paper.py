"""Algorithm 4.15 of Arbenz and Guevara-Alarcón (2018)."""

import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pwl_numba.compression.mean import split_mean, with_mean_restored
from pwl_numba.compression.published import initial_knots, points_of
from pwl_numba.compression.wasserstein import paper_kernels as kernels
from pwl_numba.core.jit import Floats
from pwl_numba.core.threads import parallel_map

_CHECK_EVERY_CUT = 1000  # segments; beyond this, step 5 runs each time they grow by a thousandth
_LONG = 4096  # values in a segment that is worth a thread


@dataclass
class FittedSegment:
    """The order statistics ``start:stop`` with their line and n times its distances."""

    start: int
    stop: int
    mu: float = 0.0  #: measured from the segment's first value
    regression: float = 0.0
    delta: float = 0.0
    discretised: float = 0.0
    exact: float = 0.0
    halves: list["FittedSegment"] | None = None  #: what bisection will give
    repaired: tuple[float, float] = (math.nan, 0.0)  #: another delta and its exact distance


class PaperSplitting:
    """The published algorithm on one sorted sample; with `sloped` false, every delta is 0."""

    def __init__(
        self, ordered: Floats, sloped: bool = True, knots: list[int] | None = None
    ) -> None:
        self.values, self.sloped = ordered, sloped
        self._scratch = np.empty(ordered.size), np.empty(ordered.size, np.int32)
        pairs = itertools.pairwise(knots or initial_knots(ordered, np.empty(0)))
        self.segments = {start: self._segment(start, stop) for start, stop in pairs}

    def _segment(self, start: int, stop: int) -> FittedSegment:
        part = self.values[start:stop]
        if part[0] == part[-1]:
            return FittedSegment(start, stop)
        mu, guess = kernels.regression(part)
        scratch = self._scratch[0][start:stop], self._scratch[1][start:stop]
        delta = kernels.median_slope(part, mu, guess, *scratch) if self.sloped else 0.0
        return FittedSegment(start, stop, mu, guess, delta, *kernels.distances(part, mu, delta))

    def _halve(self, segment: FittedSegment) -> None:
        part = self.values[segment.start : segment.stop]
        cut = segment.start + kernels.bisection_point(
            part, segment.mu, segment.regression, self.sloped
        )
        spans = [(segment.start, cut), (cut, segment.stop)]
        run = parallel_map if part.size > 32 * _LONG else map
        segment.halves = list(run(lambda span: self._segment(*span), spans))

    def _bisect(self, start: int, heap: list[tuple[float, int]]) -> list[FittedSegment]:
        """Replace a segment by its halves. Idle cores halve those that are next in the heap."""
        segment = self.segments[start]
        if segment.halves is None:
            ahead = heapq.nsmallest(7, heap) if segment.stop - start > _LONG else []
            due = [self.segments[k] for key, k in ahead if key < 0]
            parallel_map(self._halve, [g for g in (segment, *due) if g.halves is None])
        assert segment.halves is not None
        self.segments.update({half.start: half for half in segment.halves})
        return segment.halves

    def repaired(self) -> tuple[list[FittedSegment], Floats]:
        """Return the segments in order, and their deltas after Algorithm 4.9."""
        segments = [self.segments[start] for start in sorted(self.segments)]
        first = self.values[[g.start for g in segments]]
        delta = np.array([g.delta for g in segments])
        kernels.repair(np.diff(first) + np.diff([g.mu for g in segments]), delta)
        return segments, delta

    def distance(self) -> float:
        """Return the exact distance after repairs, measuring only the lines that they changed."""
        total = 0.0
        for g, delta in zip(*self.repaired(), strict=True):
            if delta not in (g.delta, g.repaired[0]):
                g.repaired = delta, kernels.distances(self.values[g.start : g.stop], g.mu, delta)[1]
            total += g.exact if delta == g.delta else g.repaired[1]
        return total / self.values.size

    def _cuts(self, measure: str) -> Iterator[float]:
        """Yield the total of a distance, then bisect the segment with most of it, and so on."""
        heap = [(-getattr(g, measure), g.start) for g in self.segments.values()]
        heapq.heapify(heap)
        total = checkpoint = 0.0
        while heap[0][0] < 0:
            if total <= checkpoint / 1000:  # sum afresh before rounding builds up
                total = checkpoint = -math.fsum(key for key, _ in heap)
            yield total / self.values.size
            key, start = heapq.heappop(heap)
            total += key
            for half in self._bisect(start, heap):
                heapq.heappush(heap, (-getattr(half, measure), half.start))
                total += getattr(half, measure)
        yield 0.0

    def iterations(self, accuracy: float) -> Iterator[None]:
        """Run the algorithm, pausing at each basis that it visits."""
        yield
        for count, total in enumerate(self._cuts("discretised")):
            if count:
                yield
            if total <= accuracy:
                break
        if self.distance() < accuracy:
            return
        for count, total in enumerate(self._cuts("exact")):
            if count:
                yield
            due = count % (len(self.segments) // _CHECK_EVERY_CUT + 1) == 0
            if total <= accuracy and due and self.distance() < accuracy:
                return

    def points(self) -> tuple[Floats, Floats]:
        """Return x and y of the current approximation."""
        segments, delta = self.repaired()
        knots = np.array([0] + [g.stop for g in segments])
        first, mu = self.values[knots[:-1]], np.array([g.mu for g in segments])
        x, y = points_of(self.values, knots, first, mu, delta)
        origin = float(first[first.size // 2])
        rest = math.fsum(np.diff(knots) / knots[-1] * (first - origin + mu))
        return with_mean_restored(x, y, *split_mean(origin, rest), np.empty(0)) or (x, y)
