"""Show a stored model, and check the figures that were stored with it."""

from typing import Any

import numpy as np

from pwl_numba.cli import console, report
from pwl_numba.storage import figures
from pwl_numba.storage.json_format import Contents

_ROUNDING = 1e-9  # of an exact figure, which another version of SciPy may compute in another way


def _plain(entry: dict[str, Any]) -> dict[str, Any]:
    return {key: np.asarray(value).tolist() for key, value in entry.items()}


def show(contents: Contents, as_json: bool) -> None:
    """Write the model's tree and its stored figures. Nothing is computed but a cession's table."""
    stored = contents.stored
    named = stored if isinstance(stored, dict) else {"model": stored}
    if as_json:
        trees = {name: repr(part) for name, part in named.items()}
        report.print_json({"trees": trees, "figures": list(map(_plain, contents.figures))})
        return
    for name, part in named.items():
        for line in (f"{name}: {part!r}" if stored is named else repr(part)).splitlines():
            console.say(line)
    for entry in contents.figures:
        console.say(f"{entry['name']}: mean {entry['mean']:.7g}")
        keys = "levels", "value_at_risk", "value_at_risk_error", "tvar", "tvar_error"
        rows = zip(*(entry[key].tolist() for key in keys), strict=True)
        console.table([("level", "VaR", "error", "TVaR", "error"), *rows])


def _differ(old: Any, new: Any, allowed: Any) -> Any:
    with np.errstate(invalid="ignore"):
        is_near = np.abs(old - new) <= allowed + _ROUNDING * np.abs(new)
    return ~((is_near & np.isfinite(new)) | (old == new) | (np.isnan(old) & np.isnan(new)))


def _breaches(entry: dict[str, Any], dist: Any) -> list[str]:
    """Compare with new figures. Both may be off by the new errors; the file's are not trusted."""
    risk, mean, found = dist.risk(entry["levels"]), dist.mean(), []
    if _differ(entry["mean"], mean, getattr(dist, "rtol", 0) * abs(mean)):
        found.append(f"the mean is {mean:.10g}, not {entry['mean']:.10g}")
    for key, title in zip(figures.MEASURES, ("VaR", "TVaR"), strict=True):
        new = getattr(risk, key)
        for k in np.flatnonzero(_differ(entry[key], new, 2 * getattr(risk, f"{key}_error"))):
            found.append(
                f"{title} at {entry['levels'][k]:g} is {new[k]:.10g}, not {entry[key][k]:.10g}"
            )
    return found


def verify(contents: Contents, as_json: bool) -> int:
    """Compute the stored figures again, write the verdict, and return the exit code."""
    if not contents.figures:
        raise ValueError(
            "the file has no figures to check; save a model with levels=[0.995], or name the file "
            "of the sample that was compressed"
        )
    dists, verdicts = dict(figures.distributions(contents.stored)), dict[str, Any]()
    for entry in contents.figures:
        if (name := entry["name"]) not in dists:
            raise ValueError(f"the file has figures for {name!r}, but no such distribution")
        breaches = _breaches(entry, dists[name])
        verdicts[name] = {"ok": not breaches, "breaches": breaches}
    for name in dists.keys() - verdicts.keys():
        verdicts[name] = {"ok": False, "breaches": ["the file has no figures for it"]}
    if as_json:
        report.print_json(verdicts)
    else:
        for name, verdict in verdicts.items():
            breach = f"BREACH: {'; '.join(verdict['breaches'])}"
            console.say(
                f"{name}: {'ok: the mean, VaR and TVaR agree' if verdict['ok'] else breach}"
            )
    return int(not all(verdict["ok"] for verdict in verdicts.values()))
