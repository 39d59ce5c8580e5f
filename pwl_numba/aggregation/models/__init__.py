"""`RiskSum`, `Compound`, and what they share."""

from pwl_numba.aggregation.old_pickles import Record

CopulaModel = JointCdfModel = Record  # pickles of version 0.1 look for these here
