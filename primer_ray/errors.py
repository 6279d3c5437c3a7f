"""The failures that are reported in one message, without a traceback."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The user's input is at fault. The message names the file, the place, the cause and the remedy."""


class RunError(RuntimeError):
    """A run cannot go on, for a known cause other than its input."""


@contextmanager
def plain_disk_errors(output: str) -> Iterator[None]:
    """Say so when the disk is full or read-only, through however many libraries the error has come."""
    try:
        yield
    except Exception as error:
        cause: BaseException | None = error
        while cause and getattr(cause, "errno", None) not in (errno.ENOSPC, errno.EDQUOT, errno.EROFS):
            cause = cause.__cause__ or cause.__context__
        if not isinstance(cause, OSError):
            raise
        if cause.errno == errno.EROFS:
            raise InputError(f"Cannot write to {output}: it is read-only. Choose another `output`.") from error
        raise RunError(
            f"The disk is full while writing {output}. Free some space and run again: finished work is kept."
        ) from error


class NoOverlapError(InputError):
    """The sources share no place, or no time."""
