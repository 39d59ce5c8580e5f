"""The interface of the papers' listings, so that they run with only their import changed."""

from numpy.typing import ArrayLike

from pwl_numba.compression.tvar.compressor import TVaRCompressor
from pwl_numba.compression.wasserstein.compressor import WassersteinCompressor
from pwl_numba.core.checks import as_choice
from pwl_numba.distributions.piecewise import PiecewiseLinear


class _Listing:
    def __init__(self, distribution: PiecewiseLinear) -> None:
        self.distribution = distribution
        self.Result = {"PWLX": distribution.x.tolist(), "PWLY": distribution.y.tolist()}


class PWLcompressor(_Listing):
    """Listing 1 of Arbenz and Guevara-Alarcón (2016): Algorithm 5.17, smoothed and not strict.

    Parameters
    ----------
    Sample : array_like
        The values.
    Accuracy : float
        The relative TVaR error allowed.

    Attributes
    ----------
    Result : dict
        The points' values under "PWLX" and their levels under "PWLY", as lists.
    distribution : PiecewiseLinear
        The same result with all its methods.

    Examples
    --------
    >>> from pwl_numba.compat import PWLcompressor
    >>> Sample = [1, 1.6, 4.3, 4.6, 6, 7.1, 13, 13.4, 16, 18.8]
    >>> PWLcompressor(Sample, Accuracy=0.25).Result["PWLY"]
    [0.0, 1.0]
    """

    def __init__(self, Sample: ArrayLike, Accuracy: float = 1e-3) -> None:
        super().__init__(TVaRCompressor(Accuracy, method="paper", strict=False).compress(Sample))


class WassersteinPWLcompressor(_Listing):
    """Listing 1 of Arbenz and Guevara-Alarcón (2018): Algorithm 4.15.

    Parameters
    ----------
    Sample : array_like
        The values.
    AccuracyMode : {"Relative", "Absolute"}
        Whether the next argument multiplies the sampling error, or is the bound itself.
    AccuracyParameter : float
        The factor or the bound.

    Attributes
    ----------
    Result, distribution
        As for `PWLcompressor`.

    Examples
    --------
    >>> from pwl_numba.compat import WassersteinPWLcompressor
    >>> Sample = [1, 1.6, 4.3, 4.6, 6, 7.1, 13, 13.4, 16, 18.8]
    >>> WassersteinPWLcompressor(Sample, "Absolute", 0.6).Result["PWLY"]
    [0.0, 0.6, 0.6, 1.0]
    """

    def __init__(
        self, Sample: ArrayLike, AccuracyMode: str = "Relative", AccuracyParameter: float = 0.1
    ) -> None:
        if as_choice(AccuracyMode, "AccuracyMode", ("Relative", "Absolute")) == "Relative":
            compressor = WassersteinCompressor(relative=AccuracyParameter, method="paper")
        else:
            compressor = WassersteinCompressor(absolute=AccuracyParameter, method="paper")
        super().__init__(compressor.compress(Sample))
