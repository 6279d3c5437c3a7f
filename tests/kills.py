"""What a kill would leave behind, at every moment of some work."""

import os
import shutil
import threading
from contextlib import contextmanager

import pytest

from primer_ray.store import folders

_CHANGES = [(os, name) for name in ("replace", "link", "unlink", "rmdir")] + [(folders, "_exchange")]


@contextmanager
def states_of(folder, scratch):
    """Gives a list, which fills with a copy of the folder from before each change that the block makes to any file."""
    states, seen, lock = [], set(), threading.RLock()

    def copying_first(change):
        def changed(*arguments, **options):
            with lock:
                files = frozenset((path, path.stat().st_ino) for path in folder.rglob("*") if _is_settled(path))
                if files not in seen:
                    seen.add(files)
                    states.append(scratch / str(len(states)))
                    shutil.copytree(folder, states[-1])
                return change(*arguments, **options)

        return changed

    with pytest.MonkeyPatch.context() as patch:
        for module, name in _CHANGES:
            patch.setattr(module, name, copying_first(getattr(module, name)))
        yield states


def _is_settled(path):
    """Not a file that is being written under a passing name, which ends in 32 random digits."""
    return len(path.name.removesuffix(".partial").rpartition(".")[2]) != 32 and path.is_file()
