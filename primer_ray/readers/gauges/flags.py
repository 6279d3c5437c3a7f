"""Quality flags: which readings a table itself says are wrong, or are totals of several days."""

import re
from dataclasses import dataclass

from primer_ray.config.source import flag_codes
from primer_ray.readers.gauges import vocabulary as names
from primer_ray.readers.gauges.layout import Layout
from primer_ray.readers.gauges.table import Table
from primer_ray.readers.gauges.vocabulary import find, words

_MORE_THAN_ONE = r"([2-9]|[1-9]\d+)([.,]0+)?"


@dataclass(frozen=True)
class Flag:
    """Cells that void the readings beside them.

    Attributes:
        columns: For each column of rain, its column of flags.
        bad: The pattern of a cell that voids its reading, in any letter case.
        explained: The agency, the user or a legend has said what the codes mean.
    """

    columns: dict[int, int]
    bad: str
    explained: bool = True

    def voids(self, cell: str) -> bool:
        """Whether the reading beside this cell is to be dropped."""
        return bool(re.fullmatch(self.bad, cell, re.IGNORECASE))


def means_bad(meaning: str) -> bool:
    """Whether a legend's words, like `probably_bad` or `estimated cumulative`, void a reading."""
    text = re.sub(r"\b(?:no|not|non|without) (?:a |an )?(?!valid|ok|good|reliable|use)\w+", "", words(meaning))
    if re.search(r"\b(?:filled|corrected|interpolated|disaggregated|passed)\b", text):
        return False
    refusals = r"not (?:valid|ok|good|reliable|use)|unreliable|out of range|multi ?day"
    return bool(re.search(rf"\b(?:{names.BAD_READING.pattern}|{refusals})\b", text))


def flag_subject(key: str) -> str | None:
    """What a name like `rain qc` flags: blank for a bare `flag`, and None if it is no flag's name."""
    subject = " ".join(word for word in key.split() if not names.FLAG_WORD.fullmatch(word))
    # Alone, `Q` is discharge and `code` a station's.
    return None if subject == key or key in ("q", "code") else subject


def unexplained(name: str, codes: str = "") -> str:
    """The note on flags that nothing explains."""
    return (
        f"{name} holds flags whose meaning is not known{f' ({codes})' * bool(codes)}; set `flagged` to drop the "
        "readings that have some of them."
    )


def _any_code(codes: list[str]) -> str:
    return "|".join(rf"{re.escape(code)}(\.0+)?" for code in codes)


def _of_agency(table: Table, layout: Layout) -> list[Flag]:
    if not layout.agency or not layout.agency.void:
        return []
    pattern, bad = layout.agency.void
    days = layout.times.days_across
    found = {i: layout.agency.column(table, pattern.replace("{day}", str(days.get(i, "")))) for i in layout.values}
    return [Flag({rain: flags for rain, flags in found.items() if flags is not None}, bad)]


def _in_legend(table: Table, column: int) -> list[str]:
    """The bad codes in a line above the header, like `quality: 0 = valid, 1 = suspect`."""
    about = (line for line in table.preamble if set(words(line).split()) >= set(table.keys[column].split()))
    entry = r"""\b(\w{1,3}) ?[=:] ?['"]?((?:[^\W\d]{2,}[ -]?)+)(?! ?[=:])"""
    return [code for line in about for code, meaning in re.findall(entry, line) if means_bad(meaning)]


def _by_name(table: Table, layout: Layout) -> list[Flag]:
    """Columns like `flag`, `rain_qc` or `A12 quality`, and `days of accumulation`."""
    flags = [Flag(dict.fromkeys(layout.values, i), _MORE_THAN_ONE) for i in find(table.keys, names.DAYS_SUMMED)]
    by_key = {table.keys[rain]: rain for rain in layout.values}
    for column, key in enumerate(table.keys):
        subject = flag_subject(key)
        if subject is None or column in layout.values or column in layout.about.values():
            continue
        if subject in by_key:
            flagged = [by_key[subject]]
        elif len(layout.values) == 1 and set(subject.split()) <= set(table.keys[layout.values[0]].split()):
            flagged = layout.values
        else:
            continue
        codes = _in_legend(table, column)
        bad = "|".join(filter(None, [names.BAD_READING.pattern, _any_code(codes)]))
        flags.append(Flag(dict.fromkeys(flagged, column), bad, explained=bool(codes)))
    return flags


def find_flags(table: Table, layout: Layout, stated: str | None) -> list[Flag]:
    """The flags of a table: its agency's or else those known by their names, and those that the user `stated`."""
    flags = _of_agency(table, layout) if layout.agency else _by_name(table, layout)
    if not stated:
        return flags
    name, codes = flag_codes(stated)
    key = table.keys[table.column(name, "flagged")]
    # Met Éireann has an `ind` before each quantity.
    column = min((i for i, other in enumerate(table.keys) if other == key), key=lambda i: abs(i - layout.values[0]))
    own = next((flag.columns for flag in flags if {*flag.columns.values()} == {column}), None)
    others = [flag for flag in flags if flag.columns is not own]
    return [*others, Flag(own or dict.fromkeys(layout.values, column), _any_code(codes))]
