"""The fixed-depth algorithm, and the tables of Arbenz, Embrechts and Puccetti (2011)."""

import math

import numpy as np
import pytest
from gmpy2 import mpq
from pytest import approx
from scipy import optimize, stats

import pwl_numba as pwl
from pwl_numba import copulas
from pwl_numba.aggregation.methods.aep import corners as kernels
from pwl_numba.aggregation.methods.aep.interpolation import interpolated
from pwl_numba.aggregation.methods.aep.joint import Model
from pwl_numba.aggregation.methods.aep.simplexes import Splitting, depth_rule
from pwl_numba.core.elementary import power_table
from tests import naive
from tests.aggregation.known import CLAYTON, LOMAX

# For each d: the depths, and for each s the reference with the differences of P_n and P*_n from it.
CLAYTON_TABLES = {
    2: ((7, 10, 13), {
        1e0: (0.315835041363441, -4.46e-9, -1.46e-11, -6.16e-12, -3.70e-14, -3.97e-14, -2.95e-14),
        1e2: (0.983690398913354, -3.10e-10, 1.83e-9, -1.85e-12, -5.68e-13, -6.64e-13, -6.96e-13),
        1e4: (0.999748719229367, -6.62e-8, -4.13e-8, -6.41e-12, 6.38e-11, -1.24e-12, -1.26e-12),
        1e6: (0.999996018908404, -1.63e-9, -1.22e-9, -5.40e-11, -3.89e-11, -7.80e-13, -5.07e-13),
    }),
    3: ((7, 9, 11), {
        1e0: (0.190859309689430, -2.28e-6, 8.80e-7, -8.53e-8, 3.31e-8, -3.15e-9, 1.32e-9),
        1e2: (0.983659549676444, -1.76e-5, 1.13e-6, -6.55e-7, 3.01e-7, -2.17e-8, 1.11e-8),
        1e4: (0.999748708770280, -1.72e-6, -1.12e-6, -3.86e-7, -2.39e-7, -6.43e-8, -2.95e-8),
        1e6: (0.999996018515584, -2.78e-8, -1.83e-8, -6.61e-9, -4.26e-9, -1.35e-9, -7.66e-10),
    }),
    4: ((4, 5, 6), {
        1e1: (0.833447516734442, -6.31e-3, 9.42e-5, -2.21e-3, 3.71e-4, -6.04e-4, 4.00e-4),
        1e2: (0.983412214152579, -1.61e-3, -4.95e-4, -7.14e-4, -1.54e-4, -2.45e-4, 5.01e-5),
        1e3: (0.997950264030106, -2.14e-4, -7.37e-5, -9.91e-5, -2.70e-5, -3.60e-5, 3.68e-6),
        1e4: (0.999742266243751, -2.69e-5, -9.30e-6, -1.25e-5, -3.42e-6, -4.54e-6, 4.52e-7),
    }),
    5: ((3, 4, 5), {
        1e1: (0.824132635126808, -3.12e-2, 3.89e-3, -1.55e-2, 5.66e-4, -7.77e-3, 1.46e-4),
        1e2: (0.983253494805448, -5.30e-3, 5.07e-5, -2.86e-3, -3.57e-4, -1.54e-3, -1.90e-4),
        1e3: (0.997930730055234, -6.72e-4, -5.23e-6, -3.66e-4, -5.29e-5, -1.99e-4, -2.83e-5),
        1e4: (0.999739803851201, -8.45e-5, -7.22e-7, -4.61e-5, -6.67e-6, -2.51e-5, -3.57e-6),
    }),
}  # fmt: skip
# For each d: the depth, and P*_n at s = 1, 1e2, 1e3, 1e4 for gamma = 1, 1.25, 1.5, 1.75, infinity.
GUMBEL_TABLES = {
    2: (12, [
        [0.2862004, 0.3280000, 0.3527174, 0.3682522, 0.4108029],
        [0.9898913, 0.9895957, 0.9894472, 0.9893640, 0.9891761],
        [0.9989990, 0.9989857, 0.9989798, 0.9989766, 0.9989700],
        [0.9999000, 0.9998995, 0.9998993, 0.9998992, 0.9998990],
    ]),
    3: (11, [
        [0.1709337, 0.2348582, 0.2743918, 0.2994054, 0.3667285],
        [0.9898380, 0.9893953, 0.9891754, 0.9890526, 0.9887811],
        [0.9989985, 0.9989812, 0.9989734, 0.9989692, 0.9989604],
        [0.9999000, 0.9998994, 0.9998992, 0.9998991, 0.9998988],
    ]),
    4: (6, [
        [0.1040713, 0.1762643, 0.2244387, 0.2555301, 0.3387648],
        [0.9896608, 0.9892592, 0.9890502, 0.9889268, 0.9886415],
        [0.9989732, 0.9989652, 0.9989616, 0.9989595, 0.9989743],
        [0.9998973, 0.9998973, 0.9998973, 0.9998973, 0.9998973],
    ]),
}  # fmt: skip


