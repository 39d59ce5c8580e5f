"""A lattice over a window of a total's range, and what one pass of convolution finds on it."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from pwl_numba.aggregation.methods.convolution import spreading
from pwl_numba.core.cached import cached_property
from pwl_numba.core.floats import past_ties
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.marginals.mixed import Mixed

#: Masses are multiplied by exp(-tilt) across the window, and the FFT is twice as long. So what
#: wraps round is damped by exp(-2 tilt), while rounding grows by up to exp(tilt). A small near tail
#: needs more of the first and can bear more of the second.
FAR_TILT, NEAR_TILT = 8.0, 14.0
_HALVINGS = 2.0 ** -np.arange(-2, 26, 0.5)


class Lattice:
    """Points that run inwards from one end of a range: up if `sign` is 1, down if it is -1.

    `near` says that the tail of interest is the one between the origin and the threshold.
    """

    def __init__(self, sign: int, length: float, size: int, near: bool) -> None:
        self.sign, self.length, self.size, self.near = sign, length, size, near
        self.step, self.rate = length / size, (NEAR_TILT if near else FAR_TILT) / size
        self.tilt = np.exp(-self.rate * np.arange(spreading.STENCIL[0], size + 3))
        #: Spreading reaches below the origin, by far fewer points than this.
        self.below = size // 4
        #: It cannot tell a pattern with a shorter period from a smooth density.
        self.resolution = 4 * self.step
        #: The upper tail is the one that is evaluated.
        self.upper = (sign > 0) != near

    def sample(
        self, risk: Marginal, origin: float, density: float
    ) -> tuple[spreading.Nodes, Floats]:
        """Return quadrature nodes for a risk, and its tail there and at the window's top.

        Cells are cut wherever the risk has a finer scale than theirs. They are also cut at its
        breaks, and ever closer to its ends.
        """
        cuts = (self.sign * (risk.cuts(density) - origin) / self.step)[:: self.sign]
        narrow = np.diff(cuts) < 1
        cuts = cuts[np.append(narrow, False) | np.append(False, narrow)]
        close = _HALVINGS[:: 1 if density > 1 else 2]
        start, stop = (self.sign * (np.array([risk.lower, risk.upper]) - origin))[:: self.sign]
        graded = [end / self.step + way * close for end, way in ((start, 1), (stop, -1))]
        breaks = self.sign * (risk.breaks - origin) / self.step
        cuts = np.concatenate((cuts, *graded, breaks))
        nodes = spreading.quadrature(np.sort(cuts[(cuts > 0) & (cuts < self.size)]), self.size)
        # Just past the top, so that an atom on it counts as inside from either direction.
        places = np.append(nodes.cells + nodes.places, self.size * (1 + 1e-15))
        return nodes, risk.tail(origin + self.sign * self.step * places, self.upper)

    def spread(self, risk: Marginal, origin: float, density: float) -> tuple[Floats, Floats]:
        """Return one risk's row of `spreading.spread` in the sf form, and its capped mean."""
        if isinstance(risk, Mixed):  # each part then needs only its own cuts
            row, mean = np.zeros(2 * self.size), np.zeros(1)
            for weight, part in zip(risk.weights.tolist(), risk.parts, strict=True):
                own_row, own_mean = self.spread(part, origin, density)
                row, mean = row + weight * own_row, mean + weight * own_mean
            return row, mean
        rows, mean = spreading.spread(
            *self.sample(risk, origin, density),
            np.zeros(1),
            spreading.link_table(None),
            False,
            self.tilt,
        )
        return rows[0], mean

    @cached_property
    def positions(self) -> Floats:
        """The distance from the origin of each entry of a row that `spreading.spread` makes."""
        return self.step * np.r_[: 2 * self.size - self.below, -self.below : 0]

    def masses(self, spectra: Floats) -> Floats:
        """Undo the FFT and the tilt, for the points from ``-below`` to the top."""
        index = np.arange(-self.below, self.size + 1)
        return fft.irfft(spectra)[..., index] * np.exp(self.rate * index)


