"""Progress on standard error: a bar on a terminal, and a line at each tenth in a log."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

logger = logging.getLogger(__name__)

Item = TypeVar("Item")


@contextmanager
def progress_bar(title: str, total: int) -> Iterator[Callable[[int, str], None]]:
    """Gives a function to call with the count so far and a remark."""
    console, tenths = Console(stderr=True), {0}
    text = TextColumn("{task.description}", markup=False), TextColumn("{task.fields[remark]}", markup=False)
    columns = (
        text[0],
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
        text[1],
    )
    with Progress(*columns, console=console, disable=not console.is_terminal) as bar:
        task = bar.add_task(title, total=total, remark="")

        def show(done: int, remark: str) -> None:
            bar.update(task, completed=done, remark=remark)
            if bar.disable and (tenth := 10 * done // total) not in tenths:
                tenths.add(tenth)
                logger.info("%s [%-10s] %d/%d %s", title, "#" * tenth, done, total, remark)

        yield show


def tracked(items: Iterable[Item], title: str, total: int, done: int = 0) -> Iterator[Item]:
    with progress_bar(title, total) as show:
        for count, item in enumerate(items, done + 1):
            show(count, "")
            yield item
