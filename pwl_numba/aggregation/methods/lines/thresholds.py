"""Choose the thresholds at which lines are crossed."""

import numpy as np

from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.core.jit import Floats

_MOST_ATOMS = 40


def atom_width(x: Floats, book: Book) -> Floats:
    """Return how near two values of the sum must be to count as one."""
    return 2e-14 * (np.abs(x) + book.offset) + 1e-11 * book.spread


def repeated(totals: Floats, book: Book) -> Floats:
    """Return the values that a simulation repeated most."""
    if not book.has_atoms or totals.size < 2:
        return np.empty(0)
    totals = np.sort(totals)
    first = np.flatnonzero(np.append(True, np.diff(totals) > 100 * atom_width(totals[1:], book)))
    counts = np.diff(first, append=totals.size)
    chosen = np.argsort(-counts, kind="stable")[:_MOST_ATOMS]
    return np.sort(totals[first[chosen[counts[chosen] > 1]]])


def _split(x: Floats, parts: int) -> Floats:
    return np.interp(np.arange(parts * (x.size - 1) + 1) / parts, np.arange(x.size), x)


def thresholds(guesses: Floats, totals: Floats, parts: int, book: Book) -> Floats:
    """Return increasing thresholds: `parts` for each guess, and one on each side of an atom.

    `totals` are simulated values of the sum, which show where its atoms are.
    """
    x = np.sort(guesses)
    if grid := book.grid:
        steps = np.unique(grid.steps(_split(x, parts)))
        if steps[-1] - steps[0] < 2 * x.size * parts:
            steps = np.arange(steps[0] - 1, steps[-1] + 2)
        return grid.at(steps + 0.5)
    # Reach a little past both ends, in case an atom holds them.
    margin = 1e-3 * max(min(x[-1] - x[0], 100 * book.spread), book.spread)
    low, high = np.clip([x[0] - margin, x[-1] + margin], *book.ends)
    atoms = repeated(totals[(totals >= low) & (totals <= high)], book)
    x = x[1:-1]
    width = atom_width(atoms, book)
    found: list[Floats] = []
    for start, stop in zip(np.append(low, atoms), np.append(atoms - width, high), strict=True):
        if stop - start <= (room := 1e4 * atom_width(stop, book)):
            found.append(np.array([start if found else stop]))
            continue
        inner = x[(x > start + room) & (x < stop - room)]
        inner = inner[np.diff(inner, prepend=start) > 1e4 * atom_width(inner, book)]
        run = np.concatenate(([start], inner, [stop]))
        found.append(_split(run, parts * (1 if run.size > 4 else 2 if run.size > 2 else 4)))
    return np.unique(np.concatenate(found))
