"""Each of several distributions with a probability."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pwl_numba.core.checks import as_vector
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.marginals.mixed import mix
from pwl_numba.distributions.transforms.base import Draw, Transform
from pwl_numba.samples.sample import check_weights

_MOST_SHOWN = 6  # weights


@dataclass(frozen=True)
class Mixture(Transform):
    """The parts with weights in any unit."""

    kind = "mix"
    weights: tuple[float, ...]

    def __post_init__(self) -> None:
        check_weights(as_vector(self.weights or 0, "weights"))

    def marginal(self, parts: Sequence[Marginal]) -> Marginal:
        return mix(list(parts), self.weights, parts[0].name)

    def draw(self, parts: Sequence[Draw], size: int, generator: np.random.Generator) -> Floats:
        counts = generator.multinomial(size, np.divide(self.weights, sum(self.weights))).tolist()
        drawn = [draw(count) for draw, count in zip(parts, counts, strict=True) if count]
        return generator.permutation(np.concatenate([np.empty(0), *drawn]))

    def __str__(self) -> str:
        shares = [f"{weight / sum(self.weights):.4g}" for weight in self.weights[:_MOST_SHOWN]]
        if len(self.weights) > len(shares):
            shares.append("...")
        return f"a mixture with weights {', '.join(shares)}"
