"""Streams, shards, files and many columns."""

import contextlib
import io
import itertools
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.csv
from benchmarks.common import STANDARD, extra_memory, merged, shards, write_csv

import pwl_numba as pwl
from comparisons.report import table
from comparisons.sketches import build_fastdigest, build_kll
from comparisons.tools import duel, on_one_thread, race
from pwl_numba import cli


def _stream(chunks):
    summary = pwl.Summary()
    for chunk in chunks:
        summary.update(chunk)
    return pwl.compress(summary)


def _streams():
    rows = []
    for name, make in STANDARD.items():
        chunks = [make(10**6, seed) for seed in range(50)]
        stream = partial(_stream, chunks * 20)
        streamed, direct = race(
            stream, lambda c=chunks: [pwl.compress(chunk) for chunk in c], rounds=2
        )
        rows.append(
            [
                name,
                streamed,
                20 * direct,
                extra_memory(stream) / 1e6,
                f"{stream().certificate.achieved:.7f}",
            ]
        )
    header = ["sample", "s", "`compress` of each chunk alone, s", "extra MB", "certificate"]
    table("10⁹ values through a `Summary` (50 distinct chunks of 10⁶, 20 times each)", header, rows)


def _many_samples():
    samples = shards()
    joined, dist = np.concatenate(samples), pwl.compress(merged(samples[::-1]))
    row = [dist.x.size, pwl.compress(joined).x.size, f"{pwl.tvar_error(dist, joined):.7f}"]
    table("1,000 shards, merged", ["points", "points if joined first", "worst TVaR error"], [row])
    matrix, compress = np.column_stack(samples), pwl.TVaRCompressor().compress_columns
    cases = [
        (
            partial(compress, whole),
            lambda c=columns: [build_fastdigest(np.ascontiguousarray(x)) for x in c],
        )
        for whole, columns in [(dict(enumerate(samples)), samples), (matrix, matrix.T)]
    ]
    duel("1,000 columns of 10⁴ values", "fastdigest", cases)


def _each(function, columns):
    return [function(column) for column in columns.values()]


def _short_columns():
    rows, compressors = [], (pwl.TVaRCompressor(), pwl.WassersteinCompressor())
    for size, count in ((10**3, 1000), (10**4, 1000), (10**5, 100)):
        tables = {name: {k: make(size, k) for k in range(count)} for name, make in STANDARD.items()}
        cases = [
            (partial(compressors[0].compress_columns, own), partial(_each, build_kll, own))
            for own in tables.values()
        ]
        times = duel(f"{count:,} columns of {size:,} values", "KLL", cases, rounds=3)
        for (name, own), (_, ours, kll) in zip(tables.items(), times, strict=True):
            first = dict(itertools.islice(own.items(), 50))
            [other] = race(on_one_thread(partial(compressors[1].compress_columns, first)), rounds=2)
            rows.append(
                [name, f"{size:,}", 1e6 * ours / count, 1e6 * other / 50, 1e6 * kll / count]
            )
    header = ["sample", "values", "TVaR, µs", "Wasserstein, µs", "KLL, µs"]
    table("One of many columns, on one thread", header, rows)


def _command(path, *flags):
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        assert cli.main(["compress", str(path), *flags]) == 0


def _events():
    rng, memory = np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "events.csv")
        ours = partial(_command, path, "--period", "year", "--periods", "1000000")
        for rows in (3 * 10**7, 10**7):
            events = {
                "year": rng.integers(10**6, size=rows) + 1,
                "loss": rng.lognormal(9, 2, rows).round(2),
            }
            pyarrow.csv.write_csv(pyarrow.table(events), path)
            memory.append(extra_memory(ours) / 1e6)
        calls = ours, lambda: pd.read_csv(path).groupby("year")["loss"].sum()
        duel(
            "10⁷ events in 10⁶ years, from CSV",
            "`read_csv` and `groupby`",
            [calls],
            rounds=2,
            threaded=True,
        )
    table(
        "A table of events in 10⁶ years", ["extra MB at 10⁷ rows", "at 3·10⁷ rows"], [memory[::-1]]
    )


def _files():
    with tempfile.TemporaryDirectory() as folder:
        path, memory = Path(folder, "losses.csv"), []
        for rows in (3 * 10**7, 10**7):
            write_csv(path, rows)
            memory.append(extra_memory(partial(_command, path)) / 1e6)
        calls = partial(_command, path), partial(pd.read_csv, path)
        duel("Read and compress a CSV of 10⁷ rows", "`read_csv` alone", [calls], threaded=True)
        pwl.save(stored := Path(folder, "result.json"), pwl.compress(STANDARD["lognormal"]()))
        header = ["extra MB at 10⁷ rows", "at 3·10⁷ rows", "stored lognormal result, bytes"]
        table(
            "Reading and compressing a CSV file", header, [[*memory[::-1], stored.stat().st_size]]
        )


def run(_):
    _streams()
    _many_samples()
    _short_columns()
    _files()
    _events()
