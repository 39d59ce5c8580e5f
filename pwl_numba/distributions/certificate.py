"""What a compressor promises about its result."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Certificate:
    """A proven bound on the error of a compressed distribution against its sample.

    Attributes
    ----------
    metric : {"tvar", "wasserstein"}
        What is bounded: the relative TVaR error over all levels, or the Wasserstein distance.
    requested : float
        The bound that was asked for; for "wasserstein", in the sample's units.
    achieved : float
        An upper bound on the error of the floats returned, rounding included.
    sample_size : int
        The number of values compressed, without omitted ones and those of zero weight.
    method : str
        The compressor's `method`.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> certificate = pwl.compress(range(100), 0.01).certificate
    >>> certificate.metric, certificate.sample_size, certificate.achieved <= 0.01
    ('tvar', 100, True)
    """

    metric: str
    requested: float
    achieved: float
    sample_size: int
    method: str

    def __str__(self) -> str:
        name = "relative TVaR error" if self.metric == "tvar" else "Wasserstein distance"
        return (
            f"{name} <= {self.achieved:.6g} (requested {self.requested:.6g}) "
            f"on {self.sample_size:,} values, method {self.method!r}"
        )
