"""With an empty cache, the first jobs are interpreted, and give the compiled code's bits."""

import pickle
import sys

import pwl_numba as pwl
from pwl_numba.cli import console
from pwl_numba.core import jit
from tests import data
from tests.core.test_compiled_code import output, pytestmark, start  # noqa: F401

CASES = [
    ("ties", 30, {}),
    ("heavy", 900, {"quantile_accuracy": 0.05}),
    ("atoms", 4000, {}),
    ("offset", 4000, {"accuracy": 0.01}),
    ("two tails", 25_000, {}),
    ("close atoms", 25_000, {"quantiles": [0.5]}),
]


def test_first_jobs_compile_nothing_and_keep_the_bits(tmp_path):
    samples = [(data.generated(shape, size), options) for shape, size, options in CASES]
    (tmp_path / "in").write_bytes(pickle.dumps(samples))
    code = """
        import pathlib, pickle, warnings
        import pwl_numba as pwl
        from pwl_numba.core import interpreter
        from pwl_numba.warmup import all_kernels
        warnings.simplefilter("error")
        interpreter.BUDGET, samples = 1e9, pickle.loads(pathlib.Path("in").read_bytes())
        found = [pwl.compress(sample, **options) for sample, options in samples]
        pathlib.Path("out").write_bytes(pickle.dumps(found))
        print(sum(bool(kernel.signatures) for kernel in all_kernels().values()))
    """
    assert output(start(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))) == "0"
    found = pickle.loads((tmp_path / "out").read_bytes())
    for dist, (sample, options) in zip(found, samples, strict=True):
        compiled = pwl.compress(sample, **options)
        assert dist == compiled and repr(dist.certificate) == repr(compiled.certificate)


def test_it_compiles_once_that_pays_and_where_python_fails(tmp_path):
    code = """
        import numpy as np
        from pwl_numba.core import interpreter
        from pwl_numba.core.floats import running_sum
        from pwl_numba.core.jit import kernel
        inverse = kernel(lambda x: 1 / x)
        print(interpreter.first_job(lambda: inverse(0.0)))
        interpreter.BUDGET, calls = 0.05, 0
        while not running_sum.signatures:
            interpreter.first_job(lambda: running_sum(np.ones(1000)))
            calls += 1
        print(1 < calls < 10_000)
    """
    assert output(start(code, NUMBA_CACHE_DIR=str(tmp_path))).split() == ["inf", "True"]


def test_a_terminal_is_told_of_compiling(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with jit.when_compiling(console.show_compiling):
        jit.numba.njit(lambda: 1)()
    shown = capsys.readouterr().err
    assert "compiling" in shown and shown.endswith("\r\x1b[K")
