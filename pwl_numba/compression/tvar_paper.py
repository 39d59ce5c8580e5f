"""Algorithms 5.17 and 6.8 of Arbenz and Guevara-Alarcón (2016)."""

import itertools
from dataclasses import dataclass

import numpy as np

from pwl_numba.compression.mean import restore_mean
from pwl_numba.compression.paper import initial_knots, points_of
from pwl_numba.distributions.distances import tail_errors
from pwl_numba.kernels import tvar_paper as kernels
from pwl_numba.kernels.jit import Floats
from pwl_numba.kernels.tvar_error import total_bound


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
    strict_limit: float | None = None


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
        self.curve, self.mean, self.rest = kernels.deviations(ordered)

    def segment(self, start: int, stop: int) -> Segment:
        """Apply Lemma 5.3 and Theorems 5.5 and 5.7. Equal values make an atom."""
        first, last = ((float(self.values[k]) - self.mean) - self.rest for k in (start, stop - 1))
        if self.values[start] == self.values[stop - 1]:
            return Segment(start, stop, first)
        curve = self.curve[start : stop + 1]
        mu = min(max(float(curve[0] - curve[-1]) / (stop - start), first), last)
        least, greatest = kernels.delta_range(curve, self.accuracy)
        return Segment(start, stop, mu, least, greatest, kernels.regression_slope(curve), False)

    def bisection_point(self, segment: Segment) -> int:
        """Apply Algorithm 5.9."""
        curve = self.curve[segment.start : segment.stop + 1]
        return segment.start + kernels.bisection_point(curve, segment.regression)

    def _settle(self, pending: list[Segment], split: set[int]) -> list[Segment]:
        """Bisect the segments that start at `split`, then all that admit no delta (steps 1, 2)."""
        done, stack = [], pending[::-1]
        while stack:
            segment = stack.pop()
            if segment.start in split or segment.least > segment.greatest:
                split.discard(segment.start)
                point = self.bisection_point(segment)
                stack += self.segment(point, segment.stop), self.segment(segment.start, point)
            else:
                done.append(segment)
        return done

    def _conflicts(self, segments: list[Segment], delta: list[float]) -> set[int]:
        """Repair overlaps, and return the segments to bisect where that fails (step 4)."""
        split = set()
        for s, pair in enumerate(itertools.pairwise(segments)):
            if pair[0].mu + delta[s] > pair[1].mu - delta[s + 1] and not repair(segments, delta, s):
                split.add(max(pair, key=lambda g: (not g.constant) * (g.stop - g.start)).start)
        return split

    def _breaches(self, segment: Segment, delta: float) -> bool:
        """Apply Theorem 6.7 to one segment."""
        if segment.constant:
            return False
        if segment.strict_limit is None:
            curve = self.curve[segment.start : segment.stop + 1]
            segment.strict_limit = kernels.strict_limit(curve, self.accuracy)
        return delta > segment.strict_limit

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
                pairs = zip(segments, delta, strict=True)
                split = {g.start for g, slope in pairs if self._breaches(g, slope)}
            if not split:
                return segments, delta

    def points(self, quantiles: Floats, strict: bool, smooth: bool) -> tuple[Floats, Floats]:
        """Run the whole algorithm and return x and y."""
        segments, delta = self.run(initial_knots(self.values, quantiles), strict, smooth)
        knots = np.array([0] + [g.stop for g in segments])
        mu = np.array([g.mu for g in segments]) + self.rest
        x, y = points_of(self.values, knots, self.mean, mu, np.array(delta))
        restore_mean(x, y, self.mean, self.rest, quantiles)
        return x, y

    def bound(self, x: Floats, y: Floats) -> float:
        """Return a proven bound on the error of the points, over all levels."""
        offset = self.values - self.mean
        offset -= self.rest
        share = np.array([1 / offset.size])
        errors = tail_errors(offset, share, (x - self.mean) - self.rest, y)
        return total_bound(*errors, 0.0, 0.0, share[0])

    def grid_error(self, x: Floats, y: Floats) -> float:
        """Return the largest error at the multiples of 1/n (Definition 4.1)."""
        return kernels.grid_error(self.curve, (x - self.mean) - self.rest, y)
