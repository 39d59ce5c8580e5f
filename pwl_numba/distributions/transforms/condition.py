"""A distribution given that it lies in an interval."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pwl_numba.core import accuracy
from pwl_numba.core.checks import as_number
from pwl_numba.core.floats import past_ties
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.marginals.conditioned import Conditioned, probability_between
from pwl_numba.distributions.transforms.base import Draw, Monotone, OfOnePart

_LEAST_PROBABILITY = 1e-286  # below this, the tail of what is kept would underflow
_PATIENCE, _MOST_TRIES = 1000, 1 << 18  # draws for each value that is kept, and at once
_MOST_DOUBT = 1e-6  # of the probability that is kept; TVaR at 99% then still has four digits


@dataclass(frozen=True)
class Condition(OfOnePart):
    """X given ``low < X <= high``."""

    kind, discards = "between", True
    low: float
    high: float = math.inf

    def __post_init__(self) -> None:
        as_number(self.low, "threshold", infinite=True)
        as_number(self.high, "the upper end", infinite=True)

    def _ends(self, risk: Marginal) -> list[float]:
        return risk.past_ties(np.array([self.low, self.high])).tolist()

    def kept_share(self, risk: Marginal) -> float:
        return probability_between(risk, *self._ends(risk))

    def is_possible(self, risk: Marginal) -> bool:
        """Tell whether enough of a marginal is kept to compute with."""
        return self.kept_share(risk) > _LEAST_PROBABILITY

    def _of(self, risk: Marginal) -> Marginal:
        return Conditioned(risk, *self._ends(risk))

    def marginal(self, parts: Sequence[Marginal]) -> Marginal:
        if not self.is_possible(parts[0]):
            raise ValueError(
                f"the values {self._where} have no probability, or too little to compute; "
                f"choose a {'higher' if self.low == -math.inf else 'lower'} threshold"
            )
        return super().marginal(parts)

    def check_digits(self, risk: Marginal) -> None:
        """Warn if a law's own functions are too coarse for the tail that is kept."""
        doubt = 0.0 if risk.is_estimate else risk.unknown(True).probability
        if doubt > _MOST_DOUBT * self.kept_share(risk):
            accuracy.warn(
                f"the distribution's own sf loses its digits {self._where}, so results there may "
                "be off by a percent or more; choose a lower threshold"
            )

    @property
    def monotone(self) -> Monotone | None:
        """See `Transform.monotone`, which has no upper end."""
        return Monotone(threshold=self.low) if self.high == math.inf else None

    def draw(self, parts: Sequence[Draw], size: int, generator: np.random.Generator) -> Floats:
        low, high = (end if math.isinf(end) else past_ties(end) for end in (self.low, self.high))
        kept, found, tried = [np.empty(0)], 0, 0
        while found < size:
            if tried > _PATIENCE * (found + 20):
                raise ValueError(
                    f"under 1 in {_PATIENCE:,} values are {self._where}, which is too few to "
                    "simulate them from the parts; check the part without its condition"
                )
            count = min(
                math.ceil(1.2 * (size - found) * (tried + 1) / (found + 1)) + 64, _MOST_TRIES
            )
            values = parts[0](count)
            kept.append(values[(values > low) & (values <= high)])
            found, tried = found + kept[-1].size, tried + count
        return np.concatenate(kept)[:size]

    def reverses_order(self) -> bool:
        """Refuse: a certificate does not bound the probability of the condition."""
        raise ValueError(
            "no certificate passes through given_above; compress the values above the threshold "
            "instead"
        )

    @property
    def _where(self) -> str:
        if self.high == math.inf:
            return f"above {self.low:g}"
        if self.low == -math.inf:
            return f"up to {self.high:g}"
        return f"from {self.low:g} to {self.high:g}"

    def __str__(self) -> str:
        return f"the values of X {self._where}"
