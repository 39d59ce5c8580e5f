"""A compound loss: the count's generating function, taken of one claim's spectrum."""

import math
from typing import Any

import numpy as np
from scipy import fft

from pwl_numba.aggregation.methods.base import Settings
from pwl_numba.aggregation.methods.convolution import spreading
from pwl_numba.aggregation.methods.convolution.lattice import Lattice, Pass, SumAtoms
from pwl_numba.aggregation.methods.convolution.windowed import Frame, Place, Windowed
from pwl_numba.aggregation.portfolios.base import Portfolio, ValueGrid, common_unit, merged
from pwl_numba.aggregation.portfolios.claims import Claims
from pwl_numba.core.jit import Floats
from pwl_numba.core.progress import Meter
from pwl_numba.distributions.marginals.base import OUTLINE_TAIL, Atoms, Marginal

_MOST_GRID = 1 << 20
_MOST_PAIRS, _MOST_CLAIMS = 20_000, 12  # in listing the sums of atoms that share no grid
_GRID_TILT = 5.0  # with an FFT of six times the length, what wraps round is damped by 1e-13


class Compounding(Windowed):
    """The convolution method for a compound loss."""

    _portfolio: Claims

    def __init__(self, portfolio: Claims, settings: Settings) -> None:
        super().__init__(portfolio, settings)
        self._count, self._claim = portfolio.count, portfolio.claim

    @classmethod
    def applies(cls, portfolio: Portfolio) -> bool:
        return isinstance(portfolio, Claims)

    def _origin(self, frame: Frame) -> float:
        return self._portfolio.least[1]

    def _exponents(self, frame: Frame, x: Floats) -> np.ndarray:
        """Keep windows long beside the negative claims, whose tilt would overflow otherwise."""
        origin = self._origin(frame)
        return super()._exponents(frame, np.maximum(x, 0.75 * origin))

    def _first_size(self) -> int:
        return 512 << min(int(math.log2(1 + self._count.typical / 200) / 2), 6)

    def _rows(self, level: int) -> int:
        return 1

    def _starts(self, place: Place) -> Floats:
        """Return `Claims.least`, moved down to points of every lattice on a window."""
        step = 2.0**place.exponent / self._first_size()
        return step * np.floor(np.array(self._portfolio.least) / step)

    def _cut_off(self, place: Place, past: bool) -> float:
        end = self._starts(place)[:1] + past * 2.0**place.exponent
        area = float(self._claim.excess(end, past)[0])
        return self._count.mean * area if area else 0.0

    def _on_grid(self, own: Atoms, length: float) -> SumAtoms | None:
        """Compound atoms that are multiples of one unit, by an FFT on that grid."""
        unit = common_unit(own.values)
        if unit is None or (size := int(length / unit) + 1) > _MOST_GRID:
            return None
        places, rate = np.rint(own.values / unit).astype(np.int64), _GRID_TILT / size
        padded = fft.next_fast_len(6 * size, real=True)
        tilted = np.bincount(places, own.mass * np.exp(-rate * places), padded)
        tilted[0] -= 1
        masses = fft.irfft(self._count.generating(fft.rfft(tilted)), padded)[:size]
        masses *= np.exp(rate * np.arange(size))
        masses[0] = self._count.generating(tilted[0]).real
        noise = 1e-13 * math.sqrt(1 + self._count.typical)
        return SumAtoms(ValueGrid(0.0, unit).at(np.arange(size, dtype=float)), masses[None], noise)

    def _listed(self, own: Atoms, length: float) -> tuple[SumAtoms, Floats]:
        """List the sums of a few non-zero atoms; also return the coefficient of each power."""
        zero, own = own.mass[own.values == 0].sum(), own.take(own.values != 0)
        coefficients = self._count.generating(np.array([zero - 1])).real
        if (total := own.mass.sum()) > 0:  # the generating function's Taylor series about `zero`
            radius = total / 2
            circle = zero - 1 + radius * np.exp(2j * np.pi * np.arange(64) / 64)
            series = fft.fft(self._count.generating(circle)).real[1:_MOST_CLAIMS] / 64
            coefficients = np.append(coefficients, series * 2.0 ** np.arange(1, _MOST_CLAIMS))
        values, masses = [np.zeros(1)], list[Any]([np.ones(1)])
        while len(values) < coefficients.size and 0 < values[
            -1
        ].size * own.values.size <= _MOST_PAIRS * 50 ** (len(values) == 1):
            sums, targets = merged((values[-1][:, None] + own.values).ravel(), 0.0)
            values.append(sums[sums <= length])
            masses.append(
                np.bincount(targets, np.outer(masses[-1], own.mass / total).ravel())[sums <= length]
            )
        coefficients = coefficients[: len(values)]
        sums, targets = merged(np.concatenate(values), 0.0)
        weighted = np.concatenate([c * each for c, each in zip(coefficients, masses, strict=True)])
        return SumAtoms(sums, np.bincount(targets, weighted).astype(float)[None]), coefficients

    def _atoms(self, start: float, length: float) -> tuple[Atoms, SumAtoms, Floats | None]:
        """Return the claim's atoms that are compounded exactly, their total, and any powers."""
        own = self._claim.atoms
        own = own.take((own.values >= 0) & (own.values <= max(start + length, 0)))
        if self._count.generating(own.mass.sum() - 1).real < 1e-15:
            own = own.take(own.values == 0)
        if (steps := self._on_grid(own, length)) is not None:
            return own, steps, None
        return own, *self._listed(own, length)

    def _claim_spectrum(self, claim: Marginal, place: Place, lattice: Lattice) -> tuple[Any, ...]:
        """Return a claim's spectrum less 1, its row and its capped mean.

        Also returns the factor that moves a total's spectrum to the window's origin.
        """
        start, origin = self._starts(place) / lattice.step
        lattice.upper = True  # the sf form gives z - 1, which keeps its digits for a large count
        row, mean = lattice.spread(claim, start * lattice.step, 0.6 + 0.3 * place.level)
        exponent = -lattice.rate - 1j * np.pi * np.arange(lattice.size + 1) / lattice.size
        w = (1 + fft.rfft(row)) * np.exp(exponent * start) - 1 if start else fft.rfft(row)
        return w, row, mean, np.exp(-exponent * origin)

    def _convolve(self, place: Place, lattice: Lattice, meter: Meter) -> Pass:
        claim, count, (start, origin) = self._claim, self._count, self._starts(place)
        own, steps, powers = self._memo(
            ("atoms", place.exponent), lambda: self._atoms(start, lattice.length)
        )
        w, row, mean, shift = self._claim_spectrum(claim, place, lattice)
        spectrum = count.generating(w)
        others = own.take(own.values != 0)
        smear = fft.rfft(
            spreading.scattered(others.values / lattice.step, others.mass, lattice.tilt)
        )
        tilted = abs(spectrum[0]) * math.exp(lattice.rate * origin / lattice.step)
        if powers is None:
            spectrum -= count.generating(smear + (own.mass.sum() - others.mass.sum() - 1))
        else:
            spectrum -= np.polynomial.polynomial.polyval(smear / (others.mass.sum() or 1), powers)
        whole = (
            powers is None
            and claim.is_discrete
            and own.values.size == (claim.atoms.values <= lattice.length).sum()
        )
        masses = lattice.masses((not whole) * spectrum[None] * shift)
        meter.spend(lattice.size)
        capped = (
            count.mean * (start + lattice.step * mean) - origin
            if count.mean < math.inf
            else np.zeros(1)
        )
        doubt = count.left_out(abs(1 + w[0])) + OUTLINE_TAIL * count.typical * bool(start)
        growth = 1 + min(count.typical * np.abs(row).sum(), lattice.size) / 4
        is_exact = (
            powers is None
            and own.mass.sum()
            > claim.atoms.mass[claim.atoms.values <= lattice.length].sum() - 1e-12
        )
        ripple = 0.0 if whole else self._portfolio.ripple(lattice.resolution, is_exact)
        return Pass(lattice, origin, masses, steps, capped, tilted * growth, doubt, ripple)
