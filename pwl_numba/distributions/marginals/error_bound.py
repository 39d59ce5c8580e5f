"""Carry what certificates prove through transforms and sums. docs/guarantee.md has the proofs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pwl_numba.core.jit import Floats


def times(count: float, size: float) -> float:
    """Multiply, where nothing times infinity is nothing."""
    return count * size if count and size else 0.0


class ErrorBound(NamedTuple):
    """How far a distribution may be from the one that the original samples would give.

    In convex order the truth lies between two copies of the distribution. Each is stretched about
    the mean by 1 / (1 ± `stretch`), and has noise added whose mean is 0 and whose standard
    deviation is at most `scatter`. The truth may then be moved by a Wasserstein `distance`.

    `wasserstein` is a second bound that stands alone. It is wider, but it passes through steps that
    do not keep the convex order. An infinite distance means that nothing is known.
    """

    stretch: float = 0.0
    scatter: float = 0.0
    distance: float = 0.0
    wasserstein: float = 0.0
    blamed: str = ""  #: the risk whose `wasserstein` is infinite
    is_shift: bool = False  #: whether `distance` moves all values alike

    @property
    def is_exact(self) -> bool:
        """Whether it allows no error at all."""
        return not (self.stretch or self.scatter or self.distance or self.wasserstein)

    def scaled(self, factor: float) -> "ErrorBound":
        """Return the bound for a multiple of the risk."""
        scatter, distance, wasserstein = (times(abs(factor), each) for each in self[1:4])
        return self._replace(scatter=scatter, distance=distance, wasserstein=wasserstein)

    def without_order(self) -> "ErrorBound":
        """Return what is left after a step that keeps distances, but not the convex order."""
        return ErrorBound(0.0, 0.0, self.wasserstein, self.wasserstein, self.blamed)

    def lost(self) -> "ErrorBound":
        """Return what is left after a step that keeps neither."""
        if self.is_exact:
            return self
        return ErrorBound(0.0, 0.0, math.inf, math.inf, self.blamed)

    def moved(self, distance: float) -> "ErrorBound":
        """Return the bound for a distribution that is this much further off."""
        return self._replace(
            distance=self.distance + distance,
            wasserstein=self.wasserstein + distance,
            is_shift=False,
        )

    @property
    def _excess_stretch(self) -> float:
        return self.stretch / (1 - self.stretch) if self.stretch < 1 else math.inf

    def compounded(self, count: float, count_std: float, mean: float) -> "ErrorBound":
        """Return the bound for a random number of such claims.

        Each claim is stretched about its own mean, so the count's own spread is not stretched.
        """
        scatter = times(self._excess_stretch, times(abs(mean), count_std))
        scatter += self.is_shift and times(self.distance, count_std)
        return self.scaled(count)._replace(scatter=scatter + times(count**0.5, self.scatter))

    @staticmethod
    def added(parts: Sequence["ErrorBound"], keeps_order: bool) -> "ErrorBound":
        """Return the bound for a sum, under a copula that may keep the convex order."""
        scatter, distance, wasserstein = map(math.fsum, zip(*(p[1:4] for p in parts), strict=True))
        blamed = max(parts, key=lambda each: (each.distance == math.inf, each.wasserstein)).blamed
        stretch = max(each.stretch for each in parts)
        is_shift = all(each.is_shift or not each.distance for each in parts)
        total = ErrorBound(stretch, scatter, distance, wasserstein, blamed, is_shift)
        return total if keeps_order else total.without_order()

    @staticmethod
    def mixed(parts: Sequence["ErrorBound"], weights: Floats, means: Floats) -> "ErrorBound":
        """Return the bound for a mixture, whose parts are stretched about their own means."""
        pairs = zip(parts, weights.tolist(), strict=True)
        total = ErrorBound.added([each.scaled(weight) for each, weight in pairs], True)
        total = total._replace(is_shift=False)
        if not total.stretch:
            return total
        if not np.isfinite(means).all():
            return total.without_order()
        apart = math.sqrt(weights @ np.square(means - weights @ means))
        own = math.sqrt(weights @ np.square([each.scatter for each in parts]))
        return total._replace(scatter=own + times(total._excess_stretch, apart))
