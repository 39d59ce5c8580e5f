"""Apply treaties to a table of events."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pwl_numba.core.floats import clip
from pwl_numba.core.jit import Floats, Ints, frozen, helper, kernel
from pwl_numba.core.threads import chunks, parallel_map
from pwl_numba.reinsurance.treaties import WHOLE, Treaty
from pwl_numba.samples.periods import checked_events

#: Columns of a treaty: three for its layer of each claim, three for its layer of the year, its
#: share, and whether it closes its stage. A layer is what is taken off, a floor and a ceiling.
_EACH, _YEAR, _SHARE, _CLOSES = 0, 3, 6, 7
_BLOCK = 1 << 16  # rows


def _layer(layer: tuple[float, float]) -> tuple[float, float, float]:
    return (0.0, -np.inf, np.inf) if layer == WHOLE else (layer[0], 0.0, layer[1])


@helper
def _within(terms: Floats, k: int, layer: int, x: float) -> float:
    return clip(x - terms[k, layer], terms[k, layer + 1], terms[k, layer + 2])


@kernel
def _add_events(
    places: Ints, first: int, losses: Floats, terms: Floats, early: int, sums: Floats
) -> None:
    """Add each loss to the first column of its period, and its part of each layer to the others.

    The `early` treaties come before the last stage here, so their payments are taken off each loss.
    """
    count = len(terms)
    for i in range(losses.size):
        row, x, paid = np.uint64(places[i] - first), losses[i], 0.0
        sums[row, 0] += x
        for k in range(early):
            before, part = sums[row, k + 1], _within(terms, k, _EACH, x)
            after = sums[row, k + 1] = before + part
            if terms[k, _YEAR + 1] == 0:
                part = _within(terms, k, _YEAR, after) - _within(terms, k, _YEAR, before)
            paid += terms[k, _SHARE] * part
            if terms[k, _CLOSES]:
                x, paid = x - paid, 0.0
        for k in range(np.uint64(early), np.uint64(count)):
            sums[row, k + np.uint64(1)] += _within(terms, k, _EACH, x)


def ceded(
    stages: Sequence[Mapping[str, Treaty]], period: Any, loss: Any, periods: Any
) -> dict[str, Floats]:
    """Do `Programme.apply_to_events`."""
    places, first, count, losses = checked_events(period, loss, periods)
    listed = [[treaty._terms for treaty in stage.values()] for stage in stages]
    # Stages after the last treaty on each claim need only the periods' totals.
    depth = max((k + 1 for k, s in enumerate(listed) if any(t.each != WHOLE for t in s)), default=0)
    rows = [
        (*_layer(t.each), *_layer(t.year), t.share, k == len(stage) - 1)
        for stage in listed[:depth]
        for k, t in enumerate(stage)
    ]
    terms, early = (
        np.array(rows, float).reshape(-1, _CLOSES + 1),
        sum(map(len, listed[: max(depth - 1, 0)])),
    )

    def add(part: slice) -> Floats:
        sums = np.zeros((count, 1 + len(terms)))
        for start in range(part.start, part.stop, _BLOCK):
            block = slice(start, min(start + _BLOCK, part.stop))
            own = frozen(np.ascontiguousarray(places[block], np.int64))
            _add_events(own, first, losses[block], terms, early, sums)
        return sums

    in_order = (terms[:early, _YEAR + 1] == 0).any()
    sums, *others = parallel_map(
        add, chunks(losses.size, max(2 * count, _BLOCK), 1 if in_order else 2)
    )
    for other in others:
        sums += other
    result, columns = {"gross": sums[:, 0].copy()}, iter(sums.T[1:])
    net = result["gross"].copy()
    for number, stage in enumerate(stages):
        for name, treaty in stage.items():
            taken, floor, ceiling = _layer(treaty._terms.year)
            result[name] = values = (next(columns) if number < depth else net) - taken
            np.clip(values, floor, ceiling, out=values)
            values *= treaty._terms.share
        for name in stage:
            net -= result[name]
    return result | {"net": net}
