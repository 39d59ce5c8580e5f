"""Constraints on a `HermiteDensity`, in the data's own units.

Examples
--------
>>> from pwl_numba import constraints
>>> constraints.TailMean(0.975)
TailMean(p=0.975, tail='upper', value=None, quantile=None)
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from pwl_numba.core import checks
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public
from pwl_numba.hermite.expansion import cdf_row, mirror
from pwl_numba.hermite.standardised import Standardised

__all__ = ["Constraint", "Linear", "MomentCombination", "Moments", "Quantile", "TailMean"]

MOST_DEGREE = 200


@public("pwl_numba.constraints")
class Constraint(ABC):
    """A condition that is linear in the density's coefficients.

    Examples
    --------
    >>> from pwl_numba import constraints
    >>> isinstance(constraints.Moments(4), constraints.Constraint)
    True
    """

    @abstractmethod
    def _equations(self, data: Standardised, naive: Floats) -> tuple[Floats, Floats]:
        """Return rows over c_0 to c_n, and the values that they must take."""

    def _pin(self, data: Standardised) -> tuple[float, float] | None:
        """Return the level and the value of the quantile that this fixes, if any."""
        return None

    def _least_degree(self) -> int:
        return 2

    def _is_stress(self) -> bool:
        """Tell whether this holds values of the user's, which may contradict the sample."""
        return any(
            getattr(self, name, None) is not None for name in ("value", "values", "quantile")
        )

    def _moment_rows(self, data: Standardised, order: int, degree: int, *frame: float) -> Floats:
        rows = data.reference.moment_rows(order, degree, *frame)[1:]
        if not np.isfinite(rows).all():
            remedy = "lower the order" if data.is_mapped else "rescale the sample"
            raise ValueError(f"{self!r} involves moments too large for floats; {remedy}")
        return rows


@public("pwl_numba.constraints")
@dataclass(frozen=True)
class Moments(Constraint):
    """Match the sample's moments up to an order.

    Parameters
    ----------
    order : int
        4 matches the mean, variance, skewness and kurtosis.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> density = pwl.HermiteDensity.fit(range(100), constraints=[pwl.constraints.Moments(4)])
    >>> round(density.stats("k"), 4)
    -1.2002
    """

    order: int = 4

    def __post_init__(self) -> None:
        vars(self)["order"] = checks.as_count(self.order, "order", 1, MOST_DEGREE)

    def _equations(self, data: Standardised, naive: Floats) -> tuple[Floats, Floats]:
        if data.is_mapped:
            rows = self._moment_rows(data, self.order, naive.size - 1, data.loc, data.scale)
            return rows, data.moments(self.order)
        return np.eye(naive.size)[1 : self.order + 1], naive[1 : self.order + 1]

    def _least_degree(self) -> int:
        return self.order


def _check_level(constraint: Any, *optional: str) -> None:
    p = float(checks.as_levels(checks.as_number(constraint.p, "p")))
    if p in (0, 1):
        raise ValueError("p must lie strictly between 0 and 1, as the density has no end")
    vars(constraint)["p"] = p
    for name in optional:
        if (value := getattr(constraint, name)) is not None:
            vars(constraint)[name] = checks.as_number(value, name)


def _tail_equation(z: float, p: float, degree: int) -> tuple[Floats, float]:
    """State cdf(z) = p in the shorter tail, which keeps its digits."""
    return (cdf_row(z, degree), p) if p <= 0.5 else (mirror(cdf_row(-z, degree)), 1 - p)


@public("pwl_numba.constraints")
@dataclass(frozen=True)
class Quantile(Constraint):
    """Fix the value at risk at one level.

    Parameters
    ----------
    p : float
        The cdf level.
    value : float, optional
        The quantile; by default the sample's own lower quantile.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> wanted = [pwl.constraints.Quantile(0.9, 95)]
    >>> density = pwl.HermiteDensity.fit(range(100), constraints=wanted)
    >>> round(density.value_at_risk(0.9), 9)
    95.0
    """

    p: float
    value: float | None = None

    def __post_init__(self) -> None:
        _check_level(self, "value")

    def _pin(self, data: Standardised) -> tuple[float, float]:
        return self.p, data.empirical.ppf(self.p) if self.value is None else self.value

    def _equations(self, data: Standardised, naive: Floats) -> tuple[Floats, Floats]:
        row, value = _tail_equation(data.score(self._pin(data)[1]), self.p, naive.size - 1)
        return row[None], np.array([value])


