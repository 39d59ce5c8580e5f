"""Run a simulator: to arrays, to a lazy Dask frame, or to a table of events."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pwl_numba.core.extras import require
from pwl_numba.core.jit import Floats, Ints
from pwl_numba.core.memory import require_memory
from pwl_numba.core.progress import Meter
from pwl_numba.simulation import streams
from pwl_numba.simulation.scores import Place
from pwl_numba.simulation.simulators import ClaimYears, Simulator
from pwl_numba.simulation.streams import Chunk, Stream

Seed = tuple[int, ...]
MOST_PARTITIONS = 10**6


def require_room(years: int, width: int, remedy: str = "pass chunks, for a Dask frame") -> None:
    """Refuse more years than fit in memory."""
    require_memory(8.0 * years * width, f"{years:,} years of {width:,} columns", remedy)


def leaves(simulator: Simulator, years: int, seed: Seed, meter: Meter | None = None) -> Floats:
    """Return a row of years for each leaf."""
    values = np.empty((simulator.width, years))

    def fill(chunk: Chunk, stream: Stream) -> None:
        simulator.fill(Place(values, 0, chunk.start, chunk.size), stream)

    streams.run(fill, streams.chunks_of(years, simulator.chunk_length, seed), meter)
    return values


def totals(simulator: Simulator, years: int, seed: Seed) -> Floats:
    """Return the totals of the same years."""
    values = np.empty(years)

    def fill(chunk: Chunk, stream: Stream) -> None:
        values[chunk.years] = simulator.totals(chunk.size, stream)

    streams.run(fill, streams.chunks_of(years, simulator.chunk_length, seed))
    return values


def _partition(part: Chunk, simulator: Simulator, names: Sequence[str]) -> Any:
    pandas, values = require("pandas", "dask"), leaves(simulator, part.size, part.seed)
    index = pandas.RangeIndex(part.start, part.years.stop)
    return pandas.DataFrame(values.T, index, list(names), copy=False)


def lazy_frame(
    simulator: Simulator, names: Sequence[str], years: int, length: int, seed: Seed
) -> Any:
    """Return a Dask frame. A partition has its own seed, so it gives the same rows every time."""
    if years > length * MOST_PARTITIONS:
        raise ValueError(f"chunks must be larger: the limit is {MOST_PARTITIONS:,} partitions")
    require_room(min(length, years), simulator.width, "pass fewer years as chunks")
    starts = range(0, years, length)
    parts = [
        Chunk(start, min(length, years - start), (*seed, k + 1)) for k, start in enumerate(starts)
    ]
    meta = require("pandas", "dask").DataFrame(np.empty((0, len(names))), columns=list(names))
    return require("dask.dataframe", "dask").from_map(
        _partition,
        parts,
        args=[simulator, tuple(names)],
        meta=meta,
        divisions=(*starts, years - 1),
        label="simulate",
        enforce_metadata=False,
    )


def draw_events(simulator: ClaimYears, periods: Ints, stream: Stream) -> tuple[Ints, Floats]:
    """Return the period and the loss of each claim in some periods."""
    period = np.repeat(periods, simulator.counts(periods.size, stream))
    loss = np.empty(period.size)
    simulator.fill_claims(loss, stream)
    return period, loss


def events(simulator: ClaimYears, years: int, seed: Seed, meter: Meter) -> tuple[Ints, Floats]:
    """Return the period and the loss of each claim in all the years. Periods start at 1."""
    what, remedy = f"the claims of {years:,} years", "simulate fewer years, in chunks of your own"
    require_memory(8.0 * years * (1 + 2 * simulator.mean_count), what, remedy)
    chunks = streams.chunks_of(years, simulator.chunk_length, seed)
    counts = streams.run(lambda chunk, stream: simulator.counts(chunk.size, stream), chunks)
    sizes = [int(each.sum()) for each in counts]
    require_memory(16.0 * sum(sizes), what, remedy)
    period, loss = np.empty(sum(sizes), np.int64), np.empty(sum(sizes))
    starts = [chunk.start for chunk in chunks]
    counts_of = dict(zip(starts, counts, strict=True))
    first_claim_of = dict(zip(starts, np.cumsum([0, *sizes[:-1]]), strict=True))

    def fill(chunk: Chunk, stream: Stream) -> None:
        own = np.repeat(np.arange(chunk.start, chunk.years.stop) + 1, counts_of[chunk.start])
        places = slice(first_claim_of[chunk.start], first_claim_of[chunk.start] + own.size)
        period[places] = own
        simulator.fill_claims(loss[places], stream)

    streams.run(fill, [chunk._replace(seed=(*chunk.seed, 1)) for chunk in chunks], meter)
    return period, loss
