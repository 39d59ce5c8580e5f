"""Loss distributions: compress a sample with a guaranteed error.

Examples
--------
>>> import pwl_numba as pwl
>>> pwl.compress([10, 20, 30, 40]).mean()
25.0
"""

from pwl_numba.compression.tvar import TVaRCompressor, compress
from pwl_numba.compression.wasserstein import WassersteinCompressor
from pwl_numba.distributions.base import Distribution
from pwl_numba.distributions.certificate import Certificate
from pwl_numba.distributions.distances import tvar_error
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.distributions.wasserstein import (
    discretized_wasserstein_distance,
    sampling_error,
    wasserstein_distance,
)

__version__ = "0.1.0"

__all__ = [
    "Certificate",
    "Distribution",
    "PiecewiseLinear",
    "TVaRCompressor",
    "WassersteinCompressor",
    "compress",
    "discretized_wasserstein_distance",
    "sampling_error",
    "tvar_error",
    "wasserstein_distance",
]
