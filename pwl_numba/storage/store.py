"""Save results, and load them again."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pwl_numba.risks.adapted import as_distribution
from pwl_numba.risks.scipy_laws import described
from pwl_numba.storage import atomic, csv_format, json_format, results
from pwl_numba.tables import text

#: The most bytes in a stored file: about six million points.
LARGEST_FILE = 256 << 20
#: Suffixes that promise a format other than JSON or CSV.
_FOREIGN = {
    *(".xlsx", ".xls", ".xlsm", ".xlsb", ".ods", ".parquet", ".pq", ".feather", ".arrow", ".tsv"),
    *(".npy", ".npz", ".pkl", ".pickle", ".h5", ".hdf5", ".rds", ".mat", ".xml", ".html", ".yaml"),
    *(".gz", ".bz2", ".xz", ".zip", ".zst", ".png", ".pdf", ".svg", ".db", ".sqlite"),
}


def require_suffix(path: str | os.PathLike[str]) -> None:
    """Refuse to write to a name that promises another format."""
    if (suffix := Path(path).suffix).lower() in _FOREIGN:
        raise ValueError(f"cannot write {suffix} files; end the name in .json or .csv")


def _is_csv(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() == ".csv"


def _check_size(size: int) -> None:
    if size > LARGEST_FILE:
        raise ValueError(f"is over the limit of {LARGEST_FILE >> 20} MiB for a stored file")


def _storable(item: Any) -> Any:
    """Return a distribution of SciPy's as one of this package's, and anything else as it is."""
    return item if described(item) is item else as_distribution(item)


def save(path: str | os.PathLike[str], dist_or_mapping: Any, levels: Any = None) -> None:
    """Store a result or a whole model, or a named collection of them, bit for bit.

    The write is atomic: if it fails, an existing file stays whole.

    Parameters
    ----------
    path : str or path
        Ending in ``.csv``, it gets a table of points, without certificates. Otherwise JSON. The
        suffix of another format, such as ``.xlsx``, is refused.
    dist_or_mapping : Distribution, JointTable, Copula, Programme, Cession or mapping
        A mapping's names are text or integers. SciPy's distributions are stored by their names and
        arguments. A class of your own is refused.
    levels : sequence of float, optional
        Also store each distribution's mean, and its VaR and TVaR at these levels.
        ``pwl-numba verify`` computes them again.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pwl_numba as pwl
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pwl.save(path := pathlib.Path(folder, "unit.csv"), pwl.PiecewiseLinear([0, 1], [0, 1]))
    ...     path.read_text().split()
    ['x,y', '0.0,0.0', '1.0,1.0']
    """
    require_suffix(path)
    stored = _storable(dist_or_mapping)
    if isinstance(stored, Mapping):
        stored = {results.as_name(name): _storable(dist) for name, dist in stored.items()}
    if _is_csv(path):
        if levels is not None:
            raise ValueError("a .csv file holds no figures; leave out levels, or save as .json")
        data = csv_format.dumps(stored).encode()
    else:
        data = json_format.dumps(stored, levels).encode()
    if len(data) > LARGEST_FILE:
        raise ValueError(
            f"the file would pass the limit of {LARGEST_FILE >> 20} MiB; compress first, or split "
            "it"
        )
    atomic.write(path, data)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` stored. No code is run, and everything is validated.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    Distribution, JointTable, Copula, Programme, Cession or dict

    Raises
    ------
    ValueError
        If the file is truncated, damaged, foreign, too large or from a newer release.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pwl_numba as pwl
    >>> results = {"fire": pwl.compress(range(1000))}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pwl.save(path := pathlib.Path(folder, "results.json"), results)
    ...     pwl.load(path) == results
    True
    """
    return read(path).stored


def read(path: str | os.PathLike[str]) -> json_format.Contents:
    """Do `load`, and return the stored figures too."""
    with open(path, "rb") as stream:
        try:
            _check_size(os.fstat(stream.fileno()).st_size)
            data = stream.read(LARGEST_FILE + 1)
            _check_size(len(data))
            content = text.decode_whole(data)
            if _is_csv(path):
                return json_format.Contents(csv_format.loads(content), [])
            return json_format.loads(content)
        except (TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from error
