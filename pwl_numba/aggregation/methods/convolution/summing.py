"""A sum of risks that are independent given one factor, as a mixture of convolutions."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from pwl_numba.aggregation.methods.base import Settings, TailMoments
from pwl_numba.aggregation.methods.convolution import spreading
from pwl_numba.aggregation.methods.convolution.atoms import AtomPlan, plan_sums
from pwl_numba.aggregation.methods.convolution.lattice import NO_SUM_ATOMS, Lattice, Pass
from pwl_numba.aggregation.methods.convolution.window import COARSENESS
from pwl_numba.aggregation.methods.convolution.windowed import Frame, Place, Windowed
from pwl_numba.aggregation.portfolios.base import Portfolio
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.copulas.factors import Factor
from pwl_numba.core.jit import Floats, Ints
from pwl_numba.core.progress import Meter
from pwl_numba.core.threads import parallel_map
from pwl_numba.distributions.marginals.base import OUTLINE_TAIL, SCORES

_FLOOR = 1e-14  # the factor's probability that is left out at each end
_MOST_NODES = 3000
_BLOCK = 1 << 15  # lattice points in one FFT call, so that it stays in the cache
_TOO_FAR = 300  # an origin this many times further off than the centre wastes the lattice


class _Sampled(NamedTuple):
    """A risk as the kernel takes it, and the number of risks that are the same."""

    number: int
    copies: int
    nodes: spreading.Nodes
    scores: Floats


def _product(
    rows: Iterator[tuple[Floats, int]], first: float, lattice: Lattice, tagged: bool
) -> Floats:
    """Multiply the spectra of rows, each with `first` added at the origin, to the given powers.

    If `tagged`, further products follow, each with one risk's masses times their distance.
    """
    product: Floats = np.ones(1, complex)
    spectra, marked = [], []
    for masses, copies in rows:
        masses[:, 0] += first
        spectrum = fft.rfft(masses)
        if tagged:
            spectra.append(spectrum)
            marked.append(fft.rfft(masses * lattice.positions) * product)
        product = product * (spectrum if copies == 1 else spectrum**copies)
    later = np.ones(1)
    for spectrum, each in zip(spectra[::-1], marked[::-1], strict=True):
        each *= later
        later = later * spectrum
    return np.array([product, *marked])


def _rule(factor: Factor, level: int) -> tuple[Floats, Floats]:
    nodes, weights = factor.nodes(1 + 0.25 * level, _FLOOR)
    kept = np.abs(weights) > _FLOOR / 100
    return nodes[kept], weights[kept] / weights[kept].sum()


class Summing(Windowed):
    """The convolution method for a `Book`."""

    needs = "risks that are independent given one factor, and not nearly comonotone"

    def __init__(self, portfolio: Book, settings: Settings) -> None:
        super().__init__(portfolio, settings)
        factor = portfolio.copula._factor(portfolio.dim)
        assert factor is not None
        self._book, self._factor = portfolio, factor

    @classmethod
    def applies(cls, portfolio: Portfolio) -> bool:
        factor = portfolio.copula._factor(portfolio.dim) if isinstance(portfolio, Book) else None
        return factor is not None and 0 < _rule(factor, 0)[0].size <= _MOST_NODES

    def _nodes(self, level: int) -> tuple[Floats, Floats]:
        return self._memo(("nodes", level), lambda: _rule(self._factor, level))

    def atoms(self, low: float, high: float) -> tuple[Floats, Floats]:
        return super().atoms(low, high) if self._book.has_atoms else (np.empty(0), np.empty(0))

    def _first_size(self) -> int:
        return 256 if self._nodes(0)[0].size == 1 else 128

    def _rows(self, level: int) -> int:
        return int(self._nodes(0)[0].size * (1 + 0.25 * level)) * self._book.dim

    def _origins(self, frame: Frame) -> Floats:
        """Return the value from which each risk is measured."""

        def make() -> Floats:
            book, sign = self._book, frame.sign
            medians = book.outlines[:, SCORES.size // 2]
            bounds = np.array([risk.lower if sign > 0 else risk.upper for risk in book.risks])
            ends = book.outlines[:, 0 if sign > 0 else -1]
            ends = np.where(np.abs(bounds - ends) <= np.abs(ends - medians), bounds, ends)
            reach = self._reach(frame) if frame.depth else np.inf
            return np.where(np.abs(ends - medians) > reach, medians - sign * reach, ends)

        return self._memo(("origins", frame), make)

    def _reach(self, frame: Frame) -> float:
        return self._book.spread * 4.0 ** (frame.depth + 1)

    def _origin(self, frame: Frame) -> float:
        return math.fsum(self._origins(frame))

    def _frames(self, x: Floats) -> tuple[Ints, Ints]:
        book = self._book
        up, down = x - self._origin(Frame(1, 0)), self._origin(Frame(-1, 0)) - x
        both_heavy = np.minimum(up, down) > _TOO_FAR * (book.spread + np.abs(x - book.middle))
        upwards = np.where(both_heavy, x >= book.middle, up <= 2 * down)
        return np.where(upwards, 1, -1), both_heavy.astype(int)

    def _clamping(self, frame: Frame) -> tuple[float, float]:
        """Bound the chance that one risk is clamped while the others make up for it."""
        if not frame.depth:
            return 0.0, 0.0
        (nodes, weights), upper = self._nodes(1), frame.sign > 0
        clamped, large, tails, areas = np.zeros(nodes.size), np.zeros(nodes.size), 0.0, 0.0
        share = frame.sign * self._reach(frame) / (self._book.dim - 1)
        for k, (risk, origin) in enumerate(
            zip(self._book.risks, self._origins(frame), strict=True)
        ):
            before = np.nextafter([origin], -np.inf) if upper else np.array([origin])
            start = np.array([risk.median + share])
            tail = risk.tail(start, upper)
            clamped += self._factor.conditional(k, risk.tail(before, not upper), not upper, nodes)[
                :, 0
            ]
            large += self._factor.conditional(k, tail, upper, nodes)[:, 0]
            tails, areas = tails + tail[0], areas + risk.excess(start, upper)[0]
        chance = abs(float(weights @ (np.minimum(clamped, 1) * np.minimum(large, 1))))
        return chance, chance * areas / tails if chance else 0.0

    def _cuts_off(self, place: Place, past: bool) -> Floats:
        """Return the mean distance that a window cuts off each risk, at one end."""

        def make() -> Floats:
            sign = place.frame.sign
            ends = self._origins(place.frame) + sign * past * 2.0**place.exponent
            pairs = list(zip(self._book.risks, ends.tolist(), strict=True))
            areas = {p: p[0].excess(np.array([p[1]]), past == (sign > 0))[0] for p in set(pairs)}
            return np.array([areas[pair] for pair in pairs])

        return self._memo(("cut", place.frame, past and place.exponent, past), make)

    def _cut_off(self, place: Place, past: bool) -> float:
        return float(self._cuts_off(place, past).sum())

    def _plan(self, place: Place) -> tuple[AtomPlan | None, bool]:
        """Plan the sum's atoms in a window, and tell whether they are all that it holds."""
        sign, length, inside = place.frame.sign, 2.0**place.exponent, []
        is_all = not place.frame.depth
        for risk, origin in zip(self._book.risks, self._origins(place.frame), strict=True):
            own = risk.atoms if sign > 0 else risk.atoms.negated()
            distances = own.values - sign * origin
            inside.append(own.take((distances >= 0) & (distances <= length)))
            if not inside[-1].values.size:
                return None, False
            is_all &= risk.is_discrete or bool(
                risk.steps.size and sign > 0 and distances[-1] > length
            )
        top = sign * self._origin(place.frame) + length
        plan = plan_sums(inside, top, self._nodes(1)[0].size, is_all)
        return plan, plan is not None and plan.is_whole

    def _given(self, plan: AtomPlan, sign: int, nodes: Floats) -> list[Floats]:
        """Return the probability of each planned atom given the factor, from its smaller tail."""
        given = []
        for k, own in enumerate(plan.atoms):
            inner, outer = (
                self._factor.conditional(k, np.minimum(tail + own.mass, 1), upper, nodes)
                - self._factor.conditional(k, tail, upper, nodes)
                for tail, upper in ((own.below, sign < 0), (own.above, sign > 0))
            )
            given.append(np.where(own.below < own.above, inner, outer))
        return given

    def _sample(self, place: Place, lattice: Lattice, tagged: bool) -> list[_Sampled]:
        risks, origins, factor = self._book.risks, self._origins(place.frame), self._factor
        kinds = [k if tagged else (id(risk), factor.role(k)) for k, risk in enumerate(risks)]
        density, sampled = (0.4 + 0.2 * place.level) / factor.width, []
        for kind, copies in Counter(kinds).items():
            k = kinds.index(kind)
            nodes, tails = lattice.sample(risks[k], origins[k], density)
            sampled.append(_Sampled(k, copies, nodes, factor.scores(k, tails, lattice.upper)))
        return sampled

    def _convolve(self, place: Place, lattice: Lattice, meter: Meter, tagged: bool = False) -> Pass:
        (nodes, weights), factor, dim = self._nodes(place.level), self._factor, self._book.dim
        plan, is_all = self._memo(("plan", place[:2]), lambda: self._plan(place))
        origins = lattice.sign * self._origins(place.frame)
        sampled = [] if is_all else self._sample(place, lattice, tagged)
        distances = [a.values - o for a, o in zip(plan.atoms, origins, strict=True)] if plan else []
        smears = [spreading.scatter_matrix(d / lattice.step, lattice.tilt) for d in distances]

        def mix(part: slice) -> tuple[Floats, Floats, Floats]:
            """Return the spectra, capped means and atoms that some nodes contribute."""
            spectra = np.zeros((1 + dim * tagged, 1, lattice.size + 1), complex)
            means, exact = np.zeros(dim), np.empty(0)

            def spread() -> Iterator[tuple[Floats, int]]:
                for risk in sampled:
                    shifts = factor.shifts(risk.number, nodes[part], lattice.upper)
                    table = spreading.link_table(factor.link(risk.number, lattice.upper))
                    rows, mean = spreading.spread(
                        *risk[2:], shifts, table, place.near, lattice.tilt
                    )
                    means[risk.number] = risk.copies * lattice.step * (weights[part] @ mean)
                    yield rows, risk.copies

            if sampled:
                spectra = _product(spread(), float(not place.near), lattice, tagged)
            if plan:
                given = self._given(plan, lattice.sign, nodes[part])
                exact = plan.masses(given, weights[part], origins if tagged else None)
                if is_all:
                    short = [
                        g @ (lattice.length - d) for g, d in zip(given, distances, strict=True)
                    ]
                    means = (lattice.length - np.array(short)) @ weights[part]
                else:
                    smeared = ((g @ smear, 1) for g, smear in zip(given, smears, strict=True))
                    spectra = spectra - _product(smeared, 0.0, lattice, tagged)
            meter.spend(nodes[part].size * dim * lattice.size)
            return (weights[part, None] * spectra).sum(axis=1), means, exact

        widest = max(
            lattice.size * (dim if tagged else 1) // 8,
            lattice.size,
            plan.values.size if plan else 0,
        )
        count = max(1, min(_BLOCK // widest, (nodes.size + 1) // 2))
        parts = [slice(k, k + count) for k in range(0, nodes.size, count)]
        totals: list = [0, 0, 0]
        for start in range(0, len(parts), 16):  # bounds the memory, and lets Ctrl-C in
            for result in parallel_map(mix, parts[start : start + 16]):
                totals = [total + each for total, each in zip(totals, result, strict=True)]
        spectra, means, exact = totals
        steps = plan.steps(exact, lattice.sign) if plan else NO_SUM_ATOMS
        ends = self._origins(place.frame) != [
            (r.lower, r.upper)[lattice.sign < 0] for r in self._book.risks
        ]
        doubt = 2 * _FLOOR * (nodes.size > 1) + OUTLINE_TAIL * int(ends.sum())
        origin = self._origin(place.frame)
        is_exact = plan is not None and plan.is_complete
        ripple = 0.0 if is_all else self._book.ripple(lattice.resolution, is_exact)
        masses, tilted = lattice.masses(spectra), abs(spectra[0, 0])
        return Pass(lattice, origin, masses, steps, means, tilted, doubt, ripple)

    def tail_moments(self, thresholds: Floats, effort: int) -> list[TailMoments] | None:
        place: Place | None = next(iter(self._places(thresholds[1:], np.zeros(1))))
        assert place is not None
        if place.frame.depth:
            place = place._replace(frame=place.frame._replace(depth=effort + 2))
        place = place._replace(exponent=int(self._exponents(place.frame, thresholds).max()))
        for _ in range(effort):
            if (place := self._finer(place, COARSENESS)) is None:
                return None
        fine, coarse = (
            self._moments(place._replace(level=place.level - k), thresholds) for k in (0, 1)
        )
        # Near a kink the error only halves with the step, so the difference counts twice.
        return [fine, TailMoments(*(2 * b - a for a, b in zip(fine, coarse, strict=True)))]

    def _moments(self, place: Place, thresholds: Floats) -> TailMoments:
        found = self._memo(
            ("tagged", place),
            lambda: self._convolve(place, self._lattice(place), self._meter(), True),
        )
        chance, *inner = found.inner(thresholds)
        distances, sign = np.array(inner).T, place.frame.sign
        if sign > 0:
            chance, distances = 1 - chance, found.means + self._cuts_off(place, True) - distances
        else:
            distances = distances - self._cuts_off(place, False)
        return TailMoments(chance, chance[:, None] * self._origins(place.frame) + sign * distances)
