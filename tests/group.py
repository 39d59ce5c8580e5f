"""A small insurer's capital model, with figures from 2.4e8 years that were simulated in NumPy."""

import functools

from scipy import stats

import pwl_numba as pwl
from pwl_numba.copulas import Gaussian, StudentT
from pwl_numba.reinsurance import ExcessOfLoss, Programme
from tests import data

RTOL = 1e-3
A = [[1, 0.25, 0.5], [0.25, 1, 0.25], [0.5, 0.25, 1]]
B = [[1, 0.5, 0.25], [0.5, 1, 0], [0.25, 0, 1]]
SCENARIOS = {
    "pandemic": (0.005, 400),
    "outage": (0.01, 250),
    "quake": (0.002, 900),
    "crash": (0.001, 1500),
}
#: Of each leaf. The shares are at 0.995, with a standard error of about `ERROR`.
ERROR = 2
MEANS = [604.42, 308.17, 139.99, 1504.81, 36.63, -30, 2]
TVAR_SHARES = [771.7, 328.5, 378.3, 1620.2, 1421.0, 148.1, 117.4]
VAR_SHARES = [839.7, 335.0, 344.3, 1708.3, 221.9, 155.2, 89.6]


def _net(treaty, year):
    return Programme({"x": treaty}).apply(year).net


@functools.cache
def build():
    danish = data.shared("danish_fire")
    body = pwl.PiecewiseLinear.from_sample(danish[danish <= 10])
    claim = pwl.mixture([body, stats.genpareto(0.497, 10, 6.98)], [2058, 109]).net_of(500)
    fires = pwl.Compound(stats.nbinom(100, 100 / 297), claim, rtol=RTOL)
    storms = pwl.Compound.from_events(*data.shared("storm_events").T, rtol=RTOL)
    lines = {
        "fire": _net(ExcessOfLoss(25, 175, reinstatements=[1, 1]), fires),
        "motor": pwl.Compound(stats.nbinom(400, 0.4), stats.lognorm(1.2, scale=0.25), rtol=RTOL),
        "liability": 0.7 * pwl.Compound(stats.poisson(40), stats.lomax(2.2, scale=6), rtol=RTOL),
    }
    nonlife = {
        "underwriting": pwl.RiskSum(lines, Gaussian(A), rtol=RTOL),
        "reserve": stats.lognorm(0.08, scale=1500),
        "storm": _net(ExcessOfLoss(50, 1000, share=0.95, reinstatements=[1]), storms),
    }
    risks = {
        "nonlife": pwl.RiskSum(nonlife, Gaussian(B), rtol=RTOL),
        "market": stats.t(5, -30, 80),
        "default": pwl.mixture([0, stats.beta(2, 2, scale=400)], [0.99, 0.01]),
    }
    return pwl.RiskSum(risks, StudentT(A, 5), rtol=RTOL)
