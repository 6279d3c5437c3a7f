"""Tables in Excel workbooks, new and old."""

import datetime as dt
import io
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from primer_ray.errors import InputError
from primer_ray.readers.gauges.header import Finder
from primer_ray.readers.gauges.rows import Batch, batch_of, table_of
from primer_ray.readers.gauges.table import BLOCK_CELLS, HEAD_ROWS, Table
from primer_ray.readers.gauges.vocabulary import tidy

Sheet = Callable[[], Iterable[Iterable[Any]]]


def _xlsx_sheets(content: bytes) -> dict[str, Sheet]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles, which are not read
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some writers state a size that cuts the table short
    return {sheet.title: partial(sheet.iter_rows, values_only=True) for sheet in book.worksheets}


def _xls_sheets(content: bytes) -> dict[str, Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def rows(sheet: Any) -> Iterator[Iterable[Any]]:
        return (map(value, row) for row in sheet.get_rows())

    return {sheet.name: partial(rows, sheet) for sheet in book.sheets()}


def _text(value: Any) -> str:
    if isinstance(value, float):
        # As 1.2340, a true number cannot be taken for text with a thousands mark.
        text = repr(value).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, dt.timedelta):
        return "{:02}:{:02}".format(*divmod(round(value.total_seconds() / 60), 60))
    return "" if value is None else tidy(str(value))


def _rows(sheet: Sheet) -> Iterator[tuple[int, list[str]]]:
    numbered = ((line, [_text(value) for value in row]) for line, row in enumerate(sheet(), 1))
    return ((line, row) for line, row in numbered if any(row))


def _batches(sheet: Sheet, first_line: int, margin: int, width: int) -> Iterator[Batch]:
    rows = ((line, (row[margin:] + [""] * width)[:width]) for line, row in _rows(sheet) if line >= first_line)
    while some := list(itertools.islice(rows, max(1, BLOCK_CELLS // 4 // width))):
        yield batch_of(some)


def _table(name: str, sheet: Sheet, find_header: Finder) -> Table | None:
    head = list(itertools.islice(_rows(sheet), HEAD_ROWS))
    margin = min((next(i for i, cell in enumerate(row) if cell) for _, row in head), default=0)
    rows = [row[margin:] for _, row in head]
    header = find_header(rows)
    if not header or header.data == len(rows):
        return None
    batches = partial(_batches, sheet, head[header.data][0], margin, len(header.names))
    return table_of(name, rows, header, [";".join(row) for row in rows[: header.row]], batches, [])


def open_workbook(name: str, content: bytes, wanted: str | None, find_header: Finder) -> list[Table]:
    """The table on the sheet that is wanted, or on every sheet that has one."""
    sheets = _xlsx_sheets(content) if content.startswith(b"PK") else _xls_sheets(content)
    titles = [title for title in sheets if wanted is None or tidy(title).lower() == tidy(wanted).lower()]
    if not titles:
        raise InputError(f"{name} has no sheet {wanted!r}. Set `sheet` to one of {', '.join(sheets)}.")
    tables = {title: _table(f"{name}[{title}]", sheets[title], find_header) for title in titles}
    return [replace(table, sheet=title) for title, table in tables.items() if table]
