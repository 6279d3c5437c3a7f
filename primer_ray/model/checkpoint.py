"""Weights on disk: safetensors, with the model's metadata as JSON in the header. Nothing is pickled."""

import json
import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from primer_ray.data.static import StaticField
from primer_ray.errors import InputError
from primer_ray.model.metadata import FORMAT_VERSION, ModelMetadata
from primer_ray.model.networks import Networks, best_device
from primer_ray.store import storage
from primer_ray.store.large_files import draft_of, local_copy

_LONGEST_HEADER = 100_000_000  # bytes: the limit of safetensors
_STATIC_PARTS = ("lat", "lon", "values")

# Parts of tensors' names as the first release wrote them.
_RENAMED = {
    "margins": "marginals.folds.0.network",
    "relief": "climatology_factor",
    "place": "location",
    "lift": "embed",
    "lift_place": "embed_location",
}


def _current_name(key: str) -> str:
    """A tensor's name in format version 1, as it is now. Its marginals were the network of a single fold."""
    return re.sub(r"\w+", lambda part: _RENAMED.get(part[0], part[0]), key)


def map_tensors(
    covered: np.ndarray, climatology_factor: np.ndarray, static: list[StaticField]
) -> dict[str, dict[str, Tensor]]:
    """The maps that `Networks` is built from, as a checkpoint's groups of tensors."""
    fields = {f"{number}.{part}": getattr(one, part) for number, one in enumerate(static) for part in _STATIC_PARTS}
    groups = {"best": {"covered": covered, "climatology_factor": climatology_factor}, "static": fields}
    return {group: {name: torch.tensor(array) for name, array in arrays.items()} for group, arrays in groups.items()}


@contextmanager
def _reading(url: str) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        raise InputError(f"{url} does not exist. Run `primer train` first.") from error
    except (SafetensorError, KeyError, json.JSONDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{url} is damaged, or is no PRIMER checkpoint. Delete it and train again.") from error


@contextmanager
def _system_errors() -> Iterator[None]:
    """safetensors gives a full disk's error number only in its message: raise it as the OSError that it is."""
    try:
        yield
    except SafetensorError as error:
        if found := re.search(r"os error (\d+)", str(error)):
            raise OSError(int(found[1]), os.strerror(int(found[1]))) from error
        raise


@dataclass(frozen=True)
class Checkpoint:
    """A model's weights with its metadata and, while a stage is under way, all that is needed to resume it.

    Tensors go between memory and the file one by one, so the file's content is never held beside them.

    Attributes:
        tensors: Named groups. `best` holds the weights to sample with; a stage under way has others, to resume from.
        progress: Plain data on a stage under way.
    """

    metadata: ModelMetadata
    tensors: dict[str, dict[str, Tensor]]
    progress: dict[str, Any] = field(default_factory=dict)

    def save(self, url: str) -> None:
        """Replace the file at a path or URL, whole or not at all. Tensors on a GPU are copied to the host first."""
        flat = {
            f"{group}/{name}": tensor.detach().cpu().contiguous()
            for group, tensors in self.tensors.items()
            for name, tensor in tensors.items()
        }
        header = {"primer": json.dumps({"card": self.metadata.model_dump(mode="json"), "progress": self.progress})}
        with draft_of(url) as draft, _system_errors():
            safetensors.torch.save_file(flat, draft, header)

    @classmethod
    def header(cls, url: str) -> "Checkpoint":
        """The metadata and the progress, without reading the tensors."""
        with _reading(url):
            length = int.from_bytes(storage.read_bytes(url, 8), "little")
            content = storage.read_bytes(url, 8 + min(length, _LONGEST_HEADER))
            return cls._from_header(url, json.loads(content[8:])["__metadata__"])

    @classmethod
    def load(cls, url: str, groups: Collection[str] | None = None) -> "Checkpoint":
        """Read a checkpoint into the host's memory: every group of tensors, or only those named."""
        # Not mapped into memory, the default: training replaces the file while these tensors are in use.
        with _reading(url), local_copy(url) as path, safe_open(path, "pt", backend="pread") as file:
            checkpoint = cls._from_header(url, file.metadata() or {})
            for key in file.offset_keys():
                group, name = (_current_name(key) if checkpoint.metadata.format_version == 1 else key).split("/", 1)
                if groups is None or group in groups:
                    checkpoint.tensors.setdefault(group, {})[name] = file.get_tensor(key)
        return checkpoint

    @classmethod
    def _from_header(cls, url: str, entries: dict[str, str]) -> "Checkpoint":
        header = json.loads(entries["primer"])
        if (version := header["card"].get("format_version")) not in range(1, FORMAT_VERSION):
            storage.require_format(url, version, FORMAT_VERSION)
        return cls(ModelMetadata.read(url, header["card"]), {}, header["progress"])

    def networks(self) -> Networks:
        """The best weights, ready to sample, on the GPU if there is one."""
        best = self.tensors["best"]
        static = []
        for number, is_elevation in enumerate(self.metadata.static.values()):
            lat, lon, values = (self.tensors["static"][f"{number}.{part}"].numpy() for part in _STATIC_PARTS)
            static.append(StaticField(lat, lon, values, is_elevation))
        with torch.random.fork_rng(devices=[]):
            networks = Networks(self.metadata, best["covered"].numpy(), best["climatology_factor"].numpy(), static)
        networks.load_state_dict(best)
        return networks.to(best_device()).eval().requires_grad_(False)
