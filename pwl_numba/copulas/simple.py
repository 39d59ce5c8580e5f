"""Copulas without a parameter, and the survival copula."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pwl_numba.copulas.base import INDEPENDENCE, Compiled, Copula, Draw, NormalForm
from pwl_numba.copulas.factors import Factor, Flipped, NoFactor
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public

_MOST_REFLECTED = 16


@public("pwl_numba.copulas")
@dataclass(frozen=True)
class Independence(Copula):
    """Independent risks.

    Examples
    --------
    >>> from pwl_numba import copulas
    >>> copulas.Independence().cdf([0.5, 0.5])
    0.25
    """

    _symmetric = True

    def _cdf(self, u: Floats) -> Floats:
        return u.prod(axis=0)

    def _draw(self, w: Floats, rest: Floats, dim: int, upper: bool) -> Draw:
        return Draw(rest if upper else w, lambda i, q: q)

    def _factor(self, dim: int) -> Factor:
        return NoFactor()

    def _is_increasing(self, dim: int) -> bool:
        return True

    def _compiled(self) -> Compiled:
        return Compiled(INDEPENDENCE, 1.0, lambda u: -np.log(u))

    def kendall_tau(self) -> float:
        """Return 0."""
        return 0.0


def _fixed(tails: Floats) -> Draw:
    return Draw(tails, lambda i, q: (tails[i] < q) * 1.0)


@public("pwl_numba.copulas")
@dataclass(frozen=True)
class Comonotone(Copula):
    """Risks that all rise together: the strongest dependence.

    Examples
    --------
    >>> from pwl_numba import copulas
    >>> copulas.Comonotone().cdf([0.5, 0.3])
    0.3
    """

    _factors = 1
    _singular = _symmetric = True

    def _cdf(self, u: Floats) -> Floats:
        return u.min(axis=0)

    def _draw(self, w: Floats, rest: Floats, dim: int, upper: bool) -> Draw:
        return _fixed(np.repeat(rest if upper else w, dim, axis=0))

    def _normal_form(self, dim: int) -> NormalForm:
        return NormalForm(np.ones((dim, dim)), math.inf)

    def _is_increasing(self, dim: int) -> bool:
        return True

    def kendall_tau(self) -> float:
        """Return 1."""
        return 1.0


@public("pwl_numba.copulas")
@dataclass(frozen=True)
class Countermonotone(Copula):
    """Two risks of which one falls as the other rises.

    Examples
    --------
    >>> from pwl_numba import copulas
    >>> copulas.Countermonotone().cdf([0.5, 0.75])
    0.25
    """

    _factors = 1
    _singular = _symmetric = True

    @property
    def dim(self) -> int:
        """Always 2."""
        return 2

    def _cdf(self, u: Floats) -> Floats:
        return np.maximum(u[0] + u[1] - 1, 0)

    def _draw(self, w: Floats, rest: Floats, dim: int, upper: bool) -> Draw:
        return _fixed(np.concatenate((rest, w) if upper else (w, rest)))

    def _normal_form(self, dim: int) -> NormalForm:
        return NormalForm(np.array([[1.0, -1], [-1, 1]]), math.inf)

    def kendall_tau(self) -> float:
        """Return -1."""
        return -1.0


@public("pwl_numba.copulas")
@dataclass(frozen=True)
class Survival(Copula):
    """The copula of 1 - U, which swaps the two tails.

    ``Survival(Clayton(t))`` makes large losses come together.

    Parameters
    ----------
    copula : Copula
        The copula of U. `cdf` evaluates it 2**d times, so takes up to 16 risks.

    Examples
    --------
    >>> from pwl_numba import copulas
    >>> round(copulas.Survival(copulas.Clayton(1)).cdf([0.9, 0.9]), 4)
    0.8526
    """

    copula: Copula

    def __post_init__(self) -> None:
        if not isinstance(self.copula, Copula):
            raise TypeError(f"copula must be one of pwl_numba.copulas, not {self.copula!r:.60}")
        for name in ("_factors", "_singular", "_cheap_cdf", "_symmetric"):
            vars(self)[name] = getattr(self.copula, name)

    @property
    def dim(self) -> int | None:
        """As for the copula inside."""
        return self.copula.dim

    def _inputs(self, dim: int) -> int:
        return self.copula._inputs(dim)

    def _in_order(self, names: tuple[Any, ...]) -> Copula:
        return Survival(self.copula._in_order(names))

    def _check_dim(self, dim: int) -> None:
        self.copula._check_dim(dim)

    def _cdf(self, u: Floats) -> Floats:
        base, reflected = self._reflected()
        if base._symmetric or not reflected:
            return base._cdf(u)
        if len(u) > _MOST_REFLECTED:
            raise ValueError(f"the cdf of a survival copula takes up to {_MOST_REFLECTED} risks")
        total = np.zeros(u.shape[1])
        for chosen in itertools.product((False, True), repeat=len(u)):
            total += (-1) ** sum(chosen) * self.copula.cdf(np.where(chosen, 1 - u.T, 1.0))
        return total

    def _draw(self, w: Floats, rest: Floats, dim: int, upper: bool) -> Draw:
        return self.copula._draw(w, rest, dim, not upper)

    def _factor(self, dim: int) -> Factor | None:
        factor = self.copula._factor(dim)
        if factor is None or self._symmetric or isinstance(factor, NoFactor):
            return factor
        return Flipped(factor, (True,) * dim)

    def _normal_form(self, dim: int) -> NormalForm | None:
        return self.copula._normal_form(dim)

    def _is_increasing(self, dim: int) -> bool:
        return self.copula._is_increasing(dim)

    def _reflected(self) -> tuple[Copula, bool]:
        base, reflected = self.copula._reflected()
        return base, not reflected

    def kendall_tau(self) -> Any:
        """Return the tau of the copula inside, which is the same."""
        return self.copula.kendall_tau()
