"""Tabulate each risk against the copula's own variable, so that kernels never call SciPy."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pwl_numba.copulas.special import chi_scales, t_cdf, t_ppf
from pwl_numba.core.floats import larger, smaller, to_bits
from pwl_numba.core.jit import Floats, fused_helper, kernel
from pwl_numba.core.vectors import aligned_empty, prefer_vectors
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.simulation.normal import chebyshev_places

REACH = 9.0  #: in normal scores; beyond it a risk stays at its last value
#: Entries of a piece: where it starts and stops, 1 / its width, then a quartic in the place within.
_START, _STOP, _SCALE, _QUARTIC, _ENTRIES = 0, 1, 2, 3, 8
_PLACES = chebyshev_places(5)  # none is at an end, so none is on a jump
_FIT = np.linalg.inv(np.vander(_PLACES, increasing=True))
#: The guide has 2**bits entries for each doubling of 1 + |T|: more bits if a risk has more pieces.
_LEAST_BITS, _MOST_GUIDE = 8, 1 << 22
_MOST_SPLITS = 4000  # of one risk's pieces

Indices = NDArray[np.uint64]


class Tables(NamedTuple):
    """Each risk's value as a function of its t or normal variable T.

    One more function follows the risks: the t copula's scale, against its normal score.
    """

    pieces: Floats  #: of all risks, one after another
    guide: NDArray[np.int32]  #: for each risk and key, where the first piece for such a T begins
    limit: float  #: T is clipped to this size
    bits: int


def _fitted(function: Callable[[Floats], Floats], starts: Floats, stops: Floats) -> Floats:
    """Return a piece for each interval, as a column."""
    values = np.clip(function(starts + _PLACES[:, None] * (stops - starts)), -1e290, 1e290)
    quartics = _FIT @ (values - values[0])
    quartics[0] += values[0]
    return np.vstack((starts, stops, 1 / (stops - starts), quartics))


def _pieces(
    risk: Marginal, df: float, even: Floats, rtol: float, most_breaks: float
) -> tuple[Floats, float]:
    """Return a risk's pieces, and their mean relative error."""
    breaks = risk.breaks if risk.breaks.size <= most_breaks else np.empty(0)
    sides = np.append(breaks, np.nextafter(breaks, -np.inf))
    below, above = risk.tail(sides, False), risk.tail(sides, True)
    kinks = np.where(below < above, 1, -1) * t_ppf(np.minimum(below, above), df)
    edges = np.union1d(even, kinks[np.abs(kinks) < even[-1]])
    edges = edges[np.append(True, np.diff(edges) > 1e-12 * (1 + np.abs(edges[1:])))]
    starts, stops, done, error, spare = edges[:-1], edges[1:], [], 0.0, _MOST_SPLITS
    while starts.size:
        found = _fitted(lambda t: risk.at_tails(t_cdf(-np.abs(t), df), t > 0), starts, stops)
        quartics = found[_QUARTIC:]
        # The last Chebyshev coefficient; the next is smaller still unless a kink is inside.
        doubt, size = np.abs(quartics[4]) / 128, np.abs(quartics[0] - risk.median) + risk.spread
        again = (doubt > rtol * size) & (stops - starts > 1e-7 * (1 + np.abs(starts)))
        again &= np.minimum(np.abs(starts), np.abs(stops)) < even[-even.size // 10]
        again &= (spare := spare - int(again.sum())) >= 0
        shares = np.abs(np.subtract(*t_cdf(-np.abs([starts, stops]), df)))
        error += float((shares * np.minimum(doubt / (size + 1e-300), 1))[~again].sum())
        done.append(found[:, ~again])
        middles = (starts + stops)[again] / 2
        starts, stops = np.append(starts[again], middles), np.append(middles, stops[again])
    pieces = np.hstack(done).T
    pieces = pieces[np.argsort(pieces[:, _START])]
    pieces[-1, _STOP] = np.inf
    return pieces, error


def _scale_pieces(df: float) -> Floats:
    """Return the pieces of a t copula's scale, against its normal score."""
    z = np.arange(-REACH, REACH + 0.01, 1 / 32 if df < 2 else 1 / 8)
    pieces = _fitted(lambda scores: chi_scales(scores, df), z[:-1], z[1:]).T.copy()
    pieces[-1, _STOP] = np.inf
    return pieces


def _least_of_keys(limit: float, bits: int) -> Floats:
    """Return a little less than the least T of each key of the guide, up to a limit on |T|."""
    shift, one = 52 - bits, 1023 << bits
    count = (int(np.float64(1 + limit).view(np.int64)) >> shift) - one + 1
    sizes = ((np.arange(count + 1) + one) << shift).view(np.float64) - 1
    least = np.concatenate((-sizes[:0:-1], sizes[:-1]))
    return least - 1e-15 * np.abs(least) - 1e-15


def tabulate(
    risks: list[Marginal], df: float, rtol: float, most_breaks: float = 50_000
) -> tuple[Tables, float]:
    """Return the tables, and the largest mean relative error of any.

    A risk's atoms and kinks are kept exactly, unless it has more than `most_breaks` of them.
    """
    z = np.arange(-REACH, 0, 0.25)
    half = np.maximum(t_ppf(special.ndtr(z), df), -1e100 * (1 - z))
    even = np.concatenate((half, [0], -half[::-1]))
    found: dict[Any, Any] = {
        risk: _pieces(risk, df, even, rtol, most_breaks) for risk in dict.fromkeys(risks)
    }
    found["scale"] = _scale_pieces(df), 0.0
    entries = 2 * (len(risks) + 1) * math.log2(2 + even[-1])  # for a guide of no bits
    wanted = min(max(len(pieces) for pieces, _ in found.values()), _MOST_GUIDE / entries)
    bits = max(int(math.log2(wanted)), _LEAST_BITS)
    least, guides, offset = _least_of_keys(even[-1], bits), {}, 0
    for risk, (pieces, _) in found.items():
        guides[risk] = offset + np.searchsorted(pieces[:, _STOP], least)
        offset += len(pieces)
    guide = np.array([guides[risk] for risk in (*risks, "scale")], np.int32) * _ENTRIES
    pieces = aligned_empty((offset * _ENTRIES,))  # so that a piece is one cache line
    np.concatenate([each[0].ravel() for each in found.values()], out=pieces)
    return Tables(pieces, guide, float(even[-1]), bits), max(error for _, error in found.values())


@fused_helper
def locate(tables: Tables, risk: int, t: Floats, count: int, found: Indices) -> None:
    """Clip the first `count` values of T, and find the piece of one risk that holds each."""
    prefer_vectors()
    pieces, guide, limit = tables.pieces, tables.guide[risk], tables.limit
    shift, one = 52 - tables.bits, 1023 << tables.bits
    for m in range(np.uint64(count)):
        t[m] = inside = smaller(larger(t[m], -limit), limit)
        key = (to_bits(1 + abs(inside)) >> shift) - one
        found[m] = (guide.size >> 1) + (-1 - key if to_bits(inside) < 0 else key)
    for m in range(np.uint64(count)):
        piece = np.uint64(guide[found[m]])
        piece += np.uint64(_ENTRIES * (pieces[piece + np.uint64(_STOP)] < t[m]))
        while pieces[piece + np.uint64(_STOP)] < t[m]:
            piece += np.uint64(_ENTRIES)
        found[m] = piece


@fused_helper
def value_and_slope(pieces: Floats, k: np.uint64, t: float) -> tuple[float, float]:
    """Return the value at T = t of the piece that `locate` found, and its derivative."""
    scale, q = pieces[k + np.uint64(_SCALE)], k + np.uint64(_QUARTIC)
    u = (t - pieces[k + np.uint64(_START)]) * scale
    a, b = pieces[q + np.uint64(1)], pieces[q + np.uint64(2)]
    c, d = pieces[q + np.uint64(3)], pieces[q + np.uint64(4)]
    third = c + u * d  # Horner's rule for the value and the derivative together
    second = b + u * third
    first = a + u * second
    slope = first + u * (second + u * (third + u * d))
    return pieces[q] + u * first, slope * scale


@fused_helper
def to_values(tables: Tables, risk: int, t: Floats, found: Indices) -> None:
    """Replace each T by one risk's value there. `found` is room for as many pieces."""
    prefer_vectors()
    locate(tables, risk, t, t.size, found)
    for m in range(np.uint64(t.size)):
        t[m] = value_and_slope(tables.pieces, found[m], t[m])[0]


@kernel
def look_up(tables: Tables, t: Floats) -> Floats:
    """Return the risks' values, given a column of T for each."""
    values, column, found = np.empty(t.shape), np.empty(len(t)), np.empty(len(t), np.uint64)
    for risk in range(t.shape[1]):
        for row in range(len(t)):
            column[row] = t[row, risk]
        to_values(tables, risk, column, found)
        for row in range(len(t)):
            values[row, risk] = column[row]
    return values
