"""Settings shared by the tests and the examples in docstrings and docs."""

import importlib
import os
import pkgutil
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import pytest
from hypothesis import settings

import pwl_numba
from pwl_numba.core import interpreter

interpreter.stop()  # so that the tests run compiled code, whatever the cache holds
os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_configure() -> None:
    """Show doctest the public classes, which it would skip since they name another module."""
    for info in pkgutil.walk_packages(pwl_numba.__path__, "pwl_numba."):
        module = importlib.import_module(info.name)
        defined = re.findall(
            r"^@public.*\n(?:@.*\n)*class (\w+)", Path(module.__file__).read_text("utf-8"), re.M
        )
        module.__test__ = {name: getattr(module, name) for name in defined}


@pytest.fixture(autouse=True)
def _closed_figures() -> Iterator[None]:
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
