"""Simulate a stored model, a batch of years at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import pwl_numba as pwl
from pwl_numba.core.jit import Floats

_BATCH_VALUES = 1 << 23  # about, in one batch
_LEAST_BATCH = 1 << 17  # years; a tree needs long runs to be reordered


def model_in(stored: Any) -> Any:
    """Return the one model that a file holds."""
    if isinstance(stored, dict) and len(stored) == 1:
        (stored,) = stored.values()
    if isinstance(stored, dict):
        raise ValueError(
            f"the file holds {len(stored)} results, but not their dependence; save their RiskSum"
        )
    if not (hasattr(stored, "simulate") or isinstance(stored, pwl.Distribution)):
        raise ValueError(
            f"a {type(stored).__name__} has no years; save a distribution or a cession"
        )
    return stored


def _simulated(model: Any, years: int, generator: np.random.Generator) -> dict[Any, Floats]:
    if hasattr(model, "simulate"):
        return model.simulate(years, generator)
    return {"total": model.rvs(years, generator)}


def names_of(model: Any) -> list[str]:
    """Return the names of a model's columns."""
    return list(map(str, model._columns())) if hasattr(model, "simulate") else ["total"]


def batches(model: Any, years: int, seed: int) -> Iterator[Floats]:
    """Yield arrays with a row for each column. A single batch is ``simulate(years, seed)``."""
    generator = np.random.default_rng(seed)
    size = max(_BATCH_VALUES // len(names_of(model)), _LEAST_BATCH)
    for start in range(0, years, size):
        yield np.array(list(_simulated(model, min(size, years - start), generator).values()))
