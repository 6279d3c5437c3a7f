"""Long-running work: handing it out as tasks, showing its progress, and repeating an action beside it."""

import logging
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

# Like the built-in `map`, which is one: results come in the order of the items. The function and the items
# must pickle, and a call may be repeated after a machine is lost, so it must be safe to run twice.
Mapper: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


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


@contextmanager
def repeating(action: Callable[[], None], seconds: float) -> Iterator[None]:
    """Call `action` at this interval for the length of a block, and never after it."""
    over = threading.Event()

    def repeat() -> None:
        while not over.wait(seconds):
            action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