def clayton(dim):
    return pwl.RiskSum(LOMAX[:dim], copulas.Clayton(CLAYTON[dim]))


@pytest.mark.parametrize("dim", CLAYTON_TABLES)
def test_clayton_tables(dim):
    depths, rows = CLAYTON_TABLES[dim]
    for s, (reference, *differences) in rows.items():
        ours = [
            clayton(dim).aep(s, n, extrapolate=star) - reference
            for n in depths
            for star in (False, True)
        ]
        assert ours == approx(differences, rel=6e-3, abs=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "depth"), [(2, 16), (3, 13), (4, 7), (5, 6)])
def test_reference_columns(dim, depth):
    rows = CLAYTON_TABLES[dim][1]
    ours = clayton(dim).aep(list(rows), depth, extrapolate=dim == 5)
    assert ours == approx([row[0] for row in rows.values()], abs=1e-11 if dim == 2 else 1e-9)


@pytest.mark.slow
def test_table_6():
    two = [0.315835041363413, 0.983690398912470, 0.999748719228038, 0.999996018907752]
    assert clayton(2).aep([1, 1e2, 1e4, 1e6], 14) == approx(two, abs=1e-11)
    four = [0.833826902853978, 0.983565803484355, 0.997972831330699, 0.999745113409911]
    assert clayton(4).aep([10, 1e2, 1e3, 1e4], 7) == approx(four, abs=1e-9)


@pytest.mark.parametrize("dim", GUMBEL_TABLES)
@pytest.mark.parametrize("column", [0, 1, 2, 3, pytest.param(4, marks=pytest.mark.slow)])
def test_gumbel_tables(dim, column):
    depth, table = GUMBEL_TABLES[dim]
    copula = copulas.Gumbel(1 + column / 4) if column < 4 else copulas.Comonotone()
    total = pwl.RiskSum([stats.lomax(k + 1) for k in range(dim)], copula)
    assert total.aep([1, 1e2, 1e3, 1e4], depth) == approx(np.array(table)[:, column], abs=1.5e-7)


def test_tables_1_2_and_5():
    splittings = [Splitting.of(dim) for dim in range(2, 10)]
    volumes = [each.error_ratio(each.dim) for each in splittings]
    assert volumes[:4] == approx([1 / 3, 1 / 2, 83 / 125, 23 / 27]) and min(volumes[4:]) > 1
    ratios = [each.error_ratio(each.dim + 2) for each in splittings]
    assert ratios[:7] == approx([0.0370, 0.125, 0.2339, 0.3580, 0.4982, 0.6556, 0.8314], abs=1e-4)
    branching = [each.branching for each in splittings]
    assert branching == [3, 4, 15, 21, 63, 92, 255, 385] and ratios[7] > 1
    assert (np.log(ratios) / np.log(branching))[:4] == approx([-3, -1.5, -0.54, -0.34], abs=5e-3)


def test_table_4_inverts_ten_iterations():
    first = [stats.expon(scale=5), stats.lognorm(4.5**0.5, scale=np.exp(-0.5)), stats.lomax(1.2)]
    portfolios = {
        pwl.RiskSum(first, copulas.Gumbel(1.3)): [
            24.76,
            137.67,
            700.20,
            3394.78,
            17962.78,
            108190.96,
        ],
        pwl.RiskSum(map(stats.lomax, (0.8, 1, 2)), copulas.Clayton(0.4)): [
            *(32.87, 445.36, 6864.58, 112442.31, 1903698.40, 32889360.00)
        ],
    }
    for total, printed in portfolios.items():
        for k, value in enumerate(printed):
            root = optimize.brentq(
                lambda s, t=total, p=1 - 0.1 ** (k + 1): t.aep(s, 10) - p,
                0.9 * value,
                1.1 * value,
                rtol=1e-7,
            )
            assert root == approx(value, abs=0.006, rel=5e-5)


