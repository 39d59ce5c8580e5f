"""Simulated losses for demonstrations, tests and benchmarks."""

import math
from typing import Any

import numpy as np

from pwl_numba.core.checks import as_count, as_generator
from pwl_numba.core.jit import Floats


def treaty(size: int = 1_000_000, random_state: Any = 0) -> Floats:
    """Simulate yearly losses to the reinsurance treaty of Arbenz and Guevara-Alarcón (2016).

    A year has a Poisson(2) number of Pareto(10, 2.5) claims. Each is ceded to a layer of 10 in
    excess of 12, and the year's total is capped at 30.

    Examples
    --------
    >>> from pwl_numba import examples
    >>> float(examples.treaty(10_000).max())
    30.0
    """
    rng = as_generator(random_state)
    counts = rng.poisson(2, as_count(size, "size", 1))
    ceded = np.clip(10 * (1 + rng.pareto(2.5, counts.sum())) - 12, 0, 10)
    years = np.repeat(np.arange(counts.size), counts)
    return np.minimum(np.bincount(years, ceded, counts.size), 30.0)


def lognormal(size: int = 1_000_000, random_state: Any = 0) -> Floats:
    """Simulate lognormal losses with mean 10 and standard deviation 1.

    Examples
    --------
    >>> from pwl_numba import examples
    >>> round(float(examples.lognormal().mean()), 2)
    10.0
    """
    variance = math.log1p(0.01)
    rng = as_generator(random_state)
    return rng.lognormal(
        math.log(10) - variance / 2, math.sqrt(variance), as_count(size, "size", 1)
    )


def pareto(size: int = 1_000_000, random_state: Any = 0) -> Floats:
    """Simulate Lomax losses of shape 1.5, which have infinite variance.

    Examples
    --------
    >>> from pwl_numba import examples
    >>> examples.pareto(5).shape
    (5,)
    """
    return as_generator(random_state).pareto(1.5, as_count(size, "size", 1))
