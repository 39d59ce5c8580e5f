"""A sample in standard units, with what the fit needs to know of it."""

import math
from functools import cached_property

import numpy as np

from pwl_numba.core.jit import Floats
from pwl_numba.core.threads import chunks, parallel_map
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.hermite import recurrence as kernels
from pwl_numba.hermite.expansion import Expansion
from pwl_numba.samples.sample import Sample

_FURTHEST = 12.0  # standard deviations; a value there adds 1e15 / n to the coefficients
_PILOT = 2048


class Standardised:
    """A sample with its mean `loc` and its standard deviation `scale`, which divides by N."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self._parts = [sample.take(part) for part in chunks(sample.values.size, least=1 << 15)]
        self._total = float(sample.weights.sum() or sample.values.size)
        low, high = float(sample.values.min()), float(sample.values.max())
        if not high - low > 1e-290:
            raise ValueError(
                "sample is constant, so it has no density; use compress for a point mass"
            )
        self.loc, width = (low + high) / 2, high - low
        for _ in range(2):  # the second pass is about the mean, so nothing cancels
            sums = [kernels.power_sums(*part[:2], self.loc, 1 / width) for part in self._parts]
            first, second = np.sum(sums, axis=0) / self._total
            self.loc += float(first) * width
        self.scale = math.sqrt(second - first**2) * width
        self.furthest = (
            max(high - self.loc, self.loc - low) / self.scale if self.scale else math.inf
        )
        if self.furthest > _FURTHEST:
            raise self._too_heavy()

    def _too_heavy(self) -> ValueError:
        return ValueError(
            f"sample is too heavy-tailed for a Hermite expansion: a value lies {self.furthest:.3g} "
            "standard deviations from the mean. Fit the logarithm of the sample, or use compress"
        )

    def coefficients(self, degree: int) -> Floats:
        """Return the naive estimates: the sample's means of He_0 to He_degree."""
        sums = parallel_map(
            lambda part: kernels.polynomial_sums(*part[:2], self.loc, 1 / self.scale, degree),
            self._parts,
        )
        return np.append(1.0, np.sum(sums, axis=0) / self._total)

    @cached_property
    def empirical(self) -> PiecewiseLinear:
        """The sample's own distribution, in its own units."""
        values, weights = self.sample[:2]
        return PiecewiseLinear.from_sample(values, weights=weights if weights.size else None)

    def refuse_wild(self, expansion: Expansion) -> None:
        """Refuse a fit that far values have thrown off the body of the sample.

        A value z deviations out adds about exp(z²/4) / n to the coefficients. Where that is large
        the fit must still be near the sample's cdf, and have little negative mass.
        """
        size = self.sample.values.size
        if math.exp(self.furthest**2 / 4) < 10 * size:
            return
        pilot = self.sample.take(slice(None, None, max(1, size // _PILOT) | 1))
        z, weights = (
            (pilot.values - self.loc) / self.scale,
            pilot.weights if pilot.weights.size else None,
        )
        grid = np.linspace(-8, 8, 641)
        cdf = expansion.cdf(grid)
        distance = np.abs(cdf - PiecewiseLinear.from_sample(z, weights=weights).cdf(grid)).max()
        if distance > 0.06 + 1.6 / math.sqrt(z.size) or np.abs(np.diff(cdf)).sum() > 1.2:
            raise self._too_heavy()