@pytest.mark.parametrize(
    ("dim", "depth", "alpha", "copula"),
    [
        (2, 6, mpq(2, 3), copulas.Frank(-3)),
        (2, 4, mpq(1, 2), copulas.Gaussian(0.5)),
        (3, 4, mpq(1, 2), copulas.Survival(copulas.Clayton(2))),
        (3, 3, mpq(0.4 + np.pi / 100), copulas.Gumbel(2)),
        (4, 2, mpq(2, 5), copulas.Survival(copulas.Joe(2))),
        (4, 2, mpq(1, 4), copulas.Clayton(40)),
        (5, 2, mpq(1, 3), copulas.Gumbel(1.5)),
        (7, 1, mpq(1, 4), copulas.Independence()),
    ],
)
def test_against_plain_recursion(dim, depth, alpha, copula):
    marginals = [
        pwl.PiecewiseLinear([k - 2, k - 2, k, k + 7], [0, 0.3, 0.6, 1]) for k in range(dim)
    ]
    lower = [k - 2 for k in range(dim)]

    def joint_cdf(x):
        return copula.cdf(np.stack([m.cdf(x[..., i]) for i, m in enumerate(marginals)], axis=-1))

    expected = naive.aep(joint_cdf, lower, sum(lower) + 7.3, depth, alpha)
    for total in (pwl.RiskSum(marginals, copula), pwl.RiskSum.from_joint_cdf(joint_cdf, lower)):
        ours = total.aep(sum(lower) + 7.3, depth, extrapolate=False, alpha=float(alpha))
        assert ours == approx(expected, abs=1e-12)


@pytest.mark.parametrize("dim", range(2, 9))
def test_extrapolation_is_exact_for_a_linear_density(dim):
    """Equation 22, where all cubes of the first iteration lie in the positive orthant."""
    total = pwl.RiskSum([stats.powerlaw(2)] + [stats.uniform()] * (dim - 1), copulas.Independence())
    assert total.aep(1, 1) == approx(2 / np.prod(np.arange(1.0, dim + 2)), rel=1e-12)


def inverse_generator(t, family, theta, octaves=1023):
    columns = np.array([np.arange(t.size), np.zeros(t.size, int)])
    corners, table = np.zeros((1, 2), np.int32), power_table(-1 / theta, octaves)
    assert t[0] == 0
    return kernels.archimedean_sums(
        t.reshape(-1, 1), columns, corners, np.ones((1, 1)), family, theta, table
    )[0]


def test_inline_exp_and_log():
    t = np.append([0, np.inf], np.exp(np.random.default_rng(0).uniform(-40, 600, 998)))
    for family, expected in enumerate(
        [np.exp(-t), (1 + t) ** (-1 / 2.5), np.exp(-(t ** (1 / 2.5)))]
    ):
        assert inverse_generator(t, family, 2.5) == approx(expected, rel=0, abs=4e-16)


def test_inline_exp_keeps_its_relative_accuracy():
    ends = np.log(2) * (np.arange(900) + 0.5)  # where the polynomial is furthest from its centre
    t = np.concatenate([[0], ends - 1e-9, ends + 1e-9, np.linspace(0, 3, 3000)])
    assert inverse_generator(t, 0, 1.0) == approx([math.exp(-v) for v in t], rel=3e-16, abs=0)


