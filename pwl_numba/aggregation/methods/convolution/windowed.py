"""Choose windows and lattices for any total that can be convolved.

If every risk is bounded below, P(S <= s) depends only on what each does within s of its bound. So
a window from the bound to a little past s holds all that matters, however heavy the tails are. An
unbounded risk is clamped where its tail is negligible, and the window runs from the nearer end.
"""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pwl_numba.aggregation.book import Grid
from pwl_numba.aggregation.estimate import Meter
from pwl_numba.aggregation.methods.base import Kind, Question, Settings
from pwl_numba.aggregation.methods.charts import Charted
from pwl_numba.aggregation.methods.convolution.lattice import Lattice, Pass
from pwl_numba.aggregation.methods.convolution.window import (
    CLAMPING,
    COARSENESS,
    ROUNDING,
    USABLE,
    Window,
)
from pwl_numba.core.jit import Floats
from pwl_numba.risks.base import SCORES

#: Lattice points in one pass, over all risks and nodes of the factor. Large books get more.
BUDGET = 10**8
_MOST_POINTS = 1 << 19
_NEAR_SCORE = 3.3  # a tail under 0.05% counts as small
_MOST_DEPTH = 12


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


class Windowed(Charted[Place]):
    """A total that is drawn window by window."""

    name = "convolution"

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self._settings = settings

    @property
    @abstractmethod
    def _rough(self) -> Floats:
        """A guess at the quantiles at `SCORES`."""

    @property
    @abstractmethod
    def _grid(self) -> Grid | None:
        """The grid on which all values lie, if there is one."""

    @abstractmethod
    def _frames(self, x: Floats) -> list[Frame]:
        """Return the frame that suits each value."""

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

    def _draw(self, key: Place) -> Window:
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

    def _places(self, x: Floats, scores: Floats) -> list[Place]:
        """Return the windows for values that have about these normal scores."""
        frames, exponents = self._frames(x), np.zeros(x.size, int)
        for frame in set(frames):
            chosen = np.array([each == frame for each in frames])
            exponents[chosen] = self._exponents(frame, x[chosen])
        facts = zip(frames, exponents.tolist(), scores.tolist(), strict=True)
        return [Place(frame, k, frame.sign * z < -_NEAR_SCORE) for frame, k, z in facts]

    def _first_keys(self, question: Question) -> list[Place]:
        if question.kind is not Kind.QUANTILE:
            return self._places(question.points, np.interp(question.points, self._rough, SCORES))
        scores = special.ndtri(question.points) * (-1 if question.upper else 1)
        places = self._places(np.interp(scores, SCORES, self._rough), scores)
        # The guess may be the origin itself, from which the search would take long to climb.
        least = math.frexp(self._rough[-1] - self._rough[0])[1] - 200
        width = math.frexp(np.diff(self._rough)[np.diff(self._rough) > 0].min(initial=1e300))[1]
        return [
            p._replace(exponent=_even(width)) if p.exponent < min(least, width) else p
            for p in places
        ]

    def _moved(self, key: Place, question: Question, x: Floats) -> list[Place]:
        wanted = np.clip(self._exponents(key.frame, x), key.exponent - 6, key.exponent + 2)
        stays = (x == self._origin(key.frame)) & np.isin(x, self._pass(key).steps.values)
        stays |= key.risen & (wanted < key.exponent)
        return [
            key if stay or k == key.exponent else key._replace(exponent=k, risen=k > key.exponent)
            for k, stay in zip(wanted.tolist(), stays.tolist(), strict=True)
        ]

    def _finer(self, key: Place, source: int) -> Place | None:
        if source == COARSENESS:
            finer = key._replace(level=key.level + 1)
            affordable = self._cost(finer) <= self._meter().budget
            return (
                finer if affordable and self._first_size() << finer.level <= _MOST_POINTS else None
            )
        if source == CLAMPING and key.frame.depth < _MOST_DEPTH:
            frame = key.frame._replace(depth=key.frame.depth + 1)
            top = self._origin(key.frame) + frame.sign * USABLE * 2.0**key.exponent
            return key._replace(frame=frame, exponent=int(self._exponents(frame, np.array(top))))
        return key._replace(near=True) if source == ROUNDING and not key.near else None

    def _snapped(self, x: Floats, error: Floats) -> tuple[Floats, Floats]:
        return self._grid.snapped(x, error) if self._grid else (x, error)
