"""Reduce a Dask collection to a `Summary`, as a tree."""

import functools
from typing import Any

from pwl_numba.compression.summary import Summary
from pwl_numba.core.checks import as_choice
from pwl_numba.core.extras import require
from pwl_numba.samples.pairing import blocks

_FAN_IN = 8


def _leaf(accuracy: float, nan_policy: str, number: int, block: tuple[Any, Any]) -> Summary:
    summary = Summary(accuracy)
    try:
        summary.update(*block, nan_policy=nan_policy)
    except ValueError as error:
        raise ValueError(f"in block {number}, {error}") from error
    return summary


def _branch(*parts: Summary) -> Summary:
    """Merge into a new summary: a task may run twice, so it must not change its inputs."""
    summary = Summary(parts[0].accuracy)
    for part in parts:
        summary.merge(part)
    return summary


def summarise(sample: Any, weights: Any, nan_policy: str, accuracy: float) -> Summary:
    """Summarise each block where it lives, and merge the summaries."""
    delayed = require("dask", "dask").delayed
    as_choice(nan_policy, "nan_policy", ("raise", "omit"))
    leaf = delayed(functools.partial(_leaf, accuracy, nan_policy))
    nodes = [leaf(*each) for each in enumerate(blocks(sample, weights))]
    while len(nodes) > 1:
        nodes = [delayed(_branch)(*nodes[k : k + _FAN_IN]) for k in range(0, len(nodes), _FAN_IN)]
    return nodes[0].compute()