class SumAtoms(NamedTuple):
    """Atoms of a total, in order of their distance from the origin."""

    values: Floats
    #: The first row is their probability. Any further row is that times one risk's distance from
    #: its own origin.
    masses: Floats
    noise: float = 0.0  #: in their running sum


NO_SUM_ATOMS = SumAtoms(np.empty(0), np.empty((1, 0)))


class Pass:
    """What one convolution finds. A distance is measured inwards from `origin`.

    Parameters
    ----------
    masses : ndarray
        On the lattice, without `steps`, and with rows as theirs.
    means : ndarray
        Each risk's mean distance, capped at the window's length.
    tilted : float
        The total of the tilted masses, to which rounding is proportional.
    doubt : float
        A bound on the probability that was misplaced outright.
    ripple : float
        How far a pattern that is finer than the lattice can move a quantile.
    """

    def __init__(
        self,
        lattice: Lattice,
        origin: float,
        masses: Floats,
        steps: SumAtoms,
        means: Floats,
        tilted: float,
        doubt: float,
        ripple: float,
    ) -> None:
        self.lattice, self.origin, self.steps, self.means = lattice, origin, steps, means
        self._masses, self._tilted, self._doubt = masses, tilted, doubt
        self.ripple = ripple
        self._cdf = spreading.integrate(masses)
        self._distances = lattice.sign * (steps.values - origin)
        self._sums = np.cumsum(np.insert(steps.masses, 0, 0, axis=1), axis=1)
        self.is_smooth = bool(masses.any())

    def _places(self, distance: Floats) -> Floats:
        return distance / self.lattice.step + self.lattice.below

    def _passed(self, x: Floats) -> np.ndarray:
        """Count the atoms on the origin's side of x. One that equals x on paper is below it."""
        sign, values = self.lattice.sign, self.steps.values
        x = past_ties(x, abs(self.origin))
        return np.searchsorted(sign * values, sign * x, "right" if sign > 0 else "left")

    def distance(self, x: Floats) -> Floats:
        """Return how far inwards values lie."""
        return self.lattice.sign * (x - self.origin)

    def inner(self, x: Floats) -> Floats:
        """Return each row's total on the origin's side of x."""
        stepped = self._sums[:, self._passed(x)]
        if not self.is_smooth:
            return stepped
        return stepped + spreading.interpolate(self._cdf, self._places(self.distance(x)) - 0.5)

    @cached_property
    def _areas(self) -> tuple[Floats, Floats]:
        gaps = np.diff(self._distances, prepend=0) * self._sums[0, :-1]
        return spreading.integrate(self._cdf[0]), np.append(0.0, np.cumsum(gaps))

    def inner_area(self, x: Floats) -> Floats:
        """Return the mean distance by which the total falls short of x."""
        (smooth, stepped), k, distance = self._areas, self._passed(x), self.distance(x)
        last = stepped[k] + (distance - np.append(0.0, self._distances)[k]) * self._sums[0, k]
        return self.lattice.step * spreading.interpolate(smooth, self._places(distance) - 1) + last

    def density(self, x: Floats) -> Floats:
        """Return the density."""
        places = self._places(self.distance(x))
        return spreading.interpolate(self._masses[0], places) / self.lattice.step

    def floor(self, x: Floats) -> Floats:
        """Return the error in a probability that no finer lattice would remove."""
        lattice, tail = self.lattice, 1 - float(self.inner(np.array([self._top]))[0, 0])
        noise = self._doubt + self.steps.noise + (0 if lattice.near else 1e-15 * self.means.size)
        if not self.is_smooth:
            return np.full(x.size, noise)
        growth = np.exp(lattice.rate * np.minimum(self.distance(x) / lattice.step, lattice.size))
        # What wraps round lies beyond the window, with every single risk inside it.
        wrapped = min(abs(tail) * math.exp(-2 * lattice.rate * lattice.size), self._tilted)
        return noise + wrapped + 6e-16 * math.sqrt(self.means.size) * self._tilted * growth

    @property
    def _top(self) -> float:
        return self.origin + self.lattice.sign * 0.92 * self.lattice.length
