"""Spectral risk measures."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pwl_numba.core.checks import as_levels, as_vector
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.expectation import vectorised
from pwl_numba.samples.sample import check_weights

_TOLERANCE = 1e-4  # on the spectrum's total; floats near 1 miss a little of an unbounded one


def _require_unit_total(total: float) -> None:
    if not abs(total - 1) <= _TOLERANCE:
        raise ValueError(f"spectrum must total 1 over (0, 1), not {total:.6g}; divide it by that")


def mix_tail_means(tvar: Callable[[Floats], Floats], spectrum: Mapping[float, float]) -> float:
    """Return a weighted mean of TVaRs."""
    levels = as_levels(list(spectrum), "a key of spectrum")
    weights = as_vector(list(spectrum.values()) or [0], "spectrum")
    check_weights(weights, "the weights of spectrum")
    _require_unit_total(math.fsum(weights))
    return math.fsum(weights * tvar(levels)) / math.fsum(weights)


def _evaluate(spectrum: Callable[..., Any], levels: Floats) -> Floats:
    values = vectorised(spectrum)(levels)
    bad = ~((values >= 0) & (values < np.inf))
    if bad.any():
        raise ValueError(
            f"spectrum must be finite and non-negative, but is {values[bad][0]:g} "
            f"at level {levels[bad][0]:g}"
        )
    return values


def integrate_spectrum(
    ppf: Callable[[Floats], Floats], kinks: Floats, spectrum: Callable[..., Any]
) -> float:
    """Integrate ``ppf * spectrum`` over all the pieces between `kinks` at once."""
    from scipy.integrate import quad_vec

    if not callable(spectrum):
        raise TypeError("spectrum must be a function of the level, or a mapping {p: weight}")
    centre, low, high = ppf(np.array([0.5, 1e-6, 1 - 1e-6]))
    scale = high - low or 1.0

    def totals(ratio: float) -> Floats:
        ends = ratio ** np.arange(1, int(-36 / math.log(ratio)))  # where spectra concentrate
        edges = np.unique(np.concatenate((kinks, ends, 1 - ends)))
        widths = np.diff(edges)

        def integrand(u: float) -> Floats:
            levels = np.minimum(edges[:-1] + u * widths, 1 - 2.0**-53)
            mass = widths * _evaluate(spectrum, levels)
            return np.array([mass.sum(), mass @ (ppf(levels) - centre) / scale])

        return quad_vec(integrand, 0, 1, epsabs=1e-13, epsrel=1e-12, limit=300)[0]

    # A step in the spectrum can hide beside the edge of a piece. The total shows it, and other
    # pieces reveal it.
    tries = []
    for ratio in (0.5, 0.43, 0.61):
        tries.append(totals(ratio))
        if abs(tries[-1][0] - 1) < 1e-11:
            break
    total, moment = min(tries, key=lambda result: abs(result[0] - 1))
    _require_unit_total(total)
    return float(centre + scale * moment / total)
