"""The kernels of convolution and of line integration, against slow and obvious versions."""

import numba
import numpy as np
import pytest
from pytest import approx
from scipy import integrate, optimize, special, stats

import pwl_numba as pwl
from pwl_numba.aggregation.methods.convolution import spreading
from pwl_numba.aggregation.methods.lines import drawing, sampling, tracing
from pwl_numba.core.elementary import LANES
from pwl_numba.core.progress import Meter
from pwl_numba.distributions.marginals.linear import Tabulated
from pwl_numba.risks.sources import as_marginal
from pwl_numba.simulation import normal, tables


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


def test_tables_find_the_right_piece_among_many_close_ones():
    levels = np.linspace(0, 1, 4001)  # several steps share each entry of the guide
    steps = pwl.PiecewiseLinear(np.repeat(np.arange(4000.0), 2), np.repeat(levels, 2)[1:-1])
    table, _ = tables.tabulate([Tabulated(steps, "risk")], np.inf, 1e-8)
    t = stats.norm.ppf(levels[1:] - 1e-5)
    assert tables.look_up(table, t[:, None].copy())[:, 0] == approx(np.arange(4000), abs=1e-6)


def test_the_normal_tail_is_good_to_its_last_digits():
    tail = numba.njit(lambda z, room: normal.normal_tail(z, room))
    places = np.linspace(-12, 12, 20 * LANES + 1)[1:].reshape(-1, LANES)
    for z in places:
        tail(found := z.copy(), np.empty((3, LANES)))
        assert found == approx(special.ndtr(-z), rel=1e-13, abs=0)


DIRECTION, ACROSS = np.array([0.5, 0.7, 0.2]), np.array([0.3, -0.4, 0.6])


def traced(table, task, level, detailed=False):
    """Draw one coordinate across the lines, from a quarter N(0, 1) and three quarters N(1, 1)."""
    matrix = np.zeros((8, 4))
    matrix[:5, 1] = *ACROSS, 0, 1
    offsets = np.log([0.25, 0.75]) - [0, 0.5]
    mixture = drawing.Proposal(DIRECTION, matrix, offsets, np.zeros((2, 2)), False, 1.0)
    plan, sampler = sampling.Plan(mixture, np.array([4, 12])), sampling.Sampler(table, 2, False, 0)
    runs = [sampler.run(plan, task, k, Meter(0, None), detailed) for k in range(level + 1)]
    return runs[0].details, *(
        sum(run[k] for run in runs).sum(axis=0) / plan.lines(level) for k in (0, 1)
    )


def along(t, y):
    return quantiles(np.multiply.outer(DIRECTION, t) + np.multiply.outer(ACROSS, y))


@pytest.mark.parametrize("threshold", [1, 6.5])  # the second falls in a jump on many lines
def test_each_line_has_its_root_and_its_weight(table, threshold):
    task = tracing.Task(np.array([threshold], float), 1.0, 1e-7, True, np.empty(0), np.empty(0))
    details = traced(table, task, 0, True)[0][:, ::50]
    y, weights, chances = details[1], details[-2], details[-1]
    roots = [optimize.brentq(lambda t, v=v: along(t, v).sum() - threshold, -20, 20) for v in y]
    assert chances == approx(stats.norm.sf(roots), rel=1e-5)
    assert weights == approx(1 / (0.25 + 0.75 * stats.norm.pdf(y, 1) / stats.norm.pdf(y)))


@pytest.mark.parametrize("rises", [True, False])
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_each_risks_part_of_a_tail(table, rises, sign):
    caps = np.array([2.5, 5.5, 3]) if sign > 0 else np.array([0.2, 0.5, -2])
    task = tracing.Task(np.array([4.0]), sign, 1e-3, rises, np.ones(3), caps)
    _, chance, parts = traced(table, task, 12)
    t, y = np.meshgrid(np.linspace(-6, 6, 601), np.linspace(-6, 6, 301))
    values, mass = along(t, y).reshape(3, -1), (stats.norm.pdf(t) * stats.norm.pdf(y)).ravel()
    inside = (values.sum(axis=0) > 4) == (sign > 0)
    terms = sign * (values - 1) * inside - np.maximum(sign * (values - caps[:, None]), 0)
    assert chance == approx(inside @ mass / mass.sum(), abs=1e-3)
    assert parts[:3] == approx(terms @ mass / mass.sum(), abs=4e-3)
