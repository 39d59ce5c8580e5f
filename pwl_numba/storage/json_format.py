"""The stored JSON format; docs/format.md specifies it."""

import dataclasses
import json
import numbers
import re
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from pwl_numba.core import checks
from pwl_numba.distributions.joint import JointTable
from pwl_numba.distributions.marginals.error_bound import ErrorBound
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.distributions.proofs.certificate import Certificate

if TYPE_CHECKING:
    from pwl_numba.hermite.density import HermiteDensity

Storable: TypeAlias = "PiecewiseLinear | HermiteDensity | JointTable"
Stored: TypeAlias = "Storable | dict[str | int, Storable]"

#: The newest version. A file gets the oldest that can hold it, so that older releases open it.
VERSION = 3
MOST_NESTING = 8
_HERMITE = {
    "coefficients": list,
    "loc": float,
    "scale": float,
    "smoothing": float,
    "sample_coefficients": list,
    "nonnegative": bool,
}
_CERTIFICATE = {
    "metric": str,
    "requested": float,
    "achieved": float,
    "sample_size": int,
    "method": str,
}
_OPTIONAL = ("tail_floor", "quantile_accuracy", "quantile_achieved", "mean_error", "observations")
_STRINGS = re.compile(r'"(?:[^"\\]++|\\.?)*+"?', re.DOTALL)


def certificate_fields(certificate: Certificate) -> dict[str, Any]:
    """Return the fields of a certificate, without the optional ones that say nothing."""
    return {
        field.name: value
        for field in dataclasses.fields(certificate)
        if (value := getattr(certificate, field.name)) != field.default
    }


def as_name(name: Any) -> str | int:
    """Return a name as it is stored."""
    if isinstance(name, bool) or not isinstance(name, str | numbers.Integral):
        raise TypeError(f"names must be text or integers, not {name!r:.60}")
    return str(name) if isinstance(name, str) else int(name)


def _joint_fields(joint: JointTable) -> dict[str, Any]:
    total, lines, groups, rows, weights, errors, rounding = joint._fields()
    errors = iter(errors.tolist())

    def part(name: Any, dist: PiecewiseLinear, **more: Any) -> dict[str, Any]:
        return {"name": as_name(name), "share_error": next(errors), **more, **_fields(dist)}

    return {
        "type": "joint_table",
        "rounding": rounding,
        "weights": weights,
        "total": part("total", total),
        "lines": [
            part(*pair, scenarios=own) for pair, own in zip(lines.items(), rows.T, strict=True)
        ],
        "groups": [part(k, d, members=list(map(as_name, m))) for k, (m, d) in groups.items()],
    }


def _fields(dist: Any) -> dict[str, Any]:
    if isinstance(dist, JointTable):
        return _joint_fields(dist)
    if isinstance(dist, PiecewiseLinear):
        proof = dist.certificate and certificate_fields(dist.certificate)
        fields = {"type": "piecewise_linear", "x": dist.x, "y": dist.y, "certificate": proof}
        if dist._inherited:
            parts = list(dist._inherited._asdict().items())[:4]
            fields["error_bound"] = {key: None if v == np.inf else v for key, v in parts}
        return fields | ({"support": dist._ends} if dist._ends else {})
    from pwl_numba.hermite.density import HermiteDensity

    if not isinstance(dist, HermiteDensity):
        raise TypeError(
            "only a PiecewiseLinear, a HermiteDensity or a JointTable can be saved, not a "
            f"{type(dist).__name__}; use compress or to_pwl first"
        )
    return {"type": "mapped_hermite" if dist.mapping else "hermite", **dist.__getstate__()}


def _version(dist: Any) -> int:
    """Return the oldest version whose readers get the right result."""
    if isinstance(dist, JointTable):
        return 3
    proof = getattr(dist, "certificate", None)
    return 2 if (proof and proof.tail_floor) or getattr(dist, "mapping", None) else 1


def _entry(fields: dict[str, Any], indent: str) -> str:
    lines = [
        f'{indent}  "{key}": {json.dumps(value, allow_nan=False, default=np.ndarray.tolist)}'
        for key, value in fields.items()
    ]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def dumps(stored: Stored) -> str:
    """Return the text of a file, one field a line. Its floats read back exactly."""
    if isinstance(stored, dict):
        entries = ",\n".join(
            "    " + _entry({"name": name, **_fields(dist)}, "    ")
            for name, dist in stored.items()
        )
        body = f'"distributions": [\n{entries}\n  ]'
    else:
        body = '"distribution": ' + _entry(_fields(stored), "  ")
    version = max(
        map(_version, stored.values() if isinstance(stored, dict) else [stored]), default=1
    )
    return f'{{\n  "format": "pwl_numba",\n  "version": {version},\n  {body}\n}}\n'


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(fields := dict(pairs)) < len(pairs):
        raise ValueError("repeats a field in one object")
    return fields


