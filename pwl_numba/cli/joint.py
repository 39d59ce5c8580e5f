"""Compress a file's columns together, and check such a result against its table."""

from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import numpy as np

import pwl_numba as pwl
from pwl_numba.cli.audit import audit
from pwl_numba.core.floats import ROUNDOFF
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.joint import JointTable
from pwl_numba.samples.sample import Sample
from pwl_numba.tables import read

_MOST_LEVELS = 2000  # at which shares are checked


def table_of(parts: Iterable[tuple[str, Sample]]) -> tuple[dict[str, Floats], Floats | None]:
    """Return the columns that were read, and their weights."""
    held: dict[str, list[Sample]] = {}
    for name, part in parts:
        held.setdefault(name, []).append(part)
    table, weights = {}, None
    for name in list(held):
        table[name], weights = read.joined(held.pop(name))
    return table, weights


def compress(arguments: Namespace, parts: Iterable[tuple[str, Sample]]) -> JointTable:
    """Do ``compress --joint``."""
    others = arguments.quantile, arguments.return_period, arguments.quantile_accuracy
    if any(others) or arguments.metric == "wasserstein" or arguments.method != "fast":
        raise ValueError("--joint takes --accuracy, but no other flag on the bound or the method")
    table, weights = table_of(parts)
    if arguments.by:  # so that the order of the rows does not show
        table = dict(sorted(table.items()))
    # With --by, a member can be given by its key alone.
    keys = [name.rpartition("=")[2] for name in table]
    known = {key: name for key, name in zip(keys, table, strict=True) if keys.count(key) == 1}
    groups = {
        group: [k if k in table else known.get(k, k) for k in own] for group, own in arguments.group
    }
    accuracy = 1e-3 if arguments.accuracy is None else arguments.accuracy
    arguments.notes.append(f"the total is the sum of {', '.join(table):.300}")
    return pwl.compress_joint(table, accuracy, weights=weights, groups=groups)


def _shares_miss(
    joint: JointTable, columns: list[Floats], weights: Floats, accuracy: float
) -> float:
    """Return the worst error of a share over what is allowed, from a plain sort of the table."""
    totals = sum(columns[: len(joint.names)], np.zeros(weights.size))
    order = np.argsort(-totals, kind="stable")
    order = order[weights[order] > 0]
    ends = np.flatnonzero(np.diff(totals[order], append=-np.inf))
    tails = np.append(0.0, np.cumsum(weights[order])[ends] / weights.sum())
    # A breach is likeliest halfway along a run, or at one of the first or last rows.
    own = np.cumsum(joint.scenarios().weights[::-1])
    steps = np.geomspace(1, ends.size, _MOST_LEVELS // 4).astype(int)
    halves = tails[tails.searchsorted(own - np.diff(own, prepend=0) / 2).clip(1, ends.size)]
    chosen = np.concatenate((tails[steps], tails[-steps], halves[:: 1 + halves.size // 1000]))
    levels = np.unique(np.clip(1 - chosen, 0, 1 - 2.0**-53))
    truth, noise = [], []
    for column in columns:
        mean = np.average(column, weights=weights)
        sums = np.append(0.0, np.cumsum(((column - mean) * weights)[order])[ends] / weights.sum())
        truth.append(mean + np.interp(1 - levels, tails, sums) / (1 - levels))
        noise.append(8 * ROUNDOFF * (abs(mean) + order.size**0.5 * np.ptp(column)) + 1e-300)
    worst, dim = 0.0, len(joint.names)
    for level, shares in zip(levels.tolist(), np.transpose(truth), strict=True):
        found = [(whole := joint.allocate(level)), whole.groups][: 1 + bool(joint.groups)]
        values, errors = (
            np.concatenate([getattr(f, k) for f in found]) for k in ("shares", "errors")
        )
        most = accuracy * (shares[:dim].sum() - np.average(totals, weights=weights))
        allowed = np.minimum(errors, max(most, 0)) + sum(noise)
        worst = max(worst, float((np.abs(values - shares) / allowed).max()))
    return worst


def verify(
    joint: JointTable, table: dict[str, Floats], weights: Floats | None, accuracy: float | None
) -> dict[str, dict[str, Any]]:
    """Measure the total, each line, each group and the shares."""
    names = [str(name + 1 if isinstance(name, int) else name) for name in joint.names]
    if all(isinstance(name, int) for name in joint.names) and len(table) == len(names):
        names = list(table)
    if strangers := set(names) ^ set(table):
        raise ValueError(
            f"{min(strangers)!r} is not in both the file and the stored table, whose lines are "
            f"{names!r:.200}; pass the flags of compress"
        )
    lines = dict(zip(joint.names, map(table.__getitem__, names), strict=True))
    zero, compressor = 0 * table[names[0]], pwl.TVaRCompressor(accuracy) if accuracy else None
    groups = [sum((lines[k] for k in members), zero) for members, _ in joint._groups.values()]
    titles = ["the total", *names, *(f"the group {name}" for name in joint.groups)]
    dists = [joint.total, *joint.lines.values(), *joint.groups.values()]
    columns = [sum(lines.values(), zero), *lines.values(), *groups]
    results = {
        title: audit(dist, values, weights, compressor, None, [])
        for title, dist, values in zip(titles, dists, columns, strict=True)
    }
    bound = accuracy or joint.certificate.requested
    miss = _shares_miss(joint, columns[1:], zero + 1 if weights is None else weights, bound)
    breaches = [f"a share is off by {miss:.3g} times its bound"] * (not miss <= 1)
    results["the shares"] = {
        "metric": "share",
        "error": miss,
        "bound": 1.0,
        "ok": not breaches,
        "breaches": breaches,
    }
    return results
