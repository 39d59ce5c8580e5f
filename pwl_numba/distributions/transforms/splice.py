"""One distribution up to a threshold, and another beyond it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pwl_numba.core.checks import as_levels, as_number
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.transforms.base import Draw, Transform
from pwl_numba.distributions.transforms.condition import Condition
from pwl_numba.distributions.transforms.mixture import Mixture


@dataclass(frozen=True)
class Splice(Transform):
    """The values of the first part up to `threshold`, and those of the second above it."""

    kind, discards = "splice", True
    threshold: float
    tail_probability: float

    def __post_init__(self) -> None:
        as_number(self.threshold, "threshold")
        as_levels(as_number(self.tail_probability, "tail_probability"), "tail_probability")

    @property
    def _sides(self) -> tuple[Condition, Condition]:
        return Condition(-math.inf, self.threshold), Condition(self.threshold)

    @property
    def _mixture(self) -> Mixture:
        return Mixture((1 - self.tail_probability, self.tail_probability))

    def marginal(self, parts: Sequence[Marginal]) -> Marginal:
        sides = zip(self._sides, parts, self._mixture.weights, strict=True)
        return self._mixture.marginal([side.marginal([p]) if w else p for side, p, w in sides])

    def draw(self, parts: Sequence[Draw], size: int, generator: np.random.Generator) -> Floats:
        pairs = zip(self._sides, parts, strict=True)
        sides = [partial(side.draw, [part], generator=generator) for side, part in pairs]
        return self._mixture.draw(sides, size, generator)

    def reverses_order(self) -> bool:
        raise ValueError(
            "no certificate passes through splice; use the body uncompressed, with "
            "PiecewiseLinear.from_sample"
        )

    def __str__(self) -> str:
        return (
            f"part 0 up to {self.threshold:g}, and part 1 above it with probability "
            f"{self.tail_probability:.4g}"
        )
