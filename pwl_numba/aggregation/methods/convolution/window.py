"""Read a distribution off a pass of convolution, with its error from a coarser pass."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from pwl_numba.aggregation.methods.convolution.lattice import Pass
from pwl_numba.aggregation.methods.curves import Curve, Interval, Reading
from pwl_numba.core.cached import cached_property
from pwl_numba.core.floats import SUM_TIE
from pwl_numba.core.jit import Floats

#: Sources of error: the lattice and the rule over the factor; a clamped tail; rounding.
COARSENESS, CLAMPING, ROUNDING = range(3)
#: The share of a window that is read. Above it, leaving out values past the top would show.
USABLE = 0.9
#: Two passes can agree at one point by chance, so the error is their largest difference within this
#: many steps. That also covers the reach of the stencil from a kink or an atom.
_NEIGHBOURS = 3


class Window(Interval):
    """The distribution from one end of its range to the top of a window.

    Parameters
    ----------
    cut_off : callable
        Returns the mean distance that was cut off the risks: before the origin if given False, past
        the window's top if given True.
    clamping : tuple of float
        Bounds on what moving values up to the origin does to a probability and to an excess.
    """

    def __init__(
        self,
        fine: Pass,
        coarse: Pass,
        cut_off: Callable[[bool], float],
        clamping: tuple[float, float],
        evaluations: int,
    ) -> None:
        super().__init__()
        self._fine, self._coarse, self._cut_off, self._clamping = fine, coarse, cut_off, clamping
        self.evaluations, self._lattice = evaluations, fine.lattice
        self.computed = Curve.CDF if fine.lattice.sign > 0 else Curve.SF
        self.step_slack = 1e-12 if fine.steps.values.size else 0.0
        count = int((USABLE + 0.005) * self._lattice.size) + _NEIGHBOURS
        self._grid = fine.origin + self._lattice.sign * self._lattice.step * np.arange(count + 1)

    @cached_property
    def knots(self) -> Floats:  # type: ignore[override]
        """The lattice, and the atoms."""
        atoms = self._fine.steps.values
        atoms = atoms[self._fine.distance(atoms) <= self._fine.distance(self._grid[-1])]
        before = atoms - 4 * SUM_TIE * np.maximum(np.abs(atoms), abs(self._fine.origin)) - 5e-324
        return np.unique(np.concatenate((self._grid, atoms, before)))

    def _values(self, source: Pass, curve: Curve, x: Floats) -> Floats:
        """Return a curve, without what was cut off the risks."""
        if curve is Curve.DENSITY:
            return source.density(x)
        inner = (curve in (Curve.CDF, Curve.SHORTFALL)) == (self._lattice.sign > 0)
        if curve in (Curve.CDF, Curve.SF):
            return source.inner(x)[0] if inner else 1 - source.inner(x)[0]
        # Past x the capped sum lies by its mean less x, plus what it falls short of x. Both come
        # from one pass, so their errors cancel where the tail is small.
        return source.inner_area(x) + (0 if inner else source.means.sum() - source.distance(x))

    def _gap(self, curve: Curve, x: Floats) -> Floats:
        # Near a kink the error only halves with the step, and so equals the difference: double it.
        return 2 * np.abs(self._values(self._fine, curve, x) - self._values(self._coarse, curve, x))

    def _coarseness(self, curve: Curve, x: Floats) -> Floats:
        if not self._fine.is_smooth:
            return self._gap(curve, x)
        curve = Curve.CDF if curve is Curve.SF else curve
        if curve is Curve.CDF and self._lattice.sign < 0:
            curve = Curve.SF
        envelope = self._memo(
            curve,
            lambda: ndimage.maximum_filter1d(self._gap(curve, self._grid), 2 * _NEIGHBOURS + 1),
        )
        return np.interp(
            self._fine.distance(x) / self._lattice.step, range(envelope.size), envelope
        )

    def read(self, curve: Curve, x: Floats) -> Reading:
        """See `Interval.read`. Before the origin lies only the tail that was moved up to it."""
        before = np.maximum(-self._fine.distance(x), 0)
        is_outside = before > self._lattice.step / 2
        value, errors = self._read(curve, np.where(is_outside, self._fine.origin, x))
        if is_outside.any():
            outwards = (
                (Curve.CDF, Curve.SHORTFALL) if self._lattice.sign > 0 else (Curve.SF, Curve.EXCESS)
            )
            if curve is Curve.DENSITY or curve in outwards:
                errors[ROUNDING] += np.abs(value) * is_outside
            elif curve in (Curve.SHORTFALL, Curve.EXCESS):
                value = value + before * is_outside
        return Reading(value, errors)

    def _read(self, curve: Curve, x: Floats) -> Reading:
        value, floor = self._values(self._fine, curve, x), self._fine.floor(x)
        clamping = self._clamping[0]
        if curve is Curve.DENSITY:
            floor, clamping = floor / self._lattice.step / 4, clamping / self._lattice.length
        elif curve in (Curve.SHORTFALL, Curve.EXCESS):
            past = (curve is Curve.EXCESS) == (self._lattice.sign > 0)
            value = value + self._memo(("cut", past), lambda: self._cut_off(past))
            floor, clamping = floor * self._fine.distance(x) / 2, self._clamping[1]
        coarseness = self._coarseness(curve, x)
        if ripple := self._fine.ripple:  # a pattern that neither pass can see
            height = np.abs(self._fine.density(x))
            factors = {
                Curve.DENSITY: ripple / self._lattice.step,
                Curve.CDF: ripple,
                Curve.SF: ripple,
            }
            coarseness = coarseness + height * factors.get(curve, ripple * self._lattice.step)
        steps, origin = self._fine.steps, self._fine.origin
        if curve in (Curve.CDF, Curve.SF) and self._lattice.sign > 0 and origin in steps.values[:1]:
            # Up to the least value there is only its own atom, whatever the lattice spills there.
            atom = steps.masses[0, 0]
            value = np.where(x == origin, atom if curve is Curve.CDF else 1 - atom, value)
            coarseness = np.where(
                x == origin, abs(atom - self._coarse.steps.masses[0, :1].sum()), coarseness
            )
        return Reading(value, np.array([coarseness, 0 * x + clamping, floor]))
