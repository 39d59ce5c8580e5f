"""Compression under a bound on the Wasserstein distance."""

import itertools
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.compression.base import METHODS, Compressor, Fit, point_mass, smallest
from pwl_numba.compression.bins import Bins
from pwl_numba.compression.columns import Tallier
from pwl_numba.compression.published import require_plain
from pwl_numba.compression.sorted_sample import atom_runs, mean_of
from pwl_numba.compression.summary import Summary
from pwl_numba.compression.wasserstein import counting, fast
from pwl_numba.compression.wasserstein.paper import PaperSplitting
from pwl_numba.compression.wasserstein.slices import Slices, slice_sample
from pwl_numba.core import checks
from pwl_numba.core.floats import ROUNDOFF
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public
from pwl_numba.distributions.distances import wasserstein
from pwl_numba.distributions.distances.area import QuantileCurve
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.distributions.proofs.certificate import Certificate
from pwl_numba.samples import by_rows, sorting
from pwl_numba.samples.bin_table import EXCESS
from pwl_numba.samples.sample import Sample, as_sample

#: A Wasserstein bound is of first order in the width of the bins, a TVaR bound of second.
_FINE_SUMMARY = 1e-7


@public()
class Iteration(NamedTuple):
    """One basis that the published algorithm visits, with its distances to the sample.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> pwl.WassersteinCompressor().trace([1, 2, 9])[0].z
    array([0., 1.])
    """

    z: Floats
    distance: float  #: exact, after the repair of overlaps
    discretized: float  #: before it


class _Reference(NamedTuple):
    """A discrete curve that lies within `slack` of the sample, rounding included."""

    curve: QuantileCurve
    slack: float

    @classmethod
    def of(cls, ordered: Sample) -> "_Reference":
        spread = float(ordered.values[-1] - ordered.values[0])
        return cls(wasserstein.curve_of_sample(ordered), 32 * ROUNDOFF * spread + 1e-310)

    @classmethod
    def of_bins(cls, bins: Bins) -> "_Reference":
        """Stand each bin on its mean; no value moves further than if all were at the bin's ends."""
        curve, slack = cls.of(Sample(bins.means(), bins.mass))
        excess, width = bins.table[:, EXCESS], bins.high - bins.low
        moved = float(bins.mass @ (2 * excess * (1 - excess / np.maximum(width, 1e-300))))
        size = max(map(abs, (bins.low.min(), bins.high.max(), *bins.pivots)))
        spread = max(bins.high.max(), *bins.pivots) - min(bins.low.min(), *bins.pivots)
        # No sample can be built that needs this term: it is the worst case of all roundings in a
        # bin falling one way, and `moved` is itself attained only by values at the bins' ends.
        rounding = ROUNDOFF * (8 * (bins.depth + 16) * spread + (size if moved else 0))
        return cls(curve, slack + moved + rounding)

    def area(self, x: Floats, y: Floats) -> float:
        """Return a proven bound on the distance from the points to the curve."""
        area = wasserstein.distance(self.curve, wasserstein.curve_of_points(x, y))
        # The worst case of a plain sum. Real roundings cancel, and `slack` then covers them, so no
        # sample is known to need this factor.
        return area * (1 + (self.curve.z.size + 64) * ROUNDOFF)


