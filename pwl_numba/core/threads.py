"""Run GIL-free kernels on fixed chunks from Python threads.

Numba's own threading layers abort under Python threads or after a fork, so none is used.
"""

import functools
import itertools
import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_pool: ThreadPoolExecutor


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="pwl_numba")


_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)


def _quota_in(folder: Path) -> float:
    """Return the cores that one control group allows, in either version of its files."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        try:
            time, period = map(int, " ".join((folder / n).read_text() for n in names).split())
        except (OSError, ValueError):  # no such file, or the word "max"
            continue
        if time > 0 and period > 0:
            return time / period
    return math.inf


def control_groups(controller: str, root: Path = Path("/")) -> list[Path]:
    """Return the folders of this process's control groups for a resource, and of their parents."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    folders = []
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            names = {controllers, controllers and controller}
            mounts = [root / "sys/fs/cgroup" / name for name in names]
            folders += [mount / each for mount in mounts for each in (group, *group.parents)]
    return folders


@functools.cache
def _cpu_quota(root: Path = Path("/")) -> float:
    """Return a container's limit in cores."""
    return min(map(_quota_in, control_groups("cpu", root)), default=math.inf)


def thread_count() -> int:
    """Return the number of usable cores, capped by a CPU quota and by ``NUMBA_NUM_THREADS``."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("NUMBA_NUM_THREADS", "").strip()
    return max(1, int(min(cores or 1, _cpu_quota(), int(limit) if limit.isdigit() else math.inf)))


def chunks(size: int, least: int = 1 << 17, most: int = 8) -> list[slice]:
    """Cut ``range(size)`` into a power of two of slices, whatever the number of threads."""
    count = min(most, 1 << max(0, (size // least).bit_length() - 1))
    return [slice(size * k // count, size * (k + 1) // count) for k in range(count)]


def parallel_map(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply `work` to each item and return the results in order.

    The caller works too and never waits for a helper that has not started, so calls can nest.
    After an error or Ctrl-C no further item is begun.
    """
    try:
        return _shared_out(work, items)
    except SystemError as error:  # numba wraps a Ctrl-C that arrives while it returns a tuple
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        raise cause if isinstance(cause, KeyboardInterrupt) else error from None


def _shared_out(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    helpers = min(len(items), thread_count()) - 1 if len(items) > 1 else 0
    if helpers == 0:
        return [work(item) for item in items]
    results: dict[int, Result] = {}
    tickets = itertools.count()
    stop = threading.Event()

    def drain() -> None:
        try:
            while not stop.is_set() and (k := next(tickets)) < len(items):
                results[k] = work(items[k])
        except BaseException:
            stop.set()
            raise

    futures: list[Future[None]] = []
    try:
        futures.extend(_pool.submit(drain) for _ in range(helpers))
    except RuntimeError:  # the interpreter is shutting down, or has no thread to give
        return [work(item) for item in items]
    drain()
    for future in futures:
        if not future.cancel():
            future.result()
    return [results[k] for k in range(len(items))]
