"""Files too large to hold in memory, by local path or fsspec URL. A remote one passes through the temporary folder."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from primer_ray.store.storage import local_path, located


@contextmanager
def draft_of(url: str) -> Iterator[Path]:
    """A local path to write to. It replaces the file in one move when the block ends, unless the block raises."""
    target = local_path(url)
    if target is None:  # object stores publish an object only once it is whole
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder, "draft")
            with located(url) as (system, path):
                system.put_file(os.path.join(folder, "draft"), path)
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        draft.touch()
        permissions = draft.stat().st_mode  # the user's usual ones: some writers leave a file to its owner alone
        yield draft
        draft.chmod(permissions)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def local_copy(url: str) -> Iterator[Path]:
    """The file itself if it is on this machine, or else a download that lasts until the block ends."""
    if target := local_path(url):
        yield target
        return
    with tempfile.TemporaryDirectory() as folder:
        with located(url) as (system, path):
            system.get_file(path, os.path.join(folder, "copy"))
        yield Path(folder, "copy")
