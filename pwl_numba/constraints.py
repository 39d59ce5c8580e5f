"""The public home of the constraints; see `pwl_numba.hermite.constraints`."""

from pwl_numba.hermite.constraints import *  # noqa: F403
from pwl_numba.hermite.constraints import __all__ as __all__
