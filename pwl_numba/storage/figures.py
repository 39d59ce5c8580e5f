"""A model's main figures, which are stored beside it so that they can be checked later."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from pwl_numba.core import checks
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.base import Distribution
from pwl_numba.distributions.joint import JointTable
from pwl_numba.storage import results

MEASURES = "value_at_risk", "tvar"
_LISTS = "levels", *MEASURES, *(f"{name}_error" for name in MEASURES)


def distributions(stored: Any, name: str = "") -> Iterator[tuple[str, Distribution]]:
    """Yield the distributions whose figures are stored, each with a name."""
    if hasattr(stored, "_losses"):  # a cession, whose package is imported only on demand
        stored = stored._losses()
    elif isinstance(stored, JointTable):
        stored = {"total": stored.total}
    if isinstance(stored, dict):
        for key, part in stored.items():
            yield from distributions(part, f"{name}/{key}" if name else str(key))
    elif isinstance(stored, Distribution):
        yield name or "total", stored


def _listed(values: Any) -> list[float | str]:
    """Return numbers as JSON can hold them: "inf", "-inf" and "nan" are text."""
    return [x if math.isfinite(x) else str(x) for x in np.ravel(values).tolist()]


def figures_of(name: str, dist: Distribution, levels: Floats) -> dict[str, Any]:
    """Return a distribution's mean, and its VaR and TVaR with their errors."""
    risk = dist.risk(levels)
    lists = {key: _listed(levels if key == "levels" else getattr(risk, key)) for key in _LISTS}
    return {"name": name, "mean": _listed(dist.mean())[0], **lists}


def computed(stored: Any, levels: Any) -> list[dict[str, Any]]:
    """Return the figures of all that is stored."""
    checked = checks.as_levels(checks.as_vector(levels, "levels"), "levels")
    checks.require_finite(checked, "levels")
    found = [figures_of(name, dist, checked) for name, dist in distributions(stored)]
    if not found:
        raise ValueError("levels needs a distribution or a cession, which has figures to store")
    return found


def checked_figures(entries: Any) -> list[dict[str, Any]]:
    """Return figures that were read from a file, with their numbers as floats."""
    if not isinstance(entries, list):
        raise ValueError("the field 'figures' must be a list")
    found = []
    for entry in entries:
        name = results.typed(entry, {"name": str}, "an entry of 'figures'")["name"]
        lists = {key: entry.get(key) for key in _LISTS}
        if not all(isinstance(each, list) for each in lists.values()) or "mean" not in entry:
            raise ValueError(
                f"the figures of {name!r} need a mean, and lists of {', '.join(_LISTS)}"
            )
        if len(set(map(len, lists.values()))) > 1:
            raise ValueError(f"the figures of {name!r} need one number for each level")
        numbers = {key: np.array(each, float) for key, each in lists.items()}
        found.append({"name": name, "mean": float(entry["mean"]), **numbers})
    return found
