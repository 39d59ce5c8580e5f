"""Every method that applies to a book gives the same answers, within its own errors."""

import numpy as np
import pytest
from scipy import stats

import pwl_numba as pwl
from pwl_numba import copulas
from pwl_numba.aggregation.methods import table
from pwl_numba.aggregation.methods.base import Kind, Question
from tests.aggregation import lumpy

COPULAS = {
    copulas.Independence(): lambda u, v: u * v,
    copulas.Comonotone(): np.minimum,
    copulas.Countermonotone(): lambda u, v: np.maximum(u + v - 1, 0),
    copulas.Gaussian(-0.4): lambda u, v: lumpy.normal_cdf(u, v, -0.4),
    copulas.StudentT(0.5, 4): lambda u, v: lumpy.t4_cdf(u, v, 0.5),
}
SMOOTH = [lumpy.of_law(stats.gamma(2)), lumpy.of_law(stats.lognorm(0.5))]
STEPS = [lumpy.of_law(stats.poisson(2)), lumpy.of_atoms(np.array([0, 2.25]), np.array([0.7, 0.3]))]


@pytest.mark.parametrize("twins", [SMOOTH, STEPS], ids=["smooth", "steps"])
@pytest.mark.parametrize("copula", COPULAS, ids=repr)
def test_each_method_that_applies(copula, twins):
    total = pwl.RiskSum([each.risk for each in twins], copula, rtol=3e-3, max_evaluations=20_000)
    truth = lumpy.by_cells(twins, COPULAS[copula])(5.1, 512)
    methods = list(table.Methods(total._portfolio, total._settings))
    assert len(methods) > 1
    for method in methods:
        asked = Question(Kind.PROBABILITY, np.array([5.1]), True, 3e-3, np.zeros(1))
        chance, excess = method.answer(asked), method.answer(asked._replace(kind=Kind.EXCESS))
        assert abs(chance.sf[0] - truth[0]) <= 2 * chance.error[0] + 1e-4, method
        assert abs(excess.value[0] - truth[1]) <= 2 * excess.error[0] + 1e-5, method


def test_the_progress_bar(capsys):
    pwl.RiskSum([stats.expon()] * 3, copulas.StudentT(0.3, 4), rtol=0.01, progress=True).sf(9)
    assert "values" in capsys.readouterr().err


def test_a_warning_names_the_tolerance_that_was_reached():
    total = pwl.RiskSum(
        [stats.expon()] * 3, copulas.StudentT(0.3, 4), rtol=1e-7, max_evaluations=10**5
    )
    with pytest.warns(pwl.AccuracyWarning, match="raise max_evaluations .* pass rtol=0.0"):
        total.value_at_risk(0.99)
