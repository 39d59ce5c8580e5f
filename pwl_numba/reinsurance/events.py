"""Apply treaties to a table of events.

A net is added up from what the insurer keeps, and is never a gross less what was ceded. That
difference would be off by a rounding of the gross, and so would blur the net's atoms.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pwl_numba.core import checks
from pwl_numba.core.floats import TIE, larger, smaller
from pwl_numba.core.jit import Floats, Integer, Ints, frozen, helper, kernel
from pwl_numba.core.threads import chunks, parallel_map
from pwl_numba.core.vectors import prefetch
from pwl_numba.distributions.marginals.mapped import Ramp
from pwl_numba.distributions.transforms.pieces import COLUMNS, PAST, applied, on_pieces, pieces_of
from pwl_numba.reinsurance.stages import claim_stages, column_names
from pwl_numba.reinsurance.treaties import WHOLE, Terms, Treaty, kept_of_each, kept_of_year, paid
from pwl_numba.samples.periods import checked_events

#: Columns of a treaty: three for its layer of each claim, three for its layer of the year, its
#: share and its franchise. A layer is what is taken off, a floor and a ceiling.
_EACH, _YEAR, _SHARE, _FRANCHISE = 0, 3, 6, 7
_FLOOR, _CEILING = 1, 2  # within a layer
#: A period's sums over the events that reach a layer: of those events, then of what each stage
#: keeps of them, then of their parts in each treaty's layer.
_LARGE, _KEPT = range(2)
_BLOCK = 1 << 15  # events or periods that are taken at once
_AHEAD = 16  # events whose periods are already being fetched from memory


class _Stages(NamedTuple):
    """The stages that see single claims, as the kernels take them."""

    terms: Floats  #: a row for each treaty
    pieces: Floats  #: of what each stage keeps of a claim, apart from annual terms
    first_terms: Ints  #: where each stage's treaties start, and where the last ones end
    first_pieces: Ints

    @classmethod
    def of(cls, stages: list[list[Terms]]) -> "_Stages":
        terms = [(*_layer(t.each), *_layer(t.year), *t[2:]) for stage in stages for t in stage]
        pieces = [kept_of_each(stage).pieces for stage in stages]
        return cls(
            np.array(terms, float).reshape(-1, _FRANCHISE + 1),
            np.vstack([np.empty((0, COLUMNS)), *pieces]),
            np.cumsum([0, *map(len, stages)]),
            np.cumsum([0, *map(len, pieces)]),
        )


def _layer(layer: tuple[float, float]) -> tuple[float, float, float]:
    return (0.0, -np.inf, np.inf) if layer == WHOLE else (layer[0], 0.0, layer[1])


@helper
def _is_layer(terms: Floats, k: Integer, layer: int) -> bool:
    """Tell whether treaty k has such a layer, and does not take the loss whole."""
    return terms[k, layer + _FLOOR] == 0


@helper
def _within(terms: Floats, k: Integer, x: float) -> float:
    """Return the part of a claim in treaty k's layer."""
    floor, ceiling = terms[k, _EACH + _FLOOR], terms[k, _EACH + _CEILING]
    part, rounding = x - terms[k, _EACH], TIE * abs(x)
    # A claim that is at an end of the layer on paper counts as being there.
    part = ceiling if part >= ceiling - rounding else part
    part = floor if part <= floor + rounding else part
    return part if x + rounding >= terms[k, _FRANCHISE] * PAST else 0.0


@helper
def _unpaid(terms: Floats, k: Integer, before: float, part: float) -> float:
    """Return what annual terms leave unpaid of a part, given the layer's total before it."""
    low, high = smaller(before, before + part), larger(before, before + part)
    start, end = terms[k, _YEAR], terms[k, _YEAR] + terms[k, _YEAR + _CEILING]
    if high <= start or low >= end:
        return part
    outside = larger(start - low, 0.0) + larger(high - end, 0.0)
    return outside if part > 0 else -outside


