"""Numbers as people type them: decimal commas, thousands marks, traces and marks for no reading."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from primer_ray.readers.gauges.table import encode
from primer_ray.readers.gauges.vocabulary import tidy, words

_NO_READING = re.compile(
    r"[-–—*/?.x]*|nan|na|n/a|n\.a\.|null|none|<na>|nd|n/d|s/d|m|mq|miss|missing|no ?data|#[a-z/0]+[!?]?|缺测"
)
_TRACE = re.compile(r"t|tr|tr\.|trace|traces|ip|微量|< ?0?[.,]\d+")
_NUMBER = re.compile(r"([+-]?[\d.,' ]*\d[.,]?)(e[+-]?\d+)? ?((?:mm|cm|in|inch|inches)(?:/[a-z]+)?)?")
# 1,234 and 1.234: a little over one, or over a thousand.
_EITHER = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
_PLAIN = r"^-?\d+(\.\d+)?$"
_MARKS = {"point": ".", "comma": ","}
_METRES_IN_A_FOOT = 0.3048
# The shore of the Dead Sea, and the top of Everest.
_LOWEST_M, _HIGHEST_M = -440, 8850


def _normal(text: str) -> str:
    text = unicodedata.normalize("NFKC", tidy(text)).lower().replace("−", "-")
    return re.sub(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", text)


def is_blank(text: str) -> bool:
    """Whether a cell holds one of the usual marks for no value."""
    return bool(_NO_READING.fullmatch(_normal(text)))


def is_amount(text: str) -> bool:
    """Whether a cell holds a number or a trace."""
    return bool(_NUMBER.fullmatch(_normal(text)) or _TRACE.fullmatch(_normal(text)))


def _decimal_mark(digits: str) -> str | None:
    """The decimal mark that these digits prove their file to use."""
    marks = re.findall("[.,]", digits)
    return marks[-1] if marks and marks.count(marks[-1]) == 1 and not re.fullmatch(_EITHER, digits) else None


class Unreadable(ValueError):
    """A cell that is no amount, with its position among those given."""

    def __init__(self, position: int, cause: str) -> None:
        super().__init__(cause)
        self.position = position


class Amounts:
    """Reads the rain cells of one table, learning its decimal mark on the way.

    Attributes:
        suffixes: The units that were typed beside numbers.
        marks: How many cells were traces, and how many were each mark for no reading.
    """

    def __init__(self, decimal: str | None, missing: Iterable[float | str]) -> None:
        self._stated = _MARKS.get(decimal or "")
        self._missing = {_normal(str(code)) for code in missing}
        self._proven: set[str] = set()
        self._taken_as_decimal: str | None = None
        self.suffixes: set[str] = set()
        self.marks: Counter[str] = Counter()

    def read(self, cells: pa.Array) -> np.ndarray:
        """The number in each cell, NaN where there is no reading."""
        if not pa.types.is_string(cells.type):
            return cells.to_numpy(zero_copy_only=False).astype(np.float64)
        codes, texts = encode(cells)
        texts = pc.utf8_trim_whitespace(texts.fill_null(""))
        # Nearly every cell is a plain number, which Arrow reads a hundred times faster than Python.
        plain = pc.match_substring_regex(texts, _PLAIN)
        open_to_doubt = pc.match_substring_regex(texts, f"^{_EITHER}$")
        plain = pc.and_not(plain, open_to_doubt)
        if pc.any(pc.and_(plain, pc.match_substring(texts, "."))).as_py():
            self._proven.add(".")
        numbers = pc.if_else(plain, texts, "nan").cast(pa.float64()).to_numpy().copy()
        others = np.flatnonzero(~plain.to_numpy(zero_copy_only=False))
        typed = [_normal(text) for text in texts.take(others).to_pylist()]
        self._proven |= {mark for text in typed if (n := _NUMBER.fullmatch(text)) and (mark := _decimal_mark(n[1]))}
        counts = np.bincount(codes, minlength=len(texts))
        for code, text in zip(others, typed, strict=True):
            try:
                numbers[code] = self._amount(text, counts[code])
            except ValueError as error:
                cause = f"{texts[code].as_py()[:40]!r} {error}"
                raise Unreadable(int(np.argmax(codes == code)), cause) from error
        return numbers[codes]

    def _amount(self, text: str, count: int) -> float:
        if not text:
            return math.nan
        if text in self._missing or _NO_READING.fullmatch(text):
            self.marks[text] += count
            return math.nan
        if _TRACE.fullmatch(text):
            self.marks["trace"] += count
            return 0.0
        if number := _NUMBER.fullmatch(text):
            mark = self._mark(number[1])
            whole, _, fraction = number[1].rpartition(mark) if mark in number[1] else (number[1], "", "")
            if re.fullmatch(r"[+-]?(\d*|\d{1,3}([.,' ]\d{3})+)", whole) and re.fullmatch(r"\d*", fraction):
                self.suffixes |= {number[3]} - {None}
                return float(re.sub("[.,' ]", "", whole) + "." + fraction + (number[2] or ""))
        raise ValueError("is not an amount of rain. Correct it, or add it to `missing` if it means no reading.")

    def _mark(self, digits: str) -> str:
        if proven := _decimal_mark(digits):
            if proven == "," and self._taken_as_decimal:
                raise ValueError(
                    f"has a decimal comma, unlike {self._taken_as_decimal!r} above. Set `decimal` to point or comma."
                )
            return proven
        if self._stated:
            return self._stated
        if len(self._proven) == 1:
            return next(iter(self._proven))
        if re.fullmatch(_EITHER, digits):
            if self._proven or "," in digits:
                raise ValueError("may have a decimal or a thousands mark. Set `decimal` to point or comma.")
            self._taken_as_decimal = digits
        return "."


def read_degrees(text: str) -> float:
    """A latitude or longitude: -18.97, -18,97, 18.97 S or 18°58'09"S. NaN if blank."""
    if re.fullmatch(_PLAIN, text) and abs(float(text)) <= 360:
        return float(text)
    plain = _normal(text.replace("º", "°"))
    if _NO_READING.fullmatch(plain):
        return math.nan
    if re.fullmatch(r"[+-]?\d*[.,]?\d+e[+-]?\d+", plain):
        return float(plain.replace(",", "."))
    part, gap = r"(\d*[.,]?\d+)", r"[°:'′’ ]+"
    match = re.fullmatch(rf"([nsew+-]?) ?{part}(?:{gap}{part}(?:{gap}{part})?)?(?:[°'′’\"” ]|deg)*([nsew]?)", plain)
    if match:
        degrees, minutes, seconds = (float((match[i] or "0").replace(",", ".")) for i in (2, 3, 4))
        if degrees <= 360 and minutes < 60 and seconds <= 60:
            sign = -1 if {match[1], match[5]} & {"-", "s", "w"} else 1
            return sign * (degrees + minutes / 60 + seconds / 3600)
    raise ValueError(
        f"{text[:40]!r} is not a latitude or longitude. Give decimal degrees, like -18.97; "
        "or, for metres, set `crs` to their projection."
    )


