"""Choose the lines' direction and how to sample across them, from a small simulation of a tail.

These choices only reduce the variance. Any of them gives an unbiased result.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pwl_numba.aggregation.methods.lines.tables import Tables, look_up
from pwl_numba.aggregation.methods.lines.tracing import Lines, products
from pwl_numba.copulas.special import log_gamma_quantile
from pwl_numba.core import least_squares
from pwl_numba.core.jit import Floats


def chi_scales(z: Floats, df: float) -> Floats:
    """Return what multiplies a normal vector to make it a t vector; it rises with the score z."""
    if df == math.inf:
        return np.ones(z.size)
    with np.errstate(divide="ignore"):
        log_half = log_gamma_quantile(df / 2, special.ndtr(-z), special.ndtr(z))
    return np.exp(-np.maximum(log_half, -450) / 2) * math.sqrt(df / 2)


def rising_direction(root: Floats, wish: Floats) -> Floats | None:
    """Return a unit vector u near `wish` with ``root @ u`` positive, or None if there is none."""
    wish = wish / (np.linalg.norm(wish) or 1.0)
    shortfall = 0.05 * max(float((root @ wish).max()), 0.1) - root @ wish
    if shortfall.max() <= 0:
        return wish
    # The least change that meets linear inequalities (Lawson and Hanson, 1974, chapter 23).
    system, target = np.vstack((root.T, shortfall)), np.append(np.zeros(wish.size), 1.0)
    residual = system @ least_squares.non_negative(system, target, 30 * len(root)) - target
    if not residual[-1] < -1e-8:
        return None
    direction = wish - residual[:-1] / residual[-1]
    return direction / np.linalg.norm(direction)


class Design(NamedTuple):
    """How lines are drawn. The first sampled coordinate is the t copula's scale."""

    direction: Floats
    across: Floats  #: takes the other coordinates, most important first, to the rest
    means: Floats
    widths: Floats
    df: float
    #: The pilot's sums in order from the far end of the tail, and the probability up to each.
    totals: Floats
    tails: Floats

    def lines(self, uniforms: Floats) -> Lines:
        """Return a line for each row. Its columns are the shift, then the coordinates."""
        normals = special.ndtri(uniforms[:, 1:])
        z = self.means + self.widths * normals
        log_weights = ((normals - z) * (normals + z)).sum(axis=1) / 2 + np.log(self.widths).sum()
        rests = products(np.ascontiguousarray(z[:, 1:]), self.across)
        scales = chi_scales(z[:, 0], self.df)
        return Lines(self.direction, rests, scales, np.exp(log_weights), uniforms[:, 0].copy())


def design(tables: Tables, root: Floats, df: float, score: float, seed: int) -> Design:
    """Return the design for the tail that starts at a normal score; the lower if that is negative.

    ``root @ root.T`` is the correlation matrix, and a rising direction must exist.
    """
    sign, is_t = math.copysign(1, score), df < math.inf
    draws = 8192 if len(root) <= 20 else 2048
    noise = np.random.default_rng(seed).standard_normal((draws, 1 + root.shape[1]))
    # In a few dimensions, draw more widely too: a heavy risk can reach the tail on its own.
    wide = 1 + 0.1 * abs(score) * min(1, 8 / len(root))
    log_weights = np.square(noise).sum(axis=1) * (1 - wide**2) / 2 + noise.shape[1] * math.log(wide)
    noise *= wide
    own = products(np.ascontiguousarray(noise[:, 1:]), root)
    unit = safe = rising_direction(root, root.sum(axis=0))
    assert unit is not None and safe is not None
    angle = math.atan(abs(score) / math.sqrt(2 * df))  # the share of the shift that the scale takes
    push = abs(score) * np.array([math.sin(angle), sign * math.cos(angle)])
    for _ in range(3):
        z = noise + (shift := np.append(push[0], push[1] * unit))
        weights = np.exp(log_weights - noise @ shift - shift @ shift / 2) / draws
        scales = chi_scales(z[:, 0], df)[:, None]
        normals = own + root @ shift[1:]
        values = look_up(tables, normals * scales)
        order = np.argsort(-sign * values.sum(axis=1), kind="stable")
        tails = np.cumsum(weights[order])
        far = order[: max(int(np.searchsorted(tails, special.ndtr(-abs(score)))), 100)]
        share = weights[far] / weights[far].sum()
        # The boundary's mean normal. Secants see through steps, where derivatives would be 0.
        rises = np.subtract(
            *(look_up(tables, (normals[far] + d) * scales[far]) for d in (0.5, -0.5))
        )
        rises = np.maximum(rises, 0) / (np.abs(rises).max(axis=1, keepdims=True) + 1e-300) + 1e-6
        gradient = share @ (
            rises / (np.linalg.norm(products(rises, root.T.copy()), axis=1) + 1e-9)[:, None]
        )
        # The power evens it out a little, which serves the lines far from the mean better.
        unit = rising_direction(root, gradient**0.8 @ root)
        unit = safe if unit is None else unit
        push = np.array([is_t * (share @ z[far, 0]), share @ (z[far, 1:] @ unit)])
        push *= abs(score) / (np.linalg.norm(push) or 1.0)
    # Order the other directions by how much they move the risks that vary most in the tail.
    others = np.linalg.svd(unit[None, :])[2][1:].T
    sizes = share @ np.abs(values[far] - np.median(values[far], axis=0))
    sizes = sizes / (sizes.max() or 1.0) + 1e-3
    others = others @ np.linalg.svd(sizes[:, None] * (root @ others), full_matrices=False)[2].T
    seen = np.column_stack((z[far, 0], z[far, 1:] @ others))
    means, doubt = share @ seen, math.sqrt(share @ share)
    widths = np.sqrt(share @ (seen - means) ** 2)
    # Keep only what stands out from the pilot's noise: in many dimensions, noise in the weights
    # multiplies up. Never sample more narrowly than the truth, or the weights are unbounded.
    means *= np.abs(means) > 3.5 * doubt
    widths = np.where(widths > 1 + min(len(root) / 8, 2.5) * doubt, widths**1.3, 1.0)
    if not is_t:
        means[0], widths[0] = 0.0, 1.0
    across = np.ascontiguousarray(root @ others)
    return Design(
        np.maximum(root @ unit, 0), across, means, widths, df, values.sum(axis=1)[order], tails
    )