@kernel
def _add_events(
    places: Ints, first: int, losses: Floats, stages: _Stages, small: Floats, sums: Floats
) -> None:
    """Add each loss to its period's `small` if it reaches no layer, and else to its `sums`."""
    terms, least, depth = stages.terms, np.inf, stages.first_terms.size - 1
    for k in range(len(terms)):
        start = max(terms[k, _EACH], terms[k, _FRANCHISE])
        least = min(least, start if _is_layer(terms, k, _EACH) else -np.inf)
    found, count = np.empty(losses.size + 1, np.uint32), 0
    # Most events reach no layer. This loop has no branch, so its cache misses overlap.
    for i in range(losses.size):
        is_large = losses[i] > least
        small[np.uint64(places[i] - first)] += losses[i] * (not is_large)
        found[np.uint64(count)] = i
        count += is_large
    for j in range(count):
        later = (places[found[min(j + _AHEAD, count - 1)]] - first) * sums.shape[1]
        prefetch(sums, later, once=False)
        prefetch(sums, later + sums.shape[1] - 1, once=False)
        _add_large(stages, depth, losses[found[j]], sums[np.uint64(places[found[j]] - first)])


@helper
def _add_large(stages: _Stages, depth: int, x: float, sums: Floats) -> None:
    """Take one event through the stages, and add it to its period's sums."""
    terms, first_pieces, layers = stages.terms, stages.first_pieces, sums[_KEPT + depth :]
    sums[_LARGE] += x
    for stage in range(depth):
        left = on_pieces(stages.pieces, first_pieces[stage], first_pieces[stage + 1], x)
        sums[_KEPT + stage] += left
        for k in range(
            np.uint64(stages.first_terms[stage]), np.uint64(stages.first_terms[stage + 1])
        ):
            part = _within(terms, k, x)
            if stage + 1 < depth and _is_layer(terms, k, _YEAR):
                left += terms[k, _SHARE] * _unpaid(terms, k, layers[k], part)
            layers[k] += part
        x = left


def _by_period(
    stages: list[list[Terms]], places: np.ndarray, first: int, count: int, losses: Floats
) -> list[tuple[Floats, Floats]]:
    """Return each chunk's totals of small losses, and its sums of large ones."""
    compiled = _Stages.of(stages)

    def add(part: slice) -> tuple[Floats, Floats]:
        small, sums = np.zeros(count), np.zeros((count, _KEPT + len(stages) + len(compiled.terms)))
        for start in range(part.start, part.stop, _BLOCK):
            block = slice(start, min(start + _BLOCK, part.stop))
            own = frozen(np.ascontiguousarray(places[block], np.int64))
            _add_events(own, first, losses[block], compiled, small, sums)
        return small, sums

    # A later stage sees what annual terms have paid so far, so the events must then stay in order.
    return parallel_map(
        add, chunks(losses.size, max(2 * count, _BLOCK), 1 if len(stages) > 1 else 2)
    )


def _apply_annual_terms(
    stages: list[list[Terms]], depth: int, small: Floats, sums: Floats
) -> list[Floats]:
    """Apply annual terms to some periods. Return the gross, what each treaty pays, and the net."""
    columns = sums.T.copy()
    net, layers = small + columns[_LARGE], iter(columns[_KEPT + depth :])
    results = [net]
    for number, stage in enumerate(stages):
        sees_claims, has_paid = number < depth, np.zeros(net.size, bool)
        if sees_claims:
            left = small + columns[_KEPT + number]
        else:
            left = applied(pieces_of(kept_of_year(stage)), net)
        for _, year, share, _ in stage:
            subject = next(layers) if sees_claims else net
            results.append(applied(pieces_of(paid(year, share)), subject))
            has_paid |= results[-1] != 0
            if sees_claims and year != WHOLE:
                left += share * applied(pieces_of(Ramp.net_of(*year)), subject)
        # Where the stage paid nothing, the net stays as it was, bit for bit.
        net = np.where(has_paid, left, net)
    return [*results, net]


def ceded(
    stages: Sequence[Mapping[str, Treaty]], period: Any, loss: Any, periods: Any
) -> dict[str, Floats]:
    """Do `Programme.apply_to_events`."""
    places, first, count, losses = checked_events(period, loss, periods)
    listed = [[treaty._terms for treaty in stage.values()] for stage in stages]
    depth = claim_stages(stages)
    parts = _by_period(listed[:depth], places, first, count, losses)
    names = column_names(stages)
    result = {name: np.empty(count) for name in names}

    def finish(start: int) -> None:
        block = slice(start, start + _BLOCK)
        small, sums = (
            reduce(np.add, [each[block] for each in own]) for own in zip(*parts, strict=True)
        )
        # A NaN or an infinite loss shows in its period's total.
        if not np.abs(small + sums[:, _LARGE]).max() <= checks.LARGEST:
            checks.require_finite(losses, "loss")
        for name, values in zip(
            names, _apply_annual_terms(listed, depth, small, sums), strict=True
        ):
            result[name][block] = values

    parallel_map(finish, range(0, count, _BLOCK))
    return result
