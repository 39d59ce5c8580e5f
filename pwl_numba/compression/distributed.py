"""Reduce a Dask collection to a `Summary`, as a tree."""

import functools
from collections.abc import Callable
from typing import Any

from pwl_numba.compression.summary import Summary
from pwl_numba.core.checks import as_choice
from pwl_numba.core.extras import require
from pwl_numba.samples.pairing import blocks

_FAN_IN = 4


def _leaf(accuracy: float, nan_policy: str, number: int, block: tuple[Any, Any]) -> Summary:
    summary = Summary(accuracy)
    try:
        summary.update(*block, nan_policy=nan_policy)
    except ValueError as error:
        raise ValueError(f"in block {number}, {error}") from error
    return summary


def merged_summaries(*parts: Summary) -> Summary:
    """Merge into a new summary: a task may run twice, so it must not change its inputs."""
    summary = Summary(parts[0].accuracy)
    for part in parts:
        summary.merge(part)
    return summary


def reduced(leaf: Callable[[int, Any], Any], merge: Callable[..., Any], parts: list[Any]) -> Any:
    """Apply a function to each delayed part and its number, and merge the results as a tree."""
    delayed = require("dask", "dask").delayed
    nodes = [delayed(leaf)(*each) for each in enumerate(parts)]
    while len(nodes) > 1:
        nodes = [delayed(merge)(*nodes[k : k + _FAN_IN]) for k in range(0, len(nodes), _FAN_IN)]
    return nodes[0].compute()


def summarise(sample: Any, weights: Any, nan_policy: str, accuracy: float) -> Summary:
    """Summarise each block where it lives, and merge the summaries."""
    as_choice(nan_policy, "nan_policy", ("raise", "omit"))
    leaf = functools.partial(_leaf, accuracy, nan_policy)
    return reduced(leaf, merged_summaries, blocks(sample, weights))
