"""Report how much of a long task is done."""

import threading
from collections.abc import Callable
from typing import Any

from pwl_numba.core.extras import require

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
