"""Choose the reference, and hold each fit against its sample."""

from collections.abc import Callable
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from pwl_numba.core.accuracy import warn
from pwl_numba.distributions.base import Distribution
from pwl_numba.hermite import fitting
from pwl_numba.hermite.constraints import Linear
from pwl_numba.hermite.fitting import Fit, Options
from pwl_numba.hermite.reference import Johnson
from pwl_numba.hermite.standardised import Standardised, TooHeavyError

Density = TypeVar("Density", bound=Distribution)

PAPERS_EXTENT = 6.0
_COLLAPSED = 0.99  # a q beyond leaves under 0.5% of any of the sample's coefficients
#: In standard errors: a tail this much too light, or too heavy, is a misfit.
_TOO_LIGHT, _TOO_HEAVY = 1.7, 4.0
#: Under a fitted reference, these shares of q are tried while a tail is further off than `_NEAR`.
_ROUGHER, _NEAR = (1 / 4, 1 / 16, 1 / 64, 1 / 256), 1.5
#: A plain reference is tried on a sample that reaches this much less far than a normal one. It is
#: kept if it gains more log likelihood than overfitting would.
_CROWDED, _BY_CHANCE = 1.3, 10.0
_NARROWER, _WIDER = 0.4, 10.0  # times the sample's standard deviation
_IMPOSSIBLE = 8.0  # a normal score with a chance of 1e-15


class Chooser(Generic[Density]):
    """Fits one sample. `build` makes the density of a fit."""

    def __init__(
        self, data: Standardised, options: Options, build: Callable[[Standardised, Fit], Density]
    ) -> None:
        self._data, self._options, self._build = data, options, build
        self._own = [each for each in options.constraints if not each._is_stress()]
        self._stressed = len(self._own) < len(options.constraints)

    def _misfit(self, density: Density, slack: float = 1) -> str:
        """Name the part of the sample that a density plainly misses, if any."""
        pilot = self._data.pilot
        for side in ("lower", "upper"):
            if not -_TOO_LIGHT < pilot.tail_gap(density, side) / slack < _TOO_HEAVY:
                return f"misses the sample's {side} tail"
        if pilot.mean_gap(density) > slack * _TOO_LIGHT:
            return "misses the sample's mean"
        return "misses the sample's shape" if pilot.misses_body(density.cdf, slack) else ""

    def _normal(self, judged: bool) -> tuple[Density, str]:
        """Return the paper's fit, and what is wrong with it."""
        data, options = self._data, self._options
        found = fitting.fit(data, options)
        density = self._build(data, found)
        if options.smoothing is None and found.smoothing > _COLLAPSED:
            rest = ", but for its constraints" * bool(options.constraints)
            return density, f"has collapsed to a normal density (q = {found.smoothing:.4g}){rest}"
        if not judged:
            return density, ""
        if self._stressed:  # a stress is meant to differ from the sample
            found = fitting.fit(data, options._replace(constraints=self._own))
        return density, self._misfit(self._build(data, found))

    def normal(self) -> Density:
        """Fit by the paper's method."""
        density, fault = self._normal(judged=False)
        if fault:
            warn(f"the fit {fault}; pass reference='fitted'")
        return density

    def _gap(self, density: Density) -> float:
        """Return the worst error of the mean and the two tails, in standard errors."""
        pilot = self._data.pilot
        tails = (
            abs(pilot.tail_gap(density, side, p))
            for side in ("lower", "upper")
            for p in (0.01, 0.1)
        )
        return max(*tails, pilot.mean_gap(density))

    def _around(self, data: Standardised) -> Density:
        """Fit around one fitted reference.

        Likelihood is won in the body, so cross-validation can leave a tail well off. The smoothing
        is then lowered.
        """
        options = self._options
        found = fitting.fit(data, options)
        density = self._build(data, found)
        gap = self._gap(density)
        for share in _ROUGHER:
            if gap <= _NEAR:
                break
            try:
                rougher = fitting.fit(data, options._replace(smoothing=share * found.smoothing))
            except ValueError:  # the warning below tells, if it matters
                break
            if (smaller := self._gap(other := self._build(data, rougher))) < 0.9 * gap:
                density, gap = other, smaller
        return density

    def _furthest(self, reference: Johnson) -> float:
        return float(np.abs(reference.scores(self._data.pilot.values)).max())

    def _or_plain(self, density: Density) -> Density:
        """Try a nearly normal reference whose scores reach as far as usual, and keep the better.

        Several modes need it: likelihood puts the reference on one of them, or makes it so wide
        that the polynomial has no room to resolve them.
        """
        pilot = self._data.pilot
        plain = pilot.fit_reference(plain=True)
        stretch = pilot.usual_score() / self._furthest(plain)
        if stretch < (1 / _CROWDED if self._misfit(density) else _CROWDED):
            return density
        plain = replace(plain, gamma=stretch * plain.gamma, delta=stretch * plain.delta)
        try:
            other = self._around(self._data.under(plain))
        except ValueError:
            return density
        gain = pilot.shares @ (other.logpdf(pilot.values) - density.logpdf(pilot.values))
        rescues = self._misfit(density, slack=2) and not self._misfit(other, slack=2)
        return other if rescues or gain * pilot.size > _BY_CHANCE else density

    def fitted(self) -> Density:
        """Fit around a fitted reference, and check what the user has not shaped."""
        reference, options = self._data.pilot.fit_reference(), self._options
        data = self._data.under(reference)
        if options.smoothing is not None or self._stressed or not options.nonnegative:
            density, fault = self._build(data, fitting.fit(data, options)), ""
        else:
            density = self._or_plain(self._around(data))
            fault = self._misfit(density, slack=2)
        least = 0.0 if self._stressed else _NARROWER
        if self._furthest(reference) > _IMPOSSIBLE:
            fault = "all but rules out the furthest value"
        elif not fault and not least < density.std() / data.scale < _WIDER:
            fault = "has far tails that put its variance far from the sample's"
        if fault:
            warn(f"the fit {fault}; see plot_fit. For tied values and outliers use compress")
        return density

    def automatic(self) -> Density:
        """Keep the paper's fit if it is sound, or if an option asks for it and it exists."""
        options = self._options
        if any(isinstance(each, Linear) for each in options.constraints):
            return self.normal()  # coefficients mean something else under another reference
        papers = options.smoothing is not None or options.extent != PAPERS_EXTENT
        if papers or not options.nonnegative:
            try:
                return self.normal()
            except TooHeavyError:
                return self.fitted()
        try:
            density, fault = self._normal(judged=True)
        except ValueError:
            return self.fitted()
        if not fault:
            return density
        try:
            return self.fitted()
        except ValueError as error:
            warn(f"the fit {fault}, and with a fitted reference {error}")
            return density
