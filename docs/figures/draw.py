"""Draw the pictures of docs/method.md, from the compressor's own intermediate results."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pwl_numba as pwl
from pwl_numba.compression.bins import Bins
from pwl_numba.compression.bracket import outer
from pwl_numba.samples.bin_table import integrate

ACCURACY = 0.06  # coarse enough to see
LOSSES = np.sort(np.random.default_rng(3).lognormal(0, 1, 4000))
EXACT = pwl.PiecewiseLinear.from_sample(LOSSES)
P = np.linspace(0, 1, 4001)


def deviation(dist):
    """Return D at the levels `P`."""
    return (1 - P) * (dist.tvar(P) - dist.mean())


def binned(edges):
    """Return the bins that the given values cut the sample into."""
    groups = np.split(LOSSES, np.searchsorted(LOSSES, edges))
    return Bins(np.array([[g.size, g[0], g[-1], g.mean() - g[0]] for g in groups]), 0, (0.0, 0.0))


def bounds(bins):
    """Return the lower and the upper bound on D at the levels `P`."""
    return np.interp(P, *bins.curve), np.interp(P, *integrate(*outer(bins.bracket(), 0.0)))


def curve(left, right):
    """Draw D as an area under the quantile function, and as a curve."""
    level, quantiles, mean = 0.9, EXACT.ppf(P), EXACT.mean()
    left.plot(P, quantiles, color="k")
    left.axhline(mean, color="0.5", linestyle=":")
    left.fill_between(P, mean, quantiles, where=level <= P, color="C1", alpha=0.5, label="D(0.9)")
    left.set(title="The quantile function, and the mean", ylim=(0, 14), ylabel="loss")
    right.plot(P, deviation(EXACT), color="k")
    height = np.interp(level, P, deviation(EXACT))
    right.vlines(level, 0, height, color="C1", linewidth=3, label="D(0.9)")
    right.plot([level, 1], [height, 0], "C0--", label="slope: mean − TVaR(0.9)")
    right.set(title="The curve D", ylabel="D(p)")


def bracket(left, right):
    """Draw the bounds that few bins give, and those of more."""
    for ax, edges in ((left, [0.6, 1.6, 5]), (right, [0.3, 0.6, 1, 1.6, 2.6, 5, 10])):
        low, high = bounds(bins := binned(edges))
        ax.plot(P, high, "C3", linewidth=1, label="each bin's weight on its two ends")
        ax.plot(P, deviation(EXACT), "k", linewidth=1, label="the sample")
        ax.plot(P, low, "C0", linewidth=1, label="each bin's weight on its mean")
        ax.fill_between(P, low, high, color="0.9")
        ax.plot(*bins.curve, "C0o", markersize=4)
        ax.set(title=f"{len(edges) + 1} bins", ylabel="D(p)")


def corridor(left, right):
    """Draw the corridor, as it is and relative to the sample."""
    low, high = bounds(binned(np.geomspace(0.06, 25, 22)))
    for ax, unit in ((left, 1.0), (right, np.where(P % 1, deviation(EXACT), np.nan))):
        walls = (1 - ACCURACY) * high / unit, (1 + ACCURACY) * low / unit
        ax.fill_between(P, *walls, color="C2", alpha=0.35, label="corridor")
        ax.plot(P, deviation(EXACT) / unit, "k", linewidth=1, label="the sample")
    left.set(title=f"The corridor at accuracy {ACCURACY}", ylabel="D(p)")
    right.set(title="The same, over the sample's D", ylim=(0.91, 1.08), ylabel="ratio")


def chain(left, right):
    """Draw the result in the corridor, and as a quantile function."""
    dist = pwl.compress(LOSSES, ACCURACY, quantiles=())
    unit = np.where(P % 1, deviation(EXACT), np.nan)
    left.axhspan(1 - ACCURACY, 1 + ACCURACY, color="C2", alpha=0.25, label="allowed")
    left.plot(P, deviation(dist) / unit, "C0", label="the chain")
    left.plot(dist.z, np.interp(dist.z, P, deviation(dist) / unit), "C0o", markersize=4)
    left.set(title="The result's D over the sample's", ylim=(0.91, 1.08), ylabel="ratio")
    right.plot(P, EXACT.ppf(P), color="0.75", linewidth=4, label="4,000 losses")
    right.plot(dist.y, dist.x, "C0o-", markersize=4, label=f"{dist.x.size} points")
    right.set(title="The quantile function", ylim=(0, 14), ylabel="loss")


def main():
    """Write one file for each picture, beside this script."""
    for picture in (curve, bracket, corridor, chain):
        figure, axes = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
        picture(*axes)
        for ax in axes:
            ax.set(xlabel="level p", xlim=(0, 1))
            ax.spines[["top", "right"]].set_visible(False)
            if ax.get_legend_handles_labels()[0]:
                ax.legend(frameon=False, fontsize="small")
        figure.savefig(Path(__file__).with_name(f"{picture.__name__}.png"), dpi=110)


if __name__ == "__main__":
    main()
