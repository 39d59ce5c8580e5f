"""Algorithms 5.17 and 6.8 of Arbenz and Guevara-Alarcón (2016)."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pwl_numba.compression.bins import Bins
from pwl_numba.compression.mean import with_mean_restored
from pwl_numba.compression.published import initial_knots, points_of
from pwl_numba.compression.sorted_sample import mean_of
from pwl_numba.compression.tvar import paper_kernels as kernels
from pwl_numba.compression.tvar.certify import error_bound
from pwl_numba.core.jit import Floats, frozen
from pwl_numba.core.threads import parallel_map
from pwl_numba.distributions.segments import Segments
from pwl_numba.samples.sample import Sample

_BLOCK = 64


@dataclass
class Segment:
    """The order statistics ``start:stop``, with their mean and their range of delta."""

    start: int
    stop: int
    mu: float  #: measured from the sample's mean
    least: float = 0.0
    greatest: float = 0.0
    regression: float = 0.0
    constant: bool = True
    strict_limit: float = math.inf  #: NaN until it is needed


def repair(segments: list[Segment], delta: list[float], s: int) -> bool:
    """Make overlapping neighbours s and s + 1 meet if their ranges allow (Algorithm 5.11)."""
    lower, upper = segments[s], segments[s + 1]
    if lower.mu + lower.least > upper.mu - upper.least:
        return False
    low = max(lower.mu + lower.least, upper.mu - delta[s + 1])
    high = min(lower.mu + delta[s], upper.mu - upper.least)
    delta[s], delta[s + 1] = (low + high) / 2 - lower.mu, upper.mu - (low + high) / 2
    return True


def smoothen(segments: list[Segment], delta: list[float]) -> None:
    """Close the jumps that the ranges of delta allow (Algorithm 5.15).

    A steeper segment also reaches further at its other end. The neighbour there gives way, as far
    as its own range allows, so that condition (5.1) holds throughout.
    """
    for s, (lower, upper) in enumerate(itertools.pairwise(segments)):
        sides = [(k, near) for k, near in ((s - 1, s), (s + 2, s + 1)) if 0 <= k < len(segments)]
        most = {s: lower.greatest, s + 1: upper.greatest}
        for k, near in sides:
            most[near] = min(
                most[near], abs(segments[k].mu - segments[near].mu) - segments[k].least
            )
        low = max(lower.mu + delta[s], upper.mu - most[s + 1])
        high = min(lower.mu + most[s], upper.mu - delta[s + 1])
        if low <= high:
            delta[s], delta[s + 1] = (low + high) / 2 - lower.mu, upper.mu - (low + high) / 2
            for k, near in sides:
                room = abs(segments[k].mu - segments[near].mu) - delta[near]
                delta[k] = max(min(delta[k], room), segments[k].least)


class PaperFit:
    """The published algorithm on one sorted sample."""

    def __init__(self, ordered: Floats, accuracy: float) -> None:
        self.values, self.accuracy = ordered, accuracy
        self.mean = mean = mean_of(Sample(frozen(ordered)))
        self.curve = curve = np.empty(ordered.size + 1)
        self._each(lambda upper: kernels.deviations(ordered, *mean, upper, curve), [False, True])

    def _each(self, work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return parallel_map(work, items) if self.values.size >> 17 else list(map(work, items))

    def _centred(self, values: Any) -> Any:
        return (values - self.mean[0]) - self.mean[1]

    def segment(self, start: int, stop: int) -> Segment:
        """Apply Lemma 5.3 and Theorems 5.5 and 5.7. Equal values make an atom."""
        first, last = (self._centred(float(self.values[k])) for k in (start, stop - 1))
        if self.values[start] == self.values[stop - 1]:
            return Segment(start, stop, first)
        curve = self.curve[start : stop + 1]
        mu = min(max(float(curve[0] - curve[-1]) / (stop - start), first), last)
        least, greatest = kernels.delta_range(curve, self.accuracy)
        slope = kernels.regression_slope(curve)
        return Segment(start, stop, mu, least, greatest, slope, False, math.nan)

    def bisection_point(self, segment: Segment) -> int:
        """Apply Algorithm 5.9."""
        curve = self.curve[segment.start : segment.stop + 1]
        return segment.start + kernels.bisection_point(curve, segment.regression)

    def _halves(self, segment: Segment) -> tuple[Segment, Segment]:
        point = self.bisection_point(segment)
        return self.segment(segment.start, point), self.segment(point, segment.stop)

    def _settle(self, segments: list[Segment], split: set[int]) -> list[Segment]:
        """Bisect the segments that start at `split`, then all that admit no delta (steps 1, 2)."""
        done = []
        while segments:
            marks = [g.start in split or g.least > g.greatest for g in segments]
            done += [g for g, marked in zip(segments, marks, strict=True) if not marked]
            pairs = self._each(self._halves, list(itertools.compress(segments, marks)))
            segments, split = list(itertools.chain(*pairs)), set()
        return sorted(done, key=lambda g: g.start)

    def _conflicts(self, segments: list[Segment], delta: list[float]) -> set[int]:
        """Repair overlaps, and return the segments to bisect where that fails (step 4)."""
        split = set()
        for s, pair in enumerate(itertools.pairwise(segments)):
            if pair[0].mu + delta[s] > pair[1].mu - delta[s + 1] and not repair(segments, delta, s):
                split.add(max(pair, key=lambda g: (not g.constant) * (g.stop - g.start)).start)
        return split

    def _limit(self, segment: Segment) -> None:
        """Prepare Theorem 6.7 for one segment."""
        curve = self.curve[segment.start : segment.stop + 1]
        segment.strict_limit = kernels.strict_limit(curve, self.accuracy)

    def run(
        self, knots: list[int], strict: bool, smooth: bool
    ) -> tuple[list[Segment], list[float]]:
        """Return the final segments and their deltas."""
        segments = [self.segment(*pair) for pair in itertools.pairwise(knots)]
        split: set[int] = set()
        while True:
            segments = self._settle(segments, split)
            delta = [min(max(g.regression, g.least), g.greatest) for g in segments]
            if split := self._conflicts(segments, delta):
                continue
            if smooth:
                smoothen(segments, delta)
            if strict:
                self._each(self._limit, [g for g in segments if math.isnan(g.strict_limit)])
                pairs = zip(segments, delta, strict=True)
                split = {g.start for g, slope in pairs if slope > g.strict_limit}
            if not split:
                return segments, delta

    def points(self, quantiles: Floats, strict: bool, smooth: bool) -> tuple[Floats, Floats]:
        """Run the whole algorithm and return x and y."""
        segments, delta = self.run(initial_knots(self.values, quantiles), strict, smooth)
        knots = np.array([0] + [g.stop for g in segments])
        mu = np.array([g.mu for g in segments]) + self.mean[1]
        x, y = points_of(self.values, knots, self.mean[0], mu, np.array(delta))
        return with_mean_restored(x, y, *self.mean, quantiles) or (x, y)

    def _bins_near(self, x: Floats, y: Floats) -> Bins:
        """Bin the sample in blocks, except where the points' error may be at its worst."""
        values = self.values
        edges = np.arange(0, values.size, _BLOCK)
        blocks = values[: edges[-1]].reshape(-1, _BLOCK)
        lines, levels, curve = Segments(self._centred(x), y), edges / values.size, self.curve[edges]
        with np.errstate(all="ignore"):
            errors = np.abs(edges * lines.tail_mean(levels, False) / curve + 1)
            turn = np.diff(values[edges]) + np.diff(lines.at_levels(levels))
            worst = np.maximum(errors[1:], errors[:-1])
            safe = worst + _BLOCK * turn / np.minimum(curve[1:], curve[:-1]) < errors[1:].max()
        safe |= blocks[:, 0] == blocks[:, -1]
        low, high = blocks[safe, 0], blocks[safe, -1]
        excess = kernels.block_excess(blocks)[safe]
        table = np.column_stack((np.full(low.size, float(_BLOCK)), low, high, excess))
        rest = np.append(blocks[~safe], values[edges[-1] :])
        bins = Bins(table, _BLOCK, (self.mean[0],) * 2)
        return bins.with_values(Sample(frozen(rest)), np.zeros(len(table), bool))

    def bound(self, x: Floats, y: Floats) -> float:
        """Return a proven bound on the error of the points, over all levels."""
        large = self.values.size > 1000 * _BLOCK
        bins = self._bins_near(x, y) if large else Bins.exact(Sample(frozen(self.values)))
        return error_bound(bins.bracket(), x, y)

    def grid_error(self, x: Floats, y: Floats) -> float:
        """Return the largest error at the multiples of 1/n (Definition 4.1)."""
        return kernels.grid_error(self.curve, self._centred(x), y)
