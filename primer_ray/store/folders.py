"""Putting one folder in another's place in a single move, where the system can."""

import ctypes
import os
import sys
from collections.abc import Iterable
from pathlib import Path

from primer_ray.store import storage

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2  # from Linux's fcntl.h and fs.h


def _exchange(one: Path, other: Path) -> bool:
    """Swap two folders with Linux's `renameat2`. Network file systems, among others, refuse."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    return rename is not None and not rename(_AT_FDCWD, bytes(one), _AT_FDCWD, bytes(other), _RENAME_EXCHANGE)


def swap_in(draft: str, target: str, kept: Iterable[str]) -> bool:
    """Swap a draft with the folder `target`, so that there is no instant at which that is part old and part new.

    Args:
        draft: Afterwards it holds what `target` held.
        target: An existing folder.
        kept: Files of `target` that the draft lacks. They are linked into it first, which copies no data.

    Returns:
        Whether it could be done. If not, `target` is as it was.
    """
    new, old = storage.local_path(draft), storage.local_path(target)
    if new is None or old is None:
        return False
    try:
        for name in kept:
            os.link(f"{old}/{name}", f"{new}/{name}")
    except OSError:  # this file system has no hard links
        return False
    return _exchange(new, old.resolve())
