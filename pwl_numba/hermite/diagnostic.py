"""Draw a fitted density against its sample."""

from typing import Any

import numpy as np

from pwl_numba.core.extras import require
from pwl_numba.distributions.base import Distribution
from pwl_numba.distributions.piecewise import PiecewiseLinear

_SAMPLE = {"color": "0.75", "label": "sample"}


def draw(density: Distribution, sample: PiecewiseLinear) -> Any:
    """Draw the body and the two tails, and return the three axes."""
    pyplot = require("matplotlib.pyplot", "plot")
    _, axes = pyplot.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
    low, first, third, high = sample.ppf([0.001, 0.1, 0.9, 0.999])
    reach = third - first or high - low or density.std()
    edges = np.linspace(
        max(low - reach / 8, first - reach), min(high + reach / 8, third + reach), 61
    )
    axes[0].stairs(np.diff(sample.cdf(edges)) / np.diff(edges), edges, fill=True, **_SAMPLE)
    x = np.linspace(edges[0], edges[-1], 600)
    axes[0].plot(x, density.pdf(x), label="fit")
    axes[0].set(xlabel="x", ylabel="density")
    axes[0].legend(frameon=False)
    steps = np.diff(sample.y)
    least = max(steps[steps > 0].min() / 2, 1e-9)
    levels, further = np.geomspace(least, 0.5, 600), np.geomspace(least / 3, 0.5, 300)
    for ax, name, label in zip(axes[1:], ("ppf", "isf"), ("P(X ≤ x)", "P(X > x)"), strict=True):
        ax.semilogy(getattr(sample, name)(levels), levels, linewidth=4, **_SAMPLE)
        ax.semilogy(getattr(density, name)(further), further)
        ax.set(xlabel="x", ylabel=label)
        if sample.x[0] >= 0 and 0 < 30 * sample.median() < getattr(sample, name)(least):
            ax.set_xscale("log")
        ax.grid(alpha=0.3)
    return axes
