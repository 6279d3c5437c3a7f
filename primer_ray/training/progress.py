"""Progress of training, passed from the workers to the driver through the output folder, which all machines share.

It is only shown, so no fault in writing or reading it may end training.
"""

import contextlib
import time
from collections.abc import Iterator

from primer_ray.store import storage
from primer_ray.store.paths import progress_url
from primer_ray.tasks import progress_bar, repeating

_PERIOD = 1  # seconds


class ProgressWriter:
    """Call it with each step and its loss. Several may share an output, each for a `fold` of its own."""

    def __init__(self, output: str, fold: int = 0) -> None:
        self._url, self._fold, self._written = progress_url(output), fold, 0.0

    def __call__(self, step: int, loss: float) -> None:
        if time.monotonic() > self._written + _PERIOD:
            with contextlib.suppress(Exception):  # a bucket's errors are not all OSError
                storage.write_json(self._url, {"step": step, "loss": loss, "fold": self._fold})
            self._written = time.monotonic()


@contextlib.contextmanager
def watched(output: str, title: str, total: int) -> Iterator[None]:
    """Show the steps taken, summed over the folds, for the length of a block."""
    url, steps = progress_url(output), dict[int, int]()
    with contextlib.suppress(Exception):
        storage.remove(url)
    with progress_bar(title, total) as show:

        def watch() -> None:
            if state := storage.read_json(url):
                steps[state["fold"]] = state["step"]
                show(sum(steps.values()), f"loss {state['loss']:.3f}")

        with repeating(watch, _PERIOD):
            yield
        show(total, "")
    with contextlib.suppress(Exception):
        storage.remove(url)
