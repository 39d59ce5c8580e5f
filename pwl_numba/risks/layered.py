"""The part of a risk that falls in a layer."""

import numpy as np

from pwl_numba.core.jit import Floats
from pwl_numba.risks.base import Marginal
from pwl_numba.risks.discrete import Steps
from pwl_numba.risks.general import General
from pwl_numba.risks.linear import Linear


class _Layer:
    """The law of min(max(X - attachment, 0), limit)."""

    def __init__(self, risk: Marginal, attachment: float, limit: float) -> None:
        self._risk, self._attachment, self._limit = risk, attachment, limit

    def cut(self, x: Floats) -> Floats:
        return np.clip(x - self._attachment, 0, self._limit)

    def _tail(self, x: Floats, upper: bool) -> Floats:
        inside = self._risk.tail(x + self._attachment, upper)
        return np.select([x < 0, x >= self._limit], [float(upper), float(not upper)], inside)

    def cdf(self, x: Floats) -> Floats:
        return self._tail(x, False)

    def sf(self, x: Floats) -> Floats:
        return self._tail(x, True)

    def ppf(self, p: Floats) -> Floats:
        return self.cut(self._risk.quantile(p, False))

    def isf(self, q: Floats) -> Floats:
        return self.cut(self._risk.quantile(q, True))

    def support(self) -> Floats:
        return self.cut(np.array([self._risk.lower, self._risk.upper]))


def layered(risk: Marginal, attachment: float, limit: float) -> Marginal:
    """Return the loss to a layer, of the same kind as the risk where that keeps it exact."""
    law = _Layer(risk, attachment, limit)
    if type(risk) is Linear:
        return Linear(risk.source.layer(attachment, limit), risk.name)
    if risk.is_discrete:
        values, places = np.unique(law.cut(risk.atoms.values), return_inverse=True)
        table = np.array([values, np.bincount(places, risk.atoms.mass)])
        return Steps(risk.source, risk.name, table, law.support())
    result = General(risk.source, risk.name, law)
    result.shift = risk.shift  # type: ignore[method-assign]
    return result
