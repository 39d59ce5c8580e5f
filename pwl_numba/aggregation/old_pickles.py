"""Open the pickled sums of version 0.1, which name private classes that are gone."""

import sys
import types
from typing import Any


class _Record:
    """Stands in for any such class, and keeps what the pickle hands it."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments


for _name in ("marginals", "measures", "models", "solver"):
    _module = sys.modules[f"{__package__}.{_name}"] = types.ModuleType(f"{__package__}.{_name}")
    vars(_module).update(
        dict.fromkeys(["Marginal", "Measures", "CopulaModel", "JointCdfModel", "Solver"], _Record)
    )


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
