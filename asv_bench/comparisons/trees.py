"""A whole capital model beside its simulation in NumPy."""

import time
from functools import partial

import numpy as np
from benchmarks.books import model_book
from benchmarks.common import extra_memory
from benchmarks.models import SCENARIOS, deep_tree
from scipy import stats

import pwl_numba as pwl
from comparisons.report import table
from comparisons.simulation import group_from, plain_tree
from comparisons.tools import duel, race

#: Asked of one model, one after another.
_STEPS = {
    "`risk(0.99)` with scenarios": lambda model: model.with_scenarios(SCENARIOS).risk(0.99),
    "shares by leaf, of TVaR and of VaR": lambda model: [
        model.allocate(0.995, measure=measure, leaves=True) for measure in ("tvar", "var")
    ],
    "`to_pwl()`": lambda model: model.to_pwl(),
    "`risk` after replacing one risk": lambda model: model.replace(
        {"market": stats.t(5, -30, 120)}
    ).risk(0.995),
}


def _later_steps(build):
    model, times = build(), []
    model.risk(0.995)
    for step in _STEPS.values():
        start = time.perf_counter()
        step(model)
        times.append(time.perf_counter() - start)
    return times


def _derivatives():
    rows = []
    for dim in (12, 30):
        lines, corr = model_book(dim)
        new = partial(pwl.RiskSum, lines, pwl.copulas.Gaussian(corr))
        calls = lambda n=new: n().correlation_sensitivity(0.995), lambda n=new: n().risk(0.995)
        ours, risk = race(*calls, rounds=1)
        found = calls[0]()
        rows.append([dim, ours, ours / risk, float(found.errors.max() / found.values.max())])
    header = ["lines", "seconds", "over one default `risk`", "worst error over the largest"]
    table("Derivatives by every correlation", header, rows)


def run(options):
    build, rng = group_from(options.data), np.random.default_rng(0)
    case = lambda: build().risk(0.995), partial(plain_tree(build()), rng)
    [times] = duel("VaR and TVaR of an insurer's tree", "10⁶ simulated years", [case], rounds=3)
    later = np.min([_later_steps(build) for _ in range(2)], axis=0).tolist()
    rows = [[name, t, t / times[2]] for name, t in zip(_STEPS, later, strict=True)]
    table("Further questions to that tree", ["task", "seconds", "over the simulation"], rows)
    case = lambda: deep_tree().risk(0.995), partial(plain_tree(deep_tree()), rng)
    duel("The same for five levels and 100 lumpy leaves", "10⁶ simulated years", [case], rounds=1)
    table("Memory of the deep tree", ["extra MB"], [[extra_memory(case[0]) / 1e6]])
    _derivatives()
