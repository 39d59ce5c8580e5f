"""Reinsurance: what treaties pay and leave, for a model of the claims or for a table of events.

Examples
--------
>>> from scipy import stats
>>> import pwl_numba as pwl
>>> from pwl_numba import reinsurance
>>> cover = reinsurance.Programme({"layer": reinsurance.ExcessOfLoss(0, 100, reinstatements=[1])})
>>> year = cover.apply(pwl.Compound(stats.poisson(0.5), stats.lomax(1.2, scale=100)))
>>> round(year.ceded["layer"].mean(), 3), round(year.premium["layer"], 3)
(31.936, 24.98)
"""

from pwl_numba.reinsurance.cession import Cession
from pwl_numba.reinsurance.periods import CededPeriods
from pwl_numba.reinsurance.programme import Programme
from pwl_numba.reinsurance.treaties import ExcessOfLoss, QuotaShare, StopLoss

__all__ = ["CededPeriods", "Cession", "ExcessOfLoss", "Programme", "QuotaShare", "StopLoss"]
