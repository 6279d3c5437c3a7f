"""Who may write in an output folder: one run at a time, and only over what PRIMER wrote."""

import fcntl
import logging
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from primer_ray.errors import InputError
from primer_ray.store import storage
from primer_ray.tasks import repeating

logger = logging.getLogger(__name__)

_MARK, _LOCK = ".primer", ".primer.lock"
_HEARTBEAT = 3.0  # seconds; a lease that misses five has lost its run


def claim(output: str, name: str) -> None:
    """Mark a subfolder as ours, unless it already holds someone else's files."""
    folder = storage.join(output, name)
    names = storage.names_in(folder)
    if _MARK in names:
        return
    if any(not name.startswith(".") for name in names) or (not names and storage.is_file(folder)):
        raise InputError(f"{folder} was not written by PRIMER, and is left as it is. Choose another `output`.")
    storage.write_bytes(storage.join(folder, _MARK), b"PRIMER wrote this folder, and may replace its files.\n")


def _busy(output: str) -> InputError:
    return InputError(f"Another run is writing to {output}. Wait for it to end, or choose another `output`.")


@contextmanager
def _file_lock(folder: Path) -> Iterator[None]:
    """The system drops it when the process ends, however that happens."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / _LOCK).open("a")
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another `output`.") from error
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise _busy(str(folder)) from None
        yield


@contextmanager
def _lease(output: str) -> Iterator[None]:
    """Object stores have no locks. The holder keeps changing a file; one that stands still has been abandoned."""
    url, holder = storage.join(output, _LOCK), uuid.uuid4().hex
    if (seen := storage.read_json(url)) is not None:
        for _ in range(5):
            time.sleep(_HEARTBEAT)
            if storage.read_json(url) not in (seen, None):
                raise _busy(output)
    storage.write_json(url, [holder, 0])
    time.sleep(_HEARTBEAT / 3)  # of two runs that start together, the later write stands
    if storage.read_json(url) != [holder, 0]:
        raise _busy(output)

    def beat() -> None:
        try:
            storage.write_json(url, [holder, time.time()])
        except OSError as error:
            logger.warning("Could not renew the lock on %s: %s", output, error)

    try:
        with repeating(beat, _HEARTBEAT):
            yield
    finally:
        storage.remove(url)


@contextmanager
def sole_writer(output: str) -> Iterator[None]:
    local = storage.local_path(output)
    with _file_lock(local) if local else _lease(output):
        yield
