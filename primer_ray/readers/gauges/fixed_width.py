"""Text tables that have neither header nor separator, and are known by the shape of their lines."""

import itertools
import re
from dataclasses import dataclass
from functools import cached_property


@dataclass(frozen=True)
class FixedWidth:
    """One such format.

    Attributes:
        line: The pattern with which each of its lines starts.
        widths: The name of each column, and its width in characters.
    """

    line: str
    widths: dict[str, int]

    @cached_property
    def _spans(self) -> list[tuple[int, int]]:
        return list(itertools.pairwise([0, *itertools.accumulate(self.widths.values())]))

    def cells(self, line: str) -> list[str]:
        """A line's cells: too few if it is cut off, and one if it is not of this format."""
        if not re.match(self.line, line):
            return [line.strip()]
        # Editors strip the blank flags from the end of a line; no number is that short.
        length = len(line.rstrip("\n")) + 3
        return [line[first:stop].strip() for first, stop in self._spans if stop <= length]


_GHCN_DAY = {"VALUE": 5, "MFLAG": 1, "QFLAG": 1, "SFLAG": 1}

# As NOAA's readme.txt for GHCN-Daily gives them: a station's `.dly` file, and `ghcnd-stations.txt`.
FORMATS = (
    FixedWidth(
        r"[A-Z]{2}[\w-]{9}\d{6}[A-Z][A-Z\d*]{3}[ \d-]{4}\d",
        {"ID": 11, "YEAR": 4, "MONTH": 2, "ELEMENT": 4}
        | {f"{part}{day}": width for day in range(1, 32) for part, width in _GHCN_DAY.items()},
    ),
    FixedWidth(
        r"[A-Z]{2}[\w-]{9} [ \d-]{3}\.\d{4} [ \d-]{4}\.\d{4} [ \d-]{4}\.\d",
        {"ID": 11, "LATITUDE": 9, "LONGITUDE": 10, "ELEVATION": 7},
    ),
)
