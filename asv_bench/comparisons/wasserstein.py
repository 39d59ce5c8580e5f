"""Wasserstein compression and distance."""

from functools import partial

from scipy import stats

import pwl_numba as pwl
from comparisons.report import table
from comparisons.sketches import build_fastdigest
from comparisons.tools import by_size, duel, race, standard_samples


def run(_):
    samples, rows = standard_samples(), []
    methods = [pwl.WassersteinCompressor(method=m).compress for m in ("fast", "paper", "minimal")]
    cases = [(partial(methods[0], s), partial(build_fastdigest, s)) for s in samples.values()]
    duel("Wasserstein compression of 10⁶ values", "fastdigest", cases)
    for name, sample in samples.items():
        rows.append([name, *(1000 * t for t in race(*(partial(f, sample) for f in methods)))])
    table(
        "Wasserstein compression of 10⁶ values",
        ["sample", "fast, ms", "paper, ms", "minimal, ms"],
        rows,
    )
    table("Wasserstein compression by size", *by_size(methods[0]))
    pair = samples["pareto"], samples["lognormal"]
    calls = partial(pwl.wasserstein_distance, *pair), partial(stats.wasserstein_distance, *pair)
    duel("Distance between two samples of 10⁶", "SciPy", [calls])
