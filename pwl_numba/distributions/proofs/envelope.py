"""Two distributions between which a compressed sample's quantiles are proven to lie."""

from collections.abc import Callable

import numpy as np

from pwl_numba.core.jit import Floats

#: Levels are added until joining them widens the proven interval by this share of itself, at most.
_WIDENING = 0.06
_ROUNDS, _MOST_PARTS = 5, 16

Pair = tuple[Floats, Floats]


def _in_order(low: Floats, high: Floats) -> Pair:
    """Narrow bounds at increasing levels by those at the others, since VaR never falls."""
    return np.maximum.accumulate(low), np.minimum.accumulate(high[::-1])[::-1]


def envelope_points(
    levels: Floats, ends: Pair, ends_at: Callable[[Floats], Pair], resolution: float
) -> tuple[Pair, Pair]:
    """Return the points (x, y) of a lower and of an upper distribution.

    `ends` bound VaR at some increasing levels, and `ends_at` bounds it at any others. A step in the
    values below the `resolution` is not worth more levels.

    Between two levels, VaR is at least the lower bound at the first, and at most the upper bound at
    the second. So each bound is moved by one level before the points are joined.
    """
    low, high = _in_order(*ends)
    for _ in range(_ROUNDS):
        rise, width = np.maximum(np.diff(low), np.diff(high)), high - low
        allowed = np.maximum(_WIDENING * np.maximum(width[1:], width[:-1]), resolution)
        parts = np.ceil(np.clip(rise / allowed, 1, _MOST_PARTS))[:, None]
        cuts = np.arange(1, _MOST_PARTS)
        added = (levels[:-1, None] + np.diff(levels)[:, None] * cuts / parts)[cuts < parts]
        if not added.size:
            break
        levels, order = np.unique(np.append(levels, added), return_index=True)
        new_low, new_high = ends_at(added)
        low, high = _in_order(np.append(low, new_low)[order], np.append(high, new_high)[order])
    y = np.concatenate(([0], levels[1:-1], [1]))
    return (np.append(low[0], low[:-1]), y), (np.append(high[1:], high[-1]), y)
