"""The tolerance of an estimate, and the accounts of the work behind it."""

import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

from pwl_numba.core import accuracy
from pwl_numba.core.accuracy import AccuracyWarning  # noqa: F401  (pickles of 0.1.0 look here)
from pwl_numba.core.extras import require
from pwl_numba.distributions.risk import Estimate  # noqa: F401  (pickles of 0.1.0 look here)

Progress = Callable[[int, int], object]


class _Bar:
    """Shows the work of the current step as a progress bar."""

    def __init__(self) -> None:
        self._make, self._bar = require("tqdm.auto", "progress").tqdm, None

    def __call__(self, evaluations: int, budget: int) -> None:
        if self._bar is None:
            self._bar = self._make(total=budget, unit=" values", unit_scale=True, leave=False)
        bar: Any = self._bar
        bar.total = max(budget, evaluations)
        bar.update(evaluations - bar.n)


def as_progress(progress: Any) -> Progress | None:
    """Return the function that is told of the work done."""
    if isinstance(progress, bool):
        return _Bar() if progress else None
    if progress is not None and not callable(progress):
        raise TypeError("progress must be True, a function of (evaluations, budget), or None")
    return progress


def warn(what: str, error: float, tolerance: float, can_work_more: bool = True) -> None:
    """Warn that a result did not converge, and say what was reached."""
    reached = f"about {error:.2g}" if error < 1 else "1 or more"
    remedies = ["raise max_evaluations for more work"] * can_work_more
    if error < 0.5:
        unit = 10.0 ** math.floor(math.log10(error))
        remedies.append(f"pass rtol={math.ceil(1.2 * error / unit) * unit:.2g} for less accuracy")
    accuracy.warn(
        f"{what} did not converge: its relative error is {reached}, against the "
        f"{tolerance:.2g} asked for; {', or '.join(remedies) or 'do not rely on it'}"
    )


class Threshold(NamedTuple):
    """A threshold, and the error that its probability may have."""

    s: float
    rtol: float
    atol: float = 0.0

    def tolerance(self, probability: float) -> float:
        """Return the error allowed, given the probability of either side."""
        return max(self.rtol * min(probability, 1 - probability), self.atol)


class Meter:
    """Counts evaluations from any thread, and reports them."""

    def __init__(self, budget: int, progress: Progress | None) -> None:
        self.budget, self.spent = budget, 0
        self._progress, self._lock = progress, threading.Lock()

    def spend(self, evaluations: int) -> None:
        """Record work that has been done."""
        with self._lock:
            self.spent += evaluations
            if self._progress is not None:
                self._progress(self.spent, self.budget)
