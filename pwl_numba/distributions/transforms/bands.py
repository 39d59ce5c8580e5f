"""A function of a value that may jump, as a franchise makes."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pwl_numba.core.checks import as_vector
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.marginals.mapped import Ramp
from pwl_numba.distributions.marginals.mixed import mix
from pwl_numba.distributions.transforms.base import Draw, Transform
from pwl_numba.distributions.transforms.condition import Condition
from pwl_numba.distributions.transforms.pieces import applied, banded_pieces
from pwl_numba.distributions.transforms.ramp import Layers


@dataclass(frozen=True)
class Bands(Transform):
    """One ramp of X up to the first threshold, the next ramp up to the second, and so on."""

    kind = "bands"
    thresholds: tuple[float, ...]
    ramps: tuple[Ramp, ...]

    def __post_init__(self) -> None:
        steps = np.diff(as_vector(self.thresholds, "thresholds"))
        if len(self.ramps) != len(self.thresholds) + 1 or not (steps > 0).all():
            raise ValueError("bands need increasing thresholds, and one ramp more than those")
        ramps = tuple(Layers(*map(tuple, each)).monotone.ramp for each in self.ramps)
        vars(self).update(thresholds=tuple(self.thresholds), ramps=ramps)

    def as_tuple(self) -> tuple:
        return self.kind, self.thresholds, tuple(map(tuple, self.ramps))

    @property
    def simplest(self) -> Transform:
        """The same transform; as `Layers` if it has no jump."""
        return self if self.thresholds else Layers(*self.ramps[0])

    @property
    def pieces(self) -> Floats:
        """Its straight pieces, as compiled code takes them."""
        return banded_pieces(self.thresholds, self.ramps)

    def above(self, x: float) -> Ramp:
        """Return the ramp that applies just above a value."""
        return self.ramps[int(np.searchsorted(self.thresholds, x, "right"))]

    def times(self, factor: float) -> "Bands":
        """Return a multiple of it."""
        return Bands(self.thresholds, tuple(ramp.times(factor) for ramp in self.ramps))

    def of(self, inner: Ramp) -> "Bands":
        """Return this function of a ramp. Bands that the ramp never reaches are left out."""
        starts = inner.preimage(np.array(self.thresholds, float))
        thresholds = tuple(np.unique(starts[starts < math.inf]).tolist())
        firsts = np.searchsorted(starts, [-math.inf, *thresholds], "right")
        return Bands(thresholds, tuple(self.ramps[k].of(inner) for k in firsts))

    def marginal(self, parts: Sequence[Marginal]) -> Marginal:
        if not self.thresholds:
            return self.simplest.marginal(parts)
        ends = itertools.pairwise((-math.inf, *self.thresholds, math.inf))
        images, chances = [], []
        for band, ramp in zip(itertools.starmap(Condition, ends), self.ramps, strict=True):
            if band.is_possible(parts[0]):
                images.append(Layers(*ramp).marginal([band.marginal(parts)]))
                chances.append(band.kept_share(parts[0]))
        return mix(images, chances, parts[0].name)

    def draw(self, parts: Sequence[Draw], size: int, generator: np.random.Generator) -> Floats:
        return applied(self.pieces, parts[0](size))

    def reverses_order(self) -> bool:
        if self.thresholds:
            raise ValueError(
                "no certificate passes through a franchise; use the claims uncompressed, with "
                "PiecewiseLinear.from_sample"
            )
        return False

    def __str__(self) -> str:
        first, *later = (Layers(*ramp) for ramp in self.ramps)
        pairs = zip(self.thresholds, later, strict=True)
        return "; ".join([str(first), *(f"above {start:g}, {step}" for start, step in pairs)])
