"""What kind of file this is, by its content, and the tables in it."""

import codecs
import gzip
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import IO, cast

from fsspec.core import url_to_fs

from primer_ray.errors import InputError
from primer_ray.readers.gauges.header import Finder
from primer_ray.readers.gauges.parquet import open_parquet
from primer_ray.readers.gauges.table import Block, Table
from primer_ray.readers.gauges.text import Opener, open_text
from primer_ray.readers.gauges.workbook import open_workbook

# Text in a ZIP is streamed; a workbook's strings are held in memory.
MAX_UNPACKED_BYTES = 20 * 2**30
MAX_WORKBOOK_BYTES = 2**30
# Tables of rain pack up to about a hundredfold; a file of one repeated byte packs a thousandfold.
MAX_PACKING, _ANY_PACKING_BYTES = 500, 2**25

_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
# Sound files that are not tables, by the pattern of their first bytes.
_NOT_TABLES = {
    rb"CDF[\x01\x02\x05]": "NetCDF",
    rb"\x89HDF": "NetCDF or HDF5",
    rb"GRIB": "GRIB",
    rb"%PDF": "a PDF",
    rb"\x89PNG|\xff\xd8\xff": "an image",
    rb"(?i)<!doctype|<html|<table": "a web page, perhaps of a failed download",
    rb"<\?xml": "XML",
    rb'\{\s*"|\[\s*[\[{]': "JSON",
    rb"SQLite format": "an SQLite database or a GeoPackage",
    rb"\x00\x01\x00\x00Standard ": "an Access database",
    rb"ZDSS": "a HEC-DSS database",
    rb"RD[ABX][23]\n|X\n\x00\x00\x00[\x02\x03]": "an R data file",
    rb"MATLAB \d": "a MATLAB file",
    rb"<stata_dta>": "a Stata file",
    rb"\$FL[23]@": "an SPSS file",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x04\x05]\x95": "a Python pickle",
    rb"ARROW1|FEA1": "an Arrow or Feather file",
    rb"[\x03\x30\x83][\x00-\xc8][\x01-\x0c][\x01-\x1f][\x00-\xff]{3}\x00": "a dBase file",
    rb'"?TOB[123]"?,': "a Campbell logger's binary file",
    rb"BZh\d": "packed with bzip2",
}
# Sound ZIPs that hold no table, by the pattern of a member's name.
_NOT_TABLE_ZIPS = {
    r"content\.xml": "an OpenDocument file",
    r"xl/workbook\.bin": "a binary Excel workbook (.xlsb)",
    r"word/.*": "a Word document",
    r".*\.shp": "a zipped shapefile",
    r".*\.npy": "a NumPy archive",
}
# DWD and BoM pack the readings with files that describe them.
_AGENCY_MEMBER = re.compile(r"(.*/)?(produkt_.*\.txt|IDCJAC.*_Data\.csv)")
_TEXT_MEMBER = re.compile(r"(?!__MACOSX|(.*/)?(readme|licen[cs]e)).*\.(csv|tsv|txt|dat|dly|rdb)", re.IGNORECASE)


@contextmanager
def _blaming(name: str, *faults: type[Exception]) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot open {name}: {error.strerror or 'no such file'}. Check the path.") from error
    except faults as error:
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0][:150]
        raise InputError(f"{name} is cut off or damaged ({cause}). Export or fetch it again.") from error


_STREAM_FAULTS = (OSError, EOFError, UnicodeError, zlib.error, zipfile.BadZipFile, NotImplementedError)


def _require_size(name: str, packed: int, unpacked: int, limit: int) -> None:
    if unpacked > min(limit, max(MAX_PACKING * packed, _ANY_PACKING_BYTES)):
        raise InputError(
            f"{name} unpacks to {unpacked:,} bytes or more, over the limit of {limit:,} bytes or "
            f"{MAX_PACKING} times its size. Save the table as plain CSV."
        )


class _Gunzipped(gzip.GzipFile):
    """A gzip stream states no size, so the limit is kept while it is read."""

    def read1(self, size: int = -1) -> bytes:
        content = super().read1(size)
        packed = cast(IO[bytes], self.fileobj).tell()
        _require_size(self.name, packed, self.tell(), MAX_UNPACKED_BYTES)
        return content


