"""Each runtime in the tables of Arbenz, Embrechts and Puccetti (2011), and the adaptive methods."""

import numpy as np
from scipy import optimize, stats

import pwl_numba as pwl

from .books import BOOKS, both, lognormals, model_book
from .common import clayton_sum, extra_memory

DEPTHS = {2: (7, 10, 13, 14, 16), 3: (7, 9, 11, 13), 4: (4, 5, 6, 7), 5: (3, 4, 5, 6)}


class ClaytonTables:
    params = [[(dim, depth) for dim, depths in DEPTHS.items() for depth in depths]]
    param_names = ["d, n"]

    def setup(self, case):
        self.total = clayton_sum(case[0])
        self.total.aep(10, 3)

    def time_aep(self, case):
        self.total.aep(10, case[1])


class Memory:
    params = [[(dim, depths[-1]) for dim, depths in DEPTHS.items()]]
    param_names = ["d, n"]

    def track_extra_memory(self, case):
        return extra_memory(lambda: clayton_sum(case[0]).aep(10, case[1]))

    track_extra_memory.unit = "bytes"


class GumbelTables:
    params = [[(2, 12), (3, 11), (4, 6)]]
    param_names = ["d, n"]

    def setup(self, case):
        self.total = pwl.RiskSum(
            [stats.lomax(k + 1) for k in range(case[0])], pwl.copulas.Gumbel(1.5)
        )
        self.total.aep(100, 3)

    def time_aep(self, case):
        self.total.aep(100, case[1])


class Table4:
    params = ["a", "b"]
    param_names = ["portfolio"]

    def setup(self, name):
        mixed = [
            stats.expon(scale=5),
            stats.lognorm(4.5**0.5, scale=np.exp(-0.5)),
            stats.lomax(1.2),
        ]
        paretos = [stats.lomax(shape) for shape in (0.8, 1, 2)]
        parts = {"a": (mixed, pwl.copulas.Gumbel(1.3)), "b": (paretos, pwl.copulas.Clayton(0.4))}
        self.total = pwl.RiskSum(*parts[name])
        self.total.aep(10, 3)

    def time_value_at_risk(self, _):
        """Invert the estimate of depth 10, as the paper does, in logarithms of s and the tail."""

        def gap(log_s, tail):
            return np.log(max(1 - self.total.aep(np.exp(log_s), 10), 1e-12) / tail)

        return np.exp([optimize.brentq(gap, 2, 18, 0.1**k, xtol=1e-7) for k in range(1, 7)])


class Adaptive:
    params = [2, 3, 4, 5]
    param_names = ["d"]

    def setup(self, dim):
        clayton_sum(dim).sf(1e4)

    def time_sf(self, dim):
        clayton_sum(dim).sf(100)


class Books:
    params = list(BOOKS)
    param_names = ["book"]

    def setup(self, name):
        both(*BOOKS[name][:2], rtol=0.01)

    def time_var_and_tvar(self, name):
        both(*BOOKS[name][:2])

    def time_table(self, name):
        pwl.RiskSum(*BOOKS[name][:2]).to_pwl(3e-3)


class ManyRisks:
    params = [50, 500]
    param_names = ["d"]

    def setup(self, dim):
        self.marginals = lognormals(dim)
        both(self.marginals[:2], pwl.copulas.Gaussian(0.3))

    def time_var_and_tvar(self, _):
        both(self.marginals, pwl.copulas.Gaussian(0.3), rtol=1e-3)


class LumpyLines:
    params = [[5, 30], ["Gaussian", "t"]]
    param_names = ["d", "copula"]

    def setup(self, dim, name):
        self.lines, corr = model_book(dim)
        self.copula = pwl.copulas.StudentT(corr, 5) if name == "t" else pwl.copulas.Gaussian(corr)
        pwl.RiskSum(self.lines, self.copula, rtol=0.1).risk(0.9)

    def time_risk(self, *_):
        pwl.RiskSum(self.lines, self.copula, rtol=1e-3).risk(0.995)
