"""The number of claims, as its probability generating function."""

import math
from typing import Any

import numpy as np
from scipy import special

from pwl_numba.core.jit import Floats, kernel
from pwl_numba.distributions.base import Distribution
from pwl_numba.risks.adapted import unwrapped

_NEGLIGIBLE = 1e-18
#: Below this, two terms of a series give the chance of any claim to more digits than 1 - pgf has.
_FEW_PAIRS = 1e-5
_FEW_DIGITS = 1e-10  # below this, 1 - pgf keeps under six digits
_PARAMETERS = {"poisson": ("mu",), "nbinom": ("n", "p"), "binom": ("n", "p"), "geom": ("p",)}


@kernel
def power_series(masses: Floats, z: np.ndarray) -> np.ndarray:
    """Return the sum of ``masses[k] * z**k``, for masses that total at most 1."""
    out = np.empty(z.size, np.complex128)
    for i in range(z.size):
        total, power = 0j, 1 + 0j
        for mass in masses:
            total, power = total + mass * power, power * z[i]
            if abs(power.real) + abs(power.imag) < _NEGLIGIBLE:  # all that is left is smaller
                break
        out[i] = total
    return out


def _family(source: Any) -> tuple[str, list[float]]:
    """Return the name and the parameters of a law whose generating function is a formula."""
    family = getattr(source, "dist", None)
    name = getattr(family, "name", "")
    if name not in _PARAMETERS or type(family).__name__ != f"{name}_gen":
        return "", []
    given = dict(zip(_PARAMETERS[name], source.args, strict=False)) | source.kwds
    return name, [float(given[key]) for key in _PARAMETERS[name]]


class Count:
    """A distribution on the non-negative integers."""

    def __init__(self, dist: Distribution) -> None:
        self.dist = dist
        self.risk = risk = dist._marginal("frequency")
        if not risk.steps.size:
            raise TypeError(
                "frequency must be a whole number or a distribution of counts: a discrete SciPy "
                f"one, such as scipy.stats.poisson(3), or a mixture of them; not {dist!r:.60}"
            )
        if risk.lower < 0 or (risk.steps % 1).any():
            raise ValueError(
                "frequency must be a count, but it takes negative or fractional values"
            )
        self._name, self._parameters = _family(source := unwrapped(dist))
        self._first, self.mean, self.variance = risk.lower, risk.mean, risk.variance
        #: The probability of counts past the table, and the first of those.
        self._rest, self._end = 0.0, 0.0
        if self._name:
            self.mean, self.variance = float(source.mean()), float(source.var())
        elif (atoms := risk.atoms).mass.sum() > 0.5 and np.ptp(atoms.values) < 1e7:
            self._first, self._end = atoms.values[0], atoms.values[-1]
            self._rest = max(atoms.above[-1], 1 - atoms.mass.sum() - 1e-12)
            self._masses: Any = np.bincount((atoms.values - self._first).astype(int), atoms.mass)
        else:
            raise ValueError(
                "frequency spreads over millions of values; use poisson, nbinom or binom"
            )

    @property
    def is_poisson(self) -> bool:
        """Whether it is a Poisson count, so that compounds of such counts add up to one."""
        return self._name == "poisson" and not self._first

    def require_exact(self) -> None:
        """Refuse to bound a result if the count was compressed."""
        if not self.risk.bound.is_exact:
            raise ValueError(
                "the certificate of a frequency says nothing of the total; build the frequency "
                "with PiecewiseLinear.from_sample"
            )

    def generating(self, w: Any) -> np.ndarray:
        """Return E[z**N] at z = 1 + w. A small w keeps its digits, however large the count is."""
        w = np.asarray(w, complex)
        with np.errstate(all="ignore"):
            shifted = (
                np.where(w == -1, 0, np.exp(self._first * special.log1p(w))) if self._first else 1
            )
            if not self._name:
                return shifted * power_series(self._masses, (1 + w).ravel()).reshape(w.shape)
            if self._name == "poisson":
                return shifted * np.exp(self._parameters[0] * w)
            n, p = [1.0, *self._parameters][-2:]
            if self._name == "binom":
                return shifted * np.where(
                    p * w == -1, float(n == 0), np.exp(n * special.log1p(p * w))
                )
            return shifted * np.exp(-n * special.log1p(-(1 - p) / p * w))

    def chance_of_any(self, chance: Floats) -> Floats:
        """Return the probability that some claim is of a kind, given that of a single claim.

        It is 1 less `generating` at minus that chance, but a small result keeps its digits.
        """
        plain, expected = 1 - self.generating(-chance).real, chance * self.typical
        with np.errstate(invalid="ignore"):
            pairs = (self.variance + self.mean * (self.mean - 1)) * chance**2 / 2
        series_converges = pairs < _FEW_PAIRS * expected  # not so if the variance is infinite
        series = expected - np.where(series_converges, pairs, 0)
        uses_series = (expected < _FEW_PAIRS) & (series_converges | (plain < _FEW_DIGITS))
        return np.clip(np.where(uses_series, series, plain), 0, 1)

    def left_out(self, z: float) -> float:
        """Return a bound on what `generating` omits, wherever its argument is at most z in size."""
        return self._rest * min(z, 1.0) ** self._end

    @property
    def typical(self) -> float:
        """The mean; a high quantile if that is infinite."""
        return (
            self.mean
            if self.mean < math.inf
            else float(self.risk.quantile(np.array([0.1]), True)[0])
        )
