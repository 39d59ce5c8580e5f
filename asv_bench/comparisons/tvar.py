"""TVaR compression against quantile sketches."""

import os
import re
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from benchmarks.common import FIRST_CALL, STANDARD
from scipy import stats

import pwl_numba as pwl
from comparisons import sketches
from comparisons.report import table
from comparisons.tools import by_size, duel, race, standard_samples

PRINTED = {  # (sample, n, accuracy, smooth, strict): mean points, recorded from the paper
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
    samples, rows = standard_samples(), []
    for peer in ("KLL", "fastdigest"):
        cases = [
            (partial(pwl.compress, s), partial(sketches.BUILDERS[peer], s))
            for s in samples.values()
        ]
        duel("TVaR compression of 10⁶ values", peer, cases)
    cases = [
        (partial(pwl.compress, s), partial(pwl.compress, s, quantiles=())) for s in samples.values()
    ]
    against_kll = [(b, partial(sketches.build_kll, *b.args)) for _, b in cases]
    duel("The same, keeping no VaR level", "KLL", against_kll)
    duel(
        "The default, against keeping no VaR level",
        "ours with `quantiles=()`",
        cases,
        threaded=True,
    )
    for name, sample in samples.items():
        calls = {m: partial(pwl.compress, sample, method=m) for m in ("fast", "paper", "minimal")}
        calls |= {peer: partial(build, sample) for peer, build in sketches.BUILDERS.items()}
        *times, read = race(*calls.values(), sample.sum)
        for (label, call), seconds in zip(calls.items(), times, strict=True):
            result = call()
            size, dist = (
                sketches.read(result)
                if label in sketches.BUILDERS
                else (16 * result.x.size, result)
            )
            rows.append([name, label, 1000 * seconds, size, pwl.tvar_error(dist, sample)])
        rows.append([name, "`x.sum()`", 1000 * read, "", ""])
    table(
        "TVaR compression of 10⁶ values",
        ["sample", "method", "ms", "bytes", "worst TVaR error"],
        rows,
    )
    table("TVaR compression by size", *by_size(pwl.compress))


def _quantiles():
    samples, rows = standard_samples(), []
    ours = partial(pwl.compress, quantile_accuracy=0.01)
    cases = [(partial(ours, s), partial(sketches.build_kll, s)) for s in samples.values()]
    duel("The same, with every VaR within 1%", "KLL", cases)
    for name, sample in samples.items():
        dist = ours(sample)
        found = {
            "ours": (16 * dist.x.size, dist),
            "KLL": sketches.read(sketches.build_kll(sample)),
            "DDSketch": sketches.read_ddsketch(sample),
        }
        for label, (size, each) in found.items():
            errors = pwl.quantile_error(each, sample), pwl.tvar_error(each, sample)
            rows.append([name, label, size, *errors])
    header = ["sample", "method", "bytes", "worst VaR error", "worst TVaR error"]
    table("`quantile_accuracy=0.01` beside the sketches", header, rows)


def _evaluation():
    dist, levels = pwl.compress(STANDARD["lognormal"]()), np.random.default_rng(0).random(10**6)
    edges = np.linspace(*dist.support(), dist.x.size)
    peer, values = (
        stats.rv_histogram((np.diff(dist.cdf(edges)), edges), density=False),
        dist.ppf(levels),
    )
    pairs = [(partial(dist.cdf, values), partial(peer.cdf, values))]
    pairs += [(partial(dist.ppf, levels), partial(peer.ppf, levels))]
    duel("`cdf` and `ppf` at 10⁶ points", "`rv_histogram`", pairs)


def _new_process(code, is_cold):
    """Return the least of some times for a script, with an empty cache or with the usual one."""
    times = []
    for _ in range(2 if is_cold else 4):
        with tempfile.TemporaryDirectory() as folder:
            environment = os.environ | ({"NUMBA_CACHE_DIR": folder} if is_cold else {})
            command, start = [sys.executable, "-c", code], time.perf_counter()
            subprocess.run(command, env=environment, cwd=folder, check=True, capture_output=True)
            times.append(time.perf_counter() - start)
    return min(times)


def _startup():
    readme = Path(__file__).parents[2].joinpath("README.md").read_text("utf-8")
    scripts = {
        "import numba, and compile one trivial function": "import numba; numba.njit(lambda: 1)()",
        "import, and `compress` 50,000 values": FIRST_CALL,
        "the README's first example": re.search("```python(.*?)```", readme, re.S)[1],
    }
    rows = [[k, _new_process(code, True), _new_process(code, False)] for k, code in scripts.items()]
    table("A new process", ["task", "empty cache, s", "full cache, s"], rows)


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
    _quantiles()
    _evaluation()
    _startup()
    _published_tables()
