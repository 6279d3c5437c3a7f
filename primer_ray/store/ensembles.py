"""Where an ensemble is stored, in which format, and how far it has come. Light to import.

Until its last chunk is written, a store keeps its root metadata under another name. So no reader, ours or
anyone's, can open a half-written ensemble and take it for whole.
"""

from typing import Any

from primer_ray.store import storage

FORMAT_VERSION = 1
ROOT, WITHHELD = "zarr.json", ".unfinished.json"


def ensemble_url(output: str, name: str) -> str:
    return storage.join(output, "ensembles", f"{name}.zarr")


def draft_url(url: str) -> str:
    """Where the changes to a finished store are gathered."""
    folder, _, name = url.rstrip("/").rpartition("/")
    return storage.join(folder, f".{name}.draft")


def is_current(url: str, fingerprint: str) -> bool:
    """Whether the store is finished, has this fingerprint, and has no update under way."""
    return attributes(url).get("fingerprint") == fingerprint and not storage.exists(draft_url(url))


def attributes(url: str, file: str = ROOT) -> dict[str, Any]:
    return (storage.read_json(storage.join(url, file)) or {}).get("attributes", {})
