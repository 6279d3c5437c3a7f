"""Weights on disk: safetensors, with the card and any other plain data as JSON in the header. Nothing is pickled."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError
from torch import Tensor

from primer_ray.errors import InputError
from primer_ray.model.metadata import FORMAT_VERSION, ModelMetadata
from primer_ray.model.networks import Networks
from primer_ray.store import storage

_LONGEST_HEADER = 100_000_000  # bytes: the limit of safetensors


# Parts of tensors' names as the first release wrote them.
_RENAMED = {
    "margins": "marginals",
    "relief": "climatology_factor",
    "place": "location",
    "lift": "embed",
    "lift_place": "embed_location",
}


def _current_name(key: str) -> str:
    return re.sub(r"\w+", lambda part: _RENAMED.get(part[0], part[0]), key)


@contextmanager
def _reading(url: str) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        raise InputError(f"{url} does not exist. Run `primer train` first.") from error
    except (SafetensorError, KeyError, json.JSONDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{url} is damaged, or is no PRIMER checkpoint. Delete it and train again.") from error


@dataclass(frozen=True)
class Checkpoint:
    """Attributes:
    tensors: Named groups. `best` holds the weights to sample with; a stage under way has others, to resume from.
    progress: Plain data on a stage under way.
    """

    metadata: ModelMetadata
    tensors: dict[str, dict[str, Tensor]]
    progress: dict[str, Any] = field(default_factory=dict)

    def save(self, url: str) -> None:
        flat = {
            f"{group}/{name}": tensor.detach().cpu().contiguous()
            for group, tensors in self.tensors.items()
            for name, tensor in tensors.items()
        }
        header = {"primer": json.dumps({"card": self.metadata.model_dump(mode="json"), "progress": self.progress})}
        storage.write_bytes(url, safetensors.torch.save(flat, header))

    @classmethod
    def header(cls, url: str) -> "Checkpoint":
        """The card and the progress, without reading the tensors."""
        with _reading(url):
            length = int.from_bytes(storage.read_bytes(url, 8), "little")
            return cls._from_header(url, storage.read_bytes(url, 8 + min(length, _LONGEST_HEADER)))

    @classmethod
    def load(cls, url: str) -> "Checkpoint":
        with _reading(url):
            content = storage.read_bytes(url)
            flat, checkpoint = safetensors.torch.load(content), cls._from_header(url, content)
        for key, tensor in flat.items():
            group, name = _current_name(key).split("/", 1)
            checkpoint.tensors.setdefault(group, {})[name] = tensor
        return checkpoint

    @classmethod
    def _from_header(cls, url: str, content: bytes) -> "Checkpoint":
        length = int.from_bytes(content[:8], "little")
        header = json.loads(json.loads(content[8 : 8 + length])["__metadata__"]["primer"])
        storage.require_format(url, header["card"].get("format_version"), FORMAT_VERSION)
        return cls(ModelMetadata.model_validate(header["card"]), {}, header["progress"])

    def networks(self) -> Networks:
        """The best weights, ready to sample, on the GPU if there is one."""
        with torch.random.fork_rng(devices=[]):
            networks = Networks(
                self.metadata, *(self.tensors["best"][name].numpy() for name in ("covered", "climatology_factor"))
            )
        networks.load_state_dict(self.tensors["best"])
        return networks.to("cuda" if torch.cuda.is_available() else "cpu").eval().requires_grad_(False)
