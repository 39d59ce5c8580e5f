"""SciPy's distributions, old and new, as a name and arguments.

No name is imported: it is looked up among the distributions that `scipy.stats` has.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pwl_numba.core.composite import Composite
from pwl_numba.risks.discrete import scipy_kinds

#: SciPy's newer classes that wrap another distribution, and the name that each is stored under.
_WRAPPERS = {
    "ShiftedScaledDistribution": ("affine", ("loc", "scale")),
    "TruncatedDistribution": ("truncate", ("lb", "ub")),
    "FoldedDistribution": ("abs", ()),
    "OrderStatisticDistribution": ("order_statistic", ("r", "n")),
}
_DEFAULTS = {"loc": 0, "scale": 1}  # left out, so that equal laws are described alike
_FUNCTIONS = {"exp(***)": "exp", "log(***)": "log"}  # by the pattern of their repr


def _stats() -> Any:
    from scipy import stats  # slow to import

    return stats


def _is_classic(family: Any) -> bool:
    return bool(scipy_kinds(family) & {"rv_continuous", "rv_discrete"})


def _classic(name: Any) -> Any:
    """Return one of SciPy's older families by its name, or None."""
    family = vars(_stats()).get(name) if isinstance(name, str) else None
    return family if _is_classic(family) else None


def _newer(name: Any) -> Any:
    """Return one of SciPy's newer classes by its name, or None."""
    kind = vars(_stats()).get(name) if isinstance(name, str) else None
    return (
        kind if isinstance(kind, type) and kind.__module__.endswith("_new_distributions") else None
    )


def _plain(arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(value).tolist() for name, value in arguments.items()}


@dataclass(frozen=True)
class SciPy(Composite):
    """How to make one of SciPy's distributions."""

    name: str
    #: By keyword. They may hold other distributions of SciPy's.
    arguments: dict[str, Any]

    def __str__(self) -> str:
        def text(value: Any) -> str:
            if isinstance(value, list):
                return f"{len(value):,} values"
            return f"{value:.6g}" if isinstance(value, float) else str(value)

        return f"{self.name}({', '.join(f'{k}={text(v)}' for k, v in self.arguments.items())})"

    @classmethod
    def _from_arguments(cls, **arguments: Any) -> Any:
        """Return SciPy's own object."""
        name, given, stats = arguments["name"], dict(arguments["arguments"]), _stats()
        if family := _classic(name):
            return family(**given)
        if kind := _newer(name):
            return kind(**given)
        if name == "make_distribution" and (family := _classic(given.pop("family"))):
            return stats.make_distribution(family)(**given)
        if name == "rv_histogram":
            bins = np.array(given.pop("heights"), float), np.array(given.pop("edges"), float)
            return stats.rv_histogram(bins, density=given.pop("density"))(**given)
        if name == "rv_discrete":
            return stats.rv_discrete(values=(given.pop("xk"), given.pop("pk")))(**given)
        if name == "Mixture":
            return stats.Mixture(given["components"], weights=given["weights"])
        if name == "affine":
            return given["of"] * given["scale"] + given["loc"]
        if name in ("truncate", "abs", "order_statistic", "exp", "log"):
            return getattr(stats, name)(given.pop("of"), **given)
        raise ValueError(f"this version of SciPy has no distribution named {name!r:.60}")


def _describe_classic(source: Any) -> SciPy | None:
    family = getattr(source, "dist", source)
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {}
    if family is not source:  # it is frozen
        passed = _plain(dict(zip(names, source.args, strict=False)) | source.kwds)
        given = {k: passed[k] for k in names if passed.get(k, _DEFAULTS.get(k)) != _DEFAULTS.get(k)}
    if type(family) is type(_classic(family.name)):
        return SciPy(family.name, given)
    if type(family) is _stats().rv_histogram:
        heights, edges = (np.asarray(part, dtype=float) for part in family._histogram)
        bins = _plain({"heights": heights, "edges": edges})
        return SciPy("rv_histogram", bins | {"density": family._density is not False} | given)
    if type(family).__name__ == "rv_sample" and type(family).__module__.startswith("scipy."):
        return SciPy("rv_discrete", _plain({"xk": family.xk, "pk": family.pk}) | given)
    return None


def _describe_newer(source: Any) -> SciPy | None:
    kind = type(source).__name__
    if kind == "Mixture":
        return SciPy(
            kind,
            {
                "components": list(map(described, source.components)),
                "weights": source.weights.tolist(),
            },
        )
    given = _plain(getattr(source, "_original_parameters", {}))
    if kind == "StandardNormal" or type(source) is _newer(kind):
        return SciPy(kind.removeprefix("Standard"), given)
    if kind in _WRAPPERS:
        name, own = _WRAPPERS[kind]
        return SciPy(
            name, {"of": described(source._dist)} | _plain({k: getattr(source, k) for k in own})
        )
    if function := _FUNCTIONS.get(getattr(source, "_repr_pattern", "")):
        return SciPy(function, {"of": described(source._dist)})
    # The class from `make_distribution` holds the older family's own methods.
    owners = [getattr(method, "__self__", None) for method in vars(type(source)).values()]
    for family in owners:
        name = getattr(family, "name", "")
        if family is not None and type(_classic(name)) is type(family):
            return SciPy("make_distribution", {"family": name} | given)
    return None


def described(source: Any) -> Any:
    """Return how to make a distribution of SciPy's, and anything else as it is."""
    found = None
    if _is_classic(getattr(source, "dist", source)):
        found = _describe_classic(source)
    elif type(source).__module__.startswith("scipy."):
        found = _describe_newer(source)
    if found is None:
        return source
    vars(found)["_stands_for"] = source
    return found


def restore_normals(source: Any) -> None:
    """Undo a fault of SciPy's: a `Normal` that was pickled comes back as the standard normal."""
    if not type(source).__module__.startswith("scipy."):
        return
    if type(source).__name__ == "StandardNormal" and getattr(source, "_original_parameters", None):
        source.__class__ = _stats().Normal
        source.reset_cache()  # which holds methods of the wrong class
    for part in [getattr(source, "_dist", None), *getattr(source, "components", ())]:
        restore_normals(part)
