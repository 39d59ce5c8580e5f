"""Copulas: the dependence between risks, apart from their distributions."""

from pwl_numba.aggregation.copulas import *  # noqa: F403
from pwl_numba.aggregation.copulas import __all__ as __all__
