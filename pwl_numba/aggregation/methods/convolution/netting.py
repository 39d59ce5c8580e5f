"""A total of claims whose layers have annual terms, such as a net.

The layers' ends cut the claims' sizes into zones. Given the number of claims in each zone, the
zones are independent. A claim above a layer uses its whole limit, so what the layer adds
depends only on the number of those claims, and on the total of the claims that end inside it. So
the zones are added from the top down, with one distribution for each number of claims so far.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, special

from pwl_numba.aggregation.methods.convolution.compounding import Compounding
from pwl_numba.aggregation.methods.convolution.lattice import Lattice, Pass, SumAtoms
from pwl_numba.aggregation.methods.convolution.measures import Measure, Measures
from pwl_numba.aggregation.methods.convolution.pushing import LayerTotal
from pwl_numba.aggregation.methods.convolution.window import CLAMPING
from pwl_numba.aggregation.methods.convolution.windowed import Frame, Place
from pwl_numba.aggregation.portfolios.annual import BY_SIMULATION, AnnualLayer, LayeredClaims
from pwl_numba.aggregation.portfolios.base import Portfolio
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.core.progress import Meter
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.marginals.mapped import Ramp
from pwl_numba.distributions.transforms.condition import Condition
from pwl_numba.distributions.transforms.ramp import Layers

MOST_CLAIMS = 1000  #: in one year that reach the lowest such layer, at the chance below
_NEGLIGIBLE, _FIRST_LEFT_OUT = 1e-14, 1e-7  # probabilities of numbers of claims
_FEW_CLAIMS = 40  # so few are all counted, which keeps the atoms of the small ones too
_USUAL_COUNTS = 40  # numbers of claims in a zone, for which those probabilities are chosen
_FINEST = 8  # times as many points as the window's, for the total within a layer


class _Zone(NamedTuple):
    """The claims of one range of sizes."""

    chance: float  #: that a claim is in it
    kept: Marginal  #: what is kept of such a claim, apart from annual terms
    layer: AnnualLayer | None
    inside: Marginal | None  #: its loss to that layer
    counts: Floats  #: the probabilities of 0, 1, 2, ... claims in it or above it


class Netting(Compounding):
    """The convolution method for `LayeredClaims`."""

    _portfolio: Any

    @classmethod
    def applies(cls, portfolio: Portfolio) -> bool:
        return isinstance(portfolio, LayeredClaims)

    def _series(self, w: Any, chance: float, count: int) -> np.ndarray:
        """Return E[z**(claims below); k claims above] for each k, where chance z = 1 + w below.

        These are Taylor coefficients of the count's generating function, found on a circle.
        """
        circle = chance * np.exp(2j * np.pi * np.arange(count) / count)
        return fft.fft(self._count.generating(np.add.outer(circle, w)), axis=0) / count

    def _counts(self, chance: float) -> Floats:
        """Return the probabilities of each number of claims, among those that have a chance."""
        most = self._count.risk.outline[-1]
        size = min(most, most * chance + 9 * math.sqrt(most * chance) + 30) + 1
        if size <= 20 * MOST_CLAIMS:
            masses = self._series(-chance, chance, int(size)).real
            size = np.flatnonzero(masses > _NEGLIGIBLE)[-1] + 1
        if not size <= MOST_CLAIMS:
            raise ValueError(
                f"a year can have more than {MOST_CLAIMS:,} claims in a layer with annual terms, "
                f"which is the limit; {BY_SIMULATION}"
            )
        return masses[:size].clip(0)

    @cached_property
    def _zones(self) -> tuple[list[_Zone], tuple[float, Marginal] | None]:
        """The zones from the top down; and the chance and the net of the claims below them."""
        book, claim = self._portfolio, self._portfolio.gross.claim
        # A franchise can lie above its layer, so that no claim ends inside. Its zone is then empty.
        layers = {(layer.threshold, layer.top): layer for layer in book.layers}
        ends = sorted({-math.inf, math.inf, *itertools.chain(*layers)})
        zones, above = list[_Zone](), 0.0
        for low, high in sorted({*itertools.pairwise(ends), *layers}, reverse=True):
            layer, sizes = layers.get((low, high)), Condition(low, high)
            chance = sizes.kept_share(claim) if sizes.is_possible(claim) else 0.0
            if not (chance or (layer and above)):
                continue
            part = sizes.marginal([claim]) if chance else claim
            kept, above = book.each.marginal([part]), min(above + chance, 1)
            is_few = self._count.risk.outline[-1] <= _FEW_CLAIMS and not book.least[0]
            if low == -math.inf and not (is_few and kept.atoms.values.any()):
                return zones, (chance, kept)
            inside = layer and Layers(*Ramp.layer(*layer[:2])).marginal([part])
            zones.append(_Zone(chance, kept, layer, inside, self._counts(above)))
        return zones, None

    def _first_size(self) -> int:
        return super()._first_size() // 2

    def _rows(self, level: int) -> int:
        return sum(zone.counts.size * (8 + zone.counts.size // 4) for zone in self._zones[0]) + 1

    def _cut_off(self, place: Place, past: bool) -> float:
        return 0.0

    def _clamping(self, frame: Frame) -> tuple[float, float]:
        """Return the error of the mean, from which an excess is found."""
        return 0.0, self._portfolio.annual_mean[1]

    def _finer(self, key: Place, source: int, is_table: bool = False) -> Place | None:
        return None if source == CLAMPING else super()._finer(key, source, is_table)

    def _terms(self, net: Measures, zone: _Zone, density: float) -> Any:
        """Return what a zone adds, as a function of the claims above it and of those in it."""
        most, length = zone.counts.size - 1, net.lattice.length
        if zone.layer is None or zone.inside is None:
            powers = net.powers(net.of_risk(zone.kept), most)
            return lambda above, count: powers[count]
        attachment, limit, annual, threshold = zone.layer
        # Of a claim that ends inside, `first` plus `slope` times its loss to the layer is kept.
        each, inside, last = self._portfolio.each.above(threshold), zone.inside, annual.knots[-1]
        slope = float(each.slope(np.array(threshold)))
        first = float(each(threshold)) - slope * (threshold - attachment)
        ramp = annual.plus(Ramp.line(0.0, slope))

        @functools.cache
        def straight() -> list[Measure]:
            line = Layers(*Ramp.line(first, ramp.slopes[-1])).marginal([inside])
            return net.powers(net.of_risk(line), most)

        @functools.cache
        def totals() -> list[LayerTotal]:
            reach = last + (ramp.slopes[-1] and length / ramp.slopes[-1])
            # Rounding can lose the preimage of a very short window.
            last_inside = max(float(ramp.preimage(np.array(length))), length / max(ramp.slopes))
            reach = min(reach, last_inside, most * inside.upper)
            doublings = math.ceil(math.log2(1.1 * reach / length))
            finer = int(np.clip(2.0**doublings, 1, _FINEST))
            own = Measures(
                Lattice(1, length * 2.0**doublings, net.lattice.size * finer, True), density
            )
            sums = enumerate(own.powers(own.of_risk(inside), most))
            return [LayerTotal(own.lattice, total, count * inside.upper) for count, total in sums]

        @functools.cache
        def after(used: float) -> Ramp:
            return ramp.after(used).plus(Ramp.line(-slope * used, 0.0))

        def term(above: int, count: int) -> Measure:
            used = above and above * limit
            if count and used < last:
                return totals()[count].through(after(used), count * first, net)
            return net.shifted(straight()[count] if count else net.zero, float(annual(used)))

        return term

    def _convolve(self, place: Place, lattice: Lattice, meter: Meter) -> Pass:
        (zones, below), density = self._zones, 0.6 + 0.3 * place.level
        net, origin = Measures(lattice, density), self._starts(place)[1]
        # A coarser pass leaves out far more, so the difference of two passes shows this too.
        # What is left out grows with the pairs of counts, and its effect with their total.
        crowding = max([1, *(zone.counts.size / _USUAL_COUNTS for zone in zones)]) ** 3
        least = max(_FIRST_LEFT_OUT / 100**place.level / crowding, _NEGLIGIBLE / 10)
        states, above, counts = [net.zero], 0.0, np.ones(1)
        for zone in zones:
            counts = zone.counts[: np.flatnonzero(zone.counts > least)[-1] + 1]
            term = self._terms(net, zone._replace(counts=counts), density)
            share, above, found = above / (above + zone.chance), above + zone.chance, []
            for total, chance in enumerate(counts.tolist()):
                k = np.arange(min(total + 1, len(states)))
                logs = special.xlogy(k, share) + special.xlog1py(total - k, -share)
                weights = np.exp(logs - special.betaln(k + 1, total - k + 1)) / (total + 1)
                likely = k[weights * chance > least]
                found.append(
                    net.mixed((weights[j], states[j], term(j, total - j)) for j in likely.tolist())
                )
            states = found
        small, shift = [Measure(np.zeros(1), np.array([c]), c, 0.0) for c in counts.tolist()], 1.0
        is_exact = net.smeared < 1e-9
        if below:
            (chance, kept), size = (
                below,
                fft.next_fast_len(zones[-1].counts.size + 3 if zones else 1),
            )
            w, _, _, shift = self._claim_spectrum(kept, place, lattice)
            zero = kept.atoms.mass[kept.atoms.values == 0].sum()
            none = self._series(chance * zero - 1, 1 - chance, size).real
            whole = self._series(chance * (1 + w) - 1, 1 - chance, size)
            small = [
                Measure(np.zeros(1), np.array([c]), c, s - c)
                for c, s in zip(none[: len(states)], whole, strict=False)
            ]
            is_exact &= not kept.atoms.values.any()
        result = net.mixed((1.0, a, b) for a, b in zip(states, small, strict=False))
        spectrum = (result.smooth + np.zeros(lattice.size + 1)) * shift
        meter.spend(self._cost(place))
        mean, ripple = (
            self._portfolio.mean,
            self._portfolio.kept.ripple(lattice.resolution, is_exact),
        )
        return Pass(
            lattice,
            origin,
            lattice.masses(spectrum[None]),
            SumAtoms(result.values, result.masses[None], 10 * _NEGLIGIBLE),
            np.array([mean - origin if mean < math.inf else 0.0]),
            (abs(spectrum[0]) + 1e-2) * (10 + self._count.typical),
            self._count.left_out(1.0),
            0.0 if is_exact else ripple,
        )
