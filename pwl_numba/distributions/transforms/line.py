"""A shift and a factor of any sign."""

from dataclasses import dataclass

from pwl_numba.core.checks import as_number
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.marginals.mapped import Mapped, Negated, Ramp
from pwl_numba.distributions.transforms.base import Monotone, OfOnePart


@dataclass(frozen=True)
class Line(OfOnePart):
    """``shift + factor * X``."""

    kind = "line"
    shift: float
    factor: float

    def __post_init__(self) -> None:
        as_number(self.shift, "the shift")
        as_number(self.factor, "the factor")

    def _of(self, risk: Marginal) -> Marginal:
        turned = Negated(risk) if self.factor < 0 else risk
        if (self.shift, abs(self.factor)) == (0, 1):
            return turned
        return Mapped(turned, self.monotone.ramp)

    @property
    def monotone(self) -> Monotone:
        return Monotone(-1 if self.factor < 0 else 1, ramp=Ramp.line(self.shift, abs(self.factor)))

    def reverses_order(self) -> bool:
        return self.factor < 0

    def after(self, first: "Line") -> "Line":
        """Return the one line that does the first and then this one."""
        return Line(self.shift + self.factor * first.shift, self.factor * first.factor)

    def __str__(self) -> str:
        term = "X" if abs(self.factor) == 1 else f"{abs(self.factor):g} × X"
        if self.shift:
            return f"{self.shift:g} {'-' if self.factor < 0 else '+'} {term}"
        return f"-{term}" if self.factor < 0 else term
