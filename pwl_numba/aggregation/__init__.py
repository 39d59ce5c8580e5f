"""Sums of dependent risks."""

from pwl_numba.aggregation import old_pickles  # noqa: F401  (it answers for modules that have moved)
