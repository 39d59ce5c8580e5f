"""The stored JSON format; docs/format.md specifies it."""

import dataclasses
import json
import re
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from pwl_numba.core import checks
from pwl_numba.distributions.certificate import Certificate
from pwl_numba.distributions.marginals.error_bound import ErrorBound
from pwl_numba.distributions.piecewise import PiecewiseLinear

if TYPE_CHECKING:
    from pwl_numba.hermite.density import HermiteDensity

Storable: TypeAlias = "PiecewiseLinear | HermiteDensity"
Stored: TypeAlias = "Storable | dict[str | int, Storable]"

#: The newest version. A file gets the oldest that can hold it, so that older releases open it.
VERSION = 2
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
_OPTIONAL = ("tail_floor", "quantile_accuracy", "quantile_achieved", "mean_error")
_STRINGS = re.compile(r'"(?:[^"\\]++|\\.?)*+"?', re.DOTALL)


def certificate_fields(certificate: Certificate) -> dict[str, Any]:
    """Return the fields of a certificate, without the optional ones that say nothing."""
    return {
        field.name: value
        for field in dataclasses.fields(certificate)
        if (value := getattr(certificate, field.name)) != field.default
    }


def _fields(dist: Any) -> dict[str, Any]:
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
            "only a PiecewiseLinear or a HermiteDensity can be saved, not a "
            f"{type(dist).__name__}; use compress or to_pwl first"
        )
    return {"type": "mapped_hermite" if dist.mapping else "hermite", **dist.__getstate__()}


def _version(dist: Any) -> int:
    """Return 2 if a reader of version 1 would get a wrong result by ignoring a newer field."""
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
    return Certificate(**fields)


def _distribution(entry: Any) -> Storable:
    kind = _typed(entry, {"type": str}, "a distribution")["type"]
    checks.as_choice(
        kind, "a distribution's type", ("piecewise_linear", "hermite", "mapped_hermite")
    )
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
    collection: dict[str | int, Storable] = {}
    for entry in document["distributions"]:
        dist, name = _distribution(entry), entry.get("name")
        if type(name) not in (str, int) or name in collection:
            raise ValueError(
                f"has the name {name!r:.60}; names must be distinct, and text or integers"
            )
        collection[name] = dist
    return collection
