"""Wasserstein compression and distance."""

from functools import partial

from benchmarks.common import STANDARD, extra_memory
from scipy import stats

import pwl_numba as pwl
from comparisons.sketches import build_fastdigest
from comparisons.tools import race, standard_samples, table


def run(_):
    rows, samples = [], standard_samples()
    methods = [
        pwl.WassersteinCompressor(method=method).compress for method in ("fast", "paper", "minimal")
    ]
    for name, sample in samples.items():
        large = partial(methods[0], STANDARD[name](10**7))
        fast, paper, minimal, digest, ten = race(
            *(partial(f, sample) for f in (*methods, build_fastdigest)), large
        )
        rows.append(
            [
                name,
                1000 * fast,
                digest / fast,
                digest / paper,
                minimal / digest,
                ten / fast,
                extra_memory(large) / 8e7,
            ]
        )
    header = [
        "sample",
        "fast, ms",
        "fastdigest / fast",
        "fastdigest / paper",
        "minimal / fastdigest",
        "10⁷ / 10⁶",
        "extra memory / input at 10⁷",
    ]
    table("Wasserstein compression of 10⁶ values", header, rows)
    pair = samples["pareto"], samples["lognormal"]
    ours, theirs = race(
        partial(pwl.wasserstein_distance, *pair), partial(stats.wasserstein_distance, *pair)
    )
    table(
        "Distance between two samples of 10⁶",
        ["ms", "SciPy / ours"],
        [[1000 * ours, theirs / ours]],
    )
