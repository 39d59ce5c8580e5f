"""Compress a file's columns together, and check such a result against its table."""

from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import numpy as np

import pwl_numba as pwl
from pwl_numba.cli.audit import audit
from pwl_numba.compression.joint.compressor import compress_table
from pwl_numba.compression.joint.ties import Ranking
from pwl_numba.core.floats import ROUNDOFF
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.joint import JointTable
from pwl_numba.samples.sample import Sample
from pwl_numba.samples.subtotals import described, subtotals, telling_rows
from pwl_numba.samples.table import LossTable
from pwl_numba.tables import read

_MOST_LEVELS = 2000  # at which shares are checked


def table_of(arguments: Namespace, parts: Iterable[tuple[str, Sample]]) -> LossTable:
    """Return the columns that were read, with their weights."""
    held: dict[str, list[Sample]] = {}
    for name, part in parts:
        held.setdefault(name, []).append(part)
    columns, weights = {}, None
    # With --by they are sorted, so that the order of the rows does not show.
    for name in sorted(held) if arguments.by else list(held):
        columns[name], weights = read.joined(held.pop(name))
    table = LossTable(columns, weights)
    # A group's name is its column's, followed by its keys.
    table.single = {name for name in columns if {name, name.partition(", ")[0]} & arguments.single}
    return table


def _without_subtotals(arguments: Namespace, table: LossTable) -> LossTable:
    """Refuse a column that is the sum of others, unless the flags say what to do with it."""
    if not (found := subtotals(table.names, telling_rows(table, table.totals()))):
        return table
    facts = described(found)
    if arguments.totals == "drop":
        arguments.notes.append(f"{facts}, and was left out")
        dropped = {each.name for each in found}
        return table.only([name for name in table.names if name not in dropped])
    if arguments.totals == "keep" or (arguments.column and not arguments.by):
        arguments.notes.append(f"{facts}, and was added to them")
        return table
    raise ValueError(
        f"{facts}, so the total would count those losses twice; pass --totals drop to leave it "
        "out, or --totals keep"
    )


def compress(
    arguments: Namespace, compressor: Any, parts: Iterable[tuple[str, Sample]]
) -> JointTable:
    """Do ``compress --joint``."""
    if arguments.metric == "wasserstein" or arguments.method != "fast":
        raise ValueError("--joint needs --metric tvar and --method fast")
    table = _without_subtotals(arguments, table_of(arguments, parts))
    # With --by, a member can be given by its key alone.
    keys = [name.rpartition("=")[2] for name in table.names]
    known = {key: name for key, name in zip(keys, table.names, strict=True) if keys.count(key) == 1}
    groups = {
        group: [k if k in table.names else known.get(k, k) for k in own]
        for group, own in arguments.group
    }
    arguments.notes.append(f"the total is the sum of {', '.join(table.names):.300}")
    return compress_table(table, table.totals(), compressor, groups)


def _shares_miss(
    joint: JointTable, table: LossTable, columns: list[Floats], accuracy: float
) -> float:
    """Return the worst error of a share over what is allowed, from running sums of the table."""
    totals, weights = table.totals(), table.weights if table.weights.size else np.ones(table.size)
    order, _, ties = Ranking.of(table, float(totals[0]))
    order, ties = order[weights[order] > 0], ties[weights[order] > 0]
    ends = np.flatnonzero(np.diff(ties, append=-1))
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
    joint: JointTable, table: LossTable, arguments: Namespace, levels: list[float]
) -> dict[str, dict[str, Any]]:
    """Measure the total, each line, each group and the shares. VaR must be exact at `levels`."""
    names = [str(name + 1 if isinstance(name, int) else name) for name in joint.names]
    if arguments.totals == "drop" and len(table.names) > len(names):
        table = _without_subtotals(arguments, table)
    if all(isinstance(name, int) for name in joint.names) and len(table.names) == len(names):
        names = table.names
    if strangers := set(names) ^ set(table.names):
        raise ValueError(
            f"{min(strangers)!r} is not in both the file and the stored table, whose lines are "
            f"{names!r:.200}; pass the flags of compress"
        )
    table, accuracy = table.only(names), arguments.accuracy
    weights = table.weights_or_none
    compressor = pwl.TVaRCompressor(accuracy) if accuracy else None
    groups = [table.sums(list(map(joint.names.index, own))) for own, _ in joint._groups.values()]
    titles = ["the total", *names, *(f"the group {name}" for name in joint.groups)]
    dists = [joint.total, *joint.lines.values(), *joint.groups.values()]
    columns = [table.totals(), *table.columns, *groups]
    results = {
        title: audit(dist, values, weights, compressor, arguments.quantile_accuracy, levels)
        for title, dist, values in zip(titles, dists, columns, strict=True)
    }
    miss = _shares_miss(joint, table, columns[1:], accuracy or joint.certificate.requested)
    breaches = [f"a share is off by {miss:.3g} times its bound"] * (not miss <= 1)
    results["the shares"] = {
        "metric": "share",
        "error": miss,
        "bound": 1.0,
        "ok": not breaches,
        "breaches": breaches,
    }
    return results
