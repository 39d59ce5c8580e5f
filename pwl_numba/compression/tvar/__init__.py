"""Compression that keeps every TVaR (Arbenz and Guevara-Alarcón, 2016).

`compressor` chooses the method. The default, in `fast`, lays a `corridor` about the sample's bins,
finds a `chain` of segments through it, and has `certify` measure the result. `paper` is the
published algorithm. docs/method.md shows the idea in pictures.
"""

from pwl_numba.compression.tvar.compressor import TVaRCompressor, compress

__all__ = ["TVaRCompressor", "compress"]