@contextmanager
def _open(url: str, member: str | None = None) -> Iterator[IO[bytes]]:
    system, path = url_to_fs(url)
    with ExitStack() as stack:
        stream = stack.enter_context(system.open(path, "rb"))
        packed = stream.read(2) == b"\x1f\x8b"
        stream.seek(0)
        if member:
            stream = stack.enter_context(stack.enter_context(zipfile.ZipFile(stream)).open(member))
        elif packed:
            stream = stack.enter_context(_Gunzipped(url, fileobj=stream))
        yield stream


def _guarded(table: Table, faults: tuple[type[Exception], ...]) -> Table:
    """The table, with damage that shows only further down blamed on its file."""

    def blocks(keys: list[int], values: list[int]) -> Iterator[Block]:
        with _blaming(table.name, *faults):
            yield from table.blocks(keys, values)

    return replace(table, blocks=blocks)


def _not_a_table(url: str, kind: str) -> InputError:
    return InputError(f"{url} is {kind}, not a table that can be read. Give a CSV, Excel or Parquet file.")


def _members(url: str, opener: Opener) -> list[str] | None:
    """The text tables in a ZIP; None if the ZIP is a workbook."""
    with opener() as stream, zipfile.ZipFile(stream) as archive:
        entries = archive.infolist()
    names = [entry.filename for entry in entries]
    workbook = "xl/workbook.xml" in names
    packed, unpacked = sum(e.compress_size for e in entries), sum(e.file_size for e in entries)
    _require_size(url, packed, unpacked, MAX_WORKBOOK_BYTES if workbook else MAX_UNPACKED_BYTES)
    if workbook:
        return None
    chosen = list(filter(_AGENCY_MEMBER.fullmatch, names)) or list(filter(_TEXT_MEMBER.fullmatch, names))
    for member, kind in _NOT_TABLE_ZIPS.items():
        if not chosen and any(re.fullmatch(member, name) for name in names):
            raise _not_a_table(url, kind)
    if not chosen or any(entry.flag_bits & 1 for entry in entries):
        raise InputError(f"{url} is a ZIP with no text table that can be read. Unpack it, or save it as CSV.")
    return sorted(chosen)


def open_tables(url: str, find_header: Finder, wanted: str, encoding: str | None, sheet: str | None) -> list[Table]:
    """The tables in a file: one, or one for each sheet or ZIP member.

    Args:
        url: The file.
        find_header: Finds the header among the first rows.
        wanted: What the header must have, for the message if there is none.
        encoding: Of text; found from the file if not given.
        sheet: The only sheet to read.
    """

    def headless(name: str) -> InputError:
        return InputError(f"{name} has no header with {wanted}. Add them, or check that this is the right file.")

    opener = partial(_open, url)
    with _blaming(url, *_STREAM_FAULTS, ImportError, ValueError):
        with opener() as stream:
            start = stream.read(64)
        members = _members(url, opener) if start.startswith(b"PK\x03\x04") else [""]
    for mark, kind in _NOT_TABLES.items():
        if re.match(mark, start.removeprefix(codecs.BOM_UTF8).lstrip()):
            raise _not_a_table(url, kind)

    if members is None or start.startswith((_OLD_WORKBOOK, b"PAR1")):
        # These libraries answer a damaged file with whatever error it happens to cause.
        with _blaming(url, Exception), opener() as stream:
            if start.startswith(b"PAR1"):
                tables = open_parquet(url, opener)
            else:
                tables = open_workbook(url, stream.read(), sheet, find_header)
        if not tables:
            raise headless(url)
        return [_guarded(table, (Exception,)) for table in tables]

    tables = []
    for member in members:
        name = f"{url}[{member}]" if member else url
        with _blaming(name, *_STREAM_FAULTS):
            table = open_text(name, partial(_open, url, member), encoding, find_header)
        if table is None:
            raise headless(name)
        tables.append(_guarded(table, _STREAM_FAULTS))
    return tables
