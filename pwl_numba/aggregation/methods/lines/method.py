"""Choose, for each question, a band of the sum's range and how many lines to draw through it."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pwl_numba.aggregation.book import Book
from pwl_numba.aggregation.estimate import Meter
from pwl_numba.aggregation.methods.base import (
    REPLICATES,
    Answer,
    Kind,
    Question,
    Settings,
    TailMoments,
    from_replicates,
)
from pwl_numba.aggregation.methods.charts import Charted
from pwl_numba.aggregation.methods.lines import pilot, tables, tracing
from pwl_numba.aggregation.methods.lines.band import INTERPOLATION, SAMPLING, TABLES, Band
from pwl_numba.aggregation.methods.lines.thresholds import atom_width, thresholds
from pwl_numba.copulas.elliptical import Elliptical
from pwl_numba.core.jit import Floats
from pwl_numba.core.sobol import sobol_engine
from pwl_numba.core.threads import parallel_map

BUDGET = 15 * 10**8  #: values of marginals for one band
#: The normal scores at which bands meet. The usual levels, 0.95 to 0.9995, share one band.
_EDGES = np.array([0, 1.5, 3.35, 4.8, 6.2, 7.5])
_OVERLAP, _SPACING = 0.25, 0.2  # in scores: past a band's edges, and between its thresholds
_FIRST_LINES = 128  # in each replicate
_MOST_DENSITY = 5
_BLOCK = 1 << 15  # coordinates in one call
_OVERHEAD = 4  # each value of the sum costs as much as this many more marginals


class Stretch(NamedTuple):
    """A band, and how finely it is drawn."""

    sign: int
    number: int  #: counted from the median
    level: int = 0  #: each step doubles the lines
    density: int = 0  #: each step doubles the thresholds


class LineIntegration(Charted[Stretch]):
    """The method for a `Book` under a Gaussian or t copula."""

    name = "lines"
    patience = 30.0  # "qmc" is the better only far out in a heavy tail
    _aim = 0.75  # stopping as soon as a noisy estimate of the error is small favours its low draws

    def __init__(
        self, book: Book, root: Floats, df: float, rtol: float, settings: Settings
    ) -> None:
        super().__init__()
        self._book, self._root, self._df, self._rtol, self._settings = (
            book,
            root,
            df,
            rtol,
            settings,
        )

    @classmethod
    def of(cls, book: Book, rtol: float, settings: Settings) -> "LineIntegration | None":
        """Return the method, if the copula is elliptical and lets all risks rise together."""
        copula = book.copula._reflected()[0]
        if not isinstance(copula, Elliptical):
            return None
        values, vectors = np.linalg.eigh(copula._matrix(book.dim))
        kept = values > 1e-12 * values[-1]
        root = np.ascontiguousarray(vectors[:, kept] * np.sqrt(values[kept]))
        if pilot.rising_direction(root, root.sum(axis=0)) is None:
            return None
        return cls(book, root, copula._df, rtol, settings)

    def _tables(self) -> tuple[tables.Tables, float]:
        accuracy = min(self._rtol / 100, 1e-6)
        return self._memo("tables", lambda: tables.tabulate(self._book.risks, self._df, accuracy))

    def _design(self, sign: int, number: int) -> pilot.Design:
        score = sign * float(_EDGES[number : number + 2].mean())
        return self._memo(
            ("design", sign, number),
            lambda: pilot.design(
                self._tables()[0], self._root, self._df, score, self._settings.seed
            ),
        )

    def _rough(self, sign: int, number: int, scores: Any) -> Floats:
        """Return a pilot's quantiles at scores, counted outwards from the median."""
        design = self._design(sign, number)
        return np.interp(special.ndtr(-np.asarray(scores)), design.tails, design.totals)

    def _edge(self, sign: int, number: int) -> float:
        """Return the value at which a band starts."""
        return float(self._rough(sign if number else 1, max(number - 1, 0), _EDGES[number]))

    def _thresholds(self, key: Stretch) -> Floats:
        (sign, number), (low, high) = key[:2], _EDGES[key.number : key.number + 2]
        x = self._rough(sign, number, np.arange(low - _OVERLAP, high + _OVERLAP + 0.1, _SPACING))
        # Reach the neighbouring band even if the two pilots disagree.
        x[0] = sign * min(sign * x[0], sign * self._edge(sign, number))
        totals = self._design(sign, number).totals
        return self._memo(
            ("thresholds", sign, number, key.density),
            lambda: thresholds(x, totals, 1 << key.density, self._book),
        )

    def _over_lines(self, key: Stretch, work: Any, cost: int) -> Floats:
        """Return for each replicate the sum of `work` over the lines that a level adds."""
        design, seed = self._design(*key[:2]), self._settings.seed
        width, stop = 1 + design.means.size, _FIRST_LINES << key.level
        engine = self._memo("engine", lambda: sobol_engine(width, seed))
        # One scrambled sequence serves all replicates, each with its own random digital shift.
        shifts = np.random.default_rng([seed, 1]).integers(1 << 30, size=(REPLICATES, width))
        meter = Meter(self._settings.budget or BUDGET, self._settings.progress)
        meter.spent = (start := stop // 2 if key.level else 0) * cost * REPLICATES
        engine.reset()
        engine.fast_forward(start) if start else None
        size = min(stop - start, 1 << max(7, (_BLOCK // width).bit_length()))
        total = 0.0
        for _ in range(start, stop, size):
            digits = (engine.random(size) * 2.0**30).astype(np.int64)

            def one(shift: np.ndarray, digits: np.ndarray = digits) -> Floats:
                result = work(design.lines(((digits ^ shift) + 0.5) * 2.0**-30))
                meter.spend(size * cost)
                return result

            total = total + np.array(parallel_map(one, list(shifts)))  # type: ignore[assignment]
        return total  # type: ignore[return-value]

    def _mean_over_lines(self, name: Any, key: Stretch, work: Any, cost: int) -> Floats:
        levels = (key._replace(level=level) for level in range(key.level + 1))
        parts = [self._memo((name, k), lambda k=k: self._over_lines(k, work, cost)) for k in levels]  # type: ignore[misc]
        return np.sum(parts, axis=0) / (_FIRST_LINES << key.level)

    def _beyond(self, key: Stretch, threshold: float) -> tuple[Floats, Floats]:
        """Return each replicate's probability past a threshold, and each risk's part of it."""
        book, table, sign = self._book, self._tables()[0], float(key.sign)
        centres = np.array([risk.median for risk in book.risks])
        caps = centres + sign * max(sign * (threshold - book.middle), book.spread)

        def work(lines: tracing.Lines) -> Floats:
            chance, roots = tracing.crossings(table, lines, np.array([threshold]), sign)
            return np.append(chance, tracing.moments(table, lines, roots, centres, caps, sign))

        means = self._mean_over_lines(threshold, key._replace(density=0), work, 30 * book.dim)
        past = self._memo(
            ("past", sign, threshold),
            lambda: [
                r.excess(np.array([c]), sign > 0)[0] for r, c in zip(book.risks, caps, strict=True)
            ],
        )
        return means[:, 0], means[:, :1] * centres + sign * (means[:, 1:] + past)

    def _cost(self, key: Stretch) -> int:
        # A root takes about three values of the sum; across steps, bisection needs more.
        tries = 12 if any(risk.atoms.values.size for risk in self._book.risks) else 3
        lines = REPLICATES * _FIRST_LINES << key.level
        return lines * tries * self._thresholds(key).size * (self._book.dim + _OVERHEAD)

    def _draw(self, key: Stretch) -> Band:
        (table, shift), x, sign = self._tables(), self._thresholds(key), float(key.sign)
        eased = x + atom_width(x, self._book) / 2  # an atom at a threshold is below it
        cost = self._cost(key) // (REPLICATES * _FIRST_LINES << key.level)
        tails = self._mean_over_lines(
            "tails", key, lambda lines: tracing.crossings(table, lines, eased, sign)[0], cost
        )

        def beyond() -> Floats:
            chance, parts = self._beyond(key, edge := float(eased[-1 if sign > 0 else 0]))
            return sign * (parts.sum(axis=1) - chance * edge)

        def mean() -> float:
            return sum(risk.mean for risk in self._book.risks)

        return Band(x, tails, key.sign, beyond, mean, shift, self._book, self._cost(key))

    def _band_of(self, x: float) -> Stretch:
        sign, number = 1 if x >= self._edge(1, 0) else -1, 0
        while number + 2 < _EDGES.size and (x >= self._edge(sign, number + 1)) == (sign > 0):
            number += 1
        return Stretch(sign, number)

    def _first_keys(self, question: Question) -> list[Stretch]:
        if question.kind is not Kind.QUANTILE:
            return [self._band_of(x) for x in question.points.tolist()]
        numbers = np.searchsorted(_EDGES[1:-1], -special.ndtri(question.points))
        return [Stretch(1 if question.upper else -1, number) for number in numbers.tolist()]

    def _moved(self, key: Stretch, question: Question, x: Floats) -> list[Stretch]:
        return [key] * x.size

    def _read(self, chart: Any, question: Question) -> tuple[Answer, Floats]:
        found, errors = super()._read(chart, question)
        (first, last), (low, high) = chart.knots[[0, -1]], self._book.ends
        if question.kind is Kind.QUANTILE:  # at an end of the chart, it may lie anywhere beyond
            room = np.select(
                [found.value <= first, found.value >= last], [first - low, high - last]
            )
            outside = room > found.error
        else:  # past the last band, nothing is known but that the tail is smaller still
            outside = (question.points < first) | (question.points > last)
            is_probability = question.kind is Kind.PROBABILITY
            room = np.minimum(found.value, found.other) if is_probability else found.value
        found.error[outside] = np.maximum(room, found.error)[outside]
        errors[TABLES, outside] = np.inf
        return found, errors

    def _finer(self, key: Stretch, source: int) -> Stretch | None:
        if source == SAMPLING:
            key = key._replace(level=key.level + 1)
        elif source == INTERPOLATION and key.density < _MOST_DENSITY:
            key = key._replace(density=key.density + 1)
        else:
            return None
        return key if self._cost(key) <= (self._settings.budget or BUDGET) else None

    def _snapped(self, x: Floats, error: Floats) -> tuple[Floats, Floats]:
        return self._book.grid.snapped(x, error) if self._book.grid else (x, error)

    def tail_moments(self, thresholds: Floats, effort: int) -> list[TailMoments] | None:
        """See `Method.tail_moments`."""
        key = self._band_of(thresholds[0])._replace(level=effort)
        if effort and self._cost(key) > (self._settings.budget or BUDGET):
            return None
        chances, parts = (
            np.stack(each, 1)
            for each in zip(*(self._beyond(key, s) for s in thresholds.tolist()), strict=True)
        )
        if key.sign < 0:
            chances, parts = 1 - chances, [risk.mean for risk in self._book.risks] - parts
        return from_replicates(chances, parts)
