"""Put the questions about capital to a `RiskSum`: check them, and gather the answers."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pwl_numba.aggregation.estimate import warn
from pwl_numba.aggregation.methods.base import Method
from pwl_numba.aggregation.methods.table import Methods
from pwl_numba.aggregation.models.fineness import NOT_ASKED, Fineness
from pwl_numba.aggregation.models.sampled_sum import SampledSum
from pwl_numba.aggregation.models.stand_in import StandIn
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.aggregation.sharing import correlations
from pwl_numba.aggregation.sharing.leaves import Shared, Tree, share_to_leaves
from pwl_numba.aggregation.sharing.price import share_price
from pwl_numba.aggregation.sharing.sensitivity import Sensitivity
from pwl_numba.aggregation.sharing.split import LOOSER, Split, allowed_error
from pwl_numba.aggregation.sharing.tvar import share_blend, share_tvar
from pwl_numba.aggregation.sharing.var import share_var
from pwl_numba.copulas import Gaussian, StudentT
from pwl_numba.core import checks
from pwl_numba.core.jit import Floats, frozen
from pwl_numba.core.progress import Meter
from pwl_numba.distributions.allocation import Allocation, as_measure
from pwl_numba.distributions.distortions import Distortion
from pwl_numba.distributions.spectral import Blend

MOST_LEAVES, MOST_CORRELATED = 2000, 200
_LEAST_EIGENVALUE = 1e-4  # nearer to singular, the errors of the derivatives cannot be got down

Sum = Any  # a `RiskSum`, which imports this file


def _require_means(total: Sum) -> None:
    if total.copula is None:
        raise ValueError("a sum made from a joint cdf has no marginals")
    for name, risk in total._branches().items():
        if not math.isfinite(risk.mean()):
            raise ValueError(
                f"marginals[{name!r}] has no finite mean, which shares and derivatives need; cap it"
            )


def _fineness(total: Sum, measure: float | Distortion) -> Fineness:
    """Return a fineness whose tables reach the levels of a measure."""
    own = Fineness(total.rtol)
    if isinstance(measure, Blend):
        return own.reaching((NOT_ASKED, 1 - float(measure.levels.max())))
    return (
        own
        if isinstance(measure, Distortion)
        else own.reaching((measure or NOT_ASKED, 1 - measure))
    )


def _book_and_method(total: Sum, fineness: Fineness) -> tuple[Book, Method]:
    """Return the user's own risks. If the sum has joined some, they need methods of their own."""
    book, calculation = total._book(fineness), total._calculation(fineness)
    if calculation.portfolio is book:
        return book, calculation.methods.first
    return book, total._memo(("shared", fineness), lambda: Methods(book, total._settings)).first


def _split(total: Sum, measure: float | Distortion, is_var: bool, fineness: Fineness) -> Split:
    book, method = _book_and_method(total, fineness)
    if isinstance(measure, Blend):
        return share_blend(measure, lambda p: _split(total, p, False, fineness))
    if isinstance(measure, Distortion):
        if not math.isfinite(price := total.spectral(measure)):
            raise ValueError(
                f"the price by {measure!r} is infinite, so it has no shares; cap the risks"
            )
        table = StandIn(total, "the total", Fineness(2 * total.rtol))
        return share_price(book, method, measure, table, price, total.rtol)
    if not is_var:
        return share_tvar(book, method, measure, total.risk(measure), total.rtol)

    def rough_isf(q: Floats, level_rtol: float) -> Floats:
        return total._quantiles(q, True, level_rtol).value

    return share_var(book, method, measure, total.risk(measure), rough_isf, total.rtol)


def _tree(total: Sum, fineness: Fineness, is_deep: bool) -> Tree:
    inner, book = total._inner_sums() if is_deep else {}, total._book(fineness)
    trees = {}
    for k, part in inner.items():  # each with the tables that its own table was made from
        is_sampled = isinstance(book.risks[k], SampledSum)
        trees[k] = _tree(part, fineness.inside_sampled() if is_sampled else fineness, True)
    return Tree(book, trees)


class _Row(NamedTuple):
    path: tuple[Any, ...]
    is_sum: bool
    share: float
    error: float
    alone: float


