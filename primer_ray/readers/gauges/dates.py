"""Dates and times of day, however they are spelled. A time is a count of seconds since 1970."""

import datetime as dt
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from primer_ray.readers.gauges.vocabulary import words

ORDERS = ("dmy", "mdy", "ymd")
DAY_SECONDS = 86_400
# Gauges are not read in the future, so a year of two digits is this one or one of the 99 before.
THIS_YEAR = dt.date.today().year

# Zones by their initials. These are not unique, so they only show that times are local.
ZONE_NAMES = (
    r"[a-z]{1,2}[sd]t(?<!last)(?<!fcst)|[ce]et|mes?z|msk|wib|wita?|[cew]at|brt|art|cot|clt|pet|ict|hkt|sgt|myt|pht"
    r"|pkt|npt|bjt"
)
NAMED_ZONE = re.compile(rf"(?:(?<=:\d\d)|(?<=[ap]m)) ?\(?({ZONE_NAMES})\)?$")

_EPOCH = dt.date(1970, 1, 1).toordinal()
# A spreadsheet's count of days on 1 January 1970, and the counts taken for dates: 1927 to 2064.
_SERIAL_EPOCH, _SERIALS = 25_569, range(10_000, 60_000)
_MONTHS = (
    "jan ene gen",
    "feb fev",
    "mar mrt mrz maa",
    "apr abr avr",
    "may mai mei mag",
    "jun juin giu",
    "jul juil lug",
    "aug ago aou",
    "sep set",
    "oct okt out ott",
    "nov",
    "dec dez dic",
)
_CLOCK = re.compile(
    r"(?P<hour>\d{1,2})(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?) ?(?P<half>[ap]\.?m\.?)?"
    r" ?(?P<zone>z|utc|gmt)? ?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$"
)
_COMPACT = re.compile(r"((?:1[89]|20)\d\d)(\d\d)(?:(\d\d)(?:[t _]?(\d\d)(\d\d)?(\d\d)?(z)?)?)?")
_PARTS = re.compile(r"(\d{1,4}|[^\W\d]{3,10})[-/., ]+(\d{1,2}|[^\W\d]{3,10})(?:[-/., ]+(\d{1,4}))?\.?")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")


class Stamp(NamedTuple):
    """A date and time as a cell gives it.

    Attributes:
        day: The midnight that starts the date.
        clock: Seconds since then on the wall clock: a whole day for 24:00.
        offset: Seconds ahead of UTC, where the text says.
    """

    day: int
    clock: int = 0
    offset: int | None = None


def full_year(year: int, latest: int) -> int:
    """A year, with the century that puts one of two digits among the hundred years up to `latest`."""
    return latest - (latest - year) % 100 if year < 100 else year


def month_number(text: str) -> int:
    """The number of a month, from digits or from its name in a European language."""
    if re.fullmatch(r"\d\d?(\.0+)?", text):
        return int(float(text))
    name = words(text)
    for number, starts in enumerate(_MONTHS, 1):
        if name.isalpha() and name.startswith(tuple(starts.split())):
            return number
    raise ValueError(f"{text!r} is not a month. Correct it.")


def midnight(year: int, month: int, day: int) -> int:
    """The start of a date, in seconds since 1970."""
    if not 1700 <= year <= 2200:
        raise ValueError(f"year {year} is out of range")
    return (dt.date(year, month, day).toordinal() - _EPOCH) * DAY_SECONDS


def _seconds(hour: int, minute: int, second: float = 0) -> int:
    total = round(hour * 3600 + minute * 60 + second)
    if minute > 59 or second > 60 or total > DAY_SECONDS:
        raise ValueError("no such time of day")
    return total


def _clock(match: re.Match[str]) -> Stamp:
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + 12 * match["half"].startswith("p")
    offset = 0 if match["zone"] else None
    if match["sign"]:
        offset = int(match["sign"] + "1") * _seconds(int(match["hours"]), int(match["minutes"] or 0))
    second = float((match["second"] or "0").replace(",", "."))
    return Stamp(0, _seconds(hour, int(match["minute"]), second), offset)


