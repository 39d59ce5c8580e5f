"""One distribution up to a threshold, and another beyond it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pwl_numba.core.checks import as_levels, as_number
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.marginals.mixed import mix
from pwl_numba.distributions.transforms.base import Transform
from pwl_numba.distributions.transforms.condition import Condition


@dataclass(frozen=True)
class Splice(Transform):
    """The values of the first part up to `threshold`, and those of the second above it."""

    kind = "splice"
    threshold: float
    tail_probability: float

    def __post_init__(self) -> None:
        as_number(self.threshold, "threshold")
        as_levels(as_number(self.tail_probability, "tail_probability"), "tail_probability")

    def marginal(self, parts: Sequence[Marginal]) -> Marginal:
        sides = Condition(-math.inf, self.threshold), Condition(self.threshold)
        chances = 1 - self.tail_probability, self.tail_probability
        kept = [
            side.marginal([part]) if chance else part
            for side, part, chance in zip(sides, parts, chances, strict=True)
        ]
        return mix(kept, chances, parts[0].name)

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
