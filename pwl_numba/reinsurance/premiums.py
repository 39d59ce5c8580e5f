"""Upfront premiums, on which reinstatements are charged."""

from collections.abc import Callable, Mapping
from typing import Any

from pwl_numba.core import checks
from pwl_numba.reinsurance.treaties import Treaty, unknown_treaty


def upfront_premiums(
    treaties: Mapping[str, Treaty], quoted: Any, pure: Callable[[str], float]
) -> dict[str, float]:
    """Return the premium of each treaty that charges for reinstatements: quoted, or else pure."""
    if quoted is not None and not hasattr(quoted, "keys"):
        raise TypeError("premiums must map the names of treaties to their upfront premiums")
    given = {} if quoted is None else dict(quoted)
    for name, premium in given.items():
        if name not in treaties:
            raise ValueError(unknown_treaty(name, treaties))
        if checks.as_number(premium, f"premiums[{name!r}]") < 0:
            raise ValueError(f"premiums[{name!r}] must be zero or more, not {premium}")
    charging = [name for name, treaty in treaties.items() if treaty._repaid]
    if quoted is not None and (missing := [name for name in charging if name not in given]):
        raise ValueError(
            f"premiums has none for {missing[0]!r}, which charges for reinstatements; add it, or "
            "pass None for pure premiums throughout"
        )
    return {name: pure(name) if quoted is None else float(given[name]) for name in charging}
