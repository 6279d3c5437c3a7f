"""From rows of text, as text files and workbooks hold them, to a table."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from primer_ray.errors import InputError
from primer_ray.readers.gauges.header import Header
from primer_ray.readers.gauges.table import Block, Table
from primer_ray.readers.gauges.vocabulary import TOTAL, tidy, words


class Batch(NamedTuple):
    """Rows, as a list array of text, and the line on which each starts."""

    lines: np.ndarray
    rows: pa.ListArray


def batch_of(numbered: list[tuple[int, list[str]]]) -> Batch:
    """A batch of rows that each come with their line."""
    rows = pa.array([row for _, row in numbered], pa.list_(pa.string()))
    return Batch(np.array([line for line, _ in numbered], int), rows)


def _is_aside(cells: list[str], names: list[str]) -> bool:
    """A row that is no data: a comment, a footnote, totals, or the header again where files were joined."""
    filled = [tidy(cell) for cell in cells if tidy(cell)]
    if not filled or re.match("```|# |#$", filled[0]):
        return True
    if [filled[0].lstrip("#"), *filled[1:]] == list(filter(None, names)):
        return True
    if len(filled) == 1 and re.match(r"[#*]|\D+:|(\D\S* ){3}", filled[0]):
        return True
    dated = (re.match(r"\d+[-/.]\w+[-/.]\d|\d{8}", cell) for cell in filled)
    return bool(TOTAL.fullmatch(words(filled[0]))) and not any(dated)


def _data_rows(name: str, names: list[str], batch: Batch) -> np.ndarray:
    """Which rows are data. One with too few or too many cells is refused: its values may have moved."""
    offsets, cells = batch.rows.offsets.to_numpy(), batch.rows.values
    counts = np.diff(offsets)
    leads = pc.dictionary_encode(cells.take(offsets[:-1]))
    # Nearly every row starts with a date or an id, and needs no closer look.
    odd = ~pc.match_substring_regex(leads.dictionary, r"^ *[\w.-]*\d[\d:/. T+-]*$").to_numpy(False)
    odd[odd] = [_is_aside([lead], names[:1]) for lead in leads.dictionary.filter(odd).to_pylist()]
    doubtful = odd[leads.indices.to_numpy()] | (counts < len(names))
    for extra in range(len(names), counts.max(initial=0)):
        longer = np.flatnonzero(counts > extra)
        spill = pc.utf8_length(pc.utf8_trim_whitespace(cells.take(offsets[longer] + extra)))
        doubtful[longer[spill.to_numpy() > 0]] = True
    keep = np.ones(len(counts), bool)
    for row in np.flatnonzero(doubtful):
        texts = batch.rows[row].as_py()
        if _is_aside(texts, names):
            keep[row] = False
        elif len(texts) < len(names) or any(map(tidy, texts[len(names) :])):
            remedy = (
                "The file may be cut off: fetch it again, or complete the row."
                if len(texts) < len(names)
                else "Put quotes around a cell that holds the separator, or name the extra column."
            )
            raise InputError(
                f"{name}, line {batch.lines[row]}: {len(texts)} cells under a header of {len(names)}. " + remedy
            )
    return np.flatnonzero(keep)


def _blocks(
    name: str,
    names: list[str],
    batches: Callable[[], Iterator[Batch]],
    keys: list[int],
    values: list[int],
) -> Iterator[Block]:
    for batch in batches():
        kept = _data_rows(name, names, batch)
        if len(kept):
            starts, cells = batch.rows.offsets.to_numpy()[kept], batch.rows.values
            places = np.array(values, int)[:, None] + starts
            yield Block(
                batch.lines[kept],
                {key: cells.take(starts + key) for key in keys},
                values,
                cells.take(places.ravel()),
            )


def table_of(
    name: str,
    head: list[list[str]],
    header: Header,
    preamble: list[str],
    batches: Callable[[], Iterator[Batch]],
    notes: list[str],
) -> Table:
    """A table of rows of text.

    Args:
        name: The file, for messages.
        head: The first rows that are not blank.
        header: Where among them the names and the data are.
        preamble: The lines above the header.
        batches: Reads the rows from the first row of data on.
        notes: What was assumed in opening it.
    """
    width = len(header.names)
    padded = [[*row, *[""] * width][:width] for row in head]
    sample = [padded[i] for i in range(header.data, len(head)) if not _is_aside(head[i], header.names)]
    blocks = partial(_blocks, name, header.names, batches)
    return Table(name, header.names, preamble, padded[header.row + 1 : header.data], sample, blocks, notes)
