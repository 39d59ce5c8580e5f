"""The shared interface, `PiecewiseLinear`, its certificate, and distances."""

from pwl_numba.core.naming import moved

moved(f"{__name__}.certificate", Certificate="pwl_numba:Certificate")
