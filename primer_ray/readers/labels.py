"""What the name of a column or a variable says of its values: their units, their window, or that they are no rain."""

import re
import unicodedata

import numpy as np

_TENTH = r"(?:tenths?|decim[ao]s?|decimi|dixiemes?|zehntel|tienden?)"
_INCH = r"(?:inch(?:es)?|pulgadas?|polegadas?|pouces?|zoll)"
_TENTHS = re.compile(
    rf"(?<!\d)(?:0[., ]?1|1/10|{_TENTH}(?: (?:of|de|di)(?: an?)?)?) ?(?:de )?(?:mm|mill?im)"
    rf"|mm ?(?:/|x|\*) ?10\b(?! ?min)|\b{_TENTH}\b(?!.*{_INCH})"
)
_HUNDREDTHS = re.compile(r"(?:0[.,]01|1/100|hundredths?(?: of(?: an?)?)?) ?in")
_UNIT = re.compile(
    r"(?<![a-z/-])(mm|cm|millimet(?:er|re)s?|inch(?:es)?|in(?=[)\]]|$|/| h\b| hr\b)|(?<=[(\[])m(?=[)\]]))"
    r"(?:(?:/| per | )(\d* ?(?:h|hr|hour|d|day|min|s))(?:-1)?)?(?![a-z]|[/-][a-z]{2})"
)
_NO_AMOUNT = re.compile(
    r"%|\b(?:pct|percent(?:age|ile)?|prob|chance of|(?:rain|precip\w*) chance)\b|probabili|wahrscheinlich|anomal"
    r"|概率|確率|機率|° ?[cf]\b|\b(?:[hk]pa|mbar|dbz|mm ?hg|in ?hg|cfs|cumecs|(?:m3|l) ?/ ?s|km/h|w/m2)\b|\(mb\)"
)
# A bare `d` counts only as in `rain_7d`: a `2D` field has two dimensions.
_WINDOW = re.compile(
    r"(?<![\d.])(\d{1,3})[-_ ]?(h|hrs?|hours?|hourly|horas?|heures?|min|minutes?|days?|dias|jours)(?![a-z])"
    r"|_(\d{1,2})(d)(?![a-z])"
)
_SECONDS_BY_INITIAL = {"m": 60, "h": 3600, "d": 86_400, "j": 86_400}

# Names of rain that elsewhere stand for pressure or temperature. Without units, the values must bear them out.
AMBIGUOUS_NAMES = ("pr", "pre", "tp")


def _plain(label: str) -> str:
    """In lower case, without accents, and with the words of `PrecipitationSumInches` or `rain_mm` apart."""
    letters = "".join(c for c in unicodedata.normalize("NFKD", label) if not unicodedata.combining(c))
    return re.sub(r"(?<=[a-z])(?=[A-Z][a-zM])(?!Pa\b)", " ", letters).lower().replace("_", " ")


def units_in(label: str) -> str | None:
    """The units in a label like `Rain (0.1 mm)` or `prcp_in`."""
    text = re.sub(rf"""\b{_INCH}\b|(?<=\()(?:"|'')(?=\))""", "inches", _plain(label))
    text = re.sub(r"(?<=[a-z])(?=inches$)|(?:(?<=rain)|(?<=fall)|(?<=precip)|(?<=prcp))(?=(?:mm|in|inch)$)", " ", text)
    if _TENTHS.search(text):
        return "0.1 mm"
    if _HUNDREDTHS.search(text):
        return "0.01 inch"
    match = _UNIT.search(text)
    return match and match[1].replace("inches", "inch") + (f"/{match[2]}" if match[2] else "")


def is_rate(label: str) -> bool:
    """Whether a label calls its values a rate, which needs a unit of time."""
    return bool(re.search(r"\b(rate|flux|intensi\w+)\b", _plain(label)))


def is_no_amount(label: str) -> bool:
    """Whether a label names a probability or an anomaly, or has the units of another quantity, like `%` or hPa."""
    return bool(_NO_AMOUNT.search(_plain(label)) or re.match(r"PoP\b", label))


def named_length(label: str) -> np.timedelta64 | None:
    """The time that a value covers by its label, as in `total_precipitation_24hr`, `rain_7d` or `RR24`."""
    windows = (filter(None, groups) for groups in _WINDOW.findall(re.sub(r"\brr24\b", "24h", label.lower())))
    seconds = {int(count) * _SECONDS_BY_INITIAL[unit[0]] for count, unit in windows}
    return np.timedelta64(seconds.pop(), "s") if len(seconds) == 1 else None
