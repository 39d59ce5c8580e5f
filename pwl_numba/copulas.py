"""The public home of the copulas; see `pwl_numba.aggregation.copulas`."""

from pwl_numba.aggregation.copulas import *  # noqa: F403
from pwl_numba.aggregation.copulas import __all__ as __all__
