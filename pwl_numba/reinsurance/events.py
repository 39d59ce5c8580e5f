"""Apply treaties to a table of events."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pwl_numba.core import checks
from pwl_numba.core.floats import clip
from pwl_numba.core.jit import Floats, Ints, frozen, helper, kernel
from pwl_numba.core.threads import chunks, parallel_map
from pwl_numba.reinsurance.treaties import WHOLE, Treaty
from pwl_numba.samples.periods import checked_events

#: Columns of a treaty: three for its layer of each claim, three for its layer of the year, its
#: share, and whether it closes its stage. A layer is what is taken off, a floor and a ceiling.
_EACH, _YEAR, _SHARE, _CLOSES = 0, 3, 6, 7
_BLOCK = 1 << 15  # rows


def _layer(layer: tuple[float, float]) -> tuple[float, float, float]:
    return (0.0, -np.inf, np.inf) if layer == WHOLE else (layer[0], 0.0, layer[1])


@helper
def _within(terms: Floats, k: int, layer: int, x: float) -> float:
    return clip(x - terms[k, layer], terms[k, layer + 1], terms[k, layer + 2])


@kernel
def _add_events(
    places: Ints,
    first: int,
    losses: Floats,
    terms: Floats,
    early: bool,
    gross: Floats,
    sums: Floats,
) -> None:
    """Add each loss to its period's gross, and its part of each layer to that layer's sum.

    If there are `early` stages, whose payments a later one must see, events go through one by one.
    """
    least, found, count = np.inf, np.empty(losses.size + 1, np.uint32), np.uint64(0)
    for k in range(len(terms)):
        least = min(least, terms[k, _EACH] if terms[k, _EACH + 1] == 0 else -np.inf)
    # Most events reach no layer. This loop has no branch, so its cache misses overlap.
    for i in range(losses.size):
        gross[np.uint64(places[i] - first)] += losses[i]
        found[count] = i
        count += np.uint64(losses[i] > least)
    for j in range(count * np.uint64(early)):
        row, x, paid = np.uint64(places[found[j]] - first), losses[found[j]], 0.0
        for k in range(len(terms)):
            before, part = sums[k, row], _within(terms, k, _EACH, x)
            after = sums[k, row] = before + part
            if terms[k, _YEAR + 1] == 0:
                part = _within(terms, k, _YEAR, after) - _within(terms, k, _YEAR, before)
            paid += terms[k, _SHARE] * part
            if terms[k, _CLOSES]:
                x, paid = x - paid, 0.0
    chosen = np.empty(count + np.uint64(1), np.uint32)
    for k in range(0 if early else len(terms)):
        own, hits = sums[k], np.uint64(0)
        for j in range(count):
            chosen[hits] = found[j]
            hits += np.uint64(_within(terms, k, _EACH, losses[found[j]]) != 0)
        for j in range(hits):
            own[np.uint64(places[chosen[j]] - first)] += _within(terms, k, _EACH, losses[chosen[j]])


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
    terms, early = np.array(rows, float).reshape(-1, _CLOSES + 1), depth > 1

    def add(part: slice) -> Floats:
        sums = np.zeros((1 + len(terms), count))
        for start in range(part.start, part.stop, _BLOCK):
            block = slice(start, min(start + _BLOCK, part.stop))
            own = frozen(np.ascontiguousarray(places[block], np.int64))
            _add_events(own, first, losses[block], terms, early, sums[0], sums[1:])
        return sums

    halves = chunks(losses.size, max(2 * count, _BLOCK), 1 if early else 2)
    sums, *others = parallel_map(add, halves)
    if others:
        sums += others.pop()
    if not np.abs(sums[0]).max() <= checks.LARGEST:  # any bad loss shows in its period's total
        checks.require_finite(losses, "loss")
    result, columns, net = {"gross": sums[0]}, iter(sums[1:]), sums[0].copy()
    for number, stage in enumerate(stages):
        for name, treaty in stage.items():
            taken, floor, ceiling = _layer(treaty._terms.year)
            result[name] = values = next(columns) if number < depth else net.copy()
            if taken:
                values -= taken
            np.clip(values, floor, ceiling, out=values)
            if treaty._terms.share != 1:
                values *= treaty._terms.share
        for name in stage:
            net -= result[name]
    return result | {"net": net}
