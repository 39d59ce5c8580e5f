"""Compiled code in hostile places. Each case runs in new processes."""

import math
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
from pwl_numba.core import threads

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


@pytest.mark.slow
def test_nowhere_to_write_a_cache(copy):
    """Permissions do not bind root, so files stand where the cache folders would go."""
    for package in list(copy.rglob("__init__.py")):
        package.with_name("__pycache__").touch()
    (copy / "home").touch()
    nowhere = {"HOME": str(copy / "home"), "XDG_CACHE_HOME": None, "NUMBA_CACHE_DIR": None}
    assert float(output(start(COMPRESS, copy, **nowhere))) == pytest.approx(4)
    assert not list(copy.rglob("*.nbi"))


@pytest.mark.slow
def test_four_cold_processes_share_one_cache(tmp_path):
    processes = [start(MEASURE, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(4)]
    assert [output(process) for process in processes] == ["0.25"] * 4
    assert (
        list(tmp_path.rglob("*.nbi"))
        and output(start(MEASURE, NUMBA_CACHE_DIR=str(tmp_path))) == "0.25"
    )


def test_a_read_only_cache_is_used(tmp_path):
    """Permissions do not bind root, so the second process is refused every new file instead."""
    assert output(start(MEASURE, NUMBA_CACHE_DIR=str(tmp_path))) == "0.25"
    code = f"""
        import os, sys
        def refuse(event, arguments):
            if event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR):
                raise PermissionError(13, "Permission denied")
        sys.addaudithook(refuse)
        from numba.core import event
        with event.install_recorder("numba:compile") as compiled:
            {MEASURE}
        print(len(compiled.buffer))
    """
    assert output(start(code, NUMBA_CACHE_DIR=str(tmp_path))).split() == ["0.25", "0"]


@pytest.mark.slow
@pytest.mark.parametrize(("pattern", "kept"), [("*.nbi", 0), ("*.nbi", 40), ("*.nbc", 40)])
def test_a_damaged_cache_is_repaired(tmp_path, pattern, kept):
    assert output(start(MEASURE, NUMBA_CACHE_DIR=str(tmp_path))) == "0.25"
    damaged = list(tmp_path.rglob(pattern))
    for path in damaged:
        os.truncate(path, kept)
    assert damaged and output(start(MEASURE, NUMBA_CACHE_DIR=str(tmp_path))) == "0.25"
    assert all(path.stat().st_size > kept for path in damaged)


def test_an_entry_that_holds_another_signature_is_not_run(tmp_path):
    code = """
        import numpy as np
        from pwl_numba.samples.bin_table import survey
        light, heavy = [[1, 1, 1, 0], [1, 3, 3, 0]], [[2, 1, 1, 0], [2, 3, 3, 0]]
        for bins in [np.array(light, "f4"), np.array(heavy, float)][:{}]:
            print(survey(bins, 1.0)[0][1], len(survey.signatures))
    """
    folder = {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert output(start(code.format(2), **folder)).split("\n") == ["1.0 1", "2.0 2"]
    first, second = sorted(tmp_path.rglob("*.nbc"))
    shutil.copy(second, first)
    assert output(start(code.format(1), **folder)) == "1.0 1"


def test_a_cache_write_that_fails(tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)); "
    quiet = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    assert output(start(limit + MEASURE, **quiet)) == "0.25"
    assert not list(tmp_path.rglob("*.nbc"))


@pytest.mark.slow
def test_plain_code_takes_over_from_llvm(tmp_path):
    code = """
        import numpy as np
        import pwl_numba as pwl
        from pwl_numba import examples
        from pwl_numba.samples.sample import as_sample
        from pwl_numba.compression.bins import BinnedSample
        from pwl_numba.core import digits, vectors
        from pwl_numba.tables import delimited, parsing
        if {broken}:
            vectors._emit_prefer_vectors = vectors._emit_add_and_raise = None
            vectors._emit_prefetch = digits._emit_joined_digits = None
        table = BinnedSample(as_sample(examples.pareto(50_000)), 6).bins.table
        unit = pwl.PiecewiseLinear([0, 1], [0, 1])
        print(table.sum(axis=0).tolist())
        print(round(pwl.RiskSum([unit] * 2, pwl.copulas.Clayton(1)).aep(1, 5), 13))
        print(pwl.WassersteinCompressor().compress(examples.pareto(150_000)).x.size)
        text = "".join(f"{{v}}\\n" for v in examples.pareto(99).tolist()).encode()
        out, powers = np.empty((1, 99)), delimited._powers_of_ten()
        parsing.parse_block(np.frombuffer(text, np.uint8), 44, 46, np.zeros(1, int), powers, out)
        print(out.tolist())
        print(vectors.works(digits._probe), end=" ")
        names = "prefer_vectors", "add_and_raise", "prefetch"
        print(*(vectors.works(getattr(vectors, "_probe_" + name)) for name in names))
    """
    plain = start(code.format(broken=True), NUMBA_CACHE_DIR=str(tmp_path))
    *usual, working = output(start(code.format(broken=False))).split("\n")
    assert output(plain).split("\n") == [*usual, "False False False False"]
    assert working == "True True True True"


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/", {"cpu.max": "max 100000"}, math.inf),
        ("0::/pod/box", {"pod/cpu.max": "1000 1000", "pod/box/cpu.max": "4000 1000"}, 1),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "3000", "cpu/cpu.cfs_period_us": "1000"}, 3),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "1000"}, math.inf),
    ],
)
def test_a_container_quota_caps_the_threads(tmp_path, monkeypatch, groups, files, cores):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert threads._cpu_quota(tmp_path) == cores
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(threads, "_cpu_quota", lambda: cores)
    assert threads.thread_count() == int(min(cores, 64))


def test_an_edited_helper_retires_its_callers(copy):
    assert output(start(MEASURE, copy, NUMBA_CACHE_DIR=None)) == "0.25"
    helper = copy / "pwl_numba" / "core" / "floats.py"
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
                            method="aep", max_evaluations=10**13, progress=progress)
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
        for_values_too = "survey", "coarsen"  # these take sorted values as well as bins
        print([name for name, kernel in warmup.all_kernels().items()
               if len(kernel.signatures) > 1 + name.endswith(for_values_too)])
    """
    assert output(start(code)).split("\n") == ["[]", "[]"]
