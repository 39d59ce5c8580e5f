"""Layers, and what layers leave."""

from dataclasses import dataclass

import numpy as np

from pwl_numba.core.checks import as_vector
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.marginals.linear import Tabulated
from pwl_numba.distributions.marginals.mapped import Mapped, Ramp
from pwl_numba.distributions.transforms.base import Monotone, OfOnePart
from pwl_numba.distributions.transforms.line import Line


@dataclass(frozen=True)
class Layers(OfOnePart):
    """A `Ramp` of X. Build it as ``Layers(*ramp)``."""

    kind = "ramp"
    knots: tuple[float, ...]
    values: tuple[float, ...]
    slopes: tuple[float, ...]

    def __post_init__(self) -> None:
        knots, values, slopes = (as_vector(each, "a ramp") for each in self._ramp)
        fits = 0 < knots.size == values.size == slopes.size - 1
        if fits and np.isfinite(np.concatenate(self._ramp)).all():
            rises = slopes[1:-1] * np.diff(knots)
            noise = 1e-9 * (np.abs(values).max() + slopes.max() * np.abs(knots).max())
            is_joined = np.abs(np.diff(values) - rises).max(initial=0) <= noise
            if is_joined and slopes.min() >= 0 and np.diff(knots).min(initial=0) >= 0:
                return
        raise ValueError("a ramp needs knots, values and slopes that make a line that never falls")

    @property
    def _ramp(self) -> Ramp:
        return Ramp(self.knots, self.values, self.slopes)

    def _of(self, risk: Marginal) -> Marginal:
        return Mapped(risk, self._ramp)

    @property
    def monotone(self) -> Monotone:
        return Monotone(ramp=self._ramp)

    def steps(self, part: Tabulated, result: Marginal) -> tuple[Floats, Floats, Floats]:
        """See `Transform.steps`. The part's own levels are kept, with no rounding."""
        x = np.union1d(part.breaks, self.knots)
        before, through = part.table._steps(x)
        return self._ramp(x), before, through

    def __str__(self) -> str:
        if self._ramp.is_line:
            return str(Line(float(self._ramp(0.0)), self.slopes[0]))
        ends = (-np.inf, *self.knots, np.inf)
        # A net is described by what it lacks, and a layer by what it pays.
        shares = [self.slopes[0] - slope if self.slopes[0] else slope for slope in self.slopes]
        layers = [
            ("" if share == 1 else f"{share:g} × ") + f"{high - low:g} xs {low:g}"
            for low, high, share in zip(ends, ends[1:], shares, strict=False)
            if share
        ]
        whole = f"{self.slopes[0]:g} × X" if self.slopes[0] != 1 else "X"
        return (
            f"{whole} net of {', '.join(layers)}" if self.slopes[0] else f"{', '.join(layers)} of X"
        )
