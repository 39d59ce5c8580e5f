"""Copulas: the dependence between risks, apart from their distributions.

Examples
--------
>>> from pwl_numba import copulas
>>> round(copulas.Clayton(1).cdf([0.5, 0.5, 0.5]), 12)
0.25
"""

from pwl_numba.copulas.archimedean import AliMikhailHaq, Clayton, Frank, Gumbel, Joe
from pwl_numba.copulas.base import Copula
from pwl_numba.copulas.comparison import Comparison
from pwl_numba.copulas.elliptical import Gaussian, StudentT
from pwl_numba.copulas.fitting import compare, fit
from pwl_numba.copulas.nearest import nearest_correlation
from pwl_numba.copulas.ranks import kendall_matrix
from pwl_numba.copulas.simple import Comonotone, Countermonotone, Independence, Survival

__all__ = [
    "AliMikhailHaq",
    "Clayton",
    "Comonotone",
    "Comparison",
    "Copula",
    "Countermonotone",
    "Frank",
    "Gaussian",
    "Gumbel",
    "Independence",
    "Joe",
    "StudentT",
    "Survival",
    "compare",
    "fit",
    "kendall_matrix",
    "nearest_correlation",
]
