"""Tables in text files, with any separator, read a few megabytes at a time."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from primer_ray.errors import InputError
from primer_ray.readers.gauges.encodings import STRAY_BYTES, detect_encoding
from primer_ray.readers.gauges.fixed_width import FORMATS, FixedWidth
from primer_ray.readers.gauges.header import Finder
from primer_ray.readers.gauges.rows import Batch, batch_of, table_of
from primer_ray.readers.gauges.table import BLOCK_CELLS, HEAD_ROWS, Table
from primer_ray.readers.gauges.vocabulary import tidy

Opener = Callable[[], AbstractContextManager[IO[bytes]]]

MAX_LINE = 8_000_000
_BATCH_CHARACTERS = 1_500_000
_HEAD_CHARACTERS = 200_000
_OPEN_QUOTE = re.compile(r'(^|[,;|\t]) *"[^"]*$')
_SEPARATORS = ("\t", ";", "|", ",", " ")


def _line(name: str, stream: IO[str]) -> str:
    line = stream.readline(MAX_LINE)
    if len(line) == MAX_LINE:
        raise InputError(f"{name} has a line over the limit of {MAX_LINE:,} characters. Is it a table?")
    return line


def _head(name: str, stream: IO[str]) -> list[tuple[int, str]]:
    """The first rows that are not blank, with their line numbers."""
    head: list[tuple[int, str]] = []
    size = 0
    for number, line in enumerate(iter(partial(_line, name, stream), ""), 1):
        if head and head[-1][1].count('"') % 2 and line.count('"') % 2 and _OPEN_QUOTE.search(head[-1][1]):
            head[-1] = head[-1][0], f"{head[-1][1]} {line.rstrip()}"
        elif re.search(r'[^\s,;|"]', line):
            head.append((number, line.rstrip("\n")))
        size += len(line)
        if len(head) == HEAD_ROWS or size > (_HEAD_CHARACTERS if len(head) > 12 else 4 * MAX_LINE):
            break
    return head


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip().lstrip("# ")
    try:
        return [tidy(cell) for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])] or [""]
    except csv.Error:  # a cell too long to be one: this is not the separator
        return [line]


def _quoted(name: str, lines: list[str], more: Iterator[str], separator: str, start: int) -> tuple[Batch, int]:
    """These lines as rows, and the number of lines used: a cell in quotes may run on into `more`."""
    source = itertools.chain(lines, more)
    if separator == " ":
        source = itertools.chain((line.replace("\t", " ").strip() for line in lines), more)
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=True)
    rows = []
    while reader.line_num < len(lines):
        line = start + reader.line_num
        try:
            rows.append((line, next(reader) or [""]))
        except csv.Error as error:
            raise InputError(
                f"{name}, line {line}: a quote is not closed at the end of its cell ({error}). "
                "The file may be cut off: fetch it again, or correct the row."
            ) from error
    return batch_of(rows), reader.line_num


def _batches(name: str, opener: Opener, encoding: str, separator: str, first_line: int) -> Iterator[Batch]:
    with opener() as raw, io.TextIOWrapper(raw, encoding, STRAY_BYTES) as stream:
        more = iter(partial(_line, name, stream), "")
        for _ in range(first_line - 1):
            next(more)
        line = first_line
        while text := stream.read(_BATCH_CHARACTERS) + next(more, ""):
            if '"' in text:
                batch, used = _quoted(name, io.StringIO(text).readlines(), more, separator, line)
            else:
                lines = pc.split_pattern(pa.array([text.removesuffix("\n")]), "\n").values
                if separator == " ":
                    rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
                else:
                    rows = pc.split_pattern(lines, separator)
                batch, used = Batch(line + np.arange(len(lines)), rows), len(lines)
            yield batch
            line += used


def _fixed_batches(name: str, opener: Opener, encoding: str, form: FixedWidth, first_line: int) -> Iterator[Batch]:
    with opener() as raw, io.TextIOWrapper(raw, encoding, STRAY_BYTES) as stream:
        lines = itertools.islice(enumerate(iter(partial(_line, name, stream), ""), 1), first_line - 1, None)
        while some := list(itertools.islice(lines, BLOCK_CELLS // len(form.widths))):
            yield batch_of([(number, form.cells(line)) for number, line in some])


def _open_fixed(
    name: str, opener: Opener, encoding: str, head: list[tuple[int, str]], find_header: Finder
) -> Table | None:
    for form in FORMATS:
        lines = [(number, line) for number, line in head if re.match(form.line, line)]
        if len(lines) >= len(head) / 2:
            rows = [list(form.widths), *(form.cells(line) for _, line in lines)]
            batches = partial(_fixed_batches, name, opener, encoding, form, lines[0][0])
            return table_of(name, rows, header, [], batches, []) if (header := find_header(rows)) else None
    return None


def open_text(name: str, opener: Opener, encoding: str | None, find_header: Finder) -> Table | None:
    """The table in a text file, split at the separator that gives it a header; None if none does."""
    notes = []
    if encoding is None:
        with opener() as raw:
            encoding, sure = detect_encoding(raw.read(_HEAD_CHARACTERS))
        if not sure:
            notes.append(f"The text is not UTF-8 and was read as {encoding}; set `encoding` if names look wrong.")
    with opener() as raw, io.TextIOWrapper(raw, encoding, STRAY_BYTES) as stream:
        head = _head(name, stream)
    if not head:
        raise InputError(f"{name} is empty. Export or fetch it again.")
    text = "".join(line for _, line in head)
    if len(re.findall("[\0-\x08\x0e-\x1a]", text)) > max(4, len(text) / 30):
        raise InputError(f"{name} is not text, nor any other kind of file that is read. Save it as CSV or NetCDF.")
    if table := _open_fixed(name, opener, encoding, head, find_header):
        return table
    # The last lines are data, so they hold the separator; a preamble may hold anything.
    recent = [line for _, line in head[-10:]]
    for separator in _SEPARATORS:
        if sum(separator in line for line in recent) < min(2, len(recent)):
            continue
        rows = [_cells(line, separator) for _, line in head]
        header = find_header(rows)
        if header and header.data < len(rows):
            preamble = [line for _, line in head[: header.row]]
            batches = partial(_batches, name, opener, encoding, separator, head[header.data][0])
            return table_of(name, rows, header, preamble, batches, notes)
    return None
