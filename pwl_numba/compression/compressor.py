"""What both compressors do alike."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.distributions.certificate import Certificate
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.distributions.sample import Sample, as_sample
from pwl_numba.kernels.jit import Floats

#: The points x and y, and a proven bound on their error.
Fit = tuple[Floats, Floats, float]

METHODS = ("fast", "paper", "minimal")


def point_mass(value: float, certificate: Certificate) -> PiecewiseLinear:
    """Return the compressed form of a constant sample."""
    return PiecewiseLinear._trusted(np.array([value, value]), np.array([0.0, 1.0]), certificate)


def smallest(fits: list[Fit], accuracy: float) -> Fit:
    """Return the first fit with fewest points among those that meet the accuracy, if any does."""
    return min(fits, key=lambda fit: (not fit[2] <= accuracy, fit[0].size))


class Compressor(ABC):
    """Turns samples into certified piecewise linear distributions."""

    @abstractmethod
    def _compress_sample(self, sample: Sample) -> PiecewiseLinear:
        """Compress a sample that has not been screened for NaN and infinity yet."""

    def compress(
        self, sample: Any, *, weights: ArrayLike | None = None, nan_policy: str = "raise"
    ) -> PiecewiseLinear:
        """Compress one sample.

        Parameters
        ----------
        sample : array_like
            The values, in any order. They are left unchanged.
        weights : array_like, optional
            A non-negative weight for each value.
        nan_policy : {"raise", "omit"}
            What to do with NaN, masked and missing entries.

        Returns
        -------
        PiecewiseLinear
            With its `certificate`.

        Raises
        ------
        ValueError
            If the input is bad, or if floats cannot meet the accuracy.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.TVaRCompressor(0.01).compress([1, 2], weights=[3, 1]).mean()
        1.25
        """
        return self._compress_sample(as_sample(sample, weights, nan_policy, screen=False))
