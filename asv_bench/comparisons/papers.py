"""The papers' printed runtimes beside ours, each timed through the asv benchmark that tracks it."""

from functools import partial

from benchmarks import aggregation, tvar, wasserstein

from comparisons.report import table
from comparisons.tools import on_one_thread, race

# The times, in milliseconds, are constants recorded from the papers.
TVAR_1 = {0.1: (2, 14, 155), 0.01: (4, 19, 171), 0.001: (5, 25, 192), 0.0001: (7, 35, 219)}
TVAR_2 = {"treaty": (190, 191, 340), "lognormal": (311, 311, 1112)}
CLAYTON = {
    2: {7: 10, 10: 60, 13: 1610, 16: 49_250},
    3: {7: 20, 9: 410, 11: 6650, 13: 118_500},
    4: {4: 30, 5: 470, 6: 7150, 7: 107_700},
    5: {3: 10, 4: 200, 5: 4370, 6: 92_910},
}
GUMBEL = {(2, 12): 530, (3, 11): 6650, (4, 6): 7150}
HEADER = ["asv benchmark", "case", "printed, ms", "ours on one thread, ms", "printed over ours"]


def _seconds(kind, method, *case):
    benchmark = kind()
    benchmark.setup(*case)
    return race(on_one_thread(partial(getattr(benchmark, method), *case)), rounds=2)[0]


def _row(kind, method, label, printed, *cases):
    ours = 1000 * sum(_seconds(kind, method, *case) for case in cases)
    name = f"`{kind.__module__.split('.')[-1]}.{kind.__name__}`"
    return [name, label, f"{printed:,}", ours, printed / ours]


def run(_):
    rows = [
        _row(tvar.Table1, "time_compress", f"ε = {accuracy:g}, n = {n:,}", ms, (accuracy, n))
        for accuracy, times in TVAR_1.items()
        for n, ms in zip(tvar.Table1.params[1], times, strict=True)
    ]
    rows += [
        _row(tvar.Table2, "time_compress", f"{name}, {variant}", ms, (name, variant))
        for name, times in TVAR_2.items()
        for variant, ms in zip(tvar.Table2.params[1], times, strict=True)
    ]
    table("Runtimes in the TVaR paper (Intel Core i7, 2.93 GHz)", HEADER, rows)
    rows = [
        _row(wasserstein.Table1, "time_compress", name, ms, (name,))
        for name, ms in zip(wasserstein.SAMPLES, (971, 914), strict=True)
    ]
    title = "Runtimes in the Wasserstein paper (no hardware stated; ours on stand-ins of its size)"
    table(title, HEADER, rows)
    rows = [
        _row(aggregation.ClaytonTables, "time_aep", f"d = {dim}, n = {n}", ms, ((dim, n),))
        for dim, times in CLAYTON.items()
        for n, ms in times.items()
    ]
    rows += [
        _row(aggregation.GumbelTables, "time_aep", f"d = {dim}, n = {n}", ms, ((dim, n),))
        for (dim, n), ms in GUMBEL.items()
    ]
    label = "all 12 VaRs, n = 10"
    rows.append(_row(aggregation.Table4, "time_value_at_risk", label, 49_000, ("a",), ("b",)))
    table("Runtimes in the AEP paper (Intel Core 2 Duo, 2.4 GHz)", HEADER, rows)
