"""Fit the size of a claim, by maximum likelihood.

Examples
--------
>>> from pwl_numba import severities
>>> claims = [1200, 1500, 2400, 3000, 5000]
>>> fitted = severities.fit(claims, "pareto", threshold=[1000, 1000, 2000, 1000, 2000])
>>> round(fitted.parameters["shape"], 4)
1.7953
"""

from pwl_numba.severities.comparison import SeverityComparison
from pwl_numba.severities.fitted import FittedSeverity, FittedTail
from pwl_numba.severities.fitting import compare, fit, fit_tail
from pwl_numba.severities.profile import ProfileConfidence
from pwl_numba.severities.thresholds import plot_thresholds

__all__ = [
    "FittedSeverity",
    "FittedTail",
    "ProfileConfidence",
    "SeverityComparison",
    "compare",
    "fit",
    "fit_tail",
    "plot_thresholds",
]
