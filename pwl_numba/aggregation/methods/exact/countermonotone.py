"""Two risks of which one falls as the other rises: their sum is a function of one level."""

from collections.abc import Callable

import numpy as np
from scipy import special

from pwl_numba.aggregation.methods.base import Answer, Kind, Method, Question, TailMoments
from pwl_numba.aggregation.portfolios.base import Portfolio, merged
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.core.floats import past_ties
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.linear import Tabulated
from pwl_numba.distributions.piecewise import PiecewiseLinear, tidy

_REACH = 8.0  # in normal scores
_FIRST_PARTS = 8  # into which each cell between the risks' own edges is cut
_MOST_CELLS, _MOST_OVERLAPS = 1 << 18, 10**7
_ROUNDING = 4e-15  # of a level, with what lies beyond the reach


class CountermonotoneSum(Method):
    """Cut the levels into cells, on each of which the sum is taken as uniform, and mix those."""

    name = "exact"
    _portfolio: Book

    @classmethod
    def applies(cls, portfolio: Portfolio) -> bool:
        if not (isinstance(portfolio, Book) and portfolio.dim == 2):
            return False
        form = portfolio.copula._normal_form(2)
        return form is not None and form.corr[0, 1] == -1

    def _cells(self, level: int) -> tuple[Floats, Floats]:
        """Return each risk's value at both ends of each cell, and the cells' probabilities."""
        cuts = [np.arange(-_REACH, _REACH + 0.1, 0.25)]
        for risk, sign in zip(self._portfolio.risks, (1, -1), strict=True):
            x = np.union1d(risk.breaks, risk.cuts(1))
            cdf, sf = (risk.tail(np.append(x, np.nextafter(x, -np.inf)), s) for s in (False, True))
            cuts.append(sign * np.where(cdf < sf, special.ndtri(cdf), -special.ndtri(sf)))
        z = np.unique(np.concatenate(cuts).clip(-_REACH, _REACH))
        z = z[np.append(True, np.diff(z) > 1e-9)]
        parts = max(min(_FIRST_PARTS, _MOST_CELLS // z.size // 2), 1) << level
        z = np.interp(np.arange(parts * (z.size - 1) + 1) / parts, np.arange(z.size), z)
        # A level on a step belongs to one side only, so each end is taken from just inside.
        ends = z[:-1] + np.diff(z) * np.array([[1e-5], [1 - 1e-5]])
        first, second = self._portfolio.risks
        values = np.array([first.at_scores(ends), second.at_scores(-ends)]).clip(-1e150, 1e150)
        return values, np.abs(np.diff(special.ndtr(-np.abs(z))))

    def _mixed(self, level: int) -> tuple[Tabulated, bool]:
        """Return the sum's distribution, and whether a finer one is affordable."""
        values, mass = self._cells(level)
        x, places = merged(
            np.sort(values.sum(axis=0), axis=0).ravel(), 1e3 * self._portfolio.offset
        )
        (first, last), steps = places.reshape(2, -1), np.zeros(2 * x.size)
        counts, flat = last - first, first == last
        covered = np.arange(counts.sum()) + np.repeat(last - np.cumsum(counts), counts)
        heights = np.repeat(mass / np.where(flat, 1, x[last] - x[first]), counts)
        steps[2::2] = np.bincount(covered, heights, x.size - 1) * np.diff(x)
        steps[1::2] = np.bincount(first[flat], mass[flat], x.size)
        below, above = np.cumsum(steps), np.append(np.cumsum(steps[:0:-1])[::-1], 0)
        y = np.maximum.accumulate(np.where(below < 0.5, below, 1 - above))
        table = PiecewiseLinear(*tidy(np.repeat(x, 2), y))
        can_refine = mass.size < _MOST_CELLS and covered.size < _MOST_OVERLAPS
        return Tabulated(table, "the sum"), can_refine

    def _total(self, level: int) -> tuple[Tabulated, bool]:
        return self._memo(level, lambda: self._mixed(level))

    def probabilities(self, question: Question) -> Answer:
        x = question.points
        x = past_ties(x, 2 * np.maximum(np.abs(x), self._portfolio.offset))
        return self._refined(question, lambda total: total.tail(x, False), _ROUNDING)

    def quantiles(self, question: Question) -> Answer:
        return self._refined(
            question, lambda total: total.quantile(question.points, question.upper)
        )

    def excesses(self, question: Question) -> Answer:
        upper = question.upper
        score = np.array([_REACH if upper else -_REACH])
        beyond = sum(risk.excess(risk.at_scores(score), upper) for risk in self._portfolio.risks)
        return self._refined(question, lambda total: total.excess(question.points, upper) + beyond)

    def _refined(
        self, question: Question, read: Callable[[Tabulated], Floats], floor: float = 0.0
    ) -> Answer:
        """Read ever finer tables until they agree, or differ only by the rounding `floor`."""
        values, level = [read(self._total(0)[0])], 0
        while True:
            total, can_refine = self._total(level := level + 1)
            values.append(value := read(total))
            with np.errstate(invalid="ignore"):
                gaps = np.nan_to_num(np.abs(np.diff(values[-3:], axis=0)))
            # Two tables can agree by chance, so the gap before theirs counts too.
            error = np.maximum(gaps[-1], gaps[0] / 4)
            found = Answer.of(self.name, value, error + floor, sf=1 - value)
            if question.kind is Kind.QUANTILE:
                found.level_error[:] = error * total.density(value)
            if level > 1 and not (
                can_refine and ((question.miss(found) > 1) & (error > floor)).any()
            ):
                return found

    def atoms(self, low: float, high: float) -> tuple[Floats, Floats]:
        own = self._total(0)[0].atoms
        own = own.take((own.values >= low) & (own.values <= high) & (own.mass > 1e-12))
        return own.values, own.mass

    def _moments(self, thresholds: Floats, level: int) -> TailMoments:
        values, mass = self._memo(("cells", level), lambda: self._cells(level))
        sums, risks = values.sum(axis=0), self._portfolio.risks
        with np.errstate(all="ignore"):
            shares = (sums.max(axis=0) - thresholds[:, None]) / np.ptp(sums, axis=0)
        weights = mass * np.nan_to_num(shares).clip(0, 1)
        far = [risk.excess(risk.at_scores(np.array([_REACH])), True)[0] for risk in risks]
        return TailMoments(weights.sum(axis=1), weights @ values.mean(axis=1).T + far)

    def tail_moments(self, thresholds: Floats, effort: int) -> list[TailMoments] | None:
        if effort and not self._total(effort)[1]:
            return None
        return [self._moments(thresholds, effort + k) for k in (1, 0)]
