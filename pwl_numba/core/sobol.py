"""Scrambled Sobol points."""

import threading
from typing import Any

import numpy as np

#: SciPy reads its direction numbers on first use, and shows the table before it is filled.
_FIRST_USE = threading.Lock()


def sobol_engine(dim: int, seed: Any) -> Any:
    """Return SciPy's engine for points in `dim` dimensions."""
    from scipy.stats import qmc

    with _FIRST_USE:
        return qmc.Sobol(dim, rng=np.random.default_rng(seed))
