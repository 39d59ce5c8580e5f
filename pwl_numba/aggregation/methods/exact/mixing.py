"""P(S + C > s) is the sum of P(C = c) P(S > s - c), so no table of S is needed."""

import numpy as np

from pwl_numba.aggregation.methods.base import Answer, Kind, Method, Question
from pwl_numba.aggregation.portfolios.alternatives import Alternative, Alternatives
from pwl_numba.aggregation.portfolios.base import Portfolio, merged
from pwl_numba.core.cached import cached_property
from pwl_numba.core.floats import on_paper, past_ties
from pwl_numba.core.jit import Floats

_CUTS = np.linspace(0, 1, 17)  # of a quantile's bracket, in one step of the search
_MOST_STEPS = 60
_ROUGH = 0.03  # of a tail's probability: the error that the search starts with
_NARROW = 0.02  # of the tolerance: a bracket that is not worth cutting again
_ROUNDING = 1e-10  # a level that passes a step of the cdf by so little still finds that step


class Mixing(Method):
    """The method for `Alternatives`."""

    name = "exact"
    _portfolio: Alternatives

    @classmethod
    def applies(cls, portfolio: Portfolio) -> bool:
        return isinstance(portfolio, Alternatives)

    @cached_property
    def samples(self) -> bool:  # type: ignore[override]
        """Whether any of the totals is sampled."""
        return any(part.calculation.samples for part in self._portfolio.parts)

    @cached_property
    def fan_out(self) -> float:  # type: ignore[override]
        """See `Method.fan_out`."""
        return sum(part.shifts.size * part.calculation.fan_out for part in self._portfolio.parts)

    def _ask_one(self, part: Alternative, question: Question) -> Answer:
        """Ask one total at every point less every amount. An unlikely case may be less accurate."""
        x, shifts, top = question.points, part.shifts[:, None], question.top
        if question.kind is Kind.PROBABILITY:
            x = np.where(shifts == 0, x, past_ties(x, np.abs(shifts)))
        roots = sum(np.sqrt(each.chances).sum() for each in self._portfolio.parts)
        atol = question.atol / (roots * np.sqrt(part.chances[:, None]))
        if top is not None:
            top -= float(shifts.min())
        asked = question._replace(points=(x - shifts).ravel(), atol=atol.ravel(), top=top)
        return part.calculation.ask(asked)

    def _mixed(self, question: Question) -> Answer:
        """Return the mean of the cases' answers."""
        total = Answer.of(self.name, np.zeros(question.points.size))
        for part in self._portfolio.parts:
            found, rows = self._ask_one(part, question), part.shifts.size
            for own, more in zip(total[:3], found[:3], strict=True):
                own += part.chances @ more.reshape(rows, -1)
            total.evaluations[:] += found.evaluations.reshape(rows, -1).max(axis=0)
            total.method[:] = next((name for name in found.method if name != "exact"), total.method)
        return total

    def _estimate(self, question: Question) -> Answer:
        """Find each size roughly first. A case that adds little then needs few digits."""
        if not question.rtol:
            return self._mixed(question)
        rough = self._mixed(question._replace(rtol=max(_ROUGH, question.rtol)))
        if (question.miss(rough) <= 1).all():
            return rough
        size = rough.value
        if question.kind is Kind.PROBABILITY:
            size = np.minimum(size, rough.sf)
        own = question.rtol * np.nan_to_num(np.maximum(size - rough.error, size / 2), posinf=0)
        return self._mixed(question._replace(rtol=0.0, atol=np.maximum(question.atol, own)))

    probabilities = excesses = densities = _estimate

    def atoms(self, low: float, high: float) -> tuple[Floats, Floats]:
        values, masses, size = [np.empty(0)], [np.empty(0)], 0.0
        for part in self._portfolio.parts:
            shifts, (first, last) = part.shifts[:, None], part.portfolio.ends
            size = max(size, float(np.abs(shifts).max()))
            start = max(-float(past_ties(shifts.max() - low, size)), first)
            stop = min(float(past_ties(high - shifts.min(), size)), last)
            if start <= stop:
                x, mass = part.calculation._atoms_between(start, stop)
                values.append((x + shifts).ravel())
                masses.append(np.outer(part.chances, mass).ravel())
        x, mass = on_paper(np.concatenate(values), size), np.concatenate(masses)
        inside = (past_ties(x, size) >= low) & (x <= past_ties(high, size))
        if not inside.any():
            return np.empty(0), np.empty(0)
        distinct, places = merged(x[inside], size)
        return distinct, np.bincount(places, mass[inside]).astype(float)

    def _rising(self, x: Floats, allowed: Floats, upper: bool) -> Answer:
        """Return the cdf or minus the sf: either rises, and keeps the digits of its own tail."""
        found = self._mixed(Question(Kind.PROBABILITY, x, True, 0.0, allowed, top=float(x.max())))
        return found._replace(value=-found.sf) if upper else found

    def _brackets(self, question: Question) -> Floats:
        """Step outwards from the likeliest case's quantiles, until the true ones are enclosed."""
        q, upper, portfolio = question.points, question.upper, self._portfolio
        part, shift = portfolio.likeliest
        start = part.calculation._rough_quantiles(q, upper) + shift
        target, ends = -q if upper else q, []
        for way in (-1, 1):
            end, index, step = start.copy(), np.arange(q.size), 0.03 * portfolio.spread
            while index.size and step < 1e300:
                end[index] = np.clip(start[index] + way * step, *portfolio.ends)
                value, error, *_ = self._rising(end[index], _ROUGH * q[index], upper)
                is_past = way * (value - target[index]) > np.minimum(error, q[index] / 2)
                index = index[~is_past & (end[index] != portfolio.ends[way > 0])]
                step *= 4 if step < 1e6 * portfolio.spread else 1e4
            ends.append(end)
        return np.array(ends)

    def _narrowed(
        self, question: Question, brackets: Floats, allowed: Floats, atoms: Floats
    ) -> tuple[Answer, Floats]:
        """Cut each bracket. Return the quantiles, and the brackets that surely hold them."""
        q, upper, (low, high) = question.points, question.upper, brackets
        cuts = (low + _CUTS[:, None] * (high - low)).clip(low, high)
        # Each atom counts twice: with its own probability, and just below it without.
        inside = [atoms[(atoms >= a) & (atoms <= b)] for a, b in brackets.T]
        own = np.concatenate(inside)
        clearance = self._portfolio.clearance(own)
        x = np.concatenate((own, own, cuts.ravel()))
        thresholds = np.concatenate((own - clearance, own, cuts.ravel()))
        each = np.repeat(allowed, list(map(len, inside)))
        found = self._rising(
            thresholds, np.concatenate((each, each, np.tile(allowed, _CUTS.size))), upper
        )
        order = np.argsort(x, kind="stable")
        x, value, error = x[order], found.value[order], found.error[order]
        error = np.where(error < np.minimum(_ROUNDING, 1e-7 * q.min()), 0, error)
        most = np.minimum.accumulate((value + error)[::-1])[::-1]
        least = np.maximum.accumulate(value - error)
        most, least = np.maximum(most, least), np.minimum(most, least)
        value = np.maximum.accumulate(np.clip(value, least, most))
        target = (-q if upper else q) - np.minimum(_ROUNDING, 1e-6 * q)
        first, k, last = (
            np.searchsorted(heights, target).clip(1, x.size - 1) for heights in (most, value, least)
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            share = np.nan_to_num((value[k] - target) / (value[k] - value[k - 1])).clip(0, 1)
        quantile, sure = x[k] - share * (x[k] - x[k - 1]), np.array([x[first - 1], x[last]])
        distance = np.abs(sure - quantile).max(axis=0)
        level_error = np.maximum(most[last] - target, target - least[first - 1]) * (distance > 0)
        work = found.evaluations.max()
        return Answer.of(
            found.method[0], quantile, distance, level_error=level_error, evaluations=work
        ), sure

    def quantiles(self, question: Question) -> Answer:
        """Narrow a bracket. When the probabilities' errors stop that, ask for more digits."""
        brackets, allowed = self._brackets(question), _ROUGH * question.points
        atoms = self.atoms(brackets[0].min(), brackets[1].max())[0]
        result, index = Answer.of(self.name, 0 * allowed, np.inf), np.arange(allowed.size)
        was_tightened = np.full(index.size, False)
        for _ in range(_MOST_STEPS):
            part, before = question.part(index), np.ptp(brackets[:, index], axis=0)
            found, brackets[:, index] = self._narrowed(
                part, brackets[:, index], allowed[index], _few(atoms, brackets[:, index])
            )
            result.put(index, found)
            miss, shrunk = part.miss(found), np.ptp(brackets[:, index], axis=0) / (before + 1e-300)
            is_noisy = shrunk > 0.5
            is_stuck = is_noisy & ((miss <= 1) | (was_tightened[index] & (shrunk > 0.95)))
            needed = 0.45 * found.level_error / np.maximum(miss, 1)
            tighter = np.clip(needed, allowed[index] / 100, allowed[index] / 1.5)
            allowed[index], was_tightened[index] = (
                np.where(is_noisy, tighter, allowed[index]),
                is_noisy,
            )
            if not (index := index[(miss > _NARROW) & ~is_stuck]).size:
                break
        if grid := self._portfolio.grid:
            result.value[:], result.error[:] = grid.snapped(result.value, result.error)
        return result

    def rough_quantiles(self, question: Question) -> Floats:
        return self.quantiles(question).value


def _few(atoms: Floats, brackets: Floats) -> Floats:
    """Return the atoms of those brackets that hold few. The others are cut again first."""
    first, last = np.searchsorted(atoms, brackets[0]), np.searchsorted(atoms, brackets[1], "right")
    own = [atoms[a:b] for a, b in zip(first, last, strict=True) if b - a < _CUTS.size]
    return np.unique(np.concatenate([np.empty(0), *own]))
