"""Turn any distribution into a piecewise linear one, from its cdf and its atoms."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import TailError, Unknown
from pwl_numba.distributions.piecewise import PiecewiseLinear, tidy
from pwl_numba.distributions.thinning import thin, value_scale

#: The least probabilities, of the lower tail and of the upper, down to which `to_pwl` is accurate.
TAILS = 1e-3, 1e-4
_MARGIN = 0.03  # in normal scores, past those levels
_SHARE = 0.75  # of the accuracy, for the probabilities; the rest is for joining them by lines
_MOST_POINTS = 300_000
_FLAT = 5  # the cdf is flat where a value's relative change is so many times its tail's
#: A sum's tail of probability q draws on a risk's tail of q times each of the first numbers. The
#: second are the most weight that the risk's levels there can have, when it is the largest by far.
_DEPTHS, _DEPTH_WEIGHTS = np.array([1, 1 / 3, 1 / 10]), np.array([0.5, 0.33, 0.17])
_PROBES = np.array([[0.27], [0.5], [0.73]])  # off the quarters, where kinks like to lie


class Source(Protocol):
    """What is tabulated."""

    def _rough_quantiles(self, q: Floats, upper: bool) -> Floats:
        """Return quantiles whose tail probabilities are within a few percent of `q`."""

    def _probabilities(self, x: Floats, allowed: Floats, top: float) -> tuple[Floats, ...]:
        """Return the cdf, the sf and their error at increasing values, of a table up to `top`."""

    def _atoms_between(self, low: float, high: float) -> tuple[Floats, Floats]:
        """Return the values and the probabilities of the atoms in a closed interval."""

    def _mean_excess(self, x: float, upper: bool, allowed: float) -> tuple[float, float]:
        """Return the area of a tail beyond x, and its error."""

    def support(self) -> tuple[float, float]:
        """Return the ends of the range."""


class Request(NamedTuple):
    """How accurate a table must be, and where."""

    accuracy: float  #: relative, in each value
    detail: float  #: the share of that by which its straight lines may miss the cdf
    tails: tuple[float, float] = TAILS  #: how far out it reaches
    full: tuple[float, float] = TAILS  #: in smaller tails than these it gets less accurate
    low: float = -math.inf  #: it is cut off below this value
    high: float = math.inf
    #: Whether values near zero must be accurate in themselves, and not only beside the spread.
    near_zero: bool = False
    #: Where the cdf is nearly flat, a tail's probability may be off by this share of the accuracy.
    flat: float = 0.2
    #: The accuracy is relative to no less than this multiple of the spread.
    least_scale: float = 0.0


class Table(NamedTuple):
    """A tabulated distribution, with its errors."""

    dist: PiecewiseLinear
    x: Floats  #: the distinct values that were computed
    tails: Floats  #: the cdf there, and the sf
    errors: Floats  #: of those probabilities, and of the straight lines beside them
    scales: Floats  #: what an error in each value is measured against
    densities: Floats
    miss: float  #: the worst error over what was allowed
    unknown: tuple[Unknown, Unknown]  #: the two ends, of which only the means are right
    end_errors: tuple[float, float]  #: of those means
    point_errors: Floats  #: of the probabilities alone
    allowed: Floats  #: what the request allows those

    @classmethod
    def of(
        cls, dist: PiecewiseLinear, accuracy: float, miss: float, tails: tuple[float, float]
    ) -> "Table":
        """Return the table for a distribution whose values all have one relative error."""
        x, spread = np.unique(dist.x), float(np.diff(dist.ppf([0.25, 0.75]))[0])
        scales, densities = np.maximum(np.abs(x), spread), dist.pdf(x)
        unknown = Unknown(dist.ppf(tails[0]), tails[0]), Unknown(dist.isf(tails[1]), tails[1])
        errors, probabilities = (
            accuracy * max(miss, 0.3) * scales * densities,
            [dist.cdf(x), dist.sf(x)],
        )
        both = np.array(probabilities)
        return cls(
            dist,
            x,
            both,
            errors,
            scales,
            densities,
            miss,
            unknown,
            (0, 0),
            errors,
            errors / max(min(miss, 1e9), 0.3) + 1e-15,
        )

    @property
    def cell_errors(self) -> Floats:
        """The error of the cdf between each value and the next."""
        return np.maximum(self.errors[1:], self.point_errors[:-1])

    @property
    def distance(self) -> float:
        """An estimate of its Wasserstein distance from the truth."""
        dist, (low, high) = self.dist, self.unknown
        ends = dist.stop_loss(high.start) + low.probability * (low.start - dist.x[0])
        return float(self.cell_errors @ np.diff(self.x)) + 2 * ends + sum(self.end_errors)

    def shifts_or_shares(self) -> tuple[Floats, Floats]:
        """Return each point's error as a shift of its value, or as a share of its tail.

        It counts in the way that makes it smaller, and the other is 0.
        """
        tail = np.maximum(self.tails.min(axis=0), 1e-300)
        levels = (self.tails[0] + self.errors * np.array([[-1], [1]])).clip(0, 1)
        shift = np.abs(self.dist.ppf(levels) - self.x).max(axis=0)
        sizes = np.maximum(self.scales, np.ptp(self.dist.ppf([0.005, 0.995])) / 10)
        as_shift = (shift / sizes < _FLAT * self.errors / tail) & (self.errors < tail)
        return shift * as_shift, np.where(as_shift | (tail < 1e-15), 0, self.errors / tail)

    def error(self, q: Floats, upper: bool) -> TailError:
        """Return the errors that count for a sum's tails of `q`, if this is one of its risks.

        They are the largest from the other side's decile outwards.
        """
        shift, relative = self.shifts_or_shares()
        way, own = 1 if upper else -1, self.tails[int(upper)]
        places = np.minimum(np.searchsorted(-own[::way], -q[..., None] * _DEPTHS), own.size - 1)
        largest = (
            np.maximum.accumulate((each * (own <= 0.9))[::way]) for each in (shift, relative)
        )
        shift, relative = (each[places] @ _DEPTH_WEIGHTS for each in largest)
        areas = (self.cell_errors * np.diff(self.x))[::way]
        beyond = np.append(np.cumsum(areas[::-1])[::-1], 0) + self.end_errors[upper]
        return TailError(shift, relative, beyond[places[..., -1]])

    def with_errors(self, more: Floats, is_independent: bool) -> "Table":
        """Return the table with a further error in each probability."""
        total = np.hypot(self.point_errors, more) if is_independent else self.point_errors + more
        miss = max(self.miss, float((total / self.allowed).max()))
        errors = self.errors + (total - self.point_errors)
        return self._replace(errors=errors, point_errors=total, miss=miss)

    def end_effect(self, function: Callable[[Floats], Floats]) -> float:
        """Return what the unknown shape of its two ends can do to the mean of a function."""
        pieces = zip(self.unknown, self.dist.x[[0, -1]], strict=True)
        bends = [(end, np.diff(function(np.linspace(end.start, x, 3)), 2)) for end, x in pieces]
        return sum(end.probability * abs(float(bend[0])) for end, bend in bends)

    def thinned(self, accuracy: float) -> PiecewiseLinear:
        """Return the distribution with few points, and the same atoms and ends."""
        x, y = self.dist.x, self.dist.y
        if x.size < 5:
            return self.dist
        tolerance = accuracy * np.interp(x, self.x, self.scales)
        tolerance[[1, 2, -3, -2]] = 1e-300  # these points fix the means of the two ends
        same = np.concatenate(([False], x[1:] == x[:-1], [False]))
        tolerance[same[1:] != same[:-1]] = 1e-300
        return thin(x, y, tolerance)


def _first_points(source: Source, request: Request) -> tuple[Floats, Callable[[Floats], Floats]]:
    """Return values that span the table, and the scale that errors are measured against."""
    halves, ends = [], source.support()
    for upper in (False, True):
        far = special.ndtri(request.tails[upper]) - _MARGIN
        q = np.append(0.25, special.ndtr(np.linspace(0, far, 4 + int(-4 * far))))
        halves.append(source._rough_quantiles(q, upper).clip(-1e290, 1e290))
    median, spread = halves[1][1], halves[1][0] - halves[0][0]
    x = np.unique(np.concatenate(halves))
    spread = spread or float(np.abs(x - median)[x != median].min(initial=np.inf))
    spread = spread if spread < math.inf else min(ends[1] - ends[0], abs(median) or 1.0) or 1.0
    wide = x[0] <= 0 <= x[-1] or ends[0] < 0 < ends[1] or not request.near_zero
    x = np.unique(x.clip(request.low, request.high).clip(*ends))
    least = request.least_scale * spread
    return x, lambda v: np.maximum(value_scale(v, median, spread, wide), least)


class _Points:
    """The points so far, in order. Each has the cdf, the sf, their error, and its own atom."""

    def __init__(self, source: Source, request: Request) -> None:
        self._source, self._request = source, request
        x, self.scale = _first_points(source, request)
        values, masses = source._atoms_between(x[0], x[-1])
        if values.size:  # a rough quantile may lie beside an atom, for rounding alone
            nearest = values[np.searchsorted((values[1:] + values[:-1]) / 2, x)]
            x = np.where(np.abs(nearest - x) < 1e-9 * self.scale(x), nearest, x)
        self.x = np.union1d(x, values)
        self.atoms = np.bincount(np.searchsorted(self.x, values), masses, self.x.size)
        self.misfit = np.zeros(self.x.size)  #: of the line that ends at each point
        self.cdf, self.sf, self.error = self._ask(self.x, np.full(self.x.size, np.inf))

    def _ask(self, x: Floats, allowed: Floats) -> tuple[Floats, ...]:
        return self._source._probabilities(x, allowed, self.x[-1])

    def masses(self, k: np.ndarray) -> Floats:
        """Return the probability between point k and the next, without atoms."""
        low, high = self.cdf[k + 1] - self.cdf[k], self.sf[k] - self.sf[k + 1]
        return np.maximum(np.where(self.cdf[k] < 0.5, low, high) - self.atoms[k + 1], 0)

    def _allowed(self, x: Floats, cdf: Floats, sf: Floats, density: Floats, share: float) -> Floats:
        """Return the error in probability that moves a value by the accuracy.

        Where the cdf is flat that would be 0, so a `share` of it is allowed in the tail itself.
        """
        accuracy, _, reach, full, *_ = self._request
        tail, edge = np.minimum(cdf, sf) + 1e-300, np.where(cdf < sf, *full)
        looser = np.clip(np.sqrt(edge / tail), 1, max(0.1 / accuracy, 1))
        # A rough quantile can lie past the table's reach, where only the mean must be right.
        reach_here = np.where(cdf < sf, *reach)
        spare = np.where(tail < reach_here / 2, reach_here * min(accuracy * 100, 0.05), 1e-15)
        return accuracy * looser * np.maximum(density * self.scale(x), share * tail) + spare

    def densities(self) -> Floats:
        """Return the density at each point: that of the steeper side."""
        slopes = self.masses(np.arange(self.x.size - 1)) / np.diff(self.x)
        return np.maximum(np.append(slopes, 0), np.append(0, slopes))

    def _ordered(self) -> None:
        """Keep each point within what its neighbours allow, since the true cdf never falls.

        Otherwise one poor estimate beside a narrow peak would pull all later ones with it.
        """
        for values, way in ((self.cdf, 1), (self.sf, -1)):
            own, error = values[::way], self.error[::way]
            most = np.minimum.accumulate((own + error)[::-1])[::-1]
            own[:] = np.minimum(np.maximum(own, np.maximum.accumulate(own - error)), most)

    def settle(self) -> Floats:
        """Ask for every point to the accuracy that it needs, and return that."""
        self._ordered()
        tails = self.cdf + self.error * (self.cdf < 0.5), self.sf + self.error * (self.sf < 0.5)
        allowed = _SHARE * self._allowed(self.x, *tails, self.densities(), self._request.flat)
        self.cdf, self.sf, self.error = self._ask(self.x, allowed)
        self._ordered()
        return allowed

    def refine(self) -> bool:
        """Split cells until straight lines follow the cdf; tell whether they all do."""
        cells = np.arange(self.x.size - 1)
        while True:
            cells = cells[self.masses(cells) > 1e-15 + 1e-9 * self.atoms[cells + 1]]
            width, mass = np.diff(self.x)[cells], self.masses(cells)
            wide = width > 1e-13 * (np.abs(self.x[cells]) + 1e-3 * self.scale(self.x[cells]))
            cells, width, mass = cells[wide], width[wide], mass[wide]
            if not cells.size or self.x.size > _MOST_POINTS:
                return not cells.size
            x = self.x[cells] + _PROBES * width
            lines = self.cdf[cells] + _PROBES * mass, self.sf[cells] - _PROBES * mass
            allowed = _SHARE * self._allowed(x, *lines, mass / width, self._request.flat)
            found = self._ask(x.ravel("F"), allowed.ravel("F"))
            cdf, sf, error = (each.reshape(x.shape, order="F") for each in found)
            gaps = np.abs(np.where(lines[0] < 0.5, cdf - lines[0], sf - lines[1]))
            # In a light tail a small error in the value is a large one in the probability.
            slope = np.minimum(mass / width, 4 * np.minimum(*lines) / self.scale(x))
            fit = self._request.detail * self._allowed(x, *lines, slope, 0.01)
            miss = (gaps / np.maximum(fit, 0.4 * error)).max(axis=0)
            # Cutting in four brings a smooth curve 14 times nearer. At a kink it gains less, and at
            # a jump nothing, so those go on until the cell itself is negligible.
            smooth = np.abs(gaps[[0, 2]] - 0.79 * gaps[1]).max(axis=0) < 0.1 * gaps[1]
            again = miss > np.where(smooth, 14, 1)
            again &= width > self._request.detail * self._request.accuracy * self.scale(x[1])
            misfit = gaps.max(axis=0) / np.where(smooth, 14, 1)
            self.misfit[cells + 1] = misfit
            news = {
                "x": x,
                "cdf": cdf,
                "sf": sf,
                "error": error,
                "atoms": 0 * x,
                "misfit": 0 * x + misfit,
            }
            for name, new in news.items():
                places = np.repeat(cells + 1, len(_PROBES))
                setattr(self, name, np.insert(getattr(self, name), places, new.ravel("F")))
            firsts = (cells + len(_PROBES) * np.arange(cells.size))[again]
            cells = (firsts[:, None] + np.arange(len(_PROBES) + 1)).ravel()


def _closing(
    source: Source, request: Request, x: float, tail: float, size: float, upper: bool
) -> tuple[Floats, Floats, float]:
    """Return the points, running outwards, of a last piece that has the mean of a tail.

    Also returns the error of that mean. If it is infinite, the piece is an atom.
    """
    sign, end = 1 if upper else -1, source.support()[upper]
    if tail <= 0 or x == end or x == (request.high if upper else request.low):
        return np.array([x]), np.zeros(1), 0.0
    loose = math.sqrt(max(request.full[upper] / request.tails[upper], 1))
    allowed = _SHARE * request.accuracy * loose * max(tail, request.tails[upper] * (loose > 1))
    area, error = source._mean_excess(x, upper, 30 * allowed * size)
    if not area < math.inf:
        return np.array([x]), np.zeros(1), 0.0
    if request.near_zero:  # then the accuracy is relative to this tail's TVaR
        size = max(size, abs(x + sign * area / tail) - error / tail)
    if error > allowed * size:
        area, error = source._mean_excess(x, upper, allowed * size)
    room, atom = sign * (end - x), 0.0
    if not upper and room < math.inf:  # as the chance of no loss at all
        atom = min(float(source._atoms_between(end, end)[1].sum()), tail)
    reach = max(area - atom * room, 0) / max(tail - atom, 1e-300) if atom else area / tail
    # A straight piece reaches twice as far as its mean. If the range ends sooner, it steps up.
    start, stop = max(2 * reach - room, 0), min(2 * reach, room)
    distances = np.array([min(start, stop), stop, *[room] * 2 * bool(atom)])
    points = np.where(distances == room, end, x + sign * distances)
    return points, np.array([tail, atom, atom, 0][: distances.size]), error


def tabulate(source: Source, request: Request) -> Table:
    """Return a table that keeps every atom that the source knows of."""
    points = _Points(source, request)
    points.settle()
    is_done = points.refine()
    allowed, x = points.settle(), points.x
    levels = np.where(points.cdf < 0.5, points.cdf, 1 - points.sf)
    steps = np.column_stack((levels - points.atoms, levels)).ravel()
    steps = np.maximum.accumulate(steps.clip(0, 1))
    points.error = np.maximum(points.error, np.abs(steps[1::2] - levels) - 1e-15)
    steps[0] *= steps[0] > 1e-11 * points.atoms[0]  # beside an atom, so little is rounding
    tails, scales = (steps[0], 1 - steps[-1]), points.scale(x)
    (left, cdf, first), (right, sf, second) = (
        _closing(source, request, x[-upper], tails[upper], scales[-upper], upper)
        for upper in (False, True)
    )
    values = np.concatenate((left[::-1], np.repeat(x, 2), right))
    dist = PiecewiseLinear(*tidy(values, np.concatenate((cdf[::-1], steps, 1 - sf))))
    miss = float((points.error / allowed).max()) * _SHARE if is_done else math.inf
    if request.full == request.tails:
        sizes = np.abs([dist.tvar(tails[0], "lower"), dist.tvar(1 - tails[1])]) + scales[[0, -1]]
        ends = np.array([first, second]) / np.maximum(tails, 1e-300) / sizes / request.accuracy
        miss = max(miss, float(ends.max()))
    unknown = (
        Unknown(x[-upper], tails[upper] * (x[-upper] not in (request.low, request.high)))
        for upper in (False, True)
    )
    misfit = np.minimum(points.misfit[1:], points.masses(np.arange(x.size - 1)))
    errors = points.error + np.maximum(np.append(0, misfit), np.append(misfit, 0)) * 2 / 3
    probabilities = np.array([steps[1::2], 1 - steps[1::2]])
    return Table(
        dist,
        x,
        probabilities,
        errors,
        scales,
        points.densities(),
        miss,
        tuple(unknown),  # type: ignore[arg-type]
        (first, second),
        points.error,
        allowed / _SHARE,
    )
