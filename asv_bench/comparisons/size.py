"""Points used, and error against stored bytes."""

import numpy as np

import pwl_numba as pwl
from comparisons import sketches
from comparisons.report import table
from comparisons.tools import all_samples, standard_samples

#: Recorded constants, not measured here: what the authors' published code gives with its defaults.
#: They are TVaR points, Wasserstein points and Wasserstein segments.
AUTHORS = {
    "treaty": (32, 118, 68),
    "lognormal": (68, 226, 127),
    "pareto": (68, 189, 103),
    "danish_fire": (40, 54, 30),
    "french_motor": (71, 67, 37),
    "australian_injury": (52, 98, 54),
    "norwegian_fire": (66, 89, 48),
}
METRICS = {"worst TVaR error": pwl.tvar_error, "Wasserstein distance": pwl.wasserstein_distance}


def _points(folder):
    rows = []
    for name, sample in all_samples(folder).items():
        tvar = [
            pwl.compress(sample, method=m, strict=False).x.size
            for m in ("paper", "fast", "minimal")
        ]
        tvar.append(pwl.compress(sample, quantiles=()).x.size)
        paper, *ours = (
            pwl.WassersteinCompressor(method=m).compress(sample)
            for m in ("paper", "fast", "minimal")
        )
        authors = AUTHORS[name]
        rows.append(
            [
                name,
                authors[0],
                *tvar,
                authors[2],
                paper.mu.size,
                authors[1],
                *(d.x.size for d in ours),
            ]
        )
    rows.append(["total", *np.sum([row[1:] for row in rows], axis=0)])
    header = [
        "sample",
        "TVaR: authors (recorded)",
        "paper",
        "fast",
        "minimal",
        "fast, `quantiles=()`",
        "Wasserstein segments: authors (recorded)",
        "paper",
        "points: authors (recorded)",
        "fast",
        "minimal",
    ]
    table("Points at the default accuracies", header, rows)


def _ours(metric, sample, coarseness=1):
    if metric == "worst TVaR error":
        dist = pwl.compress(sample, 1e-3 * coarseness, method="minimal", quantiles=())
    else:
        dist = pwl.WassersteinCompressor(relative=0.1 * coarseness, method="minimal").compress(
            sample
        )
    return 16 * dist.x.size, dist


def _with_at_least(build, sample, size):
    """Return the peer's smallest sketch that stores at least so many bytes."""
    parameter = 8
    while (sketch := sketches.read(build(sample, parameter)))[0] < size:
        parameter = int(parameter * 1.1) + 1
    return sketch


def _figure(path, peers):
    from matplotlib.figure import Figure

    figure = Figure((11, 6.4), layout="constrained")
    for axes, (metric, measure) in zip(
        figure.subplots(2, 3, sharex=True), METRICS.items(), strict=True
    ):
        for ax, (name, sample) in zip(axes, standard_samples().items(), strict=True):
            curves = {
                "pwl_numba, minimal": [_ours(metric, sample, c) for c in (100, 30, 10, 3, 1, 0.3)]
            }
            for peer, build in peers.items():
                curves[peer] = [sketches.read(build(sample, k)) for k in (10, 20, 40, 80, 160, 320)]
            for label, curve in curves.items():
                ax.loglog(
                    [size for size, _ in curve],
                    [measure(d, sample) for _, d in curve],
                    "o-",
                    label=label,
                )
            ax.set(title=name, xlabel="bytes stored", ylabel=metric)
            ax.grid(alpha=0.3)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=90)


def run(options):
    _points(options.data)
    peers, rows = {"t-digest": sketches.build_fastdigest, "KLL": sketches.build_kll}, []
    for metric, measure in METRICS.items():
        for name, sample in standard_samples().items():
            size, dist = _ours(metric, sample)
            results = [(size, dist)] + [
                _with_at_least(build, sample, size) for build in peers.values()
            ]
            rows.append(
                [metric, name, *(v for stored, d in results for v in (stored, measure(d, sample)))]
            )
    header = [
        "error",
        "sample",
        "minimal: bytes",
        "error",
        "t-digest: bytes",
        "error",
        "KLL: bytes",
        "error",
    ]
    table("Error when the peers get at least as many bytes; ours keeps no VaR level", header, rows)
    if options.figure:
        _figure(options.figure, peers)
