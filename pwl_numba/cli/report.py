"""Describe results, in text, JSON or a picture."""

import io
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from pwl_numba.cli import console
from pwl_numba.core import checks
from pwl_numba.core.extras import require
from pwl_numba.distributions.joint import JointTable
from pwl_numba.distributions.plotting import span
from pwl_numba.distributions.proofs.confidence import Confidence
from pwl_numba.storage import atomic
from pwl_numba.storage.results import certificate_fields

LEVELS = (0.5, 0.9, 0.99, 0.995, 0.999)
RETURN_PERIODS = (2, 5, 10, 25, 50, 100, 200, 250, 500, 1000, 10_000)
_MOST_PANELS = 12
_MOST_IN_FULL = 50  # more results get one line each, and no bounds


def _years(dist: Any) -> float:
    """Return the longest return period that a result's sample can show."""
    proof = getattr(dist, "certificate", None)
    return max(proof.sample_size, 10) if proof else RETURN_PERIODS[-1]


def _facts(dist: Any, full: bool) -> dict[str, Any]:
    years = [each for each in RETURN_PERIODS if each <= _years(dist)]
    facts = {
        "type": type(dist).__name__,
        "mean": dist.mean(),
        "std": dist.std(),
        "levels": list(LEVELS),
    }
    facts |= {
        "value_at_risk": dist.value_at_risk(LEVELS).tolist(),
        "tvar": dist.tvar(LEVELS).tolist(),
        "return_periods": years,
        "return_levels": dist.return_level(years).tolist(),
        "return_tvar": dist.return_level(years, "tvar").tolist(),
    }
    if not hasattr(dist, "x"):
        return facts | {"degree": dist.degree, "smoothing": dist.smoothing}
    proof = dist.certificate and certificate_fields(dist.certificate)
    if proof and full:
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


def print_json(results: dict[Any, Any]) -> None:
    """Write facts by name."""
    console.say(json.dumps(_finite(results)))


def require_level(level: float | None) -> None:
    """Refuse a level of confidence that is not between 0 and 1."""
    if level is not None:
        checks.as_fraction(float(checks.as_levels(level, "--confidence")), "--confidence")


def _confidence(dist: Any, level: float) -> dict[str, Any]:
    """Return confidence intervals, with None where there is none; and the reasons for doubt."""
    doubts: dict[str, None] = {}

    def interval(name: str, *p: float) -> list[float] | None:
        try:
            return list(getattr(Confidence(dist, doubts.setdefault), name)(*p, level))
        except ValueError as error:
            doubts[str(error)] = None
            return None

    if not hasattr(dist, "confidence"):
        return {}
    found = {name: [interval(name, p) for p in LEVELS] for name in ("value_at_risk", "tvar")}
    return {"confidence": found | {"mean": interval("mean"), "level": level, "notes": list(doubts)}}


def _joint_facts(joint: JointTable, level: float | None) -> dict[str, Any]:
    found = [joint.allocate(p) for p in LEVELS]
    parts = {"total": joint.total, "lines": joint.lines, "groups": joint.groups}
    facts: dict[str, Any] = {
        "type": "JointTable",
        "levels": list(LEVELS),
        "rows": joint.scenarios().weights.size,
    }
    facts["certificate"] = certificate_fields(joint.certificate)
    facts["total"] = _all_facts(parts.pop("total"), True, level)
    for kind, dists in parts.items():
        own: list[Any] = found if kind == "lines" else [each.groups for each in found]
        facts[kind] = {
            name: _all_facts(dist, False, None)
            | {
                "shares": [float(a.shares[k]) for a in own],
                "share_errors": [float(a.errors[k]) for a in own],
            }
            for k, (name, dist) in enumerate(dists.items())  # type: ignore[attr-defined]
        }
    return facts


def _all_facts(dist: Any, full: bool, level: float | None) -> dict[str, Any]:
    if isinstance(dist, JointTable):
        return _joint_facts(dist, level)
    return _facts(dist, full) | (_confidence(dist, level) if level else {})


