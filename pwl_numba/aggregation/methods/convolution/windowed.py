"""Choose windows and lattices for any total that can be convolved.

If every risk is bounded below, P(S <= s) depends only on what each does within s of its bound. So
a window from the bound to a little past s holds all that matters, however heavy the tails are. An
unbounded risk is clamped where its tail is negligible, and the window runs from the nearer end.
"""

from abc import abstractmethod
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pwl_numba.aggregation.methods.base import Answer, Kind, Method, Question
from pwl_numba.aggregation.methods.convolution.lattice import Lattice, Pass
from pwl_numba.aggregation.methods.convolution.window import (
    CLAMPING,
    COARSENESS,
    ROUNDING,
    USABLE,
    Window,
)
from pwl_numba.aggregation.portfolios.base import merged
from pwl_numba.core.floats import SUM_TIE
from pwl_numba.core.jit import Floats, Ints
from pwl_numba.core.progress import Meter
from pwl_numba.distributions.marginals.base import SCORES

#: Lattice points in one pass, over all risks and nodes of the factor. Large books get more.
BUDGET = 10**8
#: Points of one lattice: for a few answers, and for a table, which may need dozens of lattices.
_MOST_POINTS, _MOST_TABLE_POINTS = 1 << 19, 1 << 16
_NEAR_SCORE = 3.3  # a tail under 0.05% counts as small
_MOST_DEPTH = 12
_PATIENT_LEVEL = 3
_MOST_MOVES = 60
_MOST_ATOMS = 50_000  # that a table keeps


def _even(exponent: Any) -> Any:
    """Round up. Windows are a factor of 4 apart, so that few cover a whole distribution."""
    return exponent + exponent % 2


class Frame(NamedTuple):
    """The end from which distances are measured."""

    sign: int
    #: 0 if the risks are clamped only where that is negligible. If they reach too far for that,
    #: they are clamped at a distance that grows with the depth.
    depth: int


class Place(NamedTuple):
    """A window, and how finely it is drawn."""

    frame: Frame
    exponent: int  #: the window's length is this power of 2
    near: bool
    level: int = 1
    #: Whether a quantile came here from a shorter window. If so it never goes back.
    risen: bool = False


