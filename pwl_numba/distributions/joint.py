"""A compressed table of lines."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pwl_numba.core import checks
from pwl_numba.core.floats import ROUNDOFF
from pwl_numba.core.jit import Floats, frozen
from pwl_numba.core.naming import public
from pwl_numba.distributions.allocation import Allocation, as_measure
from pwl_numba.distributions.distortions import Distortion
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.distributions.plotting import CAPITAL_LEVEL, draw_return_curves
from pwl_numba.distributions.proofs.certificate import Certificate

_MOST_DRAWN = 12  # lines; the others are drawn as one


def rounding_errors(lines: Sequence[PiecewiseLinear], rounding: float, tail: float) -> Floats:
    """Bound what rounding does to each line's share of a tail.

    Sums are taken about the line's mean, and are off by at most `rounding` times the sum of their
    terms' sizes. Adding the mean back rounds once more. A constant line is exact.
    """
    found = []
    for line in lines:
        mean, (low, high), proof = line.mean(), line.support(), line.certificate
        size = min(high - low, 2 * line.stop_loss(mean) / tail) / (
            1 - (proof.achieved if proof else 0)
        )
        found.append(rounding * size + 8 * ROUNDOFF * abs(mean) * (high > low))
    return np.array(found)


@public()
class Scenarios(NamedTuple):
    """The weighted rows that stand for a table, from the least total up.

    They keep each line's mean, and its share of the total's TVaR. They do not keep a line's own
    spread, other sums of lines, or correlations.

    Attributes
    ----------
    rows : ndarray
        A column for each line, in the order of `JointTable.names`.
    weights : ndarray
        The rows' probabilities.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> rows, weights = pwl.compress_joint({"a": [1, 2, 9], "b": [2, 1, 0]}).scenarios()
    >>> rows.round(9).tolist(), weights.round(3).tolist()
    ([[1.5, 1.5], [9.0, 0.0]], [0.667, 0.333])
    """

    rows: Floats
    weights: Floats


@public()
class JointTable:
    """A table of lines, compressed by `compress_joint` so that capital can still be allocated.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> table = {"fire": [0, 1, 9, 2], "storm": [0, 0, 5, 0], "motor": [4, 5, 3, 8]}
    >>> joint = pwl.compress_joint(table, groups={"property": ["fire", "storm"]})
    >>> round(joint.groups["property"].mean(), 9), joint.allocate(0.75).groups.shares.round(9)
    (4.25, array([14.]))
    """

    def __init__(
        self,
        total: PiecewiseLinear,
        lines: Mapping[Any, PiecewiseLinear],
        groups: Mapping[Any, tuple[tuple[Any, ...], PiecewiseLinear]],
        rows: Floats,
        weights: Floats,
        errors: Floats,
        rounding: float,
    ) -> None:
        self._total, self._lines, self._groups = total, dict(lines), dict(groups)
        self._rows = frozen(np.array(rows, float, order="C"))
        self._weights = frozen(np.array(weights, float))
        #: The relative errors of the total's TVaR, of the lines' shares and of the groups'.
        self._errors, self._rounding = frozen(np.array(errors, float)), rounding

    def _fields(self) -> tuple[Any, ...]:
        return (
            self._total,
            self._lines,
            self._groups,
            self._rows,
            self._weights,
            self._errors,
            self._rounding,
        )

    def __reduce__(self) -> Any:
        return JointTable, self._fields()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, JointTable):
            return NotImplemented
        own, theirs = self._fields(), other._fields()
        return own[:3] == theirs[:3] and all(map(np.array_equal, own[3:], theirs[3:]))

    def __hash__(self) -> int:
        return hash((self._total, self.names))

    @property
    def names(self) -> tuple[Any, ...]:
        """The lines' names; their positions, for an array."""
        return tuple(self._lines)

    @property
    def total(self) -> PiecewiseLinear:
        """The certified distribution of the sum of all lines."""
        return self._total

    @property
    def lines(self) -> dict[Any, PiecewiseLinear]:
        """The certified distribution of each line."""
        return dict(self._lines)

    @property
    def groups(self) -> dict[Any, PiecewiseLinear]:
        """The certified distribution of each group's sub-total."""
        return {name: dist for name, (_, dist) in self._groups.items()}

    @property
    def certificate(self) -> Certificate:
        """The bound on every share's error, relative to the total's TVaR less its mean."""
        own = self._total.certificate
        assert own is not None
        achieved = float(self._errors.max())
        return Certificate(
            own.metric,
            own.requested,
            achieved,
            own.sample_size,
            own.method,
            observations=own.observations,
        )

    def scenarios(self) -> Scenarios:
        """Return the few weighted rows that stand for the table.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.compress_joint({"a": [1, 9], "b": [2, 0]}).scenarios().weights
        array([0.5, 0.5])
        """
        return Scenarios(self._rows.copy(), self._weights / math.fsum(self._weights))

    def _row_weights(self, measure: float | Distortion) -> Floats:
        """Return the weight that a measure gives to each row."""
        whole = math.fsum(self._weights)
        above = np.append(np.cumsum(self._weights[:0:-1])[::-1], 0.0)
        if not isinstance(measure, Distortion):
            tail = (1 - measure) * whole
            return np.clip(tail - above, 0, self._weights) / tail
        upper = np.append(1.0, above / whole)
        lower = np.minimum(np.append(0.0, np.cumsum(self._weights)) / whole, 1)
        with np.errstate(all="ignore"):
            falls, rises = (
                -np.diff(measure._weight(upper.clip(0, 1), True)),
                np.diff(measure._weight(lower, False)),
            )
        return np.where(upper[1:] < 0.5, falls, rises)

    def allocate(self, p: Any, *, less_mean: bool = False) -> Allocation:
        """Share the table's TVaR at level `p`, or what `spectral` takes, among the lines.

        Rows whose totals are equal on paper share their weight pro rata. The errors are proven.
        Apart from rounding, each is at most the accuracy times the total's distance from its mean.
        With `less_mean`, its own mean is taken off each figure.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> joint = pwl.compress_joint({"fire": [0, 1, 9, 2], "motor": [4, 5, 3, 8]})
        >>> joint.allocate(pwl.distortions.DualPower(2)).shares.round(6)
        array([4.75, 5.  ])
        """
        measure, lines, dim = as_measure(p), list(self._lines.values()), len(self._lines)
        weights, means = self._row_weights(measure), np.array([line.mean() for line in lines])
        centred = self._rows - means
        shares = means + weights @ centred
        load = abs(math.fsum((weights - self._weights / math.fsum(self._weights)) @ centred))
        if isinstance(measure, Distortion):
            measure._require_one_bend()
            level, distortion, tail, sizes = math.nan, measure, 1e-300, np.abs(centred).max(axis=0)
        else:  # a rounded level moves weight only between the rows beside it
            level, distortion, tail = measure, None, 1 - measure
            edge = int(np.argmax(weights > 0))
            sizes = np.abs(centred[max(edge - 1, 0) : edge + 2]).max(axis=0)
        own = rounding_errors(lines, self._rounding + 4 * ROUNDOFF * weights.size, tail)
        own += self._rounding * sizes
        if less_mean := checks.as_flag(less_mean, "less_mean"):
            shares = weights @ centred
            own += [line.bounds._mean_error for line in lines]
        # The load is known only to within the same rounding.
        relative = self._errors * (load + 2 * own.sum())

        def result(dists: Mapping[Any, PiecewiseLinear], values: Any, errors: Any) -> Allocation:
            alone = [
                (d.spectral(distortion) if distortion else d.tvar(level)) - less_mean * d.mean()
                for d in dists.values()
            ]
            values, errors, standalone = (
                frozen(np.array(k, float)) for k in (values, errors, alone)
            )
            figures = values, errors, standalone, math.fsum(shares), True, distortion
            kind = "price" if distortion else "tvar"
            return Allocation(level, tuple(dists), *figures, measure=kind, less_mean=less_mean)

        found = result(self._lines, shares, relative[1 : 1 + dim] + own)
        places = {name: k for k, name in enumerate(self._lines)}
        if not self._groups:
            return found
        parts = [[places[name] for name in members] for members, _ in self._groups.values()]
        errors = relative[1 + dim :] + [2 * own[each].sum() for each in parts]
        groups = result(self.groups, [math.fsum(shares[each]) for each in parts], errors)
        return dataclasses.replace(found, groups=dataclasses.replace(groups, is_whole=False))

    def _title(self) -> str:
        proof = self.certificate
        return (
            f"JointTable({len(self._lines)} lines, {proof.sample_size:,} rows kept as "
            f"{len(self._rows):,}; shares within {proof.achieved:.3g} of TVaR less the mean)"
        )

    def __repr__(self) -> str:
        return f"{self._title()}\n{self.allocate(CAPITAL_LEVEL)!r}"

    def _repr_html_(self) -> str:
        return (
            f"<div><code>{self._title()}</code>{self.allocate(CAPITAL_LEVEL)._repr_html_()}</div>"
        )

    def plot(self, years: float | None = None, ax: Any = None) -> Any:
        """Draw each line's share of TVaR against the return period, and return the axes.

        Parameters
        ----------
        years : float, optional
            The longest return period; by default a tenth of the table's rows.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.compress_joint({"fire": [0, 1, 9], "motor": [4, 5, 3]}).plot().get_ylabel()
        'share of TVaR'
        """
        longest = (
            self.certificate.sample_size / 10
            if years is None
            else checks.as_positive(years, "years")
        )
        periods = np.geomspace(1, min(max(longest, 10), 1e15), 200)
        shares = np.array([self._row_weights(1 - 1 / each) for each in periods]) @ self._rows
        largest = np.argsort(-np.abs(shares).max(axis=0), kind="stable")
        curves = {self.names[k]: shares[:, k] for k in np.sort(largest[:_MOST_DRAWN])}
        if others := largest[_MOST_DRAWN:].tolist():
            curves[f"{len(others)} others"] = shares[:, others].sum(axis=1)
        ax = draw_return_curves(periods, curves, ax)
        ax.set_ylabel("share of TVaR")
        return ax
