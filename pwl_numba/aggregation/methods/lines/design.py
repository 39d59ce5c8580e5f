"""Choose the lines' direction and the mixture that they are drawn from, by a small simulation.

These choices only reduce the variance. Any of them gives an unbiased result.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pwl_numba.aggregation.methods.lines.drawing import OWN, SCALE, Proposal
from pwl_numba.aggregation.methods.lines.sampling import MOST_PARTS, Plan
from pwl_numba.aggregation.methods.lines.tracing import Task, Traced
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.copulas.special import chi_scales, t_ppf
from pwl_numba.core import least_squares
from pwl_numba.core.elementary import LANES
from pwl_numba.core.jit import Flags, Floats, Ints, reordering_kernel
from pwl_numba.distributions.marginals.base import SCORES
from pwl_numba.simulation.tables import REACH, Tables, look_up

#: These three sizes grow with the effort, since a better design pays off over more lines.
_DRAWS = 3000  # of the first simulation, which has no lines yet
_BLOCKS = 64  # about, in one round of lines
_FITS = 3  # steps of the EM algorithm
#: Lumpy risks under a t copula repay more steps when many digits are wanted.
_MORE_FITS, _MANY_DIGITS = 7, 3e-4
_MOST_JUMPS = 16  # rare ones that get a part of the mixture to themselves
_SAFE_SHARE = 1 / 32  # for a part that is not shifted at all, so that no weight is very large
#: Centres nearer than one of these distances are joined. One long Sobol sequence beats two short
#: ones, so a mixture's variance counts with this power of its number of parts.
_NEAR, _PARTS_POWER = (0.8, 1.5, 2.5, 100.0), 0.25
_SHARPER = 1.3  # this power of the gradient did best on lumpy books, and as well on smooth ones
_MOST_TURN = 0.8  # the cosine below which a rising direction is too far from the best one


class Normals(NamedTuple):
    """The copula: ``root @ root.T`` is its correlation matrix."""

    root: Floats
    df: float


class Design(NamedTuple):
    """How to sample one band of a tail."""

    plan: Plan
    rises: bool  #: whether the sum rises along every line
    #: Simulated sums in order from the far end of the tail, and the probability up to each.
    totals: Floats
    tails: Floats
    #: The probability of each rare jump, and how often one round of lines meets it.
    jumps: Floats
    hits: Floats
    #: For each risk, whether the sum is usually in the tail when that risk is past its cap.
    alone: Flags


@reordering_kernel
def _products(points: Floats, matrix: Floats) -> Floats:
    out = np.empty((len(points), len(matrix)))
    for row in range(len(points)):
        for column in range(len(matrix)):
            total = 0.0
            for k in range(points.shape[1]):
                total += points[row, k] * matrix[column, k]
            out[row, column] = total
    return out


def products(points: Floats, matrix: Floats) -> Floats:
    """Return ``points @ matrix.T``, without waking the threads of a BLAS."""
    return _products(np.ascontiguousarray(points), np.ascontiguousarray(matrix))


def rising_direction(root: Floats, wish: Floats) -> Floats | None:
    """Return a unit vector u near `wish` with ``root @ u`` positive, or None if there is none."""
    shortfall = 0.02 * max(float((root @ wish).max()), 0.1) - root @ wish
    if shortfall.max() <= 0:
        return wish
    # The least change that meets linear inequalities (Lawson and Hanson, 1974, chapter 23).
    system, target = np.vstack((root.T, shortfall)), np.append(np.zeros(wish.size), 1.0)
    residual = system @ least_squares.non_negative(system, target, 30 * len(root)) - target
    if not residual[-1] < -1e-8:
        return None
    direction = wish - residual[:-1] / residual[-1]
    return direction / np.linalg.norm(direction)


def _unit(vector: Floats) -> Floats:
    size = np.linalg.norm(vector)
    return vector / size if size > 1e-9 else np.eye(vector.size)[-1]


def _towards(ways: Floats, sizes: Floats, df: float) -> Floats:
    """Return points in unit directions, as far out as normal scores. The scale comes first."""
    angles = np.arctan(np.abs(sizes) / math.sqrt(2 * df))  # the share that the scale takes
    return np.column_stack(
        (np.abs(sizes) * np.sin(angles), (sizes * np.cos(angles))[:, None] * ways)
    )


def first_centres(book: Book, normals: Normals, score: float) -> Floats:
    """Return a point for each way into a tail: all risks together, or one alone."""
    sign, root = math.copysign(1, score), normals.root
    reach = np.abs([np.diff(np.interp([0, score + sign], SCORES, x))[0] for x in book.outlines])
    alone = np.argsort(-reach, kind="stable")[: MOST_PARTS - _MOST_JUMPS - 2]
    ways = np.vstack((_unit(reach @ root), root[alone]))
    return _towards(ways, np.append(score, np.full(alone.size, score + sign / 2)), normals.df)


class _Simulation(NamedTuple):
    """What plain draws show of a tail."""

    totals: Floats
    tails: Floats
    gradient: Floats  #: the mean normal of its boundary, by risk
    mean: Floats  #: of its points
    sizes: Floats  #: how much each risk varies in it
    alone: Flags


def _simulated(
    book: Book,
    tables: Tables,
    normals: Normals,
    centres: Floats,
    score: float,
    seed: int,
    draws: int,
) -> _Simulation:
    """Draw points about the centres. The first gets half, at distances that cover all levels."""
    (root, df), sign = normals, math.copysign(1, score)
    copies = max((len(centres) - 1) // 4, 1)
    centres = np.vstack((np.outer([0, 0.6, 1, 1.4], centres[0]), centres[1:]))
    repeats = np.append([copies] * 4, np.ones(len(centres) - 4, int))
    counts = repeats * (draws // repeats.sum())
    z = np.random.default_rng(seed).standard_normal((counts.sum(), centres.shape[1]))
    z += np.repeat(centres, counts, axis=0)
    weights = 1 / mixture_density(z, centres, counts * 1.0)
    scales, own = chi_scales(z[:, SCALE].clip(-REACH, REACH), df)[:, None], products(z[:, 1:], root)
    values = look_up(tables, own * scales)
    order = np.argsort(-sign * (totals := values.sum(axis=1)), kind="stable")
    tails = np.cumsum(weights[order])
    far = order[: max(int(np.searchsorted(tails, special.ndtr(-abs(score)))), 100)]
    share = weights[far] / weights[far].sum()

    def mean(rows: Floats) -> Floats:
        return (share[:, None] * rows).sum(axis=0)

    # Secants see through steps, where derivatives would be 0.
    rises = np.subtract(*(look_up(tables, (own[far] + d) * scales[far]) for d in (0.5, -0.5)))
    rises = np.maximum(rises, 0) / (np.abs(rises).max(axis=1, keepdims=True) + 1e-300) + 1e-6
    gradient = mean(rises / (np.linalg.norm(products(rises, root.T), axis=1, keepdims=True) + 1e-9))
    sizes = mean(np.abs(values[far] - np.median(values[far], axis=0)))
    past = weights[:, None] * (sign * (values - caps(book, totals[far[-1]], sign)) > 0)
    alone = past[far].sum(axis=0) >= 0.6 * past.sum(axis=0)
    return _Simulation(totals[order], tails, gradient, mean(z[far]), sizes, alone)


def caps(book: Book, threshold: float, sign: float, share: float = 1.0) -> Floats:
    """Return the value at which each risk alone takes the sum a share of the way to a value."""
    medians = np.array([risk.median for risk in book.risks])
    return medians + share * sign * max(sign * (threshold - book.middle), book.spread)


def mixture_density(points: Floats, centres: Floats, shares: Floats) -> Floats:
    """Return a mixture's density over the standard normal one."""
    terms = np.exp(products(points, centres) - np.square(centres).sum(axis=1) / 2)
    return products(terms, shares[None])[:, 0] + 1e-300


