"""Compiled code in hostile places. Each case runs in new processes."""

import os
import shutil
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import pytest

import pwl_numba

pytestmark = pytest.mark.skipif(
    os.name != "posix" or os.environ.get("NUMBA_DISABLE_JIT") == "1", reason="needs fork and numba"
)
COMPRESS = "import pwl_numba as pwl; print(pwl.compress([1, 2, 9]).mean())"
MEASURE = "import pwl_numba as pwl; print(pwl.PiecewiseLinear([0, 4], [0, 1]).cdf(1))"


def start(code, folder=None, **variables):
    environment = {k: v for k, v in (os.environ | variables).items() if v is not None}
    command = [sys.executable, "-c", textwrap.dedent(code)]
    return subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True)


def output(process):
    try:
        text = process.communicate(timeout=240)[0]
    finally:
        process.kill()
    assert process.returncode == 0
    return text.strip()


@pytest.fixture
def copy(tmp_path):
    source = Path(pwl_numba.__file__).parent
    shutil.copytree(source, tmp_path / "pwl_numba", ignore=shutil.ignore_patterns("__pycache__"))
    return tmp_path


def test_import_compiles_nothing_and_loads_no_extra():
    code = """
        import sys, pwl_numba
        heavy = "scipy.stats", "matplotlib", "dask", "pandas", "pyarrow"
        print([name for name in heavy if name in sys.modules])
        from pwl_numba.warmup import all_kernels
        print([name for name, kernel in all_kernels().items() if kernel.signatures])
    """
    assert output(start(code)).split() == ["[]", "[]"]


def test_nowhere_to_write_a_cache(copy):
    """Permissions do not bind root, so files stand where the cache folders would go."""
    (copy / "pwl_numba" / "kernels" / "__pycache__").touch()
    (copy / "home").touch()
    nowhere = {"HOME": str(copy / "home"), "XDG_CACHE_HOME": None, "NUMBA_CACHE_DIR": None}
    assert float(output(start(COMPRESS, copy, **nowhere))) == pytest.approx(4)
    assert not list(copy.rglob("*.nbi"))


def test_four_cold_processes_share_one_cache(tmp_path):
    processes = [start(MEASURE, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(4)]
    assert [output(process) for process in processes] == ["0.25"] * 4
    assert (
        list(tmp_path.rglob("*.nbi"))
        and output(start(MEASURE, NUMBA_CACHE_DIR=str(tmp_path))) == "0.25"
    )


def test_an_edited_helper_retires_its_callers(copy):
    assert output(start(MEASURE, copy, NUMBA_CACHE_DIR=None)) == "0.25"
    helper = copy / "pwl_numba" / "kernels" / "floats.py"
    helper.write_text(
        helper.read_text().replace("return low if value < low else value", "return high")
    )
    assert output(start(MEASURE, copy, NUMBA_CACHE_DIR=None)) == "1.0"


def test_threads_and_a_fork():
    code = """
        import os
        from concurrent.futures import ThreadPoolExecutor
        import pwl_numba as pwl
        from pwl_numba import examples
        sample = examples.pareto()
        with ThreadPoolExecutor(4) as pool:
            results = list(pool.map(pwl.compress, [sample] * 8))
        if (child := os.fork()) == 0:
            os._exit(pwl.compress(sample) != results[0])
        status = os.waitpid(child, 0)[1]
        os.environ["NUMBA_NUM_THREADS"] = "1"
        print(status, set(results) == {pwl.compress(sample)})
    """
    assert output(start(code)) == "0 True"


@pytest.mark.parametrize("call", ["aep(10, 9)", "sf(10)"])
def test_ctrl_c_stops_a_long_aggregation(call):
    """Each run would take hours, so ending at all shows that the signal was heard."""
    process = start(f"""
        import signal
        from scipy import stats
        import pwl_numba as pwl
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def progress(done, budget, said=[]):
            if done > 1e6 and not said:
                said.append(print("running", flush=True))
        total = pwl.RiskSum([stats.lomax(2)] * 5, pwl.copulas.Clayton(1), rtol=1e-9,
                            max_evaluations=10**13, progress=progress)
        try:
            total.{call}
        except KeyboardInterrupt:
            print("stopped")
    """)
    assert process.stdout.readline() == "running\n"
    time.sleep(0.2)
    process.send_signal(signal.SIGINT)
    assert output(process) == "stopped"


def test_after_precompile_nothing_compiles_and_each_kernel_has_one_signature():
    code = """
        import numpy as np, pwl_numba as pwl
        from numba.core import event
        from pwl_numba import examples, warmup
        pwl.precompile()
        with event.install_recorder("numba:compile") as compiled:
            for size in (5, 900_000):
                x = examples.treaty(size).astype("f4")[::-1]
                summary = pwl.Summary(1e-5)
                summary.update(x, x + 1)
                pwl.compress(summary).stop_loss(3), pwl.compress(x, 1e-5, smooth=False).sf([1])
                dist = pwl.WassersteinCompressor().compress(x, weights=x + 1)
                pwl.wasserstein_distance(x, dist), pwl.sampling_error(x), dist.isf(0.1)
            density = pwl.HermiteDensity.fit(x[:500], weights=x[:500] + 1)
            density.tvar(0.9), density.pdf([1, 2]), density.to_pwl()
            pwl.RiskSum([dist] * 3, pwl.copulas.Frank(2), rtol=0.1).cdf(9)
        print([e.data["dispatcher"] for _, e in compiled.buffer])
        print([name for name, kernel in warmup.all_kernels().items() if len(kernel.signatures) > 1])
    """
    assert output(start(code)).split("\n") == ["[]", "[]"]