@public("pwl_numba.constraints")
@dataclass(frozen=True)
class TailMean(Constraint):
    """Fix the TVaR, or expected shortfall, at one level, and the quantile with it.

    Parameters
    ----------
    p : float
        The cdf level.
    tail : {"upper", "lower"}
        Which side of the quantile to average.
    value, quantile : float, optional
        The tail's mean and where it starts; each by default the sample's own.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> lower = pwl.constraints.TailMean(0.1, "lower", value=0, quantile=10)
    >>> round(abs(pwl.HermiteDensity.fit(range(100), constraints=[lower]).tvar(0.1, "lower")), 9)
    0.0
    """

    p: float
    tail: str = "upper"
    value: float | None = None
    quantile: float | None = None

    def __post_init__(self) -> None:
        _check_level(self, "value", "quantile")
        checks.as_choice(self.tail, "tail", ("upper", "lower"))

    def _pin(self, data: Standardised) -> tuple[float, float]:
        return Quantile(self.p, self.quantile)._pin(data)

    def _equations(self, data: Standardised, naive: Floats) -> tuple[Floats, Floats]:
        degree, upper, quantile = naive.size - 1, self.tail == "upper", self._pin(data)[1]
        mean = data.empirical.tvar(self.p, self.tail) if self.value is None else self.value
        excess = (mean - quantile if upper else quantile - mean) / data.reference.unit
        if excess <= 0:
            raise ValueError(
                f"{self!r} contradicts itself: the tail's mean {mean:.6g} must lie "
                f"{'above' if upper else 'below'} its quantile {quantile:.6g}"
            )
        z, reference = data.score(quantile), data.reference
        pin, level = _tail_equation(z, self.p, degree)
        row = (
            mirror(reference.mirrored().shortfall_row(-z, degree))
            if upper
            else reference.shortfall_row(z, degree)
        )
        return np.array([pin, row]), np.array([level, excess * (1 - self.p if upper else self.p)])


@dataclass(frozen=True, repr=False)
class _Matrix(Constraint):
    matrix: Any
    values: Any

    def __post_init__(self) -> None:
        matrix = np.atleast_2d(checks.as_floats(self.matrix, "matrix"))
        values = checks.as_vector(self.values, "values")
        if matrix.ndim != 2 or matrix.size == 0 or len(matrix) != values.size:
            raise ValueError(
                f"matrix needs one row for each of the {values.size} values, not shape "
                f"{matrix.shape}"
            )
        if matrix.shape[1] > MOST_DEGREE + 1:
            raise ValueError(
                f"matrix has {matrix.shape[1]} columns, but the degree is at most {MOST_DEGREE}"
            )
        checks.require_finite(matrix, "matrix")
        checks.require_finite(values, "values")
        vars(self).update(matrix=tuple(map(tuple, matrix.tolist())), values=tuple(values.tolist()))

    def __repr__(self) -> str:
        shape = f"{len(self.matrix)} x {len(self.matrix[0])}"
        return f"{type(self).__name__}({shape} matrix, {self.values!r:.60})"


@public("pwl_numba.constraints")
class Linear(_Matrix):
    """Require ``matrix @ c = values`` of the coefficients themselves.

    Parameters
    ----------
    matrix : array_like
        Its columns stand for c_1, c_2, ..., as in the paper, and missing ones are 0. With exactly
        ``degree + 1`` columns it applies to all of `HermiteDensity.coefficients`, from c_0 = 1.
    values : array_like
        One for each row.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> skewed = pwl.constraints.Linear([[0, 0, 1]], [0.05])
    >>> density = pwl.HermiteDensity.fit(range(100), smoothing=0.1, constraints=[skewed])
    >>> float(density.coefficients[3].round(9))
    0.05
    """

    def _equations(self, data: Standardised, naive: Floats) -> tuple[Floats, Floats]:
        spare = naive.size - len(self.matrix[0])
        rows = np.pad(self.matrix, [(0, 0), (1, spare - 1) if spare else (0, 0)])
        return rows, np.array(self.values)

    def _least_degree(self) -> int:
        return len(self.matrix[0]) - 1


@public("pwl_numba.constraints")
class MomentCombination(_Matrix):
    """Require ``matrix @ (E[X], E[X**2], ...) = values``, in the data's own units.

    Parameters
    ----------
    matrix : array_like
        Column j stands for the raw moment of order j + 1.
    values : array_like
        One for each row.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> stressed = pwl.constraints.MomentCombination([[1]], [55])
    >>> round(pwl.HermiteDensity.fit(range(100), constraints=[stressed]).mean(), 9)
    55.0
    """

    def _equations(self, data: Standardised, naive: Floats) -> tuple[Floats, Floats]:
        order = int(np.flatnonzero(np.any(self.matrix, axis=0)).max(initial=0)) + 1
        moments = self._moment_rows(data, order, naive.size - 1)
        return np.array(self.matrix)[:, :order] @ moments, np.array(self.values)
