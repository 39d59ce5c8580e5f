"""Set up a mixture of totals, or a total with a risk of few values, for `methods.exact.mixing`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pwl_numba.aggregation.methods.base import Settings
from pwl_numba.aggregation.models.calculation import Calculation
from pwl_numba.aggregation.models.fineness import Fineness
from pwl_numba.aggregation.portfolios.alternatives import Alternative
from pwl_numba.aggregation.portfolios.base import Single, merged
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.base import Distribution
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.marginals.mixed import mix
from pwl_numba.risks.adapted import exact_form

_MOST_POINTS = 64  # that one answer may read; with more, a table of the total is the quicker
_UNMOVED = np.zeros(1)


def _of_total(total: Any, fineness: Fineness, shifts: Floats, chances: Floats) -> Alternative:
    def moment(order: int) -> float:
        return total.mean() if order == 1 else total._central_moment(order)

    return Alternative(total._calculation(fineness), moment, shifts, chances)


def _of_exact(risk: Marginal, settings: Settings, chance: float) -> Alternative:
    def moment(order: int) -> float:
        return risk.mean if order == 1 else risk.central_moment(order)

    return Alternative(Calculation(Single(risk), settings), moment, _UNMOVED, np.array([chance]))


def of_mixture(
    parts: Sequence[Distribution], weights: Sequence[float], fineness: Fineness, settings: Settings
) -> list[Alternative]:
    """Return an alternative for each total, and one for all the exact parts together."""
    found, exact, chances = [], [], []
    for part, weight in zip(map(exact_form, parts), weights, strict=True):
        chance = weight / math.fsum(weights)
        if part._is_estimate and chance:
            found.append(_of_total(part, fineness, _UNMOVED, np.array([chance])))
        elif chance:
            exact.append(part._marginal("a part"))
            chances.append(chance)
    if exact:
        found.append(_of_exact(mix(exact, chances, "a part"), settings, math.fsum(chances)))
    return found


def of_independent_sum(parts: Sequence[Distribution], fineness: Fineness) -> Alternative | None:
    """Return the one total among independent risks, if the others have few values between them."""
    risks = list(map(exact_form, parts))
    totals = [risk for risk in risks if risk._is_estimate]
    if len(totals) != 1:
        return None
    shifts, chances = np.zeros(1), np.ones(1)
    most = _MOST_POINTS / totals[0]._calculation(fineness).fan_out  # type: ignore[attr-defined]
    for risk in (each._marginal("a risk") for each in risks if not each._is_estimate):
        is_listed = risk.is_discrete and math.isfinite(risk.upper - risk.lower)
        if not (is_listed and risk.atoms.values.size <= most):
            return None
        sums = np.add.outer(shifts, risk.atoms.values).ravel()
        shifts, places = merged(sums, float(np.abs(shifts).max()))
        chances = np.bincount(places, np.outer(chances, risk.atoms.mass).ravel()).astype(float)
        if shifts.size > most:
            return None
    return _of_total(totals[0], fineness, shifts[chances > 0], chances[chances > 0])