def _say_confidence(found: dict[str, Any]) -> None:
    def text(ends: list[float] | None) -> str:
        return span(ends[0], ends[1]) if ends else "-"

    console.say(
        f"  {100 * found['level']:g}% confidence intervals for the simulated law; "
        f"mean {text(found['mean'])}"
    )
    rows = zip(LEVELS, map(text, found["value_at_risk"]), map(text, found["tvar"]), strict=True)
    console.table([("level", "VaR", "TVaR"), *rows])
    for note in found["notes"]:
        console.say(f"  note: {note}")


def _say_shares(facts: dict[str, Any]) -> None:
    console.say(
        f"shares of TVaR, from {facts['rows']:,} rows; each is within "
        f"{facts['certificate']['achieved']:.6g} of the total's TVaR less its mean"
    )
    parts = [*facts["lines"].items(), *facts["groups"].items()]
    console.table(
        [("line", "mean", *LEVELS), *((str(k), f["mean"], *f["shares"]) for k, f in parts)]
    )


def describe(results: dict[Any, Any], as_json: bool, level: float | None = None) -> None:
    """Write the size, the certificate and the main risk measures of each result.

    With a `level`, add confidence intervals.
    """
    full = len(results) <= _MOST_IN_FULL
    if as_json:
        print_json({name: _all_facts(dist, full, level) for name, dist in results.items()})
        return
    for name, dist in results.items():
        if isinstance(dist, JointTable):
            describe({"total": dist.total}, False, level)
            _say_shares(_joint_facts(dist, None))
            continue
        facts = _all_facts(dist, full, level)
        size = (
            f"{facts['points']} points"
            if "points" in facts
            else f"Hermite density of degree {dist.degree}"
        )
        console.say(
            f"{name}: {size}, mean {facts['mean']:.7g}, standard deviation {facts['std']:.7g}"
        )
        if not full:
            if "confidence" in facts:
                _say_confidence(facts["confidence"])
            continue
        console.say(f"  {getattr(dist, 'certificate', None) or 'no certificate'}")
        columns = [["level", *LEVELS]]
        for title, key in (("VaR", "value_at_risk"), ("TVaR", "tvar")):
            columns.append([title, *facts[key]])
            if f"{key}_bounds" in facts:
                columns.append(
                    ["the sample's is in", *(span(*ends) for ends in facts[f"{key}_bounds"])]
                )
        console.table(list(zip(*columns, strict=True)))
        periods = (facts[f"return_{key}"] for key in ("periods", "levels", "tvar"))
        console.table([("years", "return level", "mean beyond"), *zip(*periods, strict=True)])
        if "confidence" in facts:
            _say_confidence(facts["confidence"])


def require_panels(count: int) -> None:
    """Refuse to draw too many distributions."""
    if not 0 < count <= _MOST_PANELS:
        raise ValueError(f"--plot draws 1 to {_MOST_PANELS} distributions, not {count}")


def picture(results: dict[Any, Any], path: str) -> None:
    """Draw each cdf beside its upper tail and its return levels."""
    require_panels(len(results))
    figure = require("matplotlib.figure", "plot").Figure(
        (13, 3.4 * len(results)), layout="constrained"
    )
    for axes, (name, dist) in zip(
        figure.subplots(len(results), 3, squeeze=False), results.items(), strict=True
    ):
        if isinstance(dist, JointTable):
            dist.total.plot(ax=axes[0], tail=True).set_xlabel("total")
            dist.total.plot_return_levels(_years(dist), axes[1])
            dist.plot(ax=axes[2])
            continue
        for ax, tail in zip(axes, (False, True), strict=False):
            dist.plot(ax=ax, tail=tail).set_xlabel(str(name), parse_math=False)
        dist.plot_return_levels(_years(dist), axes[-1])
    save_figure(figure, path)


def save_figure(figure: Any, path: str) -> None:
    """Write a picture, in the format that its suffix names."""
    data = io.BytesIO()
    figure.savefig(data, format=Path(path).suffix[1:].lower() or "png", dpi=120)
    atomic.write(path, data.getvalue())
