"""Simulated regions, written as ordinary input files, for the demo, the tests and the benchmarks."""

import hashlib

from primer_ray.errors import InputError
from primer_ray.simulation.files import CONFIG, region_files
from primer_ray.simulation.regions import REGIONS
from primer_ray.store import storage

__all__ = ["REGIONS", "simulate"]

# The checksum of each file as it was written: a file that differs is the user's, or was edited by them.
_LEDGER = "inputs/simulated_checksums.json"


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _found(url: str) -> str | None:
    return _checksum(storage.read_bytes(url)) if storage.exists(url) else None


def simulate(folder: str, region: str = "demo", seed: int = 0) -> str:
    """Write a region's inputs and its config into a folder or fsspec URL, and return the config's path.

    Files that are already as they should be are left untouched, so a run on them stays up to date.
    """
    if region not in REGIONS:
        raise InputError(f"No simulated region is named {region!r}; use {', '.join(REGIONS)}.")
    files = region_files(REGIONS[region], seed)
    wanted = {name: _checksum(content) for name, content in files.items()}
    try:
        written = storage.read_json(storage.join(folder, _LEDGER)) or {}
        found = {name: _found(storage.join(folder, name)) for name in files}
        for name in files:
            if found[name] not in (None, wanted[name], written.get(name)):
                raise InputError(
                    f"{storage.join(folder, name)} was edited, or not written by the simulation, and "
                    "would be overwritten. Choose another folder, or move that file."
                )
        for name, content in files.items():
            if found[name] != wanted[name]:
                storage.write_bytes(storage.join(folder, name), content)
        if written | wanted != written:
            storage.write_json(storage.join(folder, _LEDGER), written | wanted)
    except (NotADirectoryError, IsADirectoryError, FileExistsError, PermissionError) as error:
        raise InputError(f"Cannot write in {folder}: {error}. Choose another folder.") from error
    return storage.join(folder, CONFIG)
