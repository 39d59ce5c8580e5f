"""Linear conditions that a `HermiteDensity` can be made to meet."""

from pwl_numba.hermite.constraints import *  # noqa: F403
from pwl_numba.hermite.constraints import __all__ as __all__
