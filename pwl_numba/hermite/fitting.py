"""Choose the degree, the smoothing and the coefficients for a sample."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from pwl_numba.core import checks
from pwl_numba.core.jit import Floats
from pwl_numba.hermite import solve
from pwl_numba.hermite.constraints import MOST_DEGREE, Constraint
from pwl_numba.hermite.expansion import Expansion
from pwl_numba.hermite.standardised import Standardised
from pwl_numba.hermite.system import assemble, named

_TYPICAL_SMOOTHING = 0.01  # judges convergence in the degree while q is not yet chosen
#: Constraints may ask for a lighter tail than the usual floor leaves.
_FLOORS = (solve.FLOOR / 2, 1e-4, 1e-8, 1e-16)


class Options(NamedTuple):
    """The checked arguments of a fit; None stands for "auto", and `cross_validate` for "cv"."""

    degree: int | None
    smoothing: float | None
    constraints: list[Constraint]
    nonnegative: bool
    extent: float
    cross_validate: bool


class Fit(NamedTuple):
    """The coefficients, with the q and the naive ones behind them, and the floor that they keep."""

    coefficients: Floats
    smoothing: float
    naive: Floats
    floor: float


def _automatic(value: Any, name: str, words: tuple[str, ...] = ("auto",)) -> bool:
    if isinstance(value, str) and value not in words:
        listed = " or ".join(map(repr, words))
        raise ValueError(f"{name} must be a number or {listed}, not {value!r}")
    return isinstance(value, str)


def check_options(
    degree: Any, smoothing: Any, constraints: Any, nonnegative: Any, extent: Any
) -> Options:
    """Check the arguments of `HermiteDensity.fit`."""
    listed = list(constraints) if isinstance(constraints, Iterable) else [constraints]
    for each in listed:
        if not isinstance(each, Constraint):
            raise TypeError(f"constraints must come from pwl_numba.constraints, not {each!r:.60}")
    order = (
        None if _automatic(degree, "degree") else checks.as_count(degree, "degree", 1, MOST_DEGREE)
    )
    q = (
        None
        if _automatic(smoothing, "smoothing", ("auto", "cv"))
        else checks.as_number(smoothing, "smoothing")
    )
    if q is not None and not 0 <= q <= 1:
        raise ValueError(f"smoothing must be from 0 (none) to 1 (a normal density), not {q:g}")
    if checks.as_positive(extent, "extent") > 30:
        raise ValueError(f"extent is in standard deviations and must be at most 30, not {extent}")
    if order and (short := [each for each in listed if each._least_degree() > order]):
        raise ValueError(f"degree {order} is too low for {named(short)}; raise it")
    flag = checks.as_flag(nonnegative, "nonnegative")
    return Options(order, q, listed, flag, float(extent), q is None and smoothing == "cv")


def _true_density(
    data: Standardised, naive: Floats, q: float, constraints: list[Constraint]
) -> tuple[Floats | None, float]:
    """Return the best true density under the constraints, if there is one, and its floor."""
    system = assemble(constraints, data, naive)
    if not data.is_mapped:
        return solve.project_nonnegative(naive, q, system), 0.0
    for floor in _FLOORS:
        if (coefficients := solve.project_above(naive, q, system, floor)) is not None:
            break
    return coefficients, floor


def _culprits(
    data: Standardised, naive: Floats, q: float, constraints: list[Constraint]
) -> list[Constraint]:
    """Drop each constraint without which there is still no true density."""
    needed = list(constraints)
    for constraint in constraints:
        rest = [each for each in needed if each is not constraint]
        if rest and _true_density(data, naive, q, rest)[0] is None:
            needed = rest
    return needed


def fit(data: Standardised, options: Options) -> Fit:
    """Fit an expansion around the sample's reference."""
    naive, q = data.coefficients(options.degree or MOST_DEGREE), options.smoothing
    if options.degree is None:
        least = 8 + 2 * sum(each._least_degree() for each in options.constraints)
        converged = solve.converged_degree(naive, _TYPICAL_SMOOTHING if q is None else q)
        naive = naive[: max(least, converged) + 1]
    if data.is_mapped and options.nonnegative and naive.size % 2 == 0:
        naive = data.coefficients(naive.size)  # a polynomial of odd degree is negative somewhere
    system = assemble(options.constraints, data, naive)
    if q is None and (options.cross_validate or data.is_mapped):
        values, shares, size, _ = data.pilot
        q = solve.cross_validated(naive, data.fitted_scores(values), shares, size)
    elif q is None:
        q, found = solve.smallest_smoothing(naive, system, options.extent)
        if not (found or options.nonnegative):
            data.refuse_wild(Expansion(solve.project(naive, q, system)))
            raise ValueError(
                f"no smoothing makes the density non-negative within {options.extent:g} standard "
                "deviations; pass nonnegative=True, a smaller extent, or a number for smoothing"
            )
    coefficients, floor = (
        _true_density(data, naive, q, options.constraints)
        if options.nonnegative
        else (solve.project(naive, q, system), 0.0)
    )
    data.refuse_wild(
        Expansion(solve.project(naive, q, system) if coefficients is None else coefficients)
    )
    if coefficients is None:
        culprits = named(_culprits(data, naive, q, options.constraints))
        raise ValueError(
            f"no non-negative density of degree {naive.size - 1} was found"
            + (
                f" for {culprits}; they may contradict each other: relax one, or raise the degree"
                if culprits
                else "; raise the smoothing, or lower the degree"
            )
        )
    return Fit(coefficients, q, naive, floor)