def _rows(total: Sum, shared: Shared, less_mean: bool, above: tuple[Any, ...]) -> Iterator[_Row]:
    split = shared.split
    for k, (name, risk) in enumerate(total._branches().items()):
        path, mean = (*above, name), risk.mean() if less_mean else 0.0
        alone = split.alone(shared.book.risks[k])
        yield _Row(path, k in shared.inner, split.shares[k] - mean, split.errors[k], alone - mean)
        if k in shared.inner:
            yield from _rows(risk, shared.inner[k], less_mean, path)


def allocate(total: Sum, p: Any, kind: Any, less_mean: Any, leaves: Any) -> Allocation:
    """Do `RiskSum.allocate`."""
    measure, kind = as_measure(p), checks.as_choice(kind, "measure", ("tvar", "var"))
    less_mean, leaves = checks.as_flag(less_mean, "less_mean"), checks.as_flag(leaves, "leaves")
    if kind == "var" and (callable(p) or isinstance(measure, Distortion) or measure == 0):
        raise ValueError("measure='var' needs a level p above 0 and below 1")
    if leaves and len(total.leaves) > MOST_LEAVES:
        raise ValueError(f"the limit is {MOST_LEAVES:,} leaves; allocate to the top node's risks")
    _require_means(total)
    fineness, settings = _fineness(total, measure), total._settings
    split, tree = _split(total, measure, kind == "var", fineness), _tree(total, fineness, leaves)
    allowed = allowed_error(tree.book, split.total, total.rtol)
    shared = share_to_leaves(tree, split, allowed, settings.budget, settings.seed)
    if not (converged := bool(shared.worst_error <= allowed)):
        tolerance = LOOSER * total.rtol
        warn("a share", shared.worst_error / allowed * tolerance, tolerance, rtols=LOOSER)
    rows = list(_rows(total, shared, less_mean, ()))
    distortion = measure if isinstance(measure, Distortion) else None

    def gathered(are_sums: bool, groups: Allocation | None = None) -> Allocation:
        paths, _, *columns = zip(*(row for row in rows if row.is_sum == are_sums), strict=True)
        shares, errors, alone = (frozen(np.array(each, float)) for each in columns)
        return Allocation(
            p=math.nan if isinstance(measure, Distortion) else measure,
            names=tuple("/".join(map(str, path)) for path in paths) if leaves else total.names,
            shares=shares,
            errors=errors,
            standalone=alone,
            total=split.total - (total.mean() if less_mean else 0),
            converged=converged,
            distortion=distortion,
            groups=groups,
            is_whole=not are_sums,
            measure="price" if distortion else kind,
            less_mean=less_mean,
            paths=paths if leaves else (),
        )

    return gathered(False, gathered(True) if shared.inner else None)


def _require_matrix(total: Sum) -> None:
    copula = total.copula
    if not isinstance(copula, Gaussian | StudentT):
        remedy = (
            "ask its marginals['model']" if "model" in total.names else "Gaussian(0) is independent"
        )
        raise ValueError(f"the top node needs a Gaussian or t copula, not {copula!r:.60}; {remedy}")
    if total.dim > MOST_CORRELATED:
        raise ValueError(f"the limit is {MOST_CORRELATED} risks, not {total.dim:,}")
    form = copula._normal_form(total.dim)
    if np.linalg.eigvalsh(form.corr)[0] < _LEAST_EIGENVALUE:
        raise ValueError(
            "the correlation matrix is singular or nearly so, and a correlation cannot move both "
            "ways; use copulas.nearest_correlation(matrix, least_eigenvalue=0.01)"
        )


def correlation_sensitivity(total: Sum, p: Any) -> Sensitivity:
    """Do `RiskSum.correlation_sensitivity`."""
    if not 0 < (level := checks.as_number(p, "p")) < 1:
        raise ValueError(f"p must be above 0 and below 1, not {level:g}")
    _require_means(total)
    _require_matrix(total)
    book, settings = total._book(_fineness(total, level)), total._settings
    # An error in the level of VaR moves each derivative by about the same share.
    var = total._quantiles(np.array([level]), False, correlations.TOLERANCE / 8).value[0]
    meter = Meter(settings.budget or correlations.BUDGET, settings.progress)
    values, errors, relative = correlations.derivatives(
        book, float(var), level, settings.seed, meter
    )
    if not (converged := bool(relative <= correlations.TOLERANCE)):
        warn("a derivative", relative, correlations.TOLERANCE, rtols=0)
    return Sensitivity(level, total.names, frozen(values), frozen(errors), converged)