@pytest.mark.parametrize(("dim", "depth", "size"), [(2, 5, 1), (3, 3, 70), (4, 2, 129), (5, 2, 64)])
@pytest.mark.parametrize("family", range(3))
def test_corner_sums_against_exact_sums(dim, depth, size, family):
    rng, rule = np.random.default_rng(dim), depth_rule(Splitting.of(dim), depth)
    tables = -np.sort(-rng.exponential(size=(12, rule.points.size)))
    tables[np.arange(rule.points.size) < rng.integers(rule.points.size, size=(12, 1))] = np.inf
    columns = rng.integers(12, size=(dim, size))
    columns[:, : size // 2] = columns[:, :1]  # so that whole corners are skipped
    t = sum(tables[columns[i]][:, rule.corners[:, i]] for i in range(dim))
    values = [np.exp(-t), (1 + t) ** -0.5, np.exp(-(t**0.5))][family]
    expected = [[math.fsum(row * weights) for row in values] for weights in rule.weights.T]
    found = kernels.archimedean_sums(
        tables, columns, rule.corners, rule.weights, family, 2.0, power_table(-0.5, 8)
    )
    assert found == approx(np.array(expected), rel=0, abs=2e-15)


def test_no_atom_at_the_lower_bound_unless_every_risk_has_one():
    atom = pwl.PiecewiseLinear([0, 0, 1], [0, 0.3, 1])
    for risks in ([atom, stats.expon()], [stats.expon(), atom], [atom, atom]):
        total = pwl.RiskSum(risks, copulas.Survival(copulas.Clayton(1.3)))
        both = 2 * 0.3 - 1 + copulas.Clayton(1.3).cdf([0.7, 0.7]) if risks[0] is risks[1] else 0
        assert total.aep(0, 3) == approx(both, rel=1e-14, abs=0)


@pytest.mark.parametrize("theta", [0.05, 0.3, 1.2, 15.0])
def test_tabulated_power_keeps_its_relative_accuracy(theta):
    edges = 1 + np.arange(257) / 256  # where the series is furthest from its centre
    inner = np.exp(np.random.default_rng(1).uniform(0, 20, 2000))
    t = np.concatenate([edges, np.nextafter(edges[1:], 0), inner]) - 1
    assert inverse_generator(t, 1, theta, 32) == approx((1 + t) ** (-1 / theta), rel=6e-16, abs=0)
    beyond = np.array([0, 2.0**32, 1e300, np.inf])
    assert inverse_generator(beyond, 1, theta, 32)[1:].tolist() == [0, 0, 0]


@pytest.mark.parametrize("theta", [0.05, 15.0])
@pytest.mark.parametrize("s", [1e-12, 1e-3, 50.0])
def test_the_table_of_powers_covers_every_corner(theta, s):
    copula, marginals = copulas.Clayton(theta), [stats.expon(), stats.lomax(2), stats.expon(0, 3)]

    def joint(x):
        return copula.cdf(np.column_stack([m.cdf(x[:, i]) for i, m in enumerate(marginals)]))

    expected = pwl.RiskSum.from_joint_cdf(joint, [0, 0, 0]).aep(s, 4)
    assert pwl.RiskSum(marginals, copula).aep(s, 4) == approx(expected, rel=1e-9, abs=0)


def test_same_bits_on_any_number_of_threads(monkeypatch):
    def results():
        return clayton(3).aep(5, 10), clayton(3).sf(5), clayton(4).sf(1e3)

    threaded = results()
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    assert results() == threaded


def test_edges_and_refusals():
    np.testing.assert_equal(clayton(2).aep([-1, 0, np.inf, np.nan], 3), [0, 0, 1, np.nan])
    with pytest.raises(ValueError, match=r"cost \d.*budget"):
        clayton(5).aep(1, 40)
    with pytest.raises(ValueError, match="alpha"):
        clayton(3).aep(1, 3, alpha=0.3)
    with pytest.raises(ValueError, match=r"marginals\[1\]"):
        pwl.RiskSum([stats.expon(), stats.norm()], copulas.Independence()).aep(1, 3)


@pytest.mark.parametrize(("dim", "depth"), [(2, 9), (3, 8), (4, 5), (5, 4)])
@pytest.mark.parametrize("copula", [copulas.Gumbel(1.4), copulas.Survival(copulas.Clayton(0.7))])
def test_equal_risks_are_measured_once_for_each_order(dim, depth, copula, monkeypatch):
    sizes, measure = [], Model.measure

    def counted(model, simplexes, rule, *rest):
        sizes.append(simplexes.shape[1] * len(rule.corners))
        return measure(model, simplexes, rule, *rest)

    monkeypatch.setattr(Model, "measure", counted)
    apart = pwl.RiskSum([stats.lomax(2) for _ in range(dim)], copula).aep(10, depth)
    every = sum(sizes)
    assert pwl.RiskSum([stats.lomax(2)] * dim, copula).aep(10, depth) == approx(apart, abs=1e-12)
    assert sum(sizes) - every < 0.7 * every


@pytest.mark.parametrize(
    "cdf",
    [
        stats.lomax(0.9).cdf,
        stats.uniform(0.2003, 0.5).cdf,
        stats.poisson(3).cdf,
        lambda x: x / 9 + 1e-9 * (x > 0.5005),
        lambda x: np.where(x > 0.3004, x, -np.inf),
    ],
)
def test_interpolation_keeps_every_digit_and_spares_calls(cdf):
    starts, points, sizes = np.arange(0.1, 3, 1e-3)[:, None], np.linspace(0, 1e-3, 129), []

    def table(points, rows):
        sizes.append((x := starts[rows] + points).size)
        return cdf(x)

    expected = cdf(starts + points)
    np.testing.assert_allclose(interpolated(table, points), expected, rtol=5e-15, atol=2e-16)
    assert sum(sizes) < expected.size / 4
