"""What gridded files were found to hold, kept from run to run so that an archive's old files are not opened again.

A description is a tree of this package's dataclasses and of arrays. It is stored as JSON, and nothing is pickled.
"""

import base64
import dataclasses
import importlib
import json
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np

from primer_ray.readers.grids.containers import File, gridded_files
from primer_ray.readers.grids.fields import Fields, NoRain
from primer_ray.store import storage

Description = list[Fields] | NoRain

_MODULES = ("primer_ray.readers.grids.", "primer_ray.data.mesh")


def _encoded(value: Any, arrays: dict[str, str]) -> Any:
    """Plain data. Arrays go into `arrays` under their digests, so that thousands of files share one set of axes."""
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        content = base64.b64encode(value.tobytes()).decode()
        arrays[digest := storage.fingerprint(content)] = content
        return {"array": [digest, value.dtype.str, value.shape]}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple | dict):
        items = value.items() if isinstance(value, dict) else value
        return {type(value).__name__: [_encoded(item, arrays) for item in items]}
    if dataclasses.is_dataclass(value) and (module := type(value).__module__).startswith(_MODULES):
        return {
            "class": [module, type(value).__name__, {key: _encoded(one, arrays) for key, one in vars(value).items()}]
        }
    raise TypeError(f"{type(value)} cannot be part of a description.")


def _decoded(value: Any, arrays: Mapping[str, str]) -> Any:
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "array":
        digest, dtype, shape = content
        return np.frombuffer(bytearray(base64.b64decode(arrays[digest])), dtype).reshape(shape)[()]
    if kind != "class":
        return {"list": list, "tuple": tuple, "dict": dict}[kind](_decoded(item, arrays) for item in content)
    module, name, state = content
    known = getattr(importlib.import_module(module), name) if module.startswith(_MODULES) else None
    if not isinstance(known, type) or not state.keys() >= {field.name for field in dataclasses.fields(known)}:
        raise TypeError(f"{name} is not what it was.")
    instance: object = object.__new__(known)
    vars(instance).update({key: _decoded(one, arrays) for key, one in state.items()})
    return instance


class KnownFiles:
    """The descriptions of one source's files. With no arguments it knows none.

    Args:
        url: Where they are kept.
        versions: For each file's address, a text that changes with the file and with the source's settings.

    Attributes:
        described: What each file holds. Whoever opens another adds it.
        mostly: Most of the files have been read as this source before.
    """

    def __init__(self, url: str = "", versions: Mapping[str, str] = {}) -> None:
        self._url, self._versions = url, versions
        self.described: dict[File, Description] = {}
        self._files: dict[str, list[File]] = {}
        stored = (storage.read_json(url) if url else None) or {}
        entries = stored["files"] if stored.get("release") == version("primer-ray") else {}
        self._entries = {url: entry for url, entry in entries.items() if entry["version"] == versions.get(url)}
        self._arrays: dict[str, str] = stored.get("arrays", {})
        try:
            held = {url: _decoded(entry["held"], self._arrays) for url, entry in self._entries.items()}
        except (TypeError, AttributeError, ImportError):  # other code wrote it, so the files are opened again
            held, self._entries = {}, {}
        for address, described in held.items():
            self._files[address] = list(described)
            self.described |= described
        self.mostly = 2 * len(held) > len(versions)
        self._is_saved = len(held) == len(entries) == len(versions)

    def files(self, url: str) -> list[File]:
        """As `gridded_files`."""
        if url not in self._files:
            self._files[url] = gridded_files(url)
        return self._files[url]

    def save(self) -> None:
        """Keep them for the next run."""
        if self._is_saved or not self.described:
            return
        for url in self._files.keys() - self._entries.keys():
            arrays: dict[str, str] = {}
            held = _encoded({file: self.described[file] for file in self._files[url]}, arrays)
            self._entries[url] = {"version": self._versions.get(url, ""), "held": held, "arrays": list(arrays)}
            self._arrays |= arrays
        used = {digest: self._arrays[digest] for entry in self._entries.values() for digest in entry["arrays"]}
        content = {"release": version("primer-ray"), "files": self._entries, "arrays": used}
        storage.write_bytes(self._url, json.dumps(content).encode())