def _parse(text: str) -> Any:
    if not text.lstrip().startswith("{"):
        raise ValueError(
            "is not a pwl_numba file" if text.strip() else "is empty; was it truncated?"
        )
    depth = 0
    for bracket in re.finditer(r"[][{}]", _STRINGS.sub("", text)):
        depth += 1 if bracket[0] in "[{" else -1
        if depth > MOST_NESTING:
            raise ValueError(
                f"is nested deeper than the limit of {MOST_NESTING}, so it is not a pwl_numba file"
            )
    try:
        return json.loads(text, object_pairs_hook=_unique)
    except json.JSONDecodeError as error:
        state = "truncated" if depth > 0 else "damaged"
        raise ValueError(
            f"is {state} (line {error.lineno}: {error.msg}); restore it from a copy"
        ) from error


def _typed(entry: Any, schema: dict[str, type], where: str) -> dict[str, Any]:
    if not isinstance(entry, dict):
        raise ValueError(f"{where} must be an object")
    for key, kind in schema.items():
        value: Any = entry.get(key)
        if kind is int and type(value) is float and value.is_integer():
            value = entry[key] = int(value)  # as R and JavaScript may write it: 1e+06
        if type(value) not in ((int, float) if kind is float else (kind,)):
            raise ValueError(f"{where} needs the field {key!r}, of type {kind.__name__}")
        if kind is list and not set(map(type, value)) <= {int, float}:
            raise ValueError(f"the field {key!r} of {where} must hold only numbers")
    return {key: entry[key] for key in schema}


def _certificate(entry: Any) -> Certificate:
    fields = _typed(entry, _CERTIFICATE, "the certificate")
    checks.as_choice(fields["metric"], "the certificate's metric", ("tvar", "wasserstein"))
    checks.as_count(fields["sample_size"], "the certificate's sample_size", 1)
    for key in ("requested", "achieved", *(key for key in _OPTIONAL if entry.get(key) is not None)):
        fields[key] = checks.as_number(entry[key], f"the certificate's {key}")
        if fields[key] < 0:
            raise ValueError(f"the certificate's {key} is negative")
    if "exact_levels" in entry:
        levels = _typed(entry, {"exact_levels": list}, "the certificate")["exact_levels"]
        fields["exact_levels"] = tuple(checks.as_levels(levels, "exact_levels").tolist())
    if "quantile_ranges" in entry:
        fields["quantile_ranges"] = _quantile_ranges(entry["quantile_ranges"])
    return Certificate(**fields)


def _quantile_ranges(rows: Any) -> tuple[tuple[float, ...], ...]:
    name = "the certificate's quantile_ranges"
    if not isinstance(rows, list) or not all(isinstance(r, list) and len(r) == 3 for r in rows):
        raise ValueError(f"{name} must be a list of [level, low, high]")
    ranges = tuple(tuple(checks.as_number(each, name) for each in row) for row in rows)
    if not all(0 <= level <= 1 and low <= high for level, low, high in ranges):
        raise ValueError(f"{name} needs levels from 0 to 1, and no low above its high")
    return ranges


def _distribution(entry: Any) -> Storable:
    kind = _typed(entry, {"type": str}, "a distribution")["type"]
    checks.as_choice(
        kind,
        "a distribution's type",
        ("piecewise_linear", "hermite", "mapped_hermite", "joint_table"),
    )
    if kind == "joint_table":
        return _joint(entry)
    if kind != "piecewise_linear":
        from pwl_numba.hermite.density import HermiteDensity

        schema = _HERMITE | ({"mapping": dict} if kind == "mapped_hermite" else {})
        return HermiteDensity(**_typed(entry, schema, "a Hermite density"))
    dist = PiecewiseLinear(
        **_typed(entry, {"x": list, "y": list}, "a piecewise linear distribution")
    )
    proof = None if entry.get("certificate") is None else _certificate(entry["certificate"])
    ends = None
    if "support" in entry:
        ends = checks.as_vector(_typed(entry, {"support": list}, "it")["support"], "support")
        checks.require_finite(ends, "support")
        if ends.size != 2 or ends[0] > dist.support()[0] or ends[1] < dist.support()[1]:
            raise ValueError("the field 'support' must be two numbers that enclose the points")
    dist = PiecewiseLinear._trusted(dist.x, dist.y, proof, ends)
    return dist._with(_error_bound(entry["error_bound"]), None) if "error_bound" in entry else dist


