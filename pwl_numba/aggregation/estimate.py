"""The tolerance of an estimate, and the warning when it is missed."""

import math
from typing import NamedTuple

from pwl_numba.core import accuracy
from pwl_numba.core.accuracy import AccuracyWarning  # noqa: F401  (pickles of 0.1.0 look here)
from pwl_numba.distributions.risk import Estimate  # noqa: F401  (pickles of 0.1.0 look here)


def warn(
    what: str, error: float, tolerance: float, can_work_more: bool = True, rtols: float = 1
) -> None:
    """Warn that a result did not converge, and say what was reached.

    The tolerance is `rtols` times `rtol`; 0 means that it does not depend on that.
    """
    reached = f"about {error:.2g}" if error < 1 else "1 or more"
    remedies = ["raise max_evaluations for more work"] * can_work_more
    if error < 0.5 and rtols:
        unit = 10.0 ** math.floor(math.log10(error / rtols))
        remedies.append(
            f"pass rtol={math.ceil(1.2 * error / rtols / unit) * unit:.2g} for less accuracy"
        )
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