def _day(text: str, order: str, latest: int) -> int:
    match = _PARTS.fullmatch(text)
    if not match:
        raise ValueError("not a date")
    a, b, c = match.groups()
    if c is None:  # a month: 2020-01
        if len(a) != 4 or len(b) < 2 or not a.isdigit() or "." in text:
            raise ValueError("not a date")
        return midnight(int(a), month_number(b), 1)
    if not a.isdigit():
        order = "mdy"
    elif len(a) == 4:
        order = "ymd"
    elif not b.isdigit() and (order != "ymd" or len(c) == 4):
        order = "dmy"
    part = dict(zip(order, (a, b, c), strict=True))
    year = full_year(int(part["y"]), latest) if len(part["y"]) == 2 else int(part["y"])
    return midnight(year, month_number(part["m"]), int(part["d"]))


def _stamp(text: str, order: str, latest: int) -> Stamp:
    if compact := _COMPACT.fullmatch(text.removesuffix(".0")):
        year, month, day, hour, minute, second = (int(part or 0) for part in compact.groups()[:6])
        date = midnight(year, month, day if compact[3] else 1)
        return Stamp(date, _seconds(hour, minute, second), 0 if compact[7] else None)
    if re.fullmatch(r"\d{5}([.,]\d+)?", text) and int(text[:5]) in _SERIALS:
        days, minutes = divmod(round((float(text.replace(",", ".")) - _SERIAL_EPOCH) * 1440), 1440)
        return Stamp(days * DAY_SECONDS, minutes * 60)
    text = re.sub("[年月]", "-", _WEEKDAY.sub("", NAMED_ZONE.sub("", text))).replace("日", " ")
    if clock := _CLOCK.search(text):
        before = re.sub(r"(?<=\d)t$", "", text[: clock.start()]).strip(" ,_")
        return _clock(clock)._replace(day=_day(before, order, latest))
    if hourly := re.fullmatch(r"(.{8,10})[t ](\d\d)", text):
        return Stamp(_day(hourly[1], order, latest), _seconds(int(hourly[2]), 0))
    return Stamp(_day(text.strip(), order, latest))


@lru_cache(maxsize=200_000)
def read_stamp(text: str, order: str, latest: int = THIS_YEAR) -> Stamp:
    """A date, with or without a time. `order`, and `latest` of `full_year`, settle only what it leaves open."""
    try:
        return _stamp(unicodedata.normalize("NFKC", text).lower(), order, latest)
    except ValueError as error:
        remedy = "Write it like 2019-08-24 or 2019-08-24 06:00, or remove the row."
        if str(error).startswith("day "):
            remedy = "Its month has no such day. Correct or remove the row; a calendar of 360 days is not read."
        raise ValueError(f"{text[:40]!r} is not a date. {remedy}") from error


def readings(text: str) -> dict[str, Stamp]:
    """What a text means in each order of day, month and year in which it is a date."""
    found = {}
    for order in ORDERS if len(text) >= 5 else ():
        try:
            found[order] = read_stamp(text, order)
        except ValueError:
            continue
    return found


def read_clock(text: str, packed: bool) -> Stamp:
    """A time of day. A bare number is an hour, or hours and minutes if `packed`: 930 is 09:30."""
    plain = NAMED_ZONE.sub("", unicodedata.normalize("NFKC", text).lower())
    try:
        if match := _CLOCK.fullmatch(plain):
            return _clock(match)
        if match := re.fullmatch(r"(\d{1,4})(?:\.0+)? ?(?:h|(utc|z))?", plain):
            hour, minute = divmod(int(match[1]), 100) if packed else (int(match[1]), 0)
            return Stamp(0, _seconds(hour, minute), 0 if match[2] else None)
        raise ValueError(text)
    except ValueError as error:
        raise ValueError(f"{text[:40]!r} is not a time of day. Write it like 06:00.") from error
