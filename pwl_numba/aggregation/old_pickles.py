"""Open the pickles of version 0.1, which name private classes that have moved or are gone."""

import sys
from typing import Any

from pwl_numba import copulas
from pwl_numba.core.naming import moved


class Record:
    """Stands in for any such class, and keeps what the pickle hands it."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments


moved(f"{__package__}.marginals", Marginal=f"{__name__}:Record")
moved(f"{__package__}.measures", Measures=f"{__name__}:Record")
moved(f"{__package__}.solver", Solver=f"{__name__}:Record")
moved(f"{__package__}.risk_sum", RiskSum="pwl_numba:RiskSum")

for _name in ("", ".archimedean", ".base", ".elliptical", ".simple"):
    sys.modules[f"{__package__}.copulas{_name}"] = sys.modules[copulas.__name__ + _name]


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Return the state of a `RiskSum` in today's form."""
    if (old := state.get("_solver")) is None:
        return state
    if hasattr(old.model, "arguments"):
        marginals, copula = old.model.arguments
        risks = {"marginals": [each.arguments[0] for each in marginals], "copula": copula}
    else:
        risks = {"joint_cdf": old.model.function, "lower_bounds": old.model.lower}
    settings = {name: getattr(old, name) for name in ("method", "budget", "seed", "progress")}
    return risks | settings | {"rtol": state["rtol"]}
