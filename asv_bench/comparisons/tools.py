"""Timing and printing."""

import time

import numpy as np
from benchmarks.common import STANDARD

CLAIMS = ["danish_fire", "french_motor", "australian_injury", "norwegian_fire"]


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


def _text(cell):
    if not isinstance(cell, float):
        return str(cell)
    return f"{cell:,.0f}" if cell >= 1000 else f"{cell:.3g}"


def table(title, header, rows):
    """Print a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n### {title}\n")
    print("\n".join("| " + " | ".join(map(_text, line)) + " |" for line in lines), flush=True)


def standard_samples(size=10**6):
    """Return the three simulated samples by name."""
    return {name: make(size) for name, make in STANDARD.items()}


def all_samples(folder):
    """Return the simulated samples, and the real ones that the folder holds."""
    files = {name: folder / f"{name}.csv" for name in CLAIMS}
    return standard_samples() | {
        name: np.loadtxt(path, skiprows=1) for name, path in files.items() if path.exists()
    }
