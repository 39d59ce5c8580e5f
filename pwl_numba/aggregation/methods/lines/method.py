"""Choose, for each question, how the lines are drawn and how many of them."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pwl_numba.aggregation.methods.base import (
    COVERAGE,
    REPLICATES,
    Answer,
    Kind,
    Method,
    Question,
    TailMoments,
    from_replicates,
)
from pwl_numba.aggregation.methods.lines.band import INTERPOLATION, SAMPLING, TABLES, Band
from pwl_numba.aggregation.methods.lines.bracket import Crossing, close_in
from pwl_numba.aggregation.methods.lines.design import Design, Normals, caps, design, products
from pwl_numba.aggregation.methods.lines.sampling import Sampler, rounds
from pwl_numba.aggregation.methods.lines.thresholds import atom_width, repeated, thresholds
from pwl_numba.aggregation.methods.lines.tracing import Task, Traced
from pwl_numba.aggregation.portfolios.base import Portfolio
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.copulas.special import chi_scales
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.core.progress import Meter
from pwl_numba.distributions.marginals.base import SCORES
from pwl_numba.simulation import tables

BUDGET = 15 * 10**8  #: values of marginals for one answer
_OVERDRAFT = 4  # times the default budget may be spent, if the answer is then expected to converge
#: The normal scores at which bands meet. The usual levels, 0.98 to 0.9995, share one band.
_EDGES = np.array([0, 2, 3.35, 4.3, 5.4, 6.5, 7.5])
#: The score for which each band's lines are chosen. The second is that of the level 0.995.
_CENTRES = 1.0, 2.575, 3.8, 4.85, 5.95, 7.0
_OVERLAP, _SPACING = 0.25, 0.2  # in scores: past a band's edges, and between its thresholds
_FEW = 8  # points of a question; more are read off whole bands
_ENOUGH_HITS = 4  # lines that meet a rare jump, before the replicates can be trusted to show it
_MOST_DENSITY, _MORE = 5, 4  # doublings of a band's thresholds, and further ones for a part of it
_MARGIN = 3  # thresholds on each side of a part of a band
Ends = tuple[float, float]
_WHOLE = -math.inf, math.inf


class Region(NamedTuple):
    """A band of a tail, which has a design of its own."""

    sign: int
    number: int  #: counted from the median


class LineIntegration(Method):
    """The method for a `Book` under a copula with a normal form."""

    name = "lines"
    needs = "a Gaussian or t copula"
    samples = wants_budget = True
    _portfolio: Book

    @classmethod
    def applies(cls, portfolio: Portfolio) -> bool:
        return (
            isinstance(portfolio, Book) and portfolio.copula._normal_form(portfolio.dim) is not None
        )

    def patience(self, question: Question) -> float:
        """Pass on only a wide miss: "qmc" is the better only far out in a heavy tail."""
        return 30.0

    @cached_property
    def _normals(self) -> Normals:
        form = self._portfolio.copula._normal_form(self._portfolio.dim)
        assert form is not None
        return Normals(form.root(), form.df)

    @cached_property
    def _tables(self) -> tuple[tables.Tables, float]:
        accuracy = min(self._settings.rtol / 100, 1e-5)
        return tables.tabulate(self._portfolio.risks, self._normals.df, accuracy)

    def _shift(self, x: float) -> float:
        """Return how far the tables may have moved the sum, near a value."""
        book = self._portfolio
        return self._tables[1] * (book.dim**0.5 * book.spread + abs(x - book.middle))

    def _sampler(self, for_design: bool) -> Sampler:
        """Return the points. A design has its own, so that the result does not depend on them."""
        (root, df), seed = self._normals, [self._settings.seed, for_design]
        return self._memo(
            for_design, lambda: Sampler(self._tables[0], root.shape[1], df < math.inf, seed)
        )

    def _meter(self) -> Meter:
        return Meter(self._settings.budget or BUDGET, self._settings.progress)

    def _design(self, region: Region) -> Design:
        def make() -> Design:
            score = region.sign * _CENTRES[region.number]
            sampler, (_, rtol, _, seed, _) = self._sampler(True), self._settings
            return design(
                self._portfolio,
                self._tables[0],
                self._normals,
                score,
                rtol,
                seed,
                lambda plan, task: sampler.run(plan, task, 0, self._meter(), detailed=True),
            )

        return self._memo(("design", region), make)

    def _rough(self, region: Region, scores: Any) -> Floats:
        """Return a design's simulated quantiles at scores, counted outwards from the median."""
        found = self._design(region)
        return np.interp(special.ndtr(-np.asarray(scores)), found.tails, found.totals)

    @cached_property
    def _body(self) -> Floats:
        """Rough quantiles at the edges of the two inner bands."""
        (root, df), rng = self._normals, np.random.default_rng(self._settings.seed)
        z = rng.standard_normal((1000, 1 + root.shape[1]))
        values = tables.look_up(
            self._tables[0], products(z[:, 1:], root) * chi_scales(z[:, :1], df)
        )
        return np.quantile(
            values.sum(axis=1), special.ndtr([-_EDGES[1], 0, _EDGES[1]]), method="lower"
        )

    def _edge(self, region: Region) -> float:
        """Return the value at which a band starts."""
        sign, number = region
        if number < 2:
            return float(self._body[1 + sign * number])
        return float(self._rough(Region(sign, number - 1), _EDGES[number]))

    def _regions(self, question: Question) -> dict[Region, Any]:
        """Return the points of a question that fall in each band."""
        x = question.points
        if question.kind is Kind.QUANTILE:
            signs = np.full(x.size, 1 if question.upper else -1)
            numbers = np.searchsorted(_EDGES[1:-1], -special.ndtri(x))
        else:
            signs, numbers = np.where(x >= self._body[1], 1, -1), np.zeros(x.size, int)
            for sign in (-1, 1):
                for number in range(1, _EDGES.size - 1):
                    if (moved := (signs == sign) & (numbers == number - 1)).any():
                        numbers[
                            moved & ((x >= self._edge(Region(sign, number))) == (sign > 0))
                        ] += 1
        pairs = set(zip(signs.tolist(), numbers.tolist(), strict=True))
        return {
            Region(s, k): np.flatnonzero((signs == s) & (numbers == k)) for s, k in sorted(pairs)
        }

    def _caps(self, region: Region, threshold: float) -> Floats:
        """Return where each risk's own mean excess takes over from the lines.

        A low cap lessens the variance only if the sum is in the tail when the risk is past it.
        """
        book, sign = self._portfolio, region.sign
        far = [np.interp(sign * (_CENTRES[region.number] + 2.1), SCORES, x) for x in book.outlines]
        low = caps(book, threshold, sign)
        return np.where(
            self._design(region).alone, low, sign * np.maximum(sign * low, sign * np.array(far))
        )

    def _must_confirm(self, found: Design, x: Floats, tolerance: float) -> bool:
        """Tell whether trusting Newton's last step could bias the result.

        It cannot if the other risks blur each atom and jump by far more than such a step.
        """
        book = self._portfolio
        spreads = sorted(risk.spread for risk in book.risks if risk.atoms.mass.sum() < 0.01)
        blur = math.hypot(*spreads[:-1])
        step = tolerance * (np.abs(x - book.middle).max() + book.spread)
        is_lumpy = found.jumps.size or any(risk.atoms.values.size for risk in book.copies)
        return bool(is_lumpy and blur < 6 * step)

    def _traced(self, region: Region, x: Floats, level: int, with_parts: bool = False) -> Traced:
        """Return the means over the lines up to a level, and the work that they took."""
        book, found, sign = self._portfolio, self._design(region), float(region.sign)
        centres = np.array([risk.median for risk in book.risks] * with_parts)
        limits = (
            self._memo(("caps", region, x[0]), lambda: self._caps(region, x[0]))
            if with_parts
            else centres
        )
        tolerance = 0.1 * math.sqrt(min(self._settings.rtol, 1e-3))
        # An atom at a threshold is below it.
        task = Task(x + atom_width(x, book) / 2, sign, tolerance, found.rises, centres, limits)
        meter, key, runs = self._meter(), (region, x.tobytes(), with_parts), list[Traced]()
        task = task._replace(confirms=self._must_confirm(found, x, tolerance))
        for k in range(level + 1):
            meter.spent = sum(each.evaluations for each in runs)
            run = functools.partial(self._sampler(False).run, found.plan, task, k, meter)
            runs.append(self._memo((*key, k), run))
        lines = found.plan.lines(level) / REPLICATES
        chances = np.sum([each.chances for each in runs], axis=0) / lines
        parts = np.sum([each.parts for each in runs], axis=0) / lines
        if with_parts:
            pairs = list(zip(book.risks, limits.tolist(), strict=True))
            past = self._memo(
                key, lambda: [r.excess(np.array([cap]), sign > 0)[0] for r, cap in pairs]
            )
            chances = parts[:, -1:]
            parts = chances * centres + sign * (parts[:, :-1] + past)
        return Traced(chances, parts, np.empty(0), sum(each.evaluations for each in runs))

    def _affords(self, spent: int, growth: float, miss: float) -> bool:
        """Tell whether to go on, given the work so far and the factor by which it would grow."""
        if self._settings.budget:
            return spent * growth <= self._settings.budget
        return spent * growth <= BUDGET or spent * max(growth, miss**2) <= _OVERDRAFT * BUDGET

    def _unseen(self, region: Region, tail: Any, level: int) -> Any:
        """Return the error of a probability that all replicates share."""
        found = self._design(region)
        missed = found.jumps[found.hits * rounds(level) < _ENOUGH_HITS].sum()
        missed += self._portfolio.dim * special.ndtr(-tables.REACH)  # where the tables end
        return missed + min(self._settings.rtol, 1e-3) / 50 * tail + 1e-16 * (not found.rises)

    def _thresholds(self, region: Region, density: int) -> Floats:
        def make() -> Floats:
            sign, number = region
            low, high = _EDGES[number : number + 2]
            x = self._rough(region, np.arange(low - _OVERLAP, high + _OVERLAP + 0.1, _SPACING))
            # Reach the neighbouring bands even if their simulations disagree with this one's.
            x[0] = sign * min(sign * x[0], sign * self._edge(region))
            x[-1] = sign * max(sign * x[-1], sign * self._edge(Region(sign, number + 1)))
            return thresholds(x, self._design(region).totals, 1 << density, self._portfolio)

        return self._memo(("thresholds", region, density), make)

    def _band(self, region: Region, level: int, density: int, ends: Ends = _WHOLE) -> Band:
        """Return a band, or the part of it between two values."""

        def make() -> Band:
            book, sign, x = self._portfolio, region.sign, self._thresholds(region, density)
            first, last = np.searchsorted(x, ends)
            x = x[max(first - _MARGIN, 0) : last + _MARGIN]
            found, edge = self._traced(region, x, level), x[-1:] if sign > 0 else x[:1]

            def beyond() -> Floats:
                chance, parts, *_ = self._traced(region, edge, level, True)
                return sign * (parts.sum(axis=1) - chance[:, 0] * edge)

            shift = self._shift(float(np.median(x)))
            return Band(
                x, found.chances, sign, beyond, lambda: book.mean, shift, book, found.evaluations
            )

        return self._memo(("band", region, level, density, ends), make)

    def _read(self, band: Band, question: Question) -> tuple[Answer, Floats]:
        found, errors = band.answer(question, self.name)
        (first, last), (low, high), grid = (
            band.knots[[0, -1]],
            self._portfolio.ends,
            self._portfolio.grid,
        )
        if question.kind is Kind.QUANTILE:  # at an end of the band, it may lie anywhere beyond
            room = np.select(
                [found.value <= first, found.value >= last], [first - low, high - last]
            )
            outside = room > found.error
            if grid:
                found.value[:], found.error[:] = grid.snapped(found.value, found.error)
        else:  # past the last band, nothing is known but that the tail is smaller still
            outside = (question.points < first) | (question.points > last)
            room = (
                np.minimum(found.value, found.sf)
                if question.kind is Kind.PROBABILITY
                else found.value
            )
        found.error[outside] = np.maximum(room, found.error)[outside]
        errors[TABLES, outside] = np.inf
        return found, errors

    def _from_band(
        self, region: Region, question: Question, density: int = 0, ends: Ends = _WHOLE
    ) -> Answer:
        """Answer many points from one band, with the lines and thresholds that the worst needs.

        Where probabilities need more thresholds, each half of the band goes on by itself.
        """
        level, splits = 0, question.kind is Kind.PROBABILITY
        while True:
            found, errors = self._read(band := self._band(region, level, density, ends), question)
            misses, sources = question.miss(found), errors.argmax(axis=0)
            coarse, noisy = (misses[sources == k].max(initial=0) for k in (INTERPOLATION, SAMPLING))
            work = band.evaluations << (density // 2 if splits else 0)  # the parts share a budget
            if (
                coarse > 1
                and density < _MOST_DENSITY + splits * _MORE
                and self._affords(work, 2, 1)
            ):
                density += 1
                if splits and density > 1:
                    break
            elif noisy > 1 and self._affords(work, rounds(level + 1) / rounds(level), noisy):
                level += 1
            else:
                return found
        x, middle = question.points, float(band.x[band.x.size // 2])
        for chosen, half in ((x < middle, (ends[0], middle)), (x >= middle, (middle, ends[1]))):
            if (misses[chosen] > 1).any():
                found.put(chosen, self._from_band(region, question.part(chosen), density, half))
        return found

    def rough_quantiles(self, question: Question) -> Floats:
        """Read each band's first lines, which the table needs in any case."""
        values = np.empty(question.points.size)
        for region, index in self._regions(question).items():
            values[index] = self._read(self._band(region, 0, 0), question.part(index))[0].value
        return values

    def _quantile(self, region: Region, question: Question) -> Answer:
        """Improve on the band's first estimate of one quantile."""
        found = self._read(self._band(region, 0, 0), question)[0]
        book, q, work = self._portfolio, float(question.points[0]), [0, math.inf]

        def answer(each: Crossing) -> Answer:
            value, error = (
                np.array([each.value]),
                each.error + self._shift(each.value) * bool(each.error),
            )
            return Answer.of(
                self.name, value, error, level_error=each.level_error, evaluations=work[0]
            )

        def miss(each: Crossing) -> float:
            work[1] = float(question.miss(answer(each))[0])
            return work[1]

        def gaps_at(x: Floats, level: int) -> tuple[Floats, float] | None:
            if level > 1 and not self._affords(work[0], rounds(level) / rounds(level - 1), work[1]):  # type: ignore[arg-type]
                return None
            chances, *_, work[0] = self._traced(region, x, level)
            return region.sign * (q - chances), self._unseen(region, q, level)

        start = Crossing(found.value[0], found.error[0], found.level_error[0])
        atoms = repeated(self._design(region).totals, book)
        atoms = atoms[np.argsort(np.abs(atoms - start.value), kind="stable")]
        ripple = book.ripple(8 * start.error, False)
        allowed = max(question.rtol * abs(start.value), question.atol[0])
        is_smooth = not (
            book.grid
            or (np.abs(atoms - start.value) <= 3 * start.error).any()
            or ripple > allowed / 4
        )
        if miss(start) <= 1 and (is_smooth or not start.error or question.level_rtol):
            return found
        best = close_in(
            start._replace(error=max(start.error, allowed)), is_smooth, gaps_at, miss, atoms, book
        )
        return answer(best)

    def _at_threshold(self, region: Region, question: Question) -> Answer:
        """Find one probability or excess, with no interpolation."""
        x, sign, previous = question.points, region.sign, 0.0
        is_excess, level = question.kind is Kind.EXCESS, 0
        while True:
            chances, parts, _, work = self._traced(region, x, level, is_excess)
            rows, tail = chances[:, 0], float(chances.mean())
            shared = unseen = self._unseen(region, tail, level)
            if is_excess:
                rows, shared = sign * (parts.sum(axis=1) - rows * x), tail * self._shift(x[0])
                shared += (unseen := unseen / (tail + 1e-300) * abs(rows.mean()))
                rows = (
                    rows
                    if question.upper == (sign > 0)
                    else rows + sign * (x - self._portfolio.mean)
                )
            elif not self._portfolio.has_atoms:
                shared += 30 * tail * self._tables[1]
            value, own = max(float(rows.mean()), 0.0), COVERAGE * float(rows.std(ddof=1))
            if not tail > 0:  # no line has reached it, so it is known only to be past the last band
                shared += special.ndtr(-_EDGES[-1]) * (self._portfolio.spread if is_excess else 1)
            # Stopping as soon as a noisy error is small would favour its low draws.
            error, previous = max(own, 0.75 * previous) + shared, own
            cdf, sf = (1 - value, value) if sign > 0 and not is_excess else (value, 1 - value)
            found = Answer.of(self.name, np.array([max(cdf, 0)]), error, sf=sf, evaluations=work)
            miss = float(question.miss(found)[0])
            if level and (
                miss <= 1
                or own < (shared - unseen) / 3
                or not self._affords(work, rounds(level + 1) / rounds(level), miss)
            ):
                return found
            level += 1

    def _estimate(self, question: Question) -> Answer:
        """Read many answers off a band, and aim lines at each of a few."""
        result = Answer.of(self.name, np.zeros(question.points.size))
        is_table = question.top is not None and question.kind is not Kind.EXCESS
        single: Callable[[Region, Question], Answer] = (
            self._quantile if question.kind is Kind.QUANTILE else self._at_threshold
        )
        for region, index in self._regions(question).items():
            if is_table or index.size > _FEW or question.kind is Kind.DENSITY:
                result.put(index, self._from_band(region, question.part(index)))
            else:
                for k in index.tolist():
                    result.put([k], single(region, question.part([k])))
        return result

    probabilities = quantiles = excesses = densities = _estimate

    def atoms(self, low: float, high: float) -> tuple[Floats, Floats]:
        """See `Method.atoms`. They are the values that the designs' simulations repeat."""
        book = self._portfolio
        if not book.has_atoms:
            return np.empty(0), np.empty(0)
        x = np.linspace(low, high, 65)
        regions = self._regions(Question(Kind.PROBABILITY, x, True, 0.0, x))
        bands = {Region(sign, k) for sign, number in regions for k in range(number + 1)}
        values = np.unique(np.concatenate([repeated(self._design(r).totals, book) for r in bands]))
        values = values[np.diff(values, prepend=-np.inf) > 100 * atom_width(values, book)]
        if (grid := book.grid) and high - low < 2000 * grid.unit:
            values = grid.at(np.arange(*grid.steps(np.array([low, high + grid.unit])), dtype=float))
        values = values[(values >= low) & (values <= high)]
        step = grid.unit / 2 if grid else atom_width(values, book)
        sides = np.append(values - step, values + step * bool(grid))
        asked = Question(
            Kind.PROBABILITY, sides, True, 30 * self._settings.rtol, 0 * sides + 1e-12, top=high
        )
        before, through = self.answer(asked).value.reshape(2, -1)
        return values, np.maximum(through - before, 0)

    def tail_moments(self, thresholds: Floats, effort: int) -> list[TailMoments] | None:
        book = self._portfolio
        [region] = self._regions(Question(Kind.PROBABILITY, thresholds[:1], True, 0.0, np.zeros(1)))
        level, x = 2 * effort + 1, thresholds[:, None]
        if effort and not self._affords(
            self._traced(region, x[0], level - 2, True).evaluations, 2, math.inf
        ):
            return None
        found = [self._traced(region, each, level, True) for each in x]
        chances, parts = (
            np.hstack([each.chances for each in found]),
            np.stack([each.parts for each in found], 1),
        )
        if region.sign < 0:
            chances, parts = 1 - chances, [risk.mean for risk in book.risks] - parts
        return from_replicates(chances, parts)
