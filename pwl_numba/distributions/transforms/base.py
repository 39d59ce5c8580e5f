"""What every transform can do."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.marginals.linear import Tabulated
from pwl_numba.distributions.marginals.mapped import Ramp
from pwl_numba.distributions.marginals.mixed import Mixed, mix
from pwl_numba.distributions.transforms.pieces import applied, pieces_of

#: Draws so many independent values of a part.
Draw = Callable[[int], Floats]
_KINDS: dict[str, type["Transform"]] = {}


class Monotone(NamedTuple):
    """Multiply a value by `sign`, keep it only if it is above `threshold`, and apply `ramp`."""

    sign: int = 1
    threshold: float = -math.inf
    ramp: Ramp = Ramp.line(0.0, 1.0)


@dataclasses.dataclass(frozen=True)
class Transform(ABC):
    """A way to make a distribution from others. Its fields are plain numbers, or tuples of them."""

    #: Its name in pickles and stored models.
    kind: ClassVar[str]
    #: Whether `draw` throws some values away, so that it may take long.
    discards: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls

    @abstractmethod
    def marginal(self, parts: Sequence[Marginal]) -> Marginal:
        """Return the transform of the parts' marginals."""

    @abstractmethod
    def __str__(self) -> str:
        """Say in words what it does to its parts."""

    @property
    def monotone(self) -> Monotone | None:
        """The same transform of one part, if it has that form.

        A question about such a transform of a total becomes one about the total itself. Any other
        transform is answered from a table of the total.
        """
        return None

    def draw(self, parts: Sequence[Draw], size: int, generator: np.random.Generator) -> Floats:
        """Return random values, given a way to draw each part. The default uses `monotone`."""
        if (form := self.monotone) is None or form.threshold > -math.inf:
            raise NotImplementedError(f"{self} cannot be simulated from its parts")
        return applied(pieces_of(form.ramp), form.sign * parts[0](size))

    def reverses_order(self) -> bool:
        """Tell whether larger parts give a smaller result, and not a larger. Raise if neither."""
        return False

    def steps(self, part: Tabulated, result: Marginal) -> tuple[Floats, Floats, Floats]:
        """Return the points of its `result` on a piecewise linear part: x, P(X < x), P(X <= x)."""
        x, atoms = result.breaks, result.atoms
        before, through = np.tile(result.tail(x, False), (2, 1))
        before[np.searchsorted(x, atoms.values)] = atoms.below
        return x, before, through

    def as_tuple(self) -> tuple[Any, ...]:
        """Return its kind and its fields, from which `as_transform` makes it again."""
        return self.kind, *(getattr(self, field.name) for field in dataclasses.fields(self))


class OfOnePart(Transform):
    """A transform of one distribution. That of a mixture is the mixture of its parts' own."""

    @abstractmethod
    def _of(self, risk: Marginal) -> Marginal:
        """Return the transform of a marginal that is not a mixture."""

    def kept_share(self, risk: Marginal) -> float:
        """Return the probability that a value of a marginal is kept."""
        return 1.0

    def marginal(self, parts: Sequence[Marginal]) -> Marginal:
        (risk,) = parts
        if not isinstance(risk, Mixed):
            return self._of(risk)
        weights = risk.weights * [self.kept_share(part) for part in risk.parts]
        kept = [part for part, weight in zip(risk.parts, weights, strict=True) if weight > 0]
        return mix(list(map(self._of, kept)), weights[weights > 0], risk.name)


def as_transform(step: Transform | Sequence[Any]) -> Transform:
    """Return a transform as it is, or the one that `Transform.as_tuple` stands for."""
    if isinstance(step, Transform):
        return step
    # Version 0.3 pickled a change of sign under a name of its own.
    kind, *fields = ("line", 0.0, -1.0) if tuple(step) == ("negate",) else step
    if kind not in _KINDS:
        raise ValueError(f"the transform {kind!r:.40} is not one of {', '.join(sorted(_KINDS))}")
    return _KINDS[kind](*(tuple(each) if isinstance(each, list) else each for each in fields))
