"""What the command line shows: results on standard output, logs on standard error."""

import logging
import sys
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text


def show_logs() -> None:
    for name, result in (("primer_ray", False), ("primer_ray.results", True)):
        logger = logging.getLogger(name)
        logger.handlers, logger.propagate = [_Current(result)], False
        logger.setLevel(logging.INFO)


class _Current(logging.Handler):
    """Looks the stream up for each line, since a progress bar replaces it while it is shown."""

    def __init__(self, result: bool) -> None:
        super().__init__()
        self._result = result

    def emit(self, record: logging.LogRecord) -> None:
        print(self.format(record), file=sys.stdout if self._result else sys.stderr, flush=True)


def show_scores(scores: dict[str, Any], output: str) -> None:
    from primer_ray.verify.report.summary import score_rows, summary_lines

    print("", *summary_lines(scores), sep="\n")
    header, *rows = score_rows(scores)
    if rows:
        table = Table(box=box.SIMPLE_HEAD)
        for number, title in enumerate(header):
            table.add_column(title, justify="right" if number else "left", no_wrap=True)
        for row in rows:
            table.add_row(*map(Text, row))
        Console(width=160).print(table)
    print(f"Report: {output}/report/index.html")


def show_fields(fields: dict[str, Any]) -> None:
    for key, value in fields.items():
        for line in value if isinstance(value, list) else [value]:
            print(f"{key:<13} {'-' if line is None else line}")
