"""The kernels of convolution and of line integration, against slow and obvious versions."""

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, optimize, special, stats

import pwl_numba as pwl
from pwl_numba.aggregation.methods.convolution import spreading
from pwl_numba.aggregation.methods.lines import tables, tracing
from pwl_numba.risks import as_marginal


def lagrange(point, x):
    """The share of a value x that goes to a lattice point."""
    stencil = np.floor(x) + np.arange(-2, 4)
    return np.prod([(x - k) / (point - k) for k in stencil if k != point]) * (point in stencil)


@pytest.mark.parametrize("rising", [False, True])
def test_spreading_a_normal_density(rising):
    nodes, shifts = spreading.quadrature(np.arange(0.1, 16, 0.1), 16), np.array([0.0, 2.0])
    sign, tilt = 1 if rising else -1, 0.9 ** np.arange(21)
    scores = sign * (np.append(nodes.cells + nodes.places, 16) - 9)
    rows, means = spreading.spread(
        nodes, scores, sign * shifts, spreading.link_table(special.ndtr), rising, tilt
    )
    rows[:, 0] += (not rising) * tilt[2]
    for row, shift in zip(rows, shifts, strict=True):
        for point in (3, 7, 10):
            parts = (
                integrate.quad(
                    lambda x, p=point, c=9 - shift: lagrange(p, x) * stats.norm.pdf(x - c), k, k + 1
                )[0]
                for k in range(point - 3, point + 3)
            )
            assert row[point] / tilt[point + 2] == approx(sum(parts), abs=1e-9)
    assert means == approx(9 - shifts)


def test_scattered_atoms_keep_five_moments():
    places = np.array([2.0, 3.3, 9.99])
    rows = spreading.scatter_matrix(places, np.ones(21)).toarray()
    assert rows @ np.vander(np.arange(32), 6) == approx(np.vander(places, 6))


RISKS = [
    stats.lognorm(1),
    pwl.PiecewiseLinear([0, 0, 2, 5, 6], [0, 0.3, 0.6, 0.6, 1]),
    stats.laplace(),
]


def quantiles(t):
    return np.array([risk.isf(stats.t.sf(v, 4)) for risk, v in zip(RISKS, t, strict=True)])


@pytest.fixture(scope="module")
def table():
    return tables.tabulate([as_marginal(risk, "risk") for risk in RISKS], 4, 1e-8)[0]


def test_tables_follow_the_quantile_functions(table):
    t = np.random.default_rng(0).standard_t(2, (300, 3))
    assert tables.look_up(table, t) == approx(quantiles(t.T).T, rel=1e-6, abs=1e-6)


def test_crossings_and_moments_along_one_line(table):
    direction, rest, count = np.array([0.5, 0.7, 0.2]), np.array([0.3, -0.4, 1.0]), 2000
    shifts = (np.arange(count) + 0.5) / count
    lines = tracing.Lines(
        direction, np.tile(rest, (count, 1)), np.full(count, 1.2), np.full(count, 1 / count), shifts
    )

    def along(t):
        return quantiles(1.2 * (np.multiply.outer(direction, t).T + rest).T)

    thresholds = np.array([1.0, 3, 6.5, 12])  # the third falls in a jump
    roots = [
        optimize.brentq(lambda t, s=s: along(t).sum() - s, -9, 9, xtol=1e-12) for s in thresholds
    ]
    sums, outermost = tracing.crossings(table, lines, thresholds, 1.0)
    assert sums == approx(stats.norm.sf(roots), rel=1e-6)
    t, centres, caps = np.linspace(-7, 7, 400_001), np.ones(3), np.array([1.5, 5.5, 9])
    terms = (along(t) - 1) * (t > roots[-1]) - np.maximum(along(t) - caps[:, None], 0)
    expected = terms @ stats.norm.pdf(t) * (t[1] - t[0])
    assert tracing.moments(table, lines, outermost, centres, caps, 1.0) == approx(
        expected, abs=1e-4
    )
