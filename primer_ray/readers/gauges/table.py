"""One shape for text files, workbooks and Parquet: a header, and cells that come in blocks."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from primer_ray.errors import InputError
from primer_ray.readers.gauges.vocabulary import tidy, words

Parsed = TypeVar("Parsed")

# Enough rows to pass the longest agency preamble and still see what the columns hold.
HEAD_ROWS = 400
BLOCK_CELLS = 500_000


@dataclass(frozen=True)
class Block:
    """Some rows of some columns.

    Attributes:
        lines: The number that an editor shows for each row.
        keys: The cells that say where and when, by column.
        columns: The columns of `values`.
        values: Their cells, flat, one column after another. Text, or numbers where the file has types.
    """

    lines: np.ndarray
    keys: dict[int, pa.Array]
    columns: list[int]
    values: pa.Array

    def rows(self, wanted: np.ndarray) -> "Block":
        """The rows where `wanted` is true."""
        keys = {column: cells.filter(wanted) for column, cells in self.keys.items()}
        return Block(self.lines[wanted], keys, self.columns, self.values.filter(np.tile(wanted, len(self.columns))))


@dataclass(frozen=True)
class Table:
    """One table, of which only the top has been read.

    Attributes:
        name: The file, and the sheet or ZIP member, for messages.
        names: The header.
        preamble: The lines above the header.
        subheads: The rows between the header and the data, such as units or coordinates.
        sample: The first rows of data, as wide as `names`.
        blocks: Reads the data, given the key columns and the value columns.
        notes: What was assumed in opening it.
        sheet: Its title, in a workbook.
    """

    name: str
    names: list[str]
    preamble: list[str]
    subheads: list[list[str]]
    sample: list[list[str]]
    blocks: Callable[[list[int], list[int]], Iterator[Block]]
    notes: list[str]
    sheet: str | None = None

    @cached_property
    def keys(self) -> list[str]:
        """The names as `vocabulary.words` writes them, for matching."""
        return [words(name) for name in self.names]

    def seen(self, column: int) -> list[str]:
        """The cells of the sample that are not blank."""
        return [row[column] for row in self.sample if row[column]]

    def label(self, column: int) -> str:
        """A column's name, with what stands under it before the data."""
        return " ".join(row[column] for row in (self.names, *self.subheads))

    @property
    def titles(self) -> list[str]:
        """What is written of the table as a whole: the lines above it, and its sheet's or else its file's name."""
        return [*self.preamble, self.sheet or re.split(r"[/\[]", self.name)[-1]]

    def listing(self) -> str:
        """The first names, for a message."""
        shown = ", ".join(repr(name[:40]) for name in self.names[:12])
        return shown + (", ..." if len(self.names) > 12 else "")

    def column(self, name: str, setting: str) -> int:
        """The column that the user named."""
        for names, wanted in ((self.names, tidy(name)), (self.keys, words(name))):
            if wanted in names:
                return names.index(wanted)
        raise InputError(f"{self.name} has no column {name!r}. Set `{setting}` to one of {self.listing()}.")

    def fault(self, line: int, column: int, cause: object) -> InputError:
        """The error for one cell."""
        return InputError(f"{self.name}, line {line}, column {self.names[column] or column + 1!r}: {cause}")

    def parse(self, block: Block, column: int, read: Callable[[str], Parsed]) -> tuple[list[Parsed], np.ndarray]:
        """Read each distinct text of a key column once. Returns the results, and which one each row has."""
        texts, codes = distinct(block.keys[column])
        results = []
        for code, text in enumerate(texts):
            try:
                results.append(read(text))
            except ValueError as error:
                raise self.fault(block.lines[np.argmax(codes == code)], column, error) from error
        return results, codes


def encode(cells: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """A number for each cell, and the different cells that the numbers stand for."""
    encoded = pc.dictionary_encode(cells, null_encoding="encode")
    return encoded.indices.to_numpy(), encoded.dictionary


def distinct(cells: pa.Array) -> tuple[list[str], np.ndarray]:
    """The different texts, and the position among them of each cell."""
    codes, kinds = encode(cells)
    return as_text(kinds), codes


def as_text(cells: pa.Array) -> list[str]:
    """Cells of any type as tidy text; blank for null."""
    return [tidy(text or "") for text in cells.cast(pa.string()).to_pylist()]