@public()
@dataclass(frozen=True, kw_only=True)
class WassersteinCompressor(Compressor):
    r"""Compress samples, keeping the mean and bounding the area between the two cdfs.

    .. math:: W(F, G) = \int |F(x) - G(x)| \, dx

    Parameters
    ----------
    relative : float
        The bound, as a multiple of the sample's own `sampling_error`.
    absolute : float, optional
        The bound in the sample's units. If given, it replaces `relative`.
    method : {"fast", "minimal", "paper"}
        "fast" also stays inside the sample's range and takes weights. "minimal" does the same with
        a longer search for fewer points. "paper" is the published algorithm.
        All keep a value with over 0.5% of a sample of 1,000 or more as an atom.
    steps : bool
        Return a discrete distribution, every delta being 0 (Section 4.7). Needs method "paper".

    References
    ----------
    Arbenz and Guevara-Alarcón (2018), Piecewise linear approximation of empirical distributions
    under a Wasserstein distance constraint.

    Examples
    --------
    >>> import numpy as np
    >>> import pwl_numba as pwl
    >>> losses = np.random.default_rng(0).lognormal(size=100_000)
    >>> dist = pwl.WassersteinCompressor(absolute=0.01).compress(losses)
    >>> dist.x.size < 50, pwl.wasserstein_distance(dist, losses) <= 0.01
    (True, True)
    """

    relative: float = 0.1
    absolute: float | None = None
    method: str = "fast"
    steps: bool = False

    def __post_init__(self) -> None:
        if self.absolute is not None:
            vars(self)["absolute"] = checks.as_positive(self.absolute, "absolute")
        if self.absolute is None or self.relative is not None:
            vars(self)["relative"] = checks.as_positive(self.relative, "relative")
        checks.as_choice(self.method, "method", METHODS)
        if checks.as_flag(self.steps, "steps") and self.method != "paper":
            raise ValueError(
                "steps=True is a variant of the published algorithm; add method='paper'"
            )

    def _bound(self, sampling_error: float) -> float:
        return self.absolute or self.relative * sampling_error

    def _accuracy(self, reference: _Reference, observations: float) -> float:
        return self.absolute or self.relative * wasserstein.expected_distance(
            reference.curve, observations
        )

    def _certificate(self, accuracy: float, achieved: float, size: int) -> Certificate:
        return Certificate("wasserstein", float(accuracy), float(achieved), size, self.method)

    def _compress_sample(self, sample: Sample) -> PiecewiseLinear:
        if self.method == "paper":
            require_plain(sample)
        if self.method == "fast" and (slices := slice_sample(sample, self._bound)):
            accuracy, size = self._bound(slices.sampling_error), sample.values.size
            x, y, achieved = self._fit(slices, sample.observations, slices.mean, accuracy)
            if achieved <= accuracy:
                return PiecewiseLinear._trusted(x, y, self._certificate(accuracy, achieved, size))
        ordered = sorting.sort(sample.contiguous())
        values = ordered.values
        if values[0] == values[-1]:
            return point_mass(values[0], self._certificate(self.absolute or 0, 0, values.size))
        reference = _Reference.of(ordered)
        accuracy = self._accuracy(reference, wasserstein.effective_size(ordered))
        if accuracy <= reference.slack:
            raise _unreachable(accuracy, reference.slack)
        if self.method == "paper":
            x, y, achieved = self._as_published(reference, accuracy)
        else:
            x, y, achieved = self._fit(reference, ordered.observations, mean_of(ordered), accuracy)
        if not achieved <= accuracy:
            raise _unreachable(accuracy, achieved)
        return PiecewiseLinear._trusted(x, y, self._certificate(accuracy, achieved, values.size))

    @property
    def _tallier(self) -> Tallier | None:
        if self.method != "fast":
            return None
        return lambda samples, matrix: counting.count(
            samples, self._bound, partial(by_rows.blocks, matrix)
        )

    def _new_summary(self) -> Summary:
        return Summary(_FINE_SUMMARY)

    def _compress_summary(self, summary: Summary) -> PiecewiseLinear:
        bins = summary._bins()
        if bins.low.min() == bins.high.max():
            return point_mass(bins.low[0], self._certificate(self.absolute or 0, 0, summary.size))
        reference = _Reference.of_bins(bins)
        accuracy, achieved = self._accuracy(reference, summary._effective_size), reference.slack
        if accuracy > achieved:
            x, y, achieved = self._fit(reference, summary._observations, bins.mean, accuracy)
            if achieved <= accuracy:
                return PiecewiseLinear._trusted(
                    x, y, self._certificate(accuracy, achieved, summary.size)
                )
        raise ValueError(
            f"this Summary is too coarse for a Wasserstein distance of {accuracy:.3g}: it can "
            f"certify absolute={1.5 * achieved:.3g}. Ask for that, or build the Summary with a "
            "smaller accuracy"
        )

    def _fit(
        self,
        reference: _Reference | Slices,
        observations: float,
        mean: tuple[float, float],
        accuracy: float,
    ) -> Fit:
        runs = atom_runs(reference.curve.left, observations, reference.curve.z)
        left = (accuracy - reference.slack) * (1 - 4 * ROUNDOFF)
        efforts = [fast.QUICK, fast.THOROUGH][: 1 + (self.method == "minimal")]
        fits = [
            fast.fit(reference.curve, runs, mean, left, reference.area, effort)
            for effort in efforts
        ]
        x, y, area = smallest(fits, left)
        return x, y, area + reference.slack

    def _as_published(self, reference: _Reference, accuracy: float) -> Fit:
        fit = PaperSplitting(reference.curve.left, not self.steps)
        for share in (1, 0.99, 0.8, 0.3, 0):  # later aims make up for rounding of the points
            for _ in fit.iterations(share * accuracy):
                pass
            x, y = fit.points()
            if (achieved := reference.area(x, y) + reference.slack) <= accuracy:
                break
        return x, y, achieved

    def trace(self, sample: ArrayLike, iterations: int = 1000) -> list[Iteration]:
        """Return the first steps of the published algorithm, whatever `method` is (Table 2).

        Parameters
        ----------
        sample : array_like
            The values.
        iterations : int
            The most steps to return.

        Returns
        -------
        list of Iteration
            Each with the basis `z`, the exact `distance` and the `discretized` one.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> sample = [1, 1.6, 4.3, 4.6, 6, 7.1, 13, 15.6, 16, 18.8]
        >>> step = pwl.WassersteinCompressor().trace(sample)[1]
        >>> step.z, round(step.distance, 4), round(step.discretized, 4)
        (array([0. , 0.6, 1. ]), 0.5221, 0.332)
        """
        most = checks.as_count(iterations, "iterations", 1)
        ordered = sorting.sort(as_sample(sample))
        require_plain(ordered)
        size, constant = ordered.values.size, ordered.values[0] == ordered.values[-1]
        fit = PaperSplitting(ordered.values, not self.steps)
        accuracy = 1.0 if constant else self._accuracy(_Reference.of(ordered), size)
        return [
            Iteration(
                np.array([*sorted(fit.segments), size]) / size,
                fit.distance(),
                sum(g.discretised for g in fit.segments.values()) / size,
            )
            for _ in itertools.islice(fit.iterations(accuracy), most)
        ]


def _unreachable(accuracy: float, best: float) -> ValueError:
    return ValueError(
        f"a Wasserstein distance of {accuracy:.3g} is finer than floats can certify for this "
        f"sample; pass absolute={2 * best:.3g} or more"
    )
