"""Cut a simulation into fixed chunks of years, each with a random stream of its own.

The chunks do not depend on the number of threads, so the years do not either.
"""

import itertools
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pwl_numba.core import checks
from pwl_numba.core.progress import Meter, as_progress
from pwl_numba.core.threads import parallel_map

Result = TypeVar("Result")
MOST_YEARS = 10**12


class _Stopped(Exception):
    """Ends a chunk whose result is no longer wanted."""


class Stream(NamedTuple):
    """A chunk's random numbers."""

    generator: np.random.Generator
    stopped: threading.Event

    def check(self) -> None:
        """Give up if another chunk has failed, or the user has pressed Ctrl-C."""
        if self.stopped.is_set():
            raise _Stopped


def as_years(years: Any, name: str = "years") -> int:
    """Return a checked number of years."""
    return checks.as_count(years, name, 1, MOST_YEARS)


def seed_of(random_state: Any) -> tuple[int, ...]:
    """Draw the seed of a whole simulation."""
    return tuple(checks.as_generator(random_state).integers(2**32, size=4).tolist())


class Chunk(NamedTuple):
    """Some of the years, and their seed."""

    start: int
    size: int
    seed: tuple[int, ...]

    @property
    def years(self) -> slice:
        """Its place among all the years."""
        return slice(self.start, self.start + self.size)


def chunks_of(years: int, length: float, seed: tuple[int, ...]) -> list[Chunk]:
    """Cut years into equal chunks of about a length."""
    count = int(np.clip(round(years / length), 1, max(years, 1)))
    edges = itertools.pairwise(years * k // count for k in range(count + 1))
    return [Chunk(start, stop - start, (*seed, k + 1)) for k, (start, stop) in enumerate(edges)]


def meter_of(years: int, progress: Any) -> Meter:
    """Return what reports the years that are done."""
    return Meter(years, as_progress(progress))


def run(
    work: Callable[[Chunk, Stream], Result], chunks: Sequence[Chunk], meter: Meter | None = None
) -> list[Result]:
    """Do some work on each chunk, on all threads."""
    stopped, failures = threading.Event(), list[BaseException]()

    def one(chunk: Chunk) -> Result:
        try:
            result = work(chunk, Stream(np.random.Generator(np.random.SFC64(chunk.seed)), stopped))
        except BaseException as error:
            failures.append(error)
            stopped.set()
            raise
        if meter:
            meter.spend(chunk.size)
        return result

    try:
        return parallel_map(one, chunks)
    except _Stopped:
        raise failures[0] from None
    finally:
        stopped.set()
