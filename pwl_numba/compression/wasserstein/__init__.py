"""Compression under a bound on the Wasserstein distance (Arbenz and Guevara-Alarcón, 2018).

`compressor` chooses the method. The default, in `fast`, fits lines to `cells` of the sample and
thins the `polyline` that they make. `paper` is the published algorithm.
"""

from pwl_numba.compression.wasserstein.compressor import Iteration, WassersteinCompressor

__all__ = ["Iteration", "WassersteinCompressor"]
