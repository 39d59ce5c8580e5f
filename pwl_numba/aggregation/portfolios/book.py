"""Risks with their copula."""

import math
from collections import Counter

import numpy as np
from scipy import special

from pwl_numba.aggregation.portfolios import covariance
from pwl_numba.aggregation.portfolios.base import (
    Portfolio,
    ValueGrid,
    common_unit,
    cumulant_of,
    peak_spacings,
)
from pwl_numba.copulas import Copula
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import SCORES, Marginal, TailError, Unknown
from pwl_numba.distributions.marginals.error_bound import ErrorBound

_TYPICAL_CORRELATION = 0.4  # for a first guess at a quantile


class Book(Portfolio):
    """Marginals joined by a copula."""

    def __init__(self, risks: list[Marginal], copula: Copula) -> None:
        self.risks, self.copula, self.dim = risks, copula, len(risks)
        self.copies = Counter(risks)
        self.is_estimate = any(risk.is_estimate for risk in risks)

    @cached_property
    def ends(self) -> tuple[float, float]:  # type: ignore[override]
        """Bounds on the sum."""
        if (value := self._constant()) is not None:
            return value, value
        return math.fsum(r.lower for r in self.risks), math.fsum(r.upper for r in self.risks)

    def _constant(self) -> float | None:
        """Return the sum's only value, if a singular copula makes the risks cancel exactly."""
        form = self.copula._normal_form(self.dim)
        if form is None or self.is_estimate or form.corr.min() >= 0 or form.df < math.inf:
            return None
        values, vectors = np.linalg.eigh(form.corr)
        if values[0] > 1e-12:
            return None
        noise = np.random.default_rng(0).standard_normal((self.dim, 300)) * np.linspace(0, 1.5, 300)
        # Random points, and each risk at its far ends, where a rare jump would show.
        z = vectors * np.sqrt(values * (values > 1e-12)) @ noise
        z = np.hstack((z, 8 * form.corr, -8 * form.corr))
        sums = sum(risk.at_scores(row) for risk, row in zip(self.risks, z, strict=True))
        return self.middle if np.ptp(sums) < 1e-10 * self.spread else None

    @cached_property
    def middle(self) -> float:
        """The sum of the medians."""
        return math.fsum(risk.median for risk in self.risks)

    @cached_property
    def offset(self) -> float:
        """The sum of the medians' sizes, to which the rounding of the sum is proportional."""
        return math.fsum(abs(risk.median) for risk in self.risks)

    @cached_property
    def spread(self) -> float:
        """The root of the summed squares of the risks' spreads; never 0."""
        spread = math.hypot(*(risk.spread for risk in self.risks))
        return spread or min(float(np.ptp(self.outlines.sum(axis=0))), abs(self.middle) or 1) or 1.0

    @cached_property
    def outlines(self) -> Floats:
        """Each risk's quantiles at `SCORES`."""
        return np.array([risk.outline for risk in self.risks])

    @cached_property
    def rough(self) -> Floats:
        """A guess at the sum's quantiles at `SCORES`, to start a search from."""
        x, weights = self.outlines, np.exp(-(SCORES**2) / 2) * (np.abs(SCORES) <= 2)
        gaps = np.abs(x - x[:, [SCORES.size // 2]])
        share = 0 if self.is_independent else _TYPICAL_CORRELATION
        apart = math.sqrt(1 - share) * np.hypot.reduce(gaps, axis=0)
        width = np.hypot(math.sqrt(share) * gaps.sum(axis=0), apart)
        centre = x.sum(axis=0) @ weights / weights.sum()
        centre += (self.middle - centre) / self.dim
        return np.maximum(centre + np.sign(SCORES) * width, np.where(SCORES < 0, x.sum(0), -np.inf))

    @cached_property
    def is_independent(self) -> bool:
        """Whether the risks are."""
        return self.copula._is_independent(self.dim)

    @cached_property
    def grid(self) -> ValueGrid | None:
        """The grid on which the sum lies, if every risk is discrete and they share a unit."""
        if not all(risk.steps.size for risk in self.copies):
            return None
        unit = common_unit(np.concatenate([np.diff(risk.steps) for risk in self.copies]))
        return None if unit is None else ValueGrid(math.fsum(r.steps[0] for r in self.risks), unit)

    @cached_property
    def has_atoms(self) -> bool:
        """Whether every risk has atoms, so that the sum can."""
        return all(risk.atoms.values.size for risk in self.copies)

    @cached_property
    def _patterns(self) -> tuple[Floats, Floats, Floats]:
        """Spacings at which the sum's density may ripple, and the size of the ripple at each.

        The size is the characteristic function there: with the sum's atoms, and without them.
        """
        spacings = peak_spacings((risk.peaks for risk in self.copies), self.grid)
        whole, stepped = np.ones((2, spacings.size), complex)
        mass = 1.0
        for risk in sorted(self.copies, key=lambda each: each.atoms.values.size):
            alive, power = np.abs(whole) + np.abs(stepped) > 1e-9, self.copies[risk]
            if alive.any():
                atoms, rest = risk.characteristic(2 * np.pi / spacings[alive])
                whole[alive] *= (atoms + rest) ** power
                stepped[alive] *= atoms**power
            mass *= min(float(risk.atoms.mass.sum()), 1) ** power
        return spacings, np.abs(whole), np.minimum(np.abs(whole - stepped) / (1 - mass + 1e-9), 1)

    def ripple(self, resolution: float, without_atoms: bool) -> float:
        """Return how far a pattern finer than a resolution can move a quantile.

        Two estimates that are both too coarse to see such a pattern agree, and are both wrong.
        """
        spacings, *sizes = self._patterns
        return float((spacings * sizes[without_atoms])[spacings < resolution].max(initial=0)) / 2

    @property
    def least_atom(self) -> float:
        return math.nan if all(risk.lower in risk.atoms.values for risk in self.copies) else 0.0

    @property
    def mean(self) -> float:
        return sum(risk.mean for risk in self.risks)

    def cumulant(self, order: int) -> tuple[float, float] | None:
        if self.is_independent:
            return sum(n * cumulant_of(risk, order) for risk, n in self.copies.items()), 0.0
        return covariance.variance(self.risks, self.copula) if order == 2 else None

    def tail_index(self, upper: bool) -> float:
        return min(risk.tail_index(upper) for risk in self.copies)

    def infinite_tail(self, upper: bool) -> bool:
        return any(risk.infinite_tail(upper) for risk in self.copies)

    @property
    def bound(self) -> ErrorBound:
        bounds = [risk.bound for risk in self.risks]
        return ErrorBound.added(bounds, self.copula._is_increasing(self.dim))

    def error(self, q: Floats, upper: bool) -> TailError:
        """Add up the shifts; a share of the tail is the same in the sum.

        Errors from sampling are independent, so for those it is the squares that add up.
        """
        linear, squares, relative = np.zeros((2, *q.shape)), np.zeros((2, *q.shape)), 0 * q
        for risk, copies in self.copies.items():
            if risk.is_estimate:
                own = risk.error(q, upper).scaled(copies)
                relative = np.maximum(relative, own.relative)
                if risk.is_sampled:
                    squares += np.square([own.shift, own.area])
                else:
                    linear += [own.shift, own.area]
        shift, area = linear + np.sqrt(squares)
        return TailError(shift, relative, area)

    def _unblurred(self, risk: Marginal, end: Unknown, upper: bool) -> float:
        """Return the share of an unknown end that counts. Smooth risks that are wider blur it."""
        inner = risk.quantile(np.array([min(10 * end.probability, 0.5)]), upper)[0]
        others = [each for each in self.copies if each is not risk and not each.atoms.values.size]
        blur = max((each.spread for each in others), default=0.0)
        return min(abs(end.start - inner) / blur, 1.0) if blur and inner != end.start else 1.0

    def unknown(self, upper: bool) -> list[Unknown]:
        """Move each risk's unknown end by the least that the others add to it.

        They are taken to be as far out as it is: on its own side if they are comonotone, and else
        on the other side.
        """
        found, is_together = [], self.copula._is_comonotone(self.dim)
        for risk, copies in self.copies.items():
            if (own := risk.unknown(upper)).probability:
                score = special.ndtri(min(own.probability, 0.5)) * (
                    -1 if upper == is_together else 1
                )
                others = np.interp(score, SCORES, self.outlines.sum(axis=0) - risk.outline)
                share = 1.0 if is_together else self._unblurred(risk, own, upper)
                found.append(Unknown(own.start + float(others), copies * share * own.probability))
        return found
