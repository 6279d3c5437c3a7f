"""What the command line shows: results on standard output, logs on standard error."""

import logging
import sys
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_TABLE_WIDTH = 160  # characters; so wide that no name is cut short, whatever the terminal
_KEY = (
    "CRPS is the whole ensemble's error and MAE the mean absolute error, in mm per step: lower is better.\n"
    "Bias (total over the gauges' total) and the spread-skill ratio (spread over error) are best at 1."
)


def show_logs() -> None:
    """Print what `primer_ray.results` logs on standard output, and the package's other logs on standard error."""
    for name, result in (("primer_ray", False), ("primer_ray.results", True)):
        logger = logging.getLogger(name)
        logger.handlers, logger.propagate = [_StreamHandler(result)], False
        logger.setLevel(logging.INFO)


class _StreamHandler(logging.Handler):
    """A log handler that looks its stream up for each line, since a progress bar replaces it while it is shown."""

    def __init__(self, result: bool) -> None:
        super().__init__()
        self._result = result

    def emit(self, record: logging.LogRecord) -> None:
        print(self.format(record), file=sys.stdout if self._result else sys.stderr, flush=True)


def show_scores(scores: dict[str, Any], output: str, folder: str = "report") -> None:
    """Print the summary and the table of a run's `scores.json`, and where its report is."""
    from primer_ray.verify.report.summary import score_rows, summary_lines

    print("", *summary_lines(scores), sep="\n")
    header, *rows = score_rows(scores)
    if rows:
        table = Table(box=box.SIMPLE_HEAD)
        for number, title in enumerate(header):
            table.add_column(title, justify="right" if number else "left", no_wrap=True)
        for row in rows:
            table.add_row(*map(Text, row))
        Console(width=_TABLE_WIDTH).print(table)
        print(_KEY)
    print(f"Report: {output}/{folder}/index.html")


def show_fields(fields: dict[str, Any]) -> None:
    """Print each key beside its value, or beside each of a list of values."""
    for key, value in fields.items():
        for line in value if isinstance(value, list) else [value]:
            print(f"{key:<13} {'-' if line is None else line}")
