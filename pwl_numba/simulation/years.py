"""Run a drawer: to arrays, to a lazy Dask frame, or to a table of events."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pwl_numba.core.extras import require
from pwl_numba.core.jit import Floats, Ints
from pwl_numba.core.memory import require_memory
from pwl_numba.core.progress import Meter
from pwl_numba.simulation import streams
from pwl_numba.simulation.drawers import ClaimYears, Drawer
from pwl_numba.simulation.scores import Place
from pwl_numba.simulation.streams import Chunk, Stream

Seed = tuple[int, ...]
MOST_PARTITIONS = 10**6


def require_room(years: int, width: int, remedy: str = "pass chunks, for a Dask frame") -> None:
    """Refuse more years than fit in memory."""
    require_memory(8.0 * years * width, f"{years:,} years of {width:,} columns", remedy)


def leaves(drawer: Drawer, years: int, seed: Seed, meter: Meter | None = None) -> Floats:
    """Return a row of years for each leaf."""
    values = np.empty((drawer.width, years))

    def fill(chunk: Chunk, stream: Stream) -> None:
        drawer.fill(Place(values, 0, chunk.start, chunk.size), stream)

    streams.run(fill, streams.chunks_of(years, drawer.chunk_length, seed), meter)
    return values


def totals(drawer: Drawer, years: int, seed: Seed) -> Floats:
    """Return the totals of the same years."""
    values = np.empty(years)

    def fill(chunk: Chunk, stream: Stream) -> None:
        values[chunk.years] = drawer.totals(chunk.size, stream)

    streams.run(fill, streams.chunks_of(years, drawer.chunk_length, seed))
    return values


def _partition(part: Chunk, drawer: Drawer, names: Sequence[str]) -> Any:
    pandas, values = require("pandas", "dask"), leaves(drawer, part.size, part.seed)
    index = pandas.RangeIndex(part.start, part.years.stop)
    return pandas.DataFrame(values.T, index, list(names), copy=False)


def lazy_frame(drawer: Drawer, names: Sequence[str], years: int, length: int, seed: Seed) -> Any:
    """Return a Dask frame. A partition has its own seed, so it gives the same rows every time."""
    if years > length * MOST_PARTITIONS:
        raise ValueError(f"chunks must be larger: the limit is {MOST_PARTITIONS:,} partitions")
    require_room(min(length, years), drawer.width, "pass fewer years as chunks")
    starts = range(0, years, length)
    parts = [
        Chunk(start, min(length, years - start), (*seed, k + 1)) for k, start in enumerate(starts)
    ]
    meta = require("pandas", "dask").DataFrame(np.empty((0, len(names))), columns=list(names))
    return require("dask.dataframe", "dask").from_map(
        _partition,
        parts,
        args=[drawer, tuple(names)],
        meta=meta,
        divisions=(*starts, years - 1),
        label="simulate",
        enforce_metadata=False,
    )


def draw_events(drawer: ClaimYears, periods: Ints, stream: Stream) -> tuple[Ints, Floats]:
    """Return the period and the loss of each claim in some periods."""
    period = np.repeat(periods, drawer.counts(periods.size, stream))
    loss = np.empty(period.size)
    for first, claims in drawer.claims(period.size, stream):
        loss[first : first + claims.size] = claims
    return period, loss


def events(drawer: ClaimYears, years: int, seed: Seed, meter: Meter) -> tuple[Ints, Floats]:
    """Return the period and the loss of each claim in all the years. Periods start at 1."""
    what, remedy = f"the claims of {years:,} years", "simulate fewer years, in chunks of your own"
    require_memory(8.0 * years * (1 + 2 * drawer.mean_count), what, remedy)
    chunks = streams.chunks_of(years, drawer.chunk_length, seed)
    counts = streams.run(lambda chunk, stream: drawer.counts(chunk.size, stream), chunks)
    sizes = [int(each.sum()) for each in counts]
    require_memory(16.0 * sum(sizes), what, remedy)
    period, loss = np.empty(sum(sizes), np.int64), np.empty(sum(sizes))
    places = {c.start: own for c, *own in zip(chunks, counts, np.cumsum([0, *sizes]), strict=False)}

    def fill(chunk: Chunk, stream: Stream) -> None:
        own_counts, start = places[chunk.start]
        own = np.repeat(np.arange(chunk.start, chunk.years.stop) + 1, own_counts)
        period[start : start + own.size] = own
        for first, claims in drawer.claims(own.size, stream):
            loss[start + first : start + first + claims.size] = claims

    streams.run(fill, [chunk._replace(seed=(*chunk.seed, 1)) for chunk in chunks], meter)
    return period, loss
