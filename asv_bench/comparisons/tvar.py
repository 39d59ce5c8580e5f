"""TVaR compression against quantile sketches."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from benchmarks.common import STANDARD, extra_memory
from scipy import stats

import pwl_numba as pwl
from comparisons import sketches
from comparisons.tools import race, standard_samples, table

PRINTED = {  # (sample, n, accuracy, smooth, strict): the mean number of points in the paper
    **{
        ("treaty", size, accuracy, True, False): points
        for size, row in {
            10**4: (11, 19, 31, 62),
            10**5: (11, 17, 27, 48),
            10**6: (11, 17, 28, 45),
        }.items()
        for accuracy, points in zip((0.1, 0.01, 1e-3, 1e-4), row, strict=True)
    },
    ("treaty", 10**6, 1e-3, False, False): 30,
    ("treaty", 10**6, 1e-3, True, True): 28,
    ("lognormal", 10**6, 1e-3, False, False): 83,
    ("lognormal", 10**6, 1e-3, True, False): 69,
    ("lognormal", 10**6, 1e-3, True, True): 70,
}


def _speed():
    rows, ratios = [], []
    for name, sample in standard_samples().items():
        calls = {
            method: partial(pwl.compress, sample, method=method)
            for method in ("fast", "paper", "minimal")
        }
        calls |= {peer: partial(build, sample) for peer, build in sketches.BUILDERS.items()}
        large, small = STANDARD[name](10**7), sample[:1000].copy()
        others = [
            sample.sum,
            partial(pwl.compress, large),
            partial(pwl.compress, small),
            partial(np.percentile, small, 50),
        ]
        *times, total, ten, thousand, median = race(*calls.values(), *others)
        for (label, call), seconds in zip(calls.items(), times, strict=True):
            size, dist = (
                sketches.read(call())
                if label in sketches.BUILDERS
                else (16 * call().x.size, call())
            )
            rows.append([name, label, 1000 * seconds, size, pwl.tvar_error(dist, sample)])
        fast, paper, minimal, digest = times[:4]
        ratios.append(
            [
                name,
                min(times[3:]) / fast,
                fast / total,
                digest / paper,
                minimal / digest,
                ten / fast,
                extra_memory(others[1]) / large.nbytes,
                thousand / median,
            ]
        )
    table(
        "TVaR compression of 10⁶ values",
        ["sample", "method", "ms", "bytes", "worst TVaR error"],
        rows,
    )
    header = [
        "sample",
        "fastest peer / fast",
        "fast / `x.sum()`",
        "fastdigest / paper",
        "minimal / fastdigest",
        "10⁷ / 10⁶",
        "extra memory / input at 10⁷",
        "10³ / `np.percentile`",
    ]
    table("TVaR compression, as ratios", header, ratios)


def _evaluation():
    dist, levels = pwl.compress(STANDARD["lognormal"]()), np.random.default_rng(0).random(10**6)
    edges = np.linspace(*dist.support(), dist.x.size)
    peer, values = (
        stats.rv_histogram((np.diff(dist.cdf(edges)), edges), density=False),
        dist.ppf(levels),
    )
    rows = []
    for name, points in (("cdf", values), ("ppf", levels)):
        ours, theirs = race(
            partial(getattr(dist, name), points), partial(getattr(peer, name), points)
        )
        rows.append([name, 1000 * ours, theirs / ours])
    table("Evaluation at 10⁶ points", ["method", "ms", "`rv_histogram` / ours"], rows)


def _startup():
    with tempfile.TemporaryDirectory() as folder:
        ours, trivial = Path(folder, "ours.py"), Path(folder, "trivial.py")
        ours.write_text("import numpy, pwl_numba\npwl_numba.compress(numpy.random.rand(10**6))")
        trivial.write_text(
            "import numba\n@numba.njit(cache=True)\ndef f(x):\n    return x + 1\nf(1)"
        )
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        calls = [
            partial(subprocess.run, [sys.executable, s], env=environment, check=True)
            for s in (ours, trivial)
        ]
        start = time.perf_counter()
        calls[0]()
        cold = time.perf_counter() - start
        warm, least = race(*calls)
    header = ["cold cache, s", "warm cache, s", "warm / one trivial numba function"]
    table("A new process: import and compress", header, [[cold, warm, warm / least]])


def _published_tables():
    rows = []
    for (name, size, accuracy, smooth, strict), printed in PRINTED.items():
        compressor = pwl.TVaRCompressor(accuracy, method="paper", smooth=smooth, strict=strict)
        points = float(
            np.mean([compressor.compress(STANDARD[name](size, seed)).x.size for seed in range(20)])
        )
        variant = "strict" if strict else "smoothed" if smooth else "not smoothed"
        rows.append(
            [name, f"{size:,}", accuracy, variant, points, printed, f"{points / printed - 1:+.0%}"]
        )
    header = ["sample", "n", "accuracy", "variant", "ours", "printed", "difference"]
    table(
        'Points of `method="paper"` over 20 seeds, against the paper\'s Tables 1 and 2',
        header,
        rows,
    )


def run(_):
    _speed()
    _evaluation()
    _startup()
    _published_tables()
