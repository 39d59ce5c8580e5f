"""Compression that keeps the mean, every TVaR, and VaR at chosen levels."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.compression.base import METHODS, Compressor, point_mass, smallest
from pwl_numba.compression.bins import FINEST_BINS, Bins, bin_sample, grid_bits, is_small
from pwl_numba.compression.columns import Tallier
from pwl_numba.compression.published import require_plain
from pwl_numba.compression.summary import Summary
from pwl_numba.compression.tvar import fast, light_tails
from pwl_numba.compression.tvar.paper import PaperFit
from pwl_numba.compression.tvar.var_guard import Guard, proven_at
from pwl_numba.core import checks, interpreter
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.distributions.proofs.certificate import USUAL_LEVELS, Certificate
from pwl_numba.distributions.resolution import LEVEL_STEP, is_light
from pwl_numba.samples import by_rows, sorting
from pwl_numba.samples.bin_table import LIGHT_TAIL
from pwl_numba.samples.sample import Sample

#: Rounding alone can cause an error of about this size, so nothing finer can be certified.
FINEST = 1e-12
#: The search divides by masses and multiplies them together, which a lighter one would not survive.
_UNDERFLOW = 1e-300
_FINEST_INTERPRETED = 1e-5  # the search for a finer accuracy is too long to run uncompiled


@public()
@dataclass(frozen=True)
class TVaRCompressor(Compressor):
    r"""Compress samples, keeping the mean and every TVaR within a relative error.

    For every level p and both tails, the result G and the sample F, of mean :math:`\mu`, satisfy

    .. math:: |\mathrm{TVaR}_G(p) - \mathrm{TVaR}_F(p)|
        \le \mathrm{accuracy} \cdot |\mathrm{TVaR}_F(p) - \mu|

    VaR is the sample's own at the levels in `quantiles`. Between them it can be several percent
    off, unless `quantile_accuracy` is given.

    Parameters
    ----------
    accuracy : float
        The relative error allowed, from 1e-12 up to but not including 1.
    method : {"fast", "minimal", "paper"}
        "fast" also stays inside the sample's range and takes weights. "minimal" does the same with
        a longer search for fewer points. "paper" is the published algorithm; the manual says
        where its points differ from the authors'. All keep a value with over 0.5% of a sample of
        1,000 or more as an atom.
    quantiles : sequence of float
        Levels at which VaR and TVaR must be exact; ``()`` for none. The default is `USUAL_LEVELS`:
        0.95, 0.99, 0.995, 0.996, 0.998 and 0.999. A `Summary` or a Dask collection keeps those
        only as closely as its bins allow, and ``bounds.value_at_risk`` says how closely.
        "paper" has no levels by default. It keeps only TVaR at those given, and rounds them to
        multiples of 1/n.
    strict : bool
        With False, "paper" keeps the bound at multiples of 1/n only. The certificate still covers
        all levels, so it can then exceed `accuracy`. Other methods are always strict.
    smooth : bool
        Whether to join neighbouring segments where the bound allows, which saves points.
    quantile_accuracy : float, optional
        Also keep VaR at every level within this error, relative to the sample's VaR or to its mean
        absolute deviation, whichever is larger. Not for "paper".

    References
    ----------
    Arbenz and Guevara-Alarcón (2016), Risk measure preserving piecewise linear approximation of
    empirical distributions, European Actuarial Journal 6, 113-148.

    Examples
    --------
    >>> import numpy as np
    >>> import pwl_numba as pwl
    >>> losses = np.random.default_rng(0).lognormal(size=100_000)
    >>> dist = pwl.TVaRCompressor(1e-3, quantiles=[0.99]).compress(losses)
    >>> dist.x.size < 100, bool(np.isclose(dist.tvar(0.99), np.sort(losses)[-1000:].mean()))
    (True, True)
    """

    accuracy: float = 1e-3
    _: KW_ONLY
    method: str = "fast"
    quantiles: Any = USUAL_LEVELS
    strict: bool = True
    smooth: bool = True
    quantile_accuracy: float | None = None

    def __post_init__(self) -> None:
        accuracy = checks.as_fraction(self.accuracy, "accuracy")
        if accuracy < FINEST:
            raise ValueError(
                f"accuracy {accuracy:g} is finer than floats can certify; pass at least "
                f"{FINEST:g}, or keep the sample whole with PiecewiseLinear.from_sample"
            )
        checks.as_choice(self.method, "method", METHODS)
        checks.as_flag(self.strict, "strict")
        checks.as_flag(self.smooth, "smooth")
        if self.quantile_accuracy is not None:
            vars(self)["quantile_accuracy"] = checks.as_fraction(
                self.quantile_accuracy, "quantile_accuracy"
            )
            if self.method == "paper" or self.quantile_accuracy < FINEST:
                raise ValueError(
                    f"quantile_accuracy must be at least {FINEST:g}, and method not 'paper'"
                )
        is_unasked = self.quantiles is USUAL_LEVELS and self.method == "paper"
        levels = checks.as_vector(() if is_unasked else self.quantiles, "quantiles")
        checks.require_finite(checks.as_levels(levels, "quantiles"), "quantiles")
        quantiles = tuple(sorted(set(levels.tolist())))
        # The usual levels stay the same object, so that `dataclasses.replace` sees a default.
        quantiles = (
            USUAL_LEVELS if quantiles == USUAL_LEVELS and self.method != "paper" else quantiles
        )
        vars(self).update(accuracy=accuracy, quantiles=quantiles)

    @property
    def _levels(self) -> Floats:
        return np.array([p for p in self.quantiles if 0 < p < 1], float)

    @property
    def _allows_short_path(self) -> bool:
        """Whether the options allow the kernels for short samples."""
        return self.method == "fast" and self.smooth and not self.quantile_accuracy

    def _certificate(self, achieved: float, size: int, **more: Any) -> Certificate:
        return Certificate("tvar", self.accuracy, float(achieved), size, self.method, **more)

    def _compress_sample(self, sample: Sample) -> PiecewiseLinear:
        if self.method == "paper":
            return self._as_published(sample)
        finest = min(self.accuracy, (self.quantile_accuracy or 1) ** 2)  # as for a summary
        if self.method == "minimal" or finest < _FINEST_INTERPRETED:
            return self._by_search(sample)
        return interpreter.first_job(lambda: self._by_search(sample))

    def _by_search(self, sample: Sample) -> PiecewiseLinear:
        counts = sample.values.size, sample.observations
        is_short = self._allows_short_path and fast.is_short(sample, self.accuracy)
        if is_short and (bins := fast.bins_of_short(sample, self.accuracy, self._levels)):
            dist = self._fit(bins, *counts)
            if self._is_met(dist):
                return dist
        widest = Guard(self.quantile_accuracy).widths if self.quantile_accuracy else None
        bins = bin_sample(sample, self.accuracy, self._levels, widest=widest)
        if (widest or self.quantiles) and sample.weights.size and is_light(bins.mass):
            # Averaging a light tail would blur whole bins.
            bins = Bins.exact(sorting.sort(sample.contiguous()))
        dist = self._fit(bins, *counts)
        if sample.weights.size and bins.is_coarse and not self._is_met(dist):
            # Bins are laid out by count, and wild weights can leave all the mass far from them.
            dist = self._fit(Bins.exact(sorting.sort(sample.contiguous())), *counts)
        return self._required(dist, False)

    def _compress_together(
        self, samples: Iterable[tuple[Any, Sample]]
    ) -> dict[Any, PiecewiseLinear]:
        if not self._allows_short_path:
            return {}
        groups: dict[tuple[int, float], dict[Any, Sample]] = defaultdict(dict)
        for name, sample in samples:
            if is_small(sample):
                groups[sample.values.size, sample.observations][name] = sample
        results, levels = {}, self._levels
        exact = tuple(levels.tolist())
        for (size, _), group in groups.items():
            fits = fast.fit_together(list(group.values()), self.accuracy, levels)
            for (name, sample), found in zip(group.items(), fits, strict=True):
                if found:
                    x, y, achieved = found
                    draws = float(sample.draws)
                    proof = self._certificate(
                        achieved, size, exact_levels=exact, observations=draws
                    )
                    results[name] = PiecewiseLinear._trusted(x, y, proof)
        return results

    @property
    def _tallier(self) -> Tallier | None:
        if self.method == "paper" or self.accuracy < FINEST_BINS:
            return None
        bits, level = grid_bits(self.accuracy), self._levels.min(initial=1)
        return lambda samples, matrix: by_rows.tallies(matrix, samples[0].weights, bits, level)

    def _new_summary(self) -> Summary:
        # A TVaR bound is of second order in the width of the bins, and a VaR bound of first.
        return Summary(max(min(self.accuracy, (self.quantile_accuracy or 1) ** 2 / 30), FINEST))

    def _compress_summary(self, summary: Summary) -> PiecewiseLinear:
        bins = summary._bins()
        must_be_exact = self._levels.size and self.quantiles != USUAL_LEVELS
        if must_be_exact and not bins.is_exact_at(self._levels):
            raise ValueError(
                "a Summary or Dask collection does not determine TVaR exactly at these quantiles; "
                "leave them out to keep the usual levels as closely as possible, pass "
                "quantile_accuracy, or compress the sample in memory"
            )
        return self._required(self._fit(bins, summary.size, summary._observations), bins.is_coarse)

    def _fit(self, bins: Bins, size: int, observations: float) -> PiecewiseLinear:
        """Return the smallest fit that meets the accuracy, or else one that does not."""
        if len(bins.table) == 1 and not bins.is_coarse:
            return self._certified(bins, bins.low[[0, 0]], np.array([0.0, 1.0]), 0.0, size)
        problem, guard = (
            (bins, self.accuracy, observations, self._levels),
            Guard(self.quantile_accuracy),
        )
        searches = [fast.default_search(observations)]
        searches += [fast.THOROUGH] * (self.method == "minimal")
        searches = [each._replace(join=bool(self.smooth)) for each in searches]
        fits = []
        if bins.mass[-1] >= LEVEL_STEP / 2 and bins.mass[0] > _UNDERFLOW:
            x, y, achieved = smallest(
                [fast.fit(*problem, guard, s) for s in searches], self.accuracy
            )
            fits.append(self._certified(bins, x, y, achieved, size))
            # More points than bins means that the search failed, and left an atom for each.
            if not is_light(bins.mass) or (self._is_met(fits[0]) and x.size <= bins.mass.size):
                return fits[0]
        guard = guard._replace(floor=LIGHT_TAIL)
        found = smallest([light_tails.fit(*problem, guard, s) for s in searches], self.accuracy)
        fits.append(self._certified(bins, *found, size, averaged=True))
        return min(fits, key=lambda dist: (not self._is_met(dist), dist.x.size))

    def _certified(
        self, bins: Bins, x: Floats, y: Floats, achieved: float, size: int, averaged: bool = False
    ) -> PiecewiseLinear:
        """Measure what else was asked of the points, and attach the certificate."""
        more: dict[str, Any] = {"tail_floor": LEVEL_STEP * averaged}
        if accuracy := self.quantile_accuracy:
            error = Guard(accuracy, LIGHT_TAIL * averaged).error(bins, x, y)
            more |= {"quantile_accuracy": accuracy, "quantile_achieved": error}
        if (levels := self._levels).size:
            more |= proven_at(levels, bins, x, y)
        ends = (bins.low.min(), bins.high.max()) if averaged else None
        return PiecewiseLinear._trusted(x, y, self._certificate(achieved, size, **more), ends)

    def _is_met(self, dist: PiecewiseLinear) -> bool:
        proof = dist.certificate
        assert proof is not None
        return proof.achieved <= self.accuracy and (proof.quantile_achieved or 0) <= (
            self.quantile_accuracy or 0
        )

    def _required(self, dist: PiecewiseLinear, coarse_summary: bool) -> PiecewiseLinear:
        proof = dist.certificate
        assert proof is not None
        if not proof.achieved <= self.accuracy:
            raise self._unreachable(proof.achieved, coarse_summary)
        if not self._is_met(dist):
            finer = f", or build Summary({self._new_summary().accuracy / 10:.1g})"
            raise ValueError(
                f"{'this Summary' if coarse_summary else 'floating point'} is too coarse for "
                f"quantile_accuracy {self.quantile_accuracy:g}: the best is "
                f"{1.02 * (proof.quantile_achieved or 0):.3g}. Ask for that{finer * coarse_summary}"
            )
        return dist

    def _as_published(self, sample: Sample) -> PiecewiseLinear:
        require_plain(sample)
        ordered = sorting.sort(sample)
        values = ordered.values
        if values[0] == values[-1]:
            return point_mass(values[0], self._certificate(0.0, values.size))
        # The algorithm clips slopes to the very edge of the bound, where rounding would breach it.
        for margin in (1e-6, 1e-4, 1e-2, 0.2, 0.9):
            fit = PaperFit(values, self.accuracy * (1 - margin))
            x, y = fit.points(self._levels, self.strict, self.smooth)
            achieved = fit.bound(x, y)
            if achieved <= self.accuracy or (
                not self.strict and achieved < np.inf and fit.grid_error(x, y) <= self.accuracy
            ):
                return PiecewiseLinear._trusted(x, y, self._certificate(achieved, values.size))
        raise self._unreachable(achieved, False)

    def _unreachable(self, achieved: float, coarse_summary: bool) -> ValueError:
        if coarse_summary and achieved < 1:
            return ValueError(
                f"this Summary is too coarse for accuracy {self.accuracy:g}: it can certify "
                f"{1.01 * achieved:.3g}. Ask for that, or build the Summary with a smaller accuracy"
            )
        return ValueError(
            f"accuracy {self.accuracy:g} cannot be met in floating point (the best bound found "
            f"is {achieved:.3g}): the sample's spread is too small beside its size, or its largest "
            "values are too rare; shift or rescale it, or ask for less accuracy"
        )


def compress(
    sample: Any,
    accuracy: float = 1e-3,
    *,
    weights: ArrayLike | None = None,
    nan_policy: str = "raise",
    **options: Any,
) -> PiecewiseLinear:
    """Compress a sample, keeping the mean, every TVaR within an error, and VaR at usual levels.

    Short for ``TVaRCompressor(accuracy, **options).compress(sample, ...)``.

    Parameters
    ----------
    sample : array_like
        The values, in any order.
    accuracy : float
        The error allowed in each TVaR, relative to its distance from the mean.
    weights : array_like, optional
        A non-negative weight for each value.
    nan_policy : {"raise", "omit"}
        What to do with missing values.
    **options
        Further arguments of `TVaRCompressor`.

    Returns
    -------
    PiecewiseLinear

    Examples
    --------
    >>> import numpy as np
    >>> import pwl_numba as pwl
    >>> losses = np.random.default_rng(0).pareto(1.5, 1_000_000)
    >>> dist = pwl.compress(losses)
    >>> dist.x.size < 100, pwl.tvar_error(dist, losses) <= dist.certificate.achieved <= 1e-3
    (True, True)
    """
    compressor = TVaRCompressor(accuracy, **options)
    return compressor.compress(sample, weights=weights, nan_policy=nan_policy)
