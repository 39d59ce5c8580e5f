"""Joint tables, tables stored by rows, weights, and Kendall's matrix."""

import itertools
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from benchmarks.books import model_table
from benchmarks.common import extra_memory
from scipy import stats

import pwl_numba as pwl
from comparisons.report import table
from comparisons.tools import duel, race, standard_samples


def _sorted_sums(x):
    return np.cumsum(x[np.argsort(-x.sum(1))], axis=0)


def _joint():
    rows = []
    for size, dim in ((10**5, 5), (10**6, 12), (10**6, 30)):
        x = model_table(size, dim)
        calls = partial(pwl.compress_joint, x), partial(_sorted_sums, x)
        if dim == 12:
            duel(
                "Shares at every level of a 10⁶ × 12 table",
                "`argsort` and `cumsum`",
                [calls],
                rounds=3,
            )
        with tempfile.TemporaryDirectory() as folder:
            pwl.save(path := Path(folder, "joint.json"), joint := calls[0]())
            stored = path.stat().st_size / dim / 1000
        times = (1000 * t for t in race(*calls, rounds=2))
        rows.append(
            [
                f"{size:,} × {dim}",
                len(joint.scenarios().rows),
                stored,
                *times,
                extra_memory(calls[0]) / x.nbytes,
            ]
        )
    header = [
        "table",
        "rows kept",
        "kB a line",
        "ms",
        "NumPy, ms",
        "extra memory, share of the table",
    ]
    table("`compress_joint` at accuracy 0.001", header, rows)


def _one_by_one(compress, columns):
    return [compress(column) for column in columns]


def _layouts():
    samples, weights = (
        standard_samples().values(),
        np.random.default_rng(0).lognormal(0, 0.5, 10**6),
    )
    tables = [[np.roll(sample, 99_991 * k) for k in range(10)] for sample in samples]
    for metric, own in ("TVaR", pwl.TVaRCompressor()), ("Wasserstein", pwl.WassersteinCompressor()):
        cases = [
            (
                partial(own.compress_columns, np.column_stack(columns)),
                partial(_one_by_one, own.compress, columns),
            )
            for columns in tables
        ]
        duel(f"{metric}, 10⁶ × 10 stored by rows", "ours, column by column", cases, threaded=True)
        cases = [
            (partial(own.compress, sample, weights=weights), partial(own.compress, sample))
            for sample in samples
        ]
        duel(f"{metric}, 10⁶ values with weights", "ours without weights", cases, threaded=True)


def _kendall():
    u = pwl.copulas.Gumbel(2).rvs(20_000, 6, random_state=0)

    def loop():
        return [stats.kendalltau(a, b) for a, b in itertools.combinations(u.T, 2)]

    duel(
        "Kendall's matrix of 20,000 × 6",
        "`kendalltau`",
        [(partial(pwl.copulas.kendall_matrix, u), loop)],
    )


def run(_):
    _joint()
    _layouts()
    _kendall()
