"""Reduce a Dask collection to a `Summary`, as a tree."""

import functools
from typing import Any

from pwl_numba.compression.summary import Summary
from pwl_numba.distributions.checks import as_choice
from pwl_numba.extras import require

_FAN_IN = 8


def is_dask(sample: Any) -> bool:
    """Recognise a Dask array or series without importing Dask."""
    return hasattr(sample, "__dask_graph__") and hasattr(sample, "to_delayed")


def _leaf(
    accuracy: float, nan_policy: str, number: int, chunk: Any, weights: Any = None
) -> Summary:
    summary = Summary(accuracy)
    try:
        summary.update(chunk, weights, nan_policy=nan_policy)
    except ValueError as error:
        raise ValueError(f"in block {number}, {error}") from error
    return summary


def _branch(*parts: Summary) -> Summary:
    """Merge into a new summary: a task may run twice, so it must not change its inputs."""
    summary = Summary(parts[0].accuracy)
    for part in parts:
        summary.merge(part)
    return summary


def _weight_blocks(sample: Any, weights: Any) -> list[Any]:
    if hasattr(sample, "chunks") and getattr(weights, "chunks", None) != sample.chunks:
        weights = require("dask.array", "dask").asarray(weights)
        if weights.shape != sample.shape:
            raise ValueError(f"weights has shape {weights.shape} but sample has {sample.shape}")
        weights = weights.rechunk(sample.chunks)
    if not is_dask(weights) or weights.npartitions != sample.npartitions:
        raise ValueError("weights must be a Dask series with the same partitions as sample")
    return list(weights.to_delayed())


def summarise(sample: Any, weights: Any, nan_policy: str, accuracy: float) -> Summary:
    """Summarise each block where it lives, and merge the summaries."""
    delayed = require("dask", "dask").delayed
    as_choice(nan_policy, "nan_policy", ("raise", "omit"))
    if sample.ndim != 1:
        raise ValueError("sample must be one-dimensional; pass one column, or use compress_columns")
    columns = [list(sample.to_delayed())] + (
        [] if weights is None else [_weight_blocks(sample, weights)]
    )
    leaf = delayed(functools.partial(_leaf, accuracy, nan_policy))
    nodes = [leaf(number, *blocks) for number, blocks in enumerate(zip(*columns, strict=True))]
    while len(nodes) > 1:
        nodes = [delayed(_branch)(*nodes[k : k + _FAN_IN]) for k in range(0, len(nodes), _FAN_IN)]
    return nodes[0].compute()