def em_step(owned: Floats, points: Floats, centres: Floats) -> tuple[Floats, Floats]:
    """Return each part's mass and the step of its centre, from its weight on each column of points.

    A step from few points in many dimensions is mostly noise, so it is shortened.
    """
    masses = owned.sum(axis=1) + 1e-300
    effective = masses**2 / (np.square(owned).sum(axis=1) + 1e-300)
    steps = products(owned, points) / masses[:, None] - centres
    return masses, steps * (effective / (effective + len(points)))[:, None]


def _hits(plan: Plan, limits: Floats, risks: Ints, sign: float, df: float) -> Floats:
    """Return about how many lines of one round take risks past limits on their variables."""
    mixture, dim = plan.mixture, plan.mixture.direction.size
    centres = mixture.matrix[dim : dim + plan.counts.size]
    means = products(centres, mixture.matrix[risks]) + mixture.start * mixture.direction[risks]
    scales = chi_scales(centres[:, :1], df)
    return LANES * plan.counts @ special.ndtr(sign * means - limits / scales)


def _plan(template: Proposal, across: Floats, blocks: int, centres: Floats, shares: Floats) -> Plan:
    """Give each part a power of two of blocks, about as its share says."""
    counts = 2 ** np.rint(np.log2(np.maximum(shares * max(blocks, 2 * shares.size), 1))).astype(
        np.int64
    )
    rows = np.vstack((np.pad(across, ((0, 0), (1, 0))), centres))
    matrix = np.pad(rows, [(0, -length % 4) for length in rows.shape])
    mirrors = centres * (np.arange(centres.shape[1]) >= OWN)
    lengths = np.linalg.norm(mirrors, axis=1, keepdims=True)
    mirrors = np.where(lengths > 0.7, mirrors / (lengths + 1e-300), 0)
    mirrors[:, OWN : OWN + 1] += np.copysign(lengths > 0.7, mirrors[:, OWN : OWN + 1])
    mirrors *= math.sqrt(2) / (np.linalg.norm(mirrors, axis=1, keepdims=True) + 1e-300)
    offsets = np.log(counts / counts.sum()) - np.square(centres).sum(axis=1) / 2
    return Plan(template._replace(matrix=matrix, offsets=offsets, mirrors=mirrors), counts)


