"""Tabulate each risk against the copula's own variable, so that kernels never call SciPy."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pwl_numba.copulas.special import t_cdf, t_ppf
from pwl_numba.core.floats import to_bits
from pwl_numba.core.jit import Floats, fused_helper, helper, kernel
from pwl_numba.risks import Marginal

REACH = 9.0  #: in normal scores; beyond it a risk stays at its last value
#: Columns of a piece: where it starts and stops, 1 / its width, then a quartic in the place within.
_START, _STOP, _SCALE, _QUARTIC = range(4)
_PLACES = (1 - np.cos((np.arange(5) + 0.5) * np.pi / 5)) / 2  # Chebyshev's, so none is on a jump
_FIT = np.linalg.inv(np.vander(_PLACES, increasing=True))
_KEY_SHIFT = 52 - 6  # the guide has 64 entries for each doubling of 1 + |T|
_ONE_KEY = 1023 << 6
_MOST_BREAKS = 50_000


class Tables(NamedTuple):
    """Each risk's value as a function of its t or normal variable T."""

    pieces: Floats  #: of all risks, in order
    guide: NDArray[np.int32]  #: for each risk and key, the first piece that can hold such a T
    limit: float  #: T is clipped to this size


def _fitted(risk: Marginal, df: float, starts: Floats, stops: Floats) -> Floats:
    t = starts + _PLACES[:, None] * (stops - starts)
    values = np.clip(risk.at_tails(t_cdf(-np.abs(t), df), t > 0), -1e290, 1e290)
    quartics = _FIT @ (values - values[0])
    quartics[0] += values[0]
    return quartics


def _pieces(risk: Marginal, df: float, even: Floats, rtol: float) -> tuple[Floats, float]:
    """Return a risk's pieces, and how far they may be off on average."""
    breaks = risk.breaks if risk.breaks.size <= _MOST_BREAKS else np.empty(0)
    sides = np.append(breaks, np.nextafter(breaks, -np.inf))
    below, above = risk.tail(sides, False), risk.tail(sides, True)
    kinks = np.where(below < above, 1, -1) * t_ppf(np.minimum(below, above), df)
    edges = np.union1d(even, kinks[np.abs(kinks) < even[-1]])
    edges = edges[np.append(True, np.diff(edges) > 1e-12 * (1 + np.abs(edges[1:])))]
    starts, stops, done, error, spare = edges[:-1], edges[1:], [], 0.0, 4000
    while starts.size:
        quartics = _fitted(risk, df, starts, stops)
        # The last Chebyshev coefficient; the next is smaller still unless a kink is inside.
        doubt, size = np.abs(quartics[4]) / 128, np.abs(quartics[0] - risk.median) + risk.spread
        again = (doubt > rtol * size) & (stops - starts > 1e-7 * (1 + np.abs(starts)))
        again &= np.minimum(np.abs(starts), np.abs(stops)) < even[-even.size // 10]
        again &= (spare := spare - int(again.sum())) >= 0
        shares = t_cdf(stops, df) - t_cdf(starts, df)
        error += float((shares * np.minimum(doubt, size))[~again].sum())
        done.append(np.vstack((starts, stops, 1 / (stops - starts), quartics))[:, ~again])
        middles = (starts + stops)[again] / 2
        starts, stops = np.append(starts[again], middles), np.append(middles, stops[again])
    pieces = np.hstack(done).T
    pieces = pieces[np.argsort(pieces[:, _START])]
    pieces[-1, _STOP] = np.inf
    return pieces, error


def tabulate(risks: list[Marginal], df: float, rtol: float) -> tuple[Tables, float]:
    """Return the tables, and how far they may shift the sum."""
    z = np.arange(-REACH, 0, 0.25)
    half = np.maximum(t_ppf(special.ndtr(z), df), -1e100 * (1 - z))
    even = np.concatenate((half, [0], -half[::-1]))
    found = {risk: _pieces(risk, df, even, rtol) for risk in dict.fromkeys(risks)}
    count = (int(np.float64(1 + even[-1]).view(np.int64)) >> _KEY_SHIFT) - _ONE_KEY + 1
    sizes = ((np.arange(count + 1) + _ONE_KEY) << _KEY_SHIFT).view(np.float64) - 1
    least = (
        np.concatenate((-sizes[:0:-1], sizes[:-1]))
        - 1e-15 * np.append(sizes[:0:-1], sizes[:-1])
        - 1e-15
    )
    guides, offset = {}, 0
    for risk, (pieces, _) in found.items():
        guides[risk] = offset + np.searchsorted(pieces[:, _STOP], least)
        offset += len(pieces)
    guide = np.array([guides[risk] for risk in risks], np.int32)
    pieces = np.ascontiguousarray(np.vstack([each[0] for each in found.values()]))
    return Tables(pieces, guide, float(even[-1])), sum(found[risk][1] for risk in risks)


@helper
def _piece(tables: Tables, risk: int, t: float) -> np.uint64:
    key, half = (to_bits(1 + abs(t)) >> _KEY_SHIFT) - _ONE_KEY, tables.guide.shape[1] >> 1
    piece = np.uint64(
        tables.guide[np.uint64(risk), np.uint64(half + key if t >= 0 else half - 1 - key)]
    )
    while tables.pieces[piece, _STOP] < t:
        piece += np.uint64(1)
    return piece


@fused_helper
def value_and_slope(tables: Tables, risk: int, t: float) -> tuple[float, float]:
    """Return one risk's value at T = t, and its derivative."""
    t = t if t > -tables.limit else -tables.limit
    t = t if t < tables.limit else tables.limit
    pieces, k = tables.pieces, _piece(tables, risk, t)
    u = (t - pieces[k, _START]) * pieces[k, _SCALE]
    a, b, c = pieces[k, _QUARTIC + 1], pieces[k, _QUARTIC + 2], pieces[k, _QUARTIC + 3]
    d = pieces[k, _QUARTIC + 4]
    slope = (a + u * (2 * b + u * (3 * c + u * 4 * d))) * pieces[k, _SCALE]
    return pieces[k, _QUARTIC] + u * (a + u * (b + u * (c + u * d))), slope


@kernel
def look_up(tables: Tables, t: Floats) -> Floats:
    """Return the risks' values, given a column of T for each."""
    values = np.empty(t.shape)
    for row in range(len(t)):
        for risk in range(t.shape[1]):
            values[row, risk] = value_and_slope(tables, risk, t[row, risk])[0]
    return values
