"""Tables, densities and joint tables as fields of JSON; docs/format.md specifies them."""

import dataclasses
import numbers
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from pwl_numba.core import checks
from pwl_numba.core.composite import KINDS
from pwl_numba.distributions.joint import JointTable
from pwl_numba.distributions.marginals.error_bound import ErrorBound
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.distributions.proofs.certificate import Certificate

if TYPE_CHECKING:
    from pwl_numba.hermite.density import HermiteDensity

Storable: TypeAlias = "PiecewiseLinear | HermiteDensity | JointTable"
Stored: TypeAlias = "Storable | dict[str | int, Storable]"

TYPES = "piecewise_linear", "hermite", "mapped_hermite", "joint_table"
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


def certificate_fields(certificate: Certificate) -> dict[str, Any]:
    """Return the fields of a certificate, without the optional ones that say nothing."""
    return {
        field.name: value
        for field in dataclasses.fields(certificate)
        if (value := getattr(certificate, field.name)) != field.default
    }


def is_result(item: Any) -> bool:
    """Tell whether something is stored by its numbers, and not by what it is made of."""
    density = KINDS.get("HermiteDensity", ())  # if it is not imported yet, there is none
    return isinstance(item, (PiecewiseLinear, JointTable, density))


def as_name(name: Any) -> str | int:
    """Return a name as it is stored."""
    if isinstance(name, bool) or not isinstance(name, str | numbers.Integral):
        raise TypeError(f"names must be text or integers, not {name!r:.60}")
    return str(name) if isinstance(name, str) else int(name)


def _joint_fields(joint: JointTable) -> dict[str, Any]:
    total, lines, groups, rows, weights, errors, rounding = joint._fields()
    errors = iter(errors.tolist())

    def part(name: Any, dist: PiecewiseLinear, **more: Any) -> dict[str, Any]:
        return {"name": as_name(name), "share_error": next(errors), **more, **fields_of(dist)}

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


def fields_of(dist: Any) -> dict[str, Any]:
    """Return the fields of anything that `is_result`."""
    if isinstance(dist, JointTable):
        return _joint_fields(dist)
    if isinstance(dist, PiecewiseLinear):
        proof = dist.certificate and certificate_fields(dist.certificate)
        fields = {"type": "piecewise_linear", "x": dist.x, "y": dist.y, "certificate": proof}
        if dist._inherited:
            parts = list(dist._inherited._asdict().items())[:4]
            fields["error_bound"] = {key: None if v == np.inf else v for key, v in parts}
        return fields | ({"support": dist._ends} if dist._ends else {})
    return {"type": "mapped_hermite" if dist.mapping else "hermite", **dist.__getstate__()}


def version_of(dist: Any) -> int:
    """Return the oldest version whose readers get the right result."""
    if isinstance(dist, JointTable):
        return 3
    proof = getattr(dist, "certificate", None)
    return 2 if (proof and proof.tail_floor) or getattr(dist, "mapping", None) else 1


def typed(entry: Any, schema: dict[str, type], where: str) -> dict[str, Any]:
    """Return some fields of an object, after checking their types."""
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
    fields = typed(entry, _CERTIFICATE, "the certificate")
    checks.as_choice(fields["metric"], "the certificate's metric", ("tvar", "wasserstein"))
    checks.as_count(fields["sample_size"], "the certificate's sample_size", 1)
    for key in ("requested", "achieved", *(key for key in _OPTIONAL if entry.get(key) is not None)):
        fields[key] = checks.as_number(entry[key], f"the certificate's {key}")
        if fields[key] < 0:
            raise ValueError(f"the certificate's {key} is negative")
    if "exact_levels" in entry:
        levels = typed(entry, {"exact_levels": list}, "the certificate")["exact_levels"]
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


def from_fields(entry: Any) -> Storable:
    """Undo `fields_of`."""
    kind = typed(entry, {"type": str}, "a distribution")["type"]
    checks.as_choice(kind, "a distribution's type", TYPES)
    if kind == "joint_table":
        return _joint(entry)
    if kind != "piecewise_linear":
        from pwl_numba.hermite.density import HermiteDensity

        schema = _HERMITE | ({"mapping": dict} if kind == "mapped_hermite" else {})
        return HermiteDensity(**typed(entry, schema, "a Hermite density"))
    dist = PiecewiseLinear(
        **typed(entry, {"x": list, "y": list}, "a piecewise linear distribution")
    )
    proof = None if entry.get("certificate") is None else _certificate(entry["certificate"])
    ends = None
    if "support" in entry:
        ends = checks.as_vector(typed(entry, {"support": list}, "it")["support"], "support")
        checks.require_finite(ends, "support")
        if ends.size != 2 or ends[0] > dist.support()[0] or ends[1] < dist.support()[1]:
            raise ValueError("the field 'support' must be two numbers that enclose the points")
    dist = PiecewiseLinear._trusted(dist.x, dist.y, proof, ends)
    return dist._with(_error_bound(entry["error_bound"]), None) if "error_bound" in entry else dist


def named(entries: list[Any]) -> dict[str | int, Any]:
    """Return entries by their names, which must be distinct."""
    found: dict[str | int, Any] = {}
    for entry in entries:
        typed(entry, {"type": str}, "a distribution")
        if type(name := entry.get("name")) not in (str, int) or name in found:
            raise ValueError(
                f"has the name {name!r:.60}; names must be distinct, and text or integers"
            )
        found[name] = entry
    return found


def _joint(entry: Any) -> JointTable:
    fields = typed(entry, {"rounding": float, "weights": list, "total": dict}, "a joint table")
    if (
        not all(isinstance(entry.get(key), list) for key in ("lines", "groups"))
        or not entry["lines"]
    ):
        raise ValueError("a joint table needs a list of 'lines', and one of 'groups'")
    lines, groups, errors = named(entry["lines"]), named(entry["groups"]), []

    def part(own: Any) -> PiecewiseLinear:
        errors.append(typed(own, {"share_error": float}, "a part of a joint table")["share_error"])
        dist = from_fields(own) if own.get("type") == "piecewise_linear" else None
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
    rows = [typed(own, {"scenarios": list}, "a line")["scenarios"] for own in lines.values()]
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
