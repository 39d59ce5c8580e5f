"""A sample with its reference, and what the fit needs to know of it."""

import copy
import math

import numpy as np

from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats, frozen
from pwl_numba.core.threads import chunks, parallel_map
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.hermite import recurrence as kernels
from pwl_numba.hermite.expansion import Expansion
from pwl_numba.hermite.pilot import Pilot
from pwl_numba.hermite.reference import Normal, Reference
from pwl_numba.samples.sample import Sample

_FURTHEST = 12.0  # standard deviations; a value there adds 1e15 / n to the coefficients
_PILOT = 2048


class TooHeavyError(ValueError):
    """The normal reference cannot hold the sample's tails."""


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
        self.reference: Reference = Normal(self.loc, self.scale)

    def under(self, reference: Reference) -> "Standardised":
        """Return the same sample under another reference."""
        other = copy.copy(self)
        other.reference = reference
        return other

    @property
    def is_mapped(self) -> bool:
        """Whether the reference is a fitted one."""
        return not isinstance(self.reference, Normal)

    def score(self, x: float) -> float:
        """Return the score of a value that a constraint names."""
        if math.isinf(z := float(self.reference.scores(np.array(x)))) and self.is_mapped:
            raise ValueError(
                f"a constraint puts a quantile at {x:g}, past the bound {self.reference.origin:g} "
                "of a sample with one sign; change it, or pass reference='normal'"
            )
        return z

    def fitted_scores(self, x: Floats) -> Floats:
        """Return the scores that the expansion is fitted to.

        Under a fitted reference a stray one is drawn in: at z it would add about exp(z²/4) / n to
        each coefficient.
        """
        far = self.pilot.usual_score() + 1 if self.is_mapped else math.inf
        return np.clip(self.reference.scores(x), -far, far)

    def _too_heavy(self) -> TooHeavyError:
        return TooHeavyError(
            f"sample is too heavy-tailed for the normal reference: a value lies "
            f"{self.furthest:.3g} standard deviations from the mean. Pass reference='fitted', or "
            "use compress"
        )

    def coefficients(self, degree: int) -> Floats:
        """Return the naive estimates: the means of He_0 to He_degree over the sample's scores."""
        if not self.is_mapped and self.furthest > _FURTHEST:
            raise self._too_heavy()

        def sums(part: Sample) -> Floats:
            if not self.is_mapped:
                return kernels.polynomial_sums(*part[:2], self.loc, 1 / self.scale, degree)
            z = frozen(self.fitted_scores(part.values))
            return kernels.polynomial_sums(z, part.weights, 0.0, 1.0, degree)

        return np.append(1.0, np.sum(parallel_map(sums, self._parts), axis=0) / self._total)

    def moments(self, order: int) -> Floats:
        """Return the sample's moments 1 to `order`, in standard units."""
        z = (self.sample.values - self.loc) / self.scale
        weights = self.sample.weights if self.sample.weights.size else None
        return np.array([np.average(z**k, weights=weights) for k in range(1, order + 1)])

    @cached_property
    def pilot(self) -> Pilot:
        """A few points that stand for the sample."""
        return Pilot.of(self.sample)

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
        if self.is_mapped or math.exp(self.furthest**2 / 4) < 10 * size:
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
