"""Files by local path or fsspec URL, written whole or not at all."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from primer_ray.errors import InputError, plain_credential_errors

# fsspec's own messages name these packages in passing, or not at all.
_PACKAGES = {"s3": "s3fs", "s3a": "s3fs", "gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs", "abfs": "adlfs"}


def join(folder: str, *names: str) -> str:
    """A path or URL inside a folder."""
    return "/".join([folder.rstrip("/"), *names])


def _file_system(url: str) -> tuple[Any, str]:
    scheme = url.partition("://")[0]
    try:
        return url_to_fs(url)
    except ImportError as error:
        remedy = f"Run `pip install {_PACKAGES[scheme]}`." if scheme in _PACKAGES else str(error)
        raise InputError(f"{url} needs a package for {scheme}:// that is not installed. {remedy}") from error
    except ValueError as error:
        raise InputError(f"Cannot use {url}: {error}. Give a local path, or a URL such as s3://BUCKET/x.") from error


@contextmanager
def located(url: str) -> Iterator[tuple[Any, str]]:
    """The fsspec file system of a URL and the path in it, with no listing cached: other machines write there too."""
    with plain_credential_errors(url):
        system, path = _file_system(url)
        system.invalidate_cache()
        yield system, path


def local_path(url: str) -> Path | None:
    """The path on this machine, or None for a remote URL."""
    system, path = _file_system(url)
    return Path(path) if isinstance(system, LocalFileSystem) else None


def exists(url: str) -> bool:
    """Whether a file or a folder is there."""
    with located(url) as (system, path):
        return bool(system.exists(path))


def is_file(url: str) -> bool:
    """Whether a file is there."""
    with located(url) as (system, path):  # `isfile` alone takes any failure for "no"
        return bool(system.exists(path) and system.isfile(path))


def names_in(folder: str) -> list[str]:
    """The sorted names in a folder; none if it does not exist."""
    with located(folder) as (system, path):
        entries = system.ls(path, detail=False) if system.isdir(path) else []
    return sorted(entry.rstrip("/").rsplit("/", 1)[-1] for entry in entries)


def remove(url: str) -> None:
    """Delete a file or a folder, if it is there. The name is never read as a glob."""
    with located(url) as (system, path):
        if not system.exists(path):
            return
        if isinstance(system, LocalFileSystem):
            system.rm(path, recursive=True)
        else:
            for file in system.find(path):
                system.rm_file(file)


def read_bytes(url: str, most: int | None = None) -> bytes:
    """A file's content, or its first `most` bytes."""
    with located(url) as (system, path):
        return bytes(system.cat_file(path, end=most))


def write_bytes(url: str, content: bytes) -> None:
    """Replace a file in one move, so that a reader sees the old content or the new, never a part."""
    target = local_path(url)
    if target is None:  # object stores publish an object only once it is whole
        with located(url) as (system, path):
            system.pipe_file(path, content)
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        draft.write_bytes(content)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def copy(source: str, target: str) -> None:
    """Copy a file within one file system, as `write_bytes` would write it. An object store does so by itself."""
    if local_path(target):
        write_bytes(target, read_bytes(source))
        return
    with located(source) as (system, path):
        system.cp_file(path, _file_system(target)[1])


def read_json(url: str) -> Any:
    """The content of a JSON file, or None if there is no such file."""
    try:
        return json.loads(read_bytes(url))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{url} is damaged ({error}). Delete it and run again.") from error


def write_json(url: str, content: Any) -> None:
    """Write strict JSON, which has no NaN, as `write_bytes` does."""
    write_bytes(url, (json.dumps(content, indent=2, allow_nan=False) + "\n").encode())


def fingerprint(*parts: Any) -> str:
    """A short digest of plain data, which changes whenever any part does."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:16]


def require_format(url: str, found: object, supported: int) -> None:
    """Refuse what a later release wrote, rather than misread it."""
    if found != supported:
        raise InputError(
            f"{url} has format version {found}, and this release reads version {supported}. Upgrade PRIMER."
        )