def _length(text: str, usual_mark: str) -> tuple[float, str] | None:
    """A number, and the word after it. `usual_mark` settles 1,234 and 1.234; if blank, both are thousands."""
    match = re.fullmatch(r"([+-]?\d[\d.,' ]*?) ?([a-z][a-z. ]*)?", _normal(text))
    if not match:
        return None
    whole, _, fraction = match[1].partition(_decimal_mark(match[1]) or usual_mark or "none")
    return (
        (float(re.sub("[.,' ]", "", whole) + "." + fraction), match[2] or "")
        if fraction.isdigit() or not fraction
        else None
    )


def read_distance(text: str) -> float:
    """An easting or a northing, like 512300.5 or 4.512.300. NaN if blank."""
    if is_blank(text):
        return math.nan
    if re.fullmatch(r"[+-]?\d+(\.\d+)?e[+-]?\d+", text.lower()):
        return float(text)
    if (length := _length(text, "")) is None:
        raise ValueError(f"{text[:40]!r} is not an easting or a northing. Give a number, like 512300.")
    return length[0]


def read_height(text: str, label: str = "", latitude: str = "") -> float:
    """A station's height in metres; NaN if the cell is blank, a word or a code.

    Args:
        text: The cell, like `412`, `1,234.5` or `1350 ft`.
        label: The name of its column, which may say feet.
        latitude: The same row's latitude or northing, whose decimal mark tells 1,234 from 1.234.
    """
    decimal_comma = latitude.count(".") > 1 or (latitude.count(",") == 1 and "." not in latitude.partition(",")[2])
    height, units = _length(text, "," if decimal_comma else ".") or (math.nan, "")
    metres = height * (_METRES_IN_A_FOOT if re.search(r"\b(ft|feet|foot)\b", units or words(label)) else 1)
    is_code = re.match(r"(-99+|9999+)\.", f"{height:f}")
    return metres if _LOWEST_M <= metres <= _HIGHEST_M and not is_code else math.nan
