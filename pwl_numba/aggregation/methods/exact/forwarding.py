"""A transform of a total: each question becomes one about the total itself."""

import math

import numpy as np

from pwl_numba.aggregation.methods.base import Answer, Kind, Method, Question
from pwl_numba.aggregation.portfolios.base import Portfolio
from pwl_numba.aggregation.portfolios.image import Image
from pwl_numba.core.floats import past_ties
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.mapped import past_step


def _top(question: Question, points: Floats) -> float | None:
    """Return the `top` for other points, if the question is part of a table."""
    return None if question.top is None else float(points[np.isfinite(points)].max(initial=-1e300))


class Forwarding(Method):
    """The method for an `Image`."""

    name = "exact"
    _portfolio: Image

    @classmethod
    def applies(cls, portfolio: Portfolio) -> bool:
        return isinstance(portfolio, Image)

    @property
    def fan_out(self) -> float:  # type: ignore[override]
        """That of the total."""
        return self._portfolio.fan_out

    def _turned(self, question: Question) -> Answer:
        """Ask about the total, or about minus the total."""
        image, x = self._portfolio, question.points
        if image.sign > 0:
            return image.ask(question)
        if question.kind is Kind.QUANTILE:
            x, top = past_step(x, not question.upper), None
        else:  # an atom at the threshold of a probability changes sides
            x = -x - (image.source.clearance(-x) if question.kind is Kind.PROBABILITY else 0)
            top = _top(question, x)
        found = image.ask(question._replace(points=x, upper=not question.upper, top=top))
        if question.kind is Kind.PROBABILITY:
            return found._replace(value=found.sf, sf=found.value)
        return found._replace(value=0.0 - found.value) if question.kind is Kind.QUANTILE else found

    def _condition(self, rtol: float) -> tuple[float, float, float]:
        """Return the probabilities below the threshold and above it, and their error."""
        if (threshold := self._portfolio.threshold) == -math.inf:
            return 0.0, 1.0, 0.0
        rtol = float(np.clip(rtol or 1, self._settings.rtol / 100, self._settings.rtol)) / 4
        found = self._turned(
            Question(Kind.PROBABILITY, np.array([threshold]), True, rtol, np.zeros(1))
        )
        if not found.sf[0] > 0:
            raise ValueError(
                f"the values above {threshold:g} have no probability, or too little to compute; "
                "choose a lower threshold"
            )
        return found.value[0], found.sf[0], found.error[0]

    def _area(self, question: Question, low: Floats, high: Floats) -> Answer:
        """Return the area of the total's tail over intervals."""
        upper, size, source = question.upper, low.size, self._portfolio.source
        # Where the mean beyond is infinite, the area is what the other tail leaves of the interval.
        other = source.infinite_tail(upper == (self._portfolio.sign > 0))
        other &= bool(np.isfinite(high if upper else low).all())
        points, atol = np.append(low, high), np.tile(question.atol / 2, 2)
        asked = Question(Kind.EXCESS, points, bool(upper != other), question.rtol / 2, atol)
        asked = asked._replace(top=_top(question, points))
        for _ in range(3):  # the difference can be far smaller than the two excesses
            found = self._turned(asked)
            with np.errstate(invalid="ignore"):
                area = np.where(low < high, np.abs(found.value[:size] - found.value[size:]), 0)
            area = np.maximum(high - low - area, 0) if other else area
            error = (found.error[:size] + found.error[size:]) * (low < high)
            allowed = np.maximum(question.rtol * area, question.atol)
            if (error <= allowed).all() or (asked.miss(found) > 1).any():
                break
            asked = asked._replace(
                rtol=0.0, atol=np.tile(np.maximum(allowed, error / 1e3) / 2.5, 2)
            )
        return Answer.of(found.method[:size], area, error)

    def excesses(self, question: Question) -> Answer:
        image, (below, mass, doubt), upper = (
            self._portfolio,
            self._condition(question.rtol),
            question.upper,
        )
        inside, pieces = np.clip(question.points, *image.ends), image.ramp.pieces()
        start = np.maximum(image.ramp.preimage(inside), image.threshold)
        total = Answer.of(self.name, np.maximum((inside - question.points) * (2 * upper - 1), 0))
        for low, high, slope in pieces:
            low = max(low, image.threshold)
            cut, atol = np.clip(start, low, high), question.atol * mass / slope / len(pieces)
            ends = (cut, np.full(cut.size, high)) if upper else (np.full(cut.size, low), cut)
            found = self._area(
                question._replace(atol=atol / 2, rtol=question.rtol / (1 + bool(doubt))), *ends
            )
            if below and not upper:
                found.value[:] = np.maximum(found.value - below * (cut - low), 0)
                found.error[:] += doubt * (cut - low)
            total.value[:] += slope * found.value / mass
            total.error[:] += slope * (found.error + (doubt and doubt / mass * found.value)) / mass
            total.method[:] = found.method
        return total

    def _with_source_top(self, question: Question) -> Question:
        if question.top is None:
            return question
        ramp = self._portfolio.ramp
        top = float(ramp.preimage(np.array(question.top)))
        return question._replace(top=top if math.isfinite(top) else ramp.knots[-1])

    def quantiles(self, question: Question) -> Answer:
        image, q, ramp = self._portfolio, question.points, self._portfolio.ramp
        below, mass, doubt = self._condition(question.rtol)
        if below:
            q = mass * (q if question.upper else 1 - q)
        steepest = max(ramp.slopes) or 1.0
        asked = self._with_source_top(question)._replace(
            points=q,
            upper=question.upper or bool(below),
            atol=question.atol / steepest / (1 + bool(doubt)),
        )
        for _ in range(2):  # the tolerance is relative to the image, which may be smaller
            found = self._turned(asked)
            own = np.maximum(found.value, image.threshold)
            error = found.error + (doubt and doubt / mass * image.spread)
            with np.errstate(invalid="ignore"):
                low, value, high = ramp(np.array([own - error, own, own + error]))
            found = found._replace(value=value, level_error=(found.level_error + doubt) / mass)
            found.error[:] = np.where(error > 0, np.maximum(high - value, value - low), 0)
            if (question.miss(found) <= 1).all():
                break
            allowed = np.maximum(question.rtol * np.abs(value), question.atol) / steepest
            asked = asked._replace(rtol=0.0, atol=allowed / 2)
        return found

    def _at(self, question: Question, points: Floats, mass: float, doubt: float) -> Answer:
        """Ask the total at its own points, finely enough for a condition with that probability."""
        rtol, atol = question.rtol / 2 if doubt else question.rtol, question.atol * mass
        asked = self._with_source_top(question)
        return self._turned(asked._replace(points=points, rtol=rtol, atol=atol))

    def probabilities(self, question: Question) -> Answer:
        image, x = self._portfolio, question.points
        below, mass, doubt = self._condition(question.rtol)
        is_kept = image.ramp.preimage(x) > image.threshold
        start = np.where(is_kept, image.ramp.preimage(past_ties(x)), image.threshold)
        found = self._at(question, start, mass, doubt)
        sf = np.minimum(found.sf / mass, 1)
        cdf = np.maximum(1 - sf if mass < 0.5 else (found.value - below) / mass, 0)
        return found._replace(value=cdf, sf=sf, error=(found.error + doubt * sf) / mass * is_kept)

    def densities(self, question: Question) -> Answer:
        image, (_, mass, doubt) = self._portfolio, self._condition(question.rtol)
        start = np.maximum(image.ramp.preimage(question.points), image.threshold)
        found, slope = self._at(question, start, mass, doubt), image.ramp.slope(start)
        scale = np.divide(1 / mass, slope, out=np.zeros(start.size), where=slope > 0)
        return found._replace(value=found.value * scale, error=found.error * scale)

    def atoms(self, low: float, high: float) -> tuple[Floats, Floats]:
        """See `Method.atoms`. Each flat piece of the ramp makes one."""
        image, ramp = self._portfolio, self._portfolio.ramp
        ends = ramp.preimage(np.array([np.nextafter(low, -np.inf), high])).clip(image.threshold)
        flat = np.unique(
            np.take((ramp.values[0], *ramp.values), np.flatnonzero(np.equal(ramp.slopes, 0)))
        )
        flat = flat[(flat >= low) & (flat <= high)]
        ends = np.where(np.isinf(ends), np.take(ramp.knots, [0, -1]), ends)
        values, masses = image.atoms(*np.sort(image.sign * ends))
        values, masses = image.sign * values[:: image.sign], masses[:: image.sign]
        kept = (values > image.threshold) & ~np.isin(values := ramp(values), flat)
        sides = np.append(flat - image.clearance(flat), flat)
        found = self.answer(
            Question(Kind.PROBABILITY, sides, True, self._settings.rtol / 10, 0 * sides)
        )
        before, through = found.value.reshape(2, -1)
        values = np.append(values[kept], flat)
        order = np.argsort(values)
        return values[order], np.append(masses[kept] / self._condition(0)[1], through - before)[
            order
        ]
