"""Samples that the tests share."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import strategies as st

from pwl_numba import examples

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
CLAIMS = ["danish_fire", "french_motor", "australian_injury", "norwegian_fire"]
TEN = np.array([1, 1.6, 4.3, 4.6, 6, 7.1, 13, 13.4, 16, 18.8])


def path(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not redistributed; put it in ../shared/data")
    return DATA / name


def shared(name, **options):
    return np.loadtxt(path(f"{name}.csv"), skiprows=1, delimiter=",", **options)


def seven():
    """The three standard samples and the four claim files."""
    return [examples.treaty(), examples.lognormal(), examples.pareto(), *map(shared, CLAIMS)]


def net_catastrophe():
    """A catastrophe line net of its cover, and an attritional line beside it."""
    rng = np.random.default_rng(3)
    gross = 200 * rng.pareto(1.5, 10**5) * (rng.random(10**5) < 0.2)
    return gross - np.clip(gross - 100, 0, 2000), rng.lognormal(6, 0.1, 10**5)


SHAPES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "uniform": lambda rng, n: rng.random(n),
    "ties": lambda rng, n: np.round(rng.lognormal(3, 1, n)),
    "counts": lambda rng, n: rng.poisson(3, n).astype(float),
    "atoms": lambda rng, n: examples.treaty(n, rng),
    "close atoms": lambda rng, n: np.where(
        rng.random(n) < 0.2, 1 + 1e-13 * rng.integers(3, size=n), rng.exponential(size=n)
    ),
    "gaps": lambda rng, n: rng.random(n) + 50 * rng.integers(3, size=n),
    "heavy": lambda rng, n: rng.pareto(0.7, n),
    "two tails": lambda rng, n: rng.standard_cauchy(n),
    "outlier": lambda rng, n: np.append(rng.random(n - 1), 1e12),
    "negative": lambda rng, n: -rng.lognormal(0, 3, n),
    "offset": lambda rng, n: 1e9 + 100 * rng.normal(size=n),
    "tiny": lambda rng, n: 1e-200 * rng.exponential(size=n),
    "huge": lambda rng, n: 1e200 * rng.exponential(size=n),
    "rare": lambda rng, n: np.where(rng.random(n) < 0.002, rng.pareto(2, n), 0.0),
}


def generated(shape, size, seed=0):
    return SHAPES[shape](np.random.default_rng([seed, size]), size)


values = st.integers(-20, 20).map(float) | st.floats(-1e6, 1e6).map(lambda v: round(v, 4))
small_samples = st.lists(values, min_size=1, max_size=40).map(np.array)
weighted_samples = st.lists(st.tuples(values, st.floats(0.01, 100)), min_size=1, max_size=40).map(
    lambda pairs: np.array(pairs).T
)
