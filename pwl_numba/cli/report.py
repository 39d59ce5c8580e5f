"""Describe results, in text, JSON or a picture."""

import io
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from pwl_numba.cli import console
from pwl_numba.core.extras import require
from pwl_numba.distributions.plotting import span
from pwl_numba.storage import atomic, json_format

LEVELS = (0.5, 0.9, 0.99, 0.995, 0.999)
_MOST_PANELS = 12


def _facts(dist: Any) -> dict[str, Any]:
    facts = {
        "type": type(dist).__name__,
        "mean": dist.mean(),
        "std": dist.std(),
        "levels": list(LEVELS),
    }
    facts |= {
        "value_at_risk": dist.value_at_risk(LEVELS).tolist(),
        "tvar": dist.tvar(LEVELS).tolist(),
    }
    if not hasattr(dist, "x"):
        return facts | {"degree": dist.degree, "smoothing": dist.smoothing}
    proof = dist.certificate and json_format.certificate_fields(dist.certificate)
    if proof:
        for name in ("value_at_risk", "tvar"):
            facts[f"{name}_bounds"] = np.transpose(getattr(dist.bounds, name)(LEVELS)).tolist()
    return facts | {
        "points": dist.x.size,
        "certificate": proof,
        "x": dist.x.tolist(),
        "y": dist.y.tolist(),
    }


def _finite(item: Any) -> Any:
    """Replace infinity, which JSON lacks, by null."""
    if isinstance(item, dict):
        return {key: _finite(value) for key, value in item.items()}
    if isinstance(item, list):
        return list(map(_finite, item))
    return None if isinstance(item, float) and not math.isfinite(item) else item


def print_json(results: dict[Any, dict[str, Any]]) -> None:
    """Write facts by name."""
    console.say(json.dumps(_finite(results)))


def describe(results: dict[Any, Any], as_json: bool) -> None:
    """Write the size, the certificate and the main risk measures of each result."""
    if as_json:
        print_json({name: _facts(dist) for name, dist in results.items()})
        return
    for name, dist in results.items():
        facts = _facts(dist)
        size = (
            f"{facts['points']} points"
            if "points" in facts
            else f"Hermite density of degree {dist.degree}"
        )
        console.say(
            f"{name}: {size}, mean {facts['mean']:.7g}, standard deviation {facts['std']:.7g}"
        )
        console.say(f"  {getattr(dist, 'certificate', None) or 'no certificate'}")
        columns = [["level", *LEVELS]]
        for title, key in (("VaR", "value_at_risk"), ("TVaR", "tvar")):
            columns.append([title, *facts[key]])
            if f"{key}_bounds" in facts:
                columns.append(
                    ["the sample's is in", *(span(*ends) for ends in facts[f"{key}_bounds"])]
                )
        console.table(list(zip(*columns, strict=True)))


def picture(results: dict[Any, Any], path: str) -> None:
    """Draw each cdf beside its upper tail."""
    if not 0 < len(results) <= _MOST_PANELS:
        raise ValueError(f"--plot draws 1 to {_MOST_PANELS} distributions, not {len(results)}")
    figure = require("matplotlib.figure", "plot").Figure(
        (10, 3.4 * len(results)), layout="constrained"
    )
    for axes, (name, dist) in zip(
        figure.subplots(len(results), 2, squeeze=False), results.items(), strict=True
    ):
        for ax, tail in zip(axes, (False, True), strict=True):
            dist.plot(ax=ax, tail=tail).set_xlabel(str(name), parse_math=False)
    data = io.BytesIO()
    figure.savefig(data, format=Path(path).suffix[1:].lower() or "png", dpi=120)
    atomic.write(path, data.getvalue())