class Windowed(Method):
    """A total whose cdf is computed window by window, and cached.

    Each point of a question starts in a window that the question alone decides, and moves to finer
    ones until its error is small enough. So the cache saves time and changes no answer.
    """

    name = "convolution"

    def _frames(self, x: Floats) -> tuple[Ints, Ints]:
        """Return the sign and the depth of the frame that suits each value."""
        return np.ones(x.size, int), np.zeros(x.size, int)

    @abstractmethod
    def _origin(self, frame: Frame) -> float: ...

    @abstractmethod
    def _first_size(self) -> int:
        """Return the number of points at level 0."""

    @abstractmethod
    def _rows(self, level: int) -> int:
        """Return the number of lattices that a pass fills."""

    @abstractmethod
    def _convolve(self, place: Place, lattice: Lattice, meter: Meter) -> Pass: ...

    @abstractmethod
    def _cut_off(self, place: Place, past: bool) -> float:
        """See `Window`."""

    def _clamping(self, frame: Frame) -> tuple[float, float]:
        """See `Window`."""
        return 0.0, 0.0

    def _lattice(self, place: Place) -> Lattice:
        size = self._first_size() << place.level
        return Lattice(place.frame.sign, 2.0**place.exponent, size, place.near)

    def _cost(self, place: Place) -> int:
        return self._rows(place.level) * (self._first_size() << place.level)

    def _meter(self) -> Meter:
        default = max(BUDGET, self._rows(4) * self._first_size() << 4)
        return Meter(self._settings.budget or default, self._settings.progress)

    def _pass(self, place: Place) -> Pass:
        place = place._replace(risen=False)
        return self._memo(
            ("pass", place), lambda: self._convolve(place, self._lattice(place), self._meter())
        )

    def _window(self, key: Place) -> Window:
        key = key._replace(risen=False)
        return self._memo(key, lambda: self._new_window(key))

    def _new_window(self, key: Place) -> Window:
        fine, coarse = self._pass(key), self._pass(key._replace(level=key.level - 1))
        clamping = self._memo(("clamping", key.frame), lambda: self._clamping(key.frame))
        return Window(
            fine, coarse, lambda past: self._cut_off(key, past), clamping, self._cost(key)
        )

    def _exponents(self, frame: Frame, x: Floats) -> np.ndarray:
        """Return the shortest windows that hold the values, if floats can resolve them."""
        origin = self._origin(frame)
        least = max(2.0**-36 * abs(origin), 2.0**-900)
        distance = np.clip(frame.sign * (x - origin), least, 1e300)
        return _even(np.frexp(distance / USABLE)[1])

    def _places(self, x: Floats, scores: Floats, top: float | None = None) -> dict[Place, Ints]:
        """Return the windows for values that have about these normal scores, and which go in each.

        The values of a table start together in one long window, since few need a shorter one.
        """
        (signs, depths), found = self._frames(x), {}
        for sign, depth in set(zip(signs.tolist(), depths.tolist(), strict=True)):
            frame, chosen = Frame(sign, depth), np.flatnonzero((signs == sign) & (depths == depth))
            exponents, near = (
                self._exponents(frame, x[chosen]),
                sign * scores[chosen] < -_NEAR_SCORE,
            )
            if top is not None:
                last = (
                    self._exponents(frame, np.array(top))
                    if self._frames(np.array([top])) == (sign, depth)
                    else -np.inf
                )
                exponents[:], near = max(exponents.max(), last), near & False
            for code in np.unique(codes := 2 * exponents + near).tolist():
                found[Place(frame, code // 2, bool(code % 2))] = chosen[codes == code]
        return found

    def _first_places(self, question: Question) -> dict[Place, Ints]:
        rough, x = self._portfolio.rough, question.points
        if question.kind is not Kind.QUANTILE:
            top = question.top if question.kind is not Kind.DENSITY else None
            return self._places(x, np.interp(x, rough, SCORES), top)
        scores = special.ndtri(x) * (-1 if question.upper else 1)
        guesses = np.interp(scores, SCORES, rough)
        # A guess that is the origin itself would leave the search far to climb.
        guesses = np.maximum(
            guesses, rough[rough > rough[0]].min(initial=rough[0] + self._portfolio.spread)
        )
        return self._places(np.minimum(guesses, question.top or np.inf), scores, question.top)

    def _homes(self, place: Place, question: Question, x: Floats, missed: Any) -> Ints:
        """Return the exponent of the window that each value belongs in."""
        wanted = np.clip(self._exponents(place.frame, x), place.exponent - 6, place.exponent + 2)
        stays = (x == self._origin(place.frame)) & np.isin(x, self._pass(place).steps.values[:1])
        if question.top is not None:
            # An excess is smooth, so a finer lattice often does. It costs less than a new window.
            can_wait = question.kind is Kind.EXCESS and place.level < _PATIENT_LEVEL
            stays |= (~missed | can_wait) & (wanted < place.exponent)
            wanted = np.maximum(wanted, place.exponent - 2)
        return np.where(stays | (place.risen & (wanted < place.exponent)), place.exponent, wanted)

    def _read(self, question: Question) -> Answer:
        """Read any answer off the windows."""
        result = Answer.of(
            self.name, np.full(question.points.size, np.nan), np.inf, level_error=np.inf
        )
        waiting, is_quantile = self._first_places(question), question.kind is Kind.QUANTILE
        for _ in range(_MOST_MOVES):
            following = defaultdict(list)
            for place, index in waiting.items():
                part = question.part(index)
                found, errors = self._window(place).answer(part, self.name)
                x, homes = (
                    found.value.copy() if is_quantile else part.points,
                    np.full(index.size, place.exponent),
                )
                if is_quantile and (grid := self._portfolio.grid):
                    found.value[:], found.error[:] = grid.snapped(found.value, found.error)
                missed, sources = part.miss(found) > 1, errors.argmax(axis=0)
                if is_quantile or question.top is not None:
                    homes = self._homes(place, question, x, missed)
                    if is_quantile and self._finer(place, COARSENESS, question.top is not None):
                        # A tail that is smaller than its error may end in this window after all.
                        unclear = (found.level_error > part.points) & (sources == COARSENESS)
                        unclear &= (homes > place.exponent) & (found.error > 0)
                        homes[unclear], missed[unclear] = place.exponent, True
                    found.error[homes > place.exponent] = found.level_error[
                        homes > place.exponent
                    ] = np.inf
                result.put(index, found)
                for exponent in np.unique(homes[homes != place.exponent]).tolist():
                    home = place._replace(exponent=exponent, risen=exponent > place.exponent)
                    following[home].append(index[homes == exponent])
                for source in np.unique(
                    sources[missed := missed & (homes == place.exponent)]
                ).tolist():
                    if finer := self._finer(place, source, question.top is not None):
                        following[finer].append(index[missed & (sources == source)])
            if not (
                waiting := {place: np.concatenate(parts) for place, parts in following.items()}
            ):
                break
        return result

    probabilities = quantiles = excesses = densities = _read

    def atoms(self, low: float, high: float) -> tuple[Floats, Floats]:
        x, found = np.linspace(low, high, 65), dict[float, float]()
        for place, index in self._places(x, np.zeros(x.size), high).items():
            own = self._pass(place).steps
            start, stop = x[max(index[0] - 1, 0)], x[min(index[-1] + 1, x.size - 1)]
            slack = 2 * SUM_TIE * max(abs(start), abs(stop))
            kept = (own.values >= start - slack) & (own.values <= stop + slack)
            kept &= own.masses[0] > 1e-14 + 10 * own.noise
            found.update(zip(own.values[kept].tolist(), own.masses[0, kept].tolist(), strict=True))
        values, masses = np.array(list(found)), np.array(list(found.values()))
        heavy = np.argsort(-masses, kind="stable")[:_MOST_ATOMS]
        values, places = merged(values[heavy], 0.0) if heavy.size else (values, heavy)
        joined = np.zeros(values.size)
        np.maximum.at(joined, places, masses[heavy])  # two windows may both hold one
        return values, joined

    def _finer(self, key: Place, source: int, is_table: bool = False) -> Place | None:
        if source == COARSENESS:
            finer = key._replace(level=key.level + 1)
            most = max(_MOST_TABLE_POINTS, self._first_size() << 5) if is_table else _MOST_POINTS
            if self._first_size() << finer.level > min(most, _MOST_POINTS):
                return None
            if self._cost(finer) <= self._meter().budget:
                return finer
            self.wants_budget = True
        if source == CLAMPING and key.frame.depth < _MOST_DEPTH:
            frame = key.frame._replace(depth=key.frame.depth + 1)
            top = self._origin(key.frame) + frame.sign * USABLE * 2.0**key.exponent
            return key._replace(frame=frame, exponent=int(self._exponents(frame, np.array(top))))
        return key._replace(near=True) if source == ROUNDING and not key.near else None
