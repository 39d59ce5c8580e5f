"""Add and mix distributions on a lattice, with their atoms kept apart and exact."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from pwl_numba.aggregation.methods.convolution import spreading
from pwl_numba.aggregation.methods.convolution.lattice import Lattice
from pwl_numba.aggregation.portfolios.base import merged
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import Marginal

_MOST_ATOMS = 200  # the lighter ones are left to the lattice


class Measure(NamedTuple):
    """What a distribution on the non-negative values has within a window."""

    values: Floats  #: of its atoms
    masses: Floats
    stepped: Any  #: the spectrum of those atoms
    smooth: Any  #: the spectrum of all the rest


class Measures:
    """Makes and combines the measures on one lattice."""

    def __init__(self, lattice: Lattice, density: float) -> None:
        self.lattice, self._density, lattice.upper = lattice, density, True
        self.zero = Measure(np.zeros(1), np.ones(1), 1.0, 0.0)
        self.smeared = (
            0.0  #: the most probability in atoms that any one measure left to the lattice
        )

    def spectrum(self, values: Floats, masses: Floats) -> Any:
        """Return the spectrum of masses at any values. Those past the window are left out."""
        if not (inside := values <= self.lattice.length).any():
            return 0.0
        places = values[inside] / self.lattice.step
        return fft.rfft(spreading.scattered(places, masses[inside], self.lattice.tilt))

    def of(self, values: Floats, masses: Floats, smooth: Any) -> Measure:
        """Return the measure with these atoms, which may repeat, and this other part."""
        inside = (values <= self.lattice.length) & (np.abs(masses) > 1e-17)
        if not inside.any():
            return Measure(values[inside], masses[inside], 0.0, smooth)
        values, places = merged(values[inside], self.lattice.length)
        masses = np.bincount(places, masses[inside]).astype(float)
        if values.size > _MOST_ATOMS:
            light = masses <= np.partition(masses, -_MOST_ATOMS)[-_MOST_ATOMS]
            smooth = smooth + self.spectrum(values[light], masses[light])
            self.smeared = max(self.smeared, float(masses[light].sum()))
            values, masses = values[~light], masses[~light]
        return Measure(values, masses, self.spectrum(values, masses), smooth)

    def of_risk(self, risk: Marginal) -> Measure:
        """Return a risk's measure."""
        lattice, atoms, smooth = self.lattice, risk.atoms, 0.0
        if not risk.is_discrete:
            whole = 1 + fft.rfft(lattice.spread(risk, 0.0, self._density)[0])
            smooth = whole - self.spectrum(atoms.values, atoms.mass)
        return self.of(atoms.values, atoms.mass, smooth)

    def mixed(self, terms: Iterable[tuple[float, Measure, Measure]]) -> Measure:
        """Return the mixture of sums of two independent measures, each with its weight."""
        values, masses, smooth = [np.empty(0)], [np.empty(0)], 0.0
        for weight, a, b in terms:
            smooth = smooth + weight * (a.smooth * (b.smooth + b.stepped) + a.stepped * b.smooth)
            values.append((a.values[:, None] + b.values).ravel())
            masses.append((weight * a.masses[:, None] * b.masses).ravel())
        return self.of(np.concatenate(values), np.concatenate(masses), smooth)

    def shifted(self, measure: Measure, value: float) -> Measure:
        """Return a measure moved up by a constant."""
        if not value:
            return measure
        smooth = measure.smooth * self.spectrum(np.array([value]), np.ones(1))
        return self.of(measure.values + value, measure.masses, smooth)

    def powers(self, one: Measure, count: int) -> list[Measure]:
        """Return the sums of none, one, and so on up to `count` independent copies."""
        found = [self.zero]
        for _ in range(count):
            found.append(self.mixed([(1.0, found[-1], one)]))
        return found
