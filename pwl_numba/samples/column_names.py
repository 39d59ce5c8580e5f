"""What a column's name says about it. Files on the command line and tables in Python share this."""

import re
import unicodedata
from collections.abc import Iterable

_PERIODS = r"year|yr|period|trial|iteration|sim|simulation|scenario"
#: A period, perhaps with a word before it. "Prior year" and its like name lines of business.
_PERIOD = rf"(?!(prior|previous|last|current|this|next) year)((\w+ )?({_PERIODS})|jahr|run|path)"
_DATE = (
    r"((occ|occurrence|event|accident|start|end) )?(month|day|hour|minute)"
    r"|(day|week|month) ?of ?(the ?)?(year|month|week)|doy|(\w+ )?date( id)?"
)
_EVENT = r"event|(event|cat) ?(id|no|nr|num|number|name|code)"
_SEGMENT = (
    r"peril|lob|line( of business)?|region|zone|country|state|portfolio|account|class|segment"
)
_IDENTIFIER = re.compile(
    r"(.* )?(id|no|nr|num|number|key|index|idx|code)"
    r"|(sample|sim|claim|policy|loc|year|period|summary)id"
    rf"|{_PERIOD}|{_DATE}|{_EVENT}"
    r"|sidx|row|#|period weight|unnamed: \d+|level \d+"
)
#: Numbers that describe an event or its loss. A sum of them is not a loss.
_NOT_A_LOSS = re.compile(
    r"sdloss|standarddeviation|stddev[ci]?|max(imum)?loss|chanceofloss|(event|annual)rate"
    r"|probability|(period)?weights?|latitude|longitude|magnitude|week|quarter|time(stamp)?"
    r"|(footprint|(mean|max)?impacted)?exposure(value)?|expvalue|tiv|suminsured"
    r"|sampletype|quantile|epcalc|eptype"
)
_EXCEEDANCE = re.compile(r"returnperiods?(years)?|exceed[ae]nceprob(ability)?")


def fold(name: object) -> str:
    """Return a name without what letter case, width, spacing and unseen characters make of it."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    if not text.isascii():
        text = "".join(each for each in text if unicodedata.category(each) != "Cf")
    return " ".join(text.split())


def _words(name: object) -> str:
    """Return a name as words in lower case, so that DayOfYear and day_of_year are the same."""
    return fold(re.sub(r"(?<=[a-z])(?=[A-Z])|[_.-]", " ", str(name)))


def letters(name: object) -> str:
    """Return a name in lower case, without anything that separates its words."""
    return re.sub(r"[ _.()-]", "", fold(name))


def listed(names: Iterable[object]) -> str:
    """Return names for a message; only the first twelve."""
    names = list(names)
    more = f" and {len(names) - 12:,} more" if len(names) > 12 else ""
    return ", ".join(f"{name!r:.60}" for name in names[:12]) + more


def is_identifier(name: object) -> bool:
    """Tell whether it names a key, a period, a date or a row's number."""
    return _IDENTIFIER.fullmatch(_words(name)) is not None


def is_period(name: object) -> bool:
    """Tell whether it names a simulated year."""
    pattern = rf"(?!return){_PERIOD}( ?(id|no|number))?"
    return re.fullmatch(pattern, _words(name)) is not None


def is_event(name: object) -> bool:
    """Tell whether it names an event's identifier."""
    return re.fullmatch(_EVENT, _words(name)) is not None


def is_segment(name: object) -> bool:
    """Tell whether it names a peril or a part of a portfolio, which may be given by a number."""
    return re.fullmatch(_SEGMENT, _words(name)) is not None


def is_date(name: object) -> bool:
    """Tell whether it names a date or a part of one."""
    return re.fullmatch(rf"{_DATE}|(occ )?year|time(stamp)?", _words(name)) is not None


def is_not_a_loss(name: object) -> bool:
    """Tell whether it names an exposure, a rate, a weight or the like."""
    return _NOT_A_LOSS.fullmatch(letters(name)) is not None


def require_sample(names: Iterable[object]) -> None:
    """Refuse an exceedance curve: a table of return periods that names no year and no event."""
    names = list(names)
    curves = [name for name in names if _EXCEEDANCE.fullmatch(letters(name))]
    if curves and not any(is_period(name) or is_event(name) for name in names):
        raise ValueError(
            f"the column {curves[0]!r} shows that this is an exceedance curve: its rows are "
            "quantiles, not a sample. Use the model's table of years or events. If each row really "
            "is one simulated year, remove that column"
        )
