"""Timing, and the samples."""

import os
import time
from contextlib import nullcontext
from functools import partial

import numpy as np
import pandas as pd
from benchmarks.common import STANDARD, extra_memory

from comparisons.report import DUELS, Duel

CLAIMS = ["danish_fire", "french_motor", "australian_injury", "norwegian_fire"]
_PANDAS_THREADS = "max_threads" in dir(pd.options.mode)  # `read_csv` has them from version 3.1


def race(*calls, rounds=5):
    """Return each call's best time in seconds. They take turns, so noise falls on all alike.

    In each round a quick call repeats for 50 ms.
    """
    best = [np.inf] * len(calls)
    for _ in range(rounds):
        for k, call in enumerate(calls):
            end = time.perf_counter() + 0.05
            while (start := time.perf_counter()) < end:
                call()
                best[k] = min(best[k], time.perf_counter() - start)
    return best


def on_one_thread(call):
    """Return the same call, with this package and pandas held to one thread."""

    def limited():
        os.environ["NUMBA_NUM_THREADS"] = "1"
        try:
            with pd.option_context("mode.max_threads", 1) if _PANDAS_THREADS else nullcontext():
                return call()
        finally:
            del os.environ["NUMBA_NUM_THREADS"]

    return limited


def duel(task, peer, cases, rounds=5, threaded=False):
    """Time pairs of our call and the peer's, for the leading table; return the times.

    A `threaded` peer is timed like ours: on one thread, and on all.
    """
    calls = [(a, on_one_thread(a), b, *[on_one_thread(b)] * threaded) for a, b in cases]
    times = np.array([race(*each, rounds=rounds) for each in calls])
    together, alone, theirs, theirs_alone = times.T[[0, 1, 2, -1]]
    ratios = theirs_alone / alone, theirs / together
    DUELS.append(Duel(task, peer, *(v.tolist() for v in (together, *ratios))))
    return times


def by_size(compress):
    """Return the header and rows of a table of time against size, with the memory at 10⁷."""
    rows = []
    for name, make in STANDARD.items():
        calls = [partial(compress, make(10**power)) for power in (3, 6, 7)]
        rows.append([name, *(1000 * t for t in race(*calls)), extra_memory(calls[-1]) / 1e6])
    return ["sample", "10³, ms", "10⁶, ms", "10⁷, ms", "extra MB at 10⁷"], rows


def standard_samples(size=10**6):
    """Return the three simulated samples by name."""
    return {name: make(size) for name, make in STANDARD.items()}


def all_samples(folder):
    """Return the simulated samples, and the real ones that the folder holds."""
    files = {name: folder / f"{name}.csv" for name in CLAIMS}
    return standard_samples() | {
        name: np.loadtxt(path, skiprows=1) for name, path in files.items() if path.exists()
    }
