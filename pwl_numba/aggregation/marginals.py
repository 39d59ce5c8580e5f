"""The name under which pickles of version 0.1 know a marginal."""

from pwl_numba.aggregation.risks import as_marginal as Marginal  # noqa: F401