def _joined(centres: Floats, shares: Floats, distance: float) -> tuple[Floats, Floats]:
    """Join each centre to a weightier one nearby. The first stays at the origin."""
    centres, shares, kept = centres.copy(), shares.copy(), list[int]()
    for k in (1 + np.argsort(-shares[1:], kind="stable")).tolist():
        distances = np.linalg.norm(centres[kept] - centres[k], axis=1)
        if kept and distances.min() < distance:
            host = kept[distances.argmin()]
            shares[host] += shares[k]
            centres[host] += (centres[k] - centres[host]) * (shares[k] / shares[host])
        else:
            kept.append(k)
    if near := [k for k in kept if np.linalg.norm(centres[k]) < 0.4]:
        shares[0] += shares[near].sum()
    kept = [0, *(k for k in kept if k not in near)]
    return centres[kept], shares[kept]


def _variance(centres: Floats, shares: Floats, details: Floats) -> float:
    """Return the relative variance of one line under a mixture, from lines drawn under another."""
    points, (weights, chances) = details[: centres.shape[1]].T, details[-2:]
    density = mixture_density(points, centres, shares)
    mean = np.average(chances, weights=weights)
    return float(np.average(np.square(chances / density / mean - 1) * density, weights=weights))


def design(
    book: Book,
    tables: Tables,
    normals: Normals,
    score: float,
    rtol: float,
    seed: int,
    run: Callable[[Plan, Task], Traced],
) -> Design:
    """Return the design for the tail that starts at a normal score; the lower if negative."""
    root, sign = normals.root, math.copysign(1, score)
    centres = first_centres(book, normals, score)
    effort = int(np.clip(max(book.dim * 2e-5 / rtol, book.dim**2 * 2e-7 / rtol), 1, 4))
    totals, tails, gradient, mean, sizes, alone = _simulated(
        book, tables, normals, centres, score, seed, _DRAWS * effort
    )
    wish = _unit(gradient**_SHARPER @ root)
    unit = rising_direction(root, wish)
    if not (rises := unit is not None and unit @ wish > _MOST_TURN):
        unit = wish
    assert unit is not None
    # Order the other directions by how much they move the risks that vary most in the tail.
    others, sizes = np.linalg.svd(unit[None, :])[2][1:].T, sizes / (sizes.max() or 1.0) + 1e-3
    others = others @ np.linalg.svd(sizes[:, None] * (root @ others), full_matrices=False)[2].T
    centres = np.vstack((0 * mean, mean, centres[1:]))
    centres = np.column_stack(
        (centres[:, SCALE] * (is_t := normals.df < math.inf), centres[:, 1:] @ others)
    )
    shares = np.append([_SAFE_SHARE, 0.3], np.full(len(centres) - 2, 0.7 / (len(centres) - 2)))
    direction, nothing = np.maximum(root @ unit, 0) if rises else root @ unit, np.empty(0)
    template = Proposal(direction, root, nothing, root, is_t, float(mean[1:] @ unit))
    threshold = totals[min(np.searchsorted(tails, special.ndtr(-abs(score))), tails.size - 1)]
    task = Task(
        np.array([threshold - sign * 1e-9 * book.spread]), sign, 0.02, bool(rises), nothing, nothing
    )
    across, size = root @ others, centres.shape[1]
    details, make_plan = None, functools.partial(_plan, template, across, _BLOCKS * effort)
    fits = _FITS + 3 * (effort - 1) // 2
    if is_t and rtol < _MANY_DIGITS and any(r.is_lumpy for r in book.copies):
        fits += _MORE_FITS
    for _ in range(fits if size > 1 or is_t else 0):
        details = run(make_plan(centres, shares), task).details
        points, terms, (weights, chances) = details[:size], details[size:-2], details[-2:]
        if not (total := weights @ chances) > 0:
            details = None
            break
        owned = terms * (weights**2 * chances / total)  # each part's share of each line's tail
        masses, steps = em_step(owned, points, centres)
        steps[0], steps[:, SCALE] = 0, steps[:, SCALE] * is_t
        centres = centres + steps
        shares = 0.9 * masses + 0.1 / masses.size
        shares[0] = max(shares[0], _SAFE_SHARE)
    choices = [_joined(centres, shares / shares.sum(), distance) for distance in _NEAR]
    best = choices[0]
    if details is not None:
        distinct = {len(each[1]): each for each in choices}.values()
        best = min(
            distinct,
            key=lambda each: _variance(each[0], each[1], details) * len(each[1]) ** _PARTS_POWER,
        )
    found = {risk: risk.jumps(sign > 0) for risk in book.copies}
    listed = sorted(
        ((p, k) for k, risk in enumerate(book.risks) for p in found[risk]), reverse=True
    )
    jumps, risks = (
        np.array([each for each in listed if each[0] > rtol / 30 * special.ndtr(-abs(score) - 1)])
        .reshape(-1, 2)
        .T
    )
    limits, risks = -t_ppf(jumps, normals.df), risks.astype(np.int64)
    plan = make_plan(*best)
    if (
        unmet := np.flatnonzero(_hits(plan, limits, risks, sign, normals.df) < 1)[:_MOST_JUMPS]
    ).size:
        extra = _towards(root[risks[unmet]], sign * (0.2 - special.ndtri(jumps[unmet])), normals.df)
        extra = np.column_stack((extra[:, SCALE], extra[:, 1:] @ others))
        plan = make_plan(np.vstack((best[0], extra)), np.append(best[1], 0.0 * unmet))
    hits = _hits(plan, limits, risks, sign, normals.df)
    return Design(plan, bool(rises), totals, tails, jumps, hits, alone)
