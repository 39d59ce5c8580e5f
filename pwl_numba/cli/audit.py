"""Measure a stored distribution against a sample, trusting nothing in the file."""

from typing import Any

import numpy as np

import pwl_numba as pwl
from pwl_numba.core.jit import Floats


def audit(
    dist: pwl.PiecewiseLinear,
    values: Floats,
    weights: Floats | None,
    compressor: pwl.TVaRCompressor | pwl.WassersteinCompressor | None,
    quantile_accuracy: float | None,
    levels: list[float],
) -> dict[str, Any]:
    """Return the measurements and the breaches: of the certificate, or of a compressor's bound."""
    proof, breaches = dist.certificate, []
    if isinstance(compressor, pwl.WassersteinCompressor):
        metric = "wasserstein"
        bound = compressor.absolute or compressor.relative * pwl.sampling_error(
            values, weights=weights
        )
    elif compressor is not None or proof is None:
        metric, bound = "tvar", (compressor or pwl.TVaRCompressor()).accuracy
    else:
        metric, bound = proof.metric, min(proof.achieved, proof.requested)
    if metric == "tvar":
        error = pwl.tvar_error(dist, values, weights=weights)
    else:
        error = pwl.wasserstein_distance(dist, values, b_weights=weights)
    if not error <= bound:
        breaches.append(f"the {metric} error {error:.6g} is over the bound {bound:.6g}")
    exact, facts = pwl.PiecewiseLinear.from_sample(values, weights=weights), {}
    mean, limit = exact.mean(), quantile_accuracy or (proof and proof.quantile_achieved)
    if limit:
        worst = pwl.quantile_error(dist, values, weights=weights)
        facts = {"quantile_error": worst, "quantile_bound": limit}
        if not worst <= limit:
            breaches.append(f"the VaR error {worst:.6g} is over the bound {limit:.6g}")
    for p in sorted({*levels, *(proof.exact_levels if proof else ())}):
        own, true = dist.value_at_risk(p), exact.value_at_risk(p)
        if not np.isclose(own, true, rtol=1e-12, atol=0):
            breaches.append(f"VaR at {p:g} is {own:.15g}, not {true:.15g}")
    for p, low, high in proof.quantile_ranges if proof else ():
        if not low <= (true := exact.value_at_risk(p)) <= high:
            breaches.append(f"VaR at {p:g} is {true:.15g}, not from {low:.15g} to {high:.15g}")
    # Levels near 1 are rounded by 1e-16, which the largest value magnifies.
    if (
        abs(dist.mean() - mean)
        > 1e-12 * np.average(np.abs(values), weights=weights) + 1e-15 * np.abs(values).max()
    ):
        breaches.append(f"the mean is {dist.mean():.15g}, not {mean:.15g}")
    size = values.size if weights is None else int(np.count_nonzero(weights))
    if proof is not None and proof.sample_size != size:
        breaches.append(f"the certificate is for {proof.sample_size:,} values, not {size:,}")
    sizes = {"metric": metric, "error": error, "bound": bound, "mean": mean, "sample_size": size}
    return sizes | facts | {"ok": not breaches, "breaches": breaches}
