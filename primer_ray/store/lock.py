"""Who may write in an output folder: one run at a time, and only over what PRIMER wrote.

On a disk, the operating system holds the lock. Object stores have no locks, so there a run holds a lease (Gray and
Cheriton 1989): it keeps rewriting a file, and a file that stands still has been abandoned.
"""

import ctypes
import errno
import logging
import signal
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from primer_ray.errors import InputError, RunError
from primer_ray.store import storage
from primer_ray.tasks import repeating

logger = logging.getLogger(__name__)

_MARK, _LOCK = ".primer", ".primer.lock"
_HEARTBEAT = 3.0  # seconds between renewals of a lease
_BEATS_TO_TAKE_OVER = 5  # a lease that misses this many is taken to have lost its run
_BEATS_TO_GIVE_UP = 100  # a holder rides out a shorter outage, unless another run has come meanwhile
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)


@contextmanager
def sole_writer(output: str) -> Iterator[None]:
    """Hold the output folder for the length of a block, or refuse if another run does.

    If the lock is lost, the block is interrupted as by Ctrl-C, and `RunError` is raised.
    """
    local = storage.local_path(output)
    with _file_lock(local) if local else _lease(output):
        yield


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
    from filelock import FileLock, Timeout

    # A soft lock is a file that outlives a killed run, and would bar the command that resumes it.
    lock = FileLock(folder / _LOCK, blocking=False, fallback_to_soft=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise _busy(str(folder)) from None
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another `output`.") from error
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
        raise InputError(
            f"The file system of {folder} has no file locks (flock), which keep a second run out. Mount it with locks "
            "(Lustre: -o flock; NFS: without nolock), or choose an `output` on another disk or in a bucket."
        ) from error
    try:
        yield
    finally:
        lock.release()


class _Lease:
    """One run's hold on a folder in an object store. Its file holds the run's id and the time of the last renewal."""

    def __init__(self, output: str) -> None:
        self._output, self._url, self._id = output, storage.join(output, _LOCK), uuid.uuid4().hex
        self._renewed = time.monotonic()
        self.lost_because: str | None = None

    def _write(self) -> None:
        storage.write_json(self._url, [self._id, time.time()])
        self._renewed = time.monotonic()

    def _is_ours(self) -> bool:
        found = storage.read_json(self._url)
        return isinstance(found, list) and found[:1] == [self._id]

    def take(self) -> None:
        if (seen := storage.read_json(self._url)) is not None:
            for _ in range(_BEATS_TO_TAKE_OVER):
                time.sleep(_HEARTBEAT)
                if storage.read_json(self._url) not in (seen, None):
                    raise _busy(self._output)
        self._write()
        time.sleep(_HEARTBEAT / 3)  # of two runs that start together, the later write stands
        if not self._is_ours():
            raise _busy(self._output)

    def renew(self, on_loss: Callable[[], None]) -> None:
        """Read before writing: another run may have taken over during an outage, or while this machine slept."""
        if self.lost_because:
            return
        try:
            if self._is_ours():
                self._write()
                return
            self.lost_because = "another run has taken it"
        except Exception as error:
            if time.monotonic() - self._renewed < _BEATS_TO_GIVE_UP * _HEARTBEAT:
                raise
            self.lost_because = f"it could not be renewed ({error})"
        on_loss()

    def release(self) -> None:
        try:
            if not self.lost_because and self._is_ours():
                storage.remove(self._url)
        except Exception as error:  # the run's own outcome matters more, and the lease runs out by itself
            logger.warning("Could not release the lock on %s: %s", self._output, error)


@contextmanager
def _interruptible() -> Iterator[Callable[[], None]]:
    """Gives a function with which another thread raises KeyboardInterrupt in this one."""
    thread = threading.get_ident()
    if threading.current_thread() is not threading.main_thread():  # takes effect when its current call returns
        raise_in = ctypes.pythonapi.PyThreadState_SetAsyncExc
        yield lambda: raise_in(ctypes.c_ulong(thread), ctypes.py_object(KeyboardInterrupt))
        return
    # A signal also ends a wait. Not SIGINT, which Ray's jobs block and background jobs ignore; nothing uses SIGURG.
    before = signal.signal(signal.SIGURG, signal.default_int_handler)
    try:
        yield lambda: signal.pthread_kill(thread, signal.SIGURG)
    finally:
        signal.signal(signal.SIGURG, before)


@contextmanager
def _lease(output: str) -> Iterator[None]:
    lease = _Lease(output)
    lease.take()
    try:
        with (
            _interruptible() as interrupt,
            repeating(lambda: lease.renew(interrupt), _HEARTBEAT, f"renew the lock on {output}"),
        ):
            yield
    except (KeyboardInterrupt, Exception):  # a library may have turned the interrupt into an error of its own
        if not lease.lost_because:
            raise
    finally:
        lease.release()
    if lease.lost_because:
        raise RunError(
            f"This run lost its lock on {output}, and has stopped: {lease.lost_because}. Run the command again when "
            "no other run is writing there."
        )
