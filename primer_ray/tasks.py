"""Long-running work: handing it out as tasks, showing its progress, and repeating an action beside it."""

import logging
import threading
import time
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


def here_at_first(mapper: Mapper, seconds: float) -> Mapper:
    """A mapper that works in this process, and hands to `mapper` only the items that are left after some seconds."""

    def mapped(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        listed, start = list(items), time.monotonic()
        for done, item in enumerate(listed):
            if time.monotonic() - start > seconds:
                yield from mapper(function, listed[done:])
                return
            yield function(item)

    return mapped


@contextmanager
def progress_bar(title: str, total: int) -> Iterator[Callable[[int, str], None]]:
    """Show a bar on a terminal, or a line for each tenth in a log.

    Gives a function to call with the count so far and a remark.
    """
    console, tenths = Console(stderr=True), {0}
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
        TextColumn("{task.fields[remark]}", markup=False),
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
    """The items, with a progress bar that starts at `done` of `total`."""
    with progress_bar(title, total) as show:
        for count, item in enumerate(items, done + 1):
            show(count, "")
            yield item


@contextmanager
def repeating(action: Callable[[], None], seconds: float, purpose: str = "report progress") -> Iterator[None]:
    """Call a function at a fixed period on a thread, for the length of a block and never after it.

    A call that fails does not end the repeating. The first of a run of failures is logged.

    Args:
        action: The function.
        seconds: The pause between calls.
        purpose: Completes "Could not ..." in that log line.
    """
    over = threading.Event()

    def repeat() -> None:
        failing = False
        while not over.wait(seconds):
            try:
                action()
                failing = False
            except Exception as error:
                if not failing:
                    logger.warning("Could not %s, and will keep trying: %s", purpose, error)
                failing = True

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
