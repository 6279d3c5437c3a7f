"""Which encoding a text file is in."""

import codecs
import re

import charset_normalizer

from primer_ray.readers.gauges import vocabulary as names

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_LATIN = ["gb18030", "cp950", "cp932", "cp949", "cp1251"]

# An error handler for the odd letter that a Windows editor left in a UTF-8 file.
STRAY_BYTES = "primer-stray-bytes"


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(STRAY_BYTES, _as_western)


def _decoded(head: bytes, encoding: str) -> str | None:
    try:
        return codecs.getincrementaldecoder(encoding)().decode(head)
    except UnicodeDecodeError:
        return None


def _names_a_column(text: str) -> bool:
    keys = [names.words(word) for word in re.findall(r"[^\x00-\x7f]+", text[:2000])]
    return bool(names.find(keys, names.RAIN, names.LAT, *names.DATE[:2]))


def detect_encoding(head: bytes) -> tuple[str, bool]:
    """The encoding of a file that starts with these bytes, and whether it is more than a guess."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding, True
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros) and head.count(0) < 0.6 * len(head):
            return encoding, True
    if _decoded(head, "utf-8") is not None:
        return "utf-8", True
    for encoding in _NOT_LATIN:
        if _names_a_column(_decoded(head, encoding) or ""):
            return encoding, False
    # Western words have an accent here and there; other scripts fill whole words with high bytes.
    runs = re.findall(rb"[\x80-\xff]+", head)
    if sum(len(run) > 3 for run in runs) < len(runs) / 4:
        return "utf-8" if not head.decode("utf-8", "ignore").isascii() else "cp1252", False
    lines = b"\n".join(line for line in head.splitlines()[:-1] if not line.isascii())
    match = charset_normalizer.from_bytes(lines, cp_isolation=_NOT_LATIN).best()
    return match.encoding if match else "cp1252", False