def _named(entries: list[Any]) -> dict[str | int, Any]:
    """Return entries by their names, which must be distinct."""
    found: dict[str | int, Any] = {}
    for entry in entries:
        _typed(entry, {"type": str}, "a distribution")
        if type(name := entry.get("name")) not in (str, int) or name in found:
            raise ValueError(
                f"has the name {name!r:.60}; names must be distinct, and text or integers"
            )
        found[name] = entry
    return found


def _joint(entry: Any) -> JointTable:
    fields = _typed(entry, {"rounding": float, "weights": list, "total": dict}, "a joint table")
    if (
        not all(isinstance(entry.get(key), list) for key in ("lines", "groups"))
        or not entry["lines"]
    ):
        raise ValueError("a joint table needs a list of 'lines', and one of 'groups'")
    lines, groups, errors = _named(entry["lines"]), _named(entry["groups"]), []

    def part(own: Any) -> PiecewiseLinear:
        errors.append(_typed(own, {"share_error": float}, "a part of a joint table")["share_error"])
        dist = _distribution(own) if own.get("type") == "piecewise_linear" else None
        if not (
            isinstance(dist, PiecewiseLinear) and dist.certificate and dist.certificate.achieved < 1
        ):
            raise ValueError(
                "each part of a joint table must be piecewise linear, with a certificate"
            )
        return dist

    def members(own: Any) -> tuple[Any, ...]:
        names = own.get("members")
        if not isinstance(names, list) or not all(
            type(k) in (str, int) and k in lines for k in names
        ):
            raise ValueError(f"the members of the group {own['name']!r} must be among the lines")
        return tuple(names)

    dists = part(fields["total"]), {name: part(own) for name, own in lines.items()}
    subtotals = {name: (members(own), part(own)) for name, own in groups.items()}
    rows = [_typed(own, {"scenarios": list}, "a line")["scenarios"] for own in lines.values()]
    weights, sizes = checks.as_vector(fields["weights"], "weights"), [*errors, fields["rounding"]]
    if not weights.size or any(len(each) != weights.size for each in rows):
        raise ValueError("each line of a joint table needs one scenario for each weight")
    for name, values in (("scenarios", rows), ("weights", weights), ("share_error", sizes)):
        checks.require_finite(checks.as_floats(values, name), name)
    if weights.min() <= 0 or min(sizes) < 0:
        raise ValueError("a joint table's weights must be positive, and its errors not negative")
    return JointTable(*dists, subtotals, np.transpose(rows), weights, np.array(errors), sizes[-1])


def _error_bound(entry: Any) -> ErrorBound:
    if not isinstance(entry, dict) or not entry.keys() >= set(keys := ErrorBound._fields[:4]):
        raise ValueError("the field 'error_bound' must be an object of four numbers")
    parts = [np.inf if entry[k] is None else checks.as_number(entry[k], f"its {k}") for k in keys]
    if min(parts) < 0:
        raise ValueError("the field 'error_bound' has a negative number")
    return ErrorBound(*parts)  # type: ignore[arg-type]


def loads(text: str) -> Stored:
    """Read and validate the text of a file."""
    document = _parse(text)
    if document.get("format") != "pwl_numba":
        raise ValueError("is JSON, but not a pwl_numba file")
    version = _typed(document, {"version": int}, "the file")["version"]
    if not 1 <= version <= VERSION:
        remedy = (
            "is from a newer pwl_numba; upgrade to read it" if version > VERSION else "is damaged"
        )
        raise ValueError(f"has format version {version}, not 1 to {VERSION}: it {remedy}")
    if ("distribution" in document) == isinstance(document.get("distributions"), list):
        raise ValueError("must hold either a 'distribution' or a list of 'distributions'")
    if "distribution" in document:
        return _distribution(document["distribution"])
    return {name: _distribution(each) for name, each in _named(document["distributions"]).items()}
