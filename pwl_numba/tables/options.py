"""What the user has said about a file."""

from collections.abc import Callable
from dataclasses import dataclass, field

from pwl_numba.tables.keys import Labels


@dataclass(frozen=True)
class ReadOptions:
    """The fields are the command line's flags."""

    columns: tuple[str, ...] = ()
    #: Is given the columns' names and whether each holds numbers. It returns those to read.
    choose: Callable[[list[str], list[bool]], tuple[str, ...]] | None = None
    weights: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    sheet: str | None = None
    totals: str | None = None
    quotes: str | None = None
    dash_is_zero: bool = False
    skip_invalid: bool = False
    period: tuple[str, ...] = ()
    periods: int | None = None
    samples: int | None = None
    occurrence: bool = False
    by: tuple[str, ...] = ()
    where: tuple[tuple[str, str], ...] = ()
    joint: bool = False  #: whether all samples must keep their rows side by side
    note: Callable[[str], object] = str  #: is told of whatever is read, left out or assumed
    #: Is given the title of each column of amounts that the file holds in single precision.
    note_single: Callable[[str], object] = str
    labels: Labels = field(default_factory=Labels)
