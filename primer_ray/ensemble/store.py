"""The Zarr store of an ensemble, which many tasks fill at once, each its own chunks."""

import re
import warnings
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.storage import MemoryStore

from primer_ray.data import cf
from primer_ray.ensemble.layout import framed
from primer_ray.errors import InputError
from primer_ray.store import storage
from primer_ray.store.ensembles import ROOT, WITHHELD, attributes

_GRID, _POINTS = "precipitation", "point_precipitation"


def _skeleton(
    coords: dict[str, xr.Variable], chunks: tuple[int, ...], step: np.timedelta64, about: dict[str, Any]
) -> dict[str, bytes]:
    """The files of the store before any member is drawn. `chunks` are the grid's, whose dimensions come first."""
    frame = framed(coords, step).assign_attrs(about)
    files: dict[str, Any] = {}
    frame.to_zarr(MemoryStore(files), consolidated=False, zarr_format=3)
    for name, repeated in cf.repeated_attributes(frame.coords).items():
        zarr.open_array(MemoryStore(files), path=name).attrs.update(repeated)
    dimensions = list(coords)[: len(chunks)]
    arrays = {_GRID: (dimensions, chunks)}
    if "point" in coords:
        arrays[_POINTS] = [*dimensions[:-2], "point"], (*chunks[:-2], len(coords["point"]))
    for name, (own, chunked) in arrays.items():
        zarr.open_group(MemoryStore(files)).create_array(
            name,
            shape=tuple(len(coords[axis]) for axis in own),
            chunks=chunked,
            dtype="float32",
            fill_value=np.nan,
            dimension_names=own,
            attributes={**cf.RAIN, **cf.placement(own)},
            chunk_key_encoding={"name": "default", "separator": "."},  # one listing then shows every chunk
        )
    with warnings.catch_warnings(action="ignore"):  # that consolidated metadata is not in the Zarr 3 standard yet
        zarr.consolidate_metadata(MemoryStore(files))
    return {name: content.to_bytes() for name, content in files.items()}


def begin(
    url: str,
    coords: dict[str, xr.Variable],
    chunks: tuple[int, ...],
    step: np.timedelta64,
    about: dict[str, Any],
) -> set[tuple[int, ...]]:
    """Make the store, or take up an unfinished one with the same `about["fingerprint"]`. Returns the chunks it has."""
    unfinished = attributes(url, WITHHELD)
    names = [name for name in storage.names_in(url) if not name.startswith(f".{WITHHELD}")]
    if names and "fingerprint" not in unfinished | attributes(url):
        raise InputError(f"{url} was not written by PRIMER, and is left as it is. Move it, or rename the ensemble.")
    files = _skeleton(coords, chunks, step, about)
    root = files.pop(ROOT)
    if unfinished.get("fingerprint") != about["fingerprint"]:
        # In this order, a kill at any point leaves a store that is ours, unreadable, and matches no settings.
        storage.write_json(storage.join(url, WITHHELD), {"attributes": {"fingerprint": None}})
        for name in sorted(set(names) - {WITHHELD}, key=lambda name: name != ROOT):
            storage.remove(storage.join(url, name))
    for name, content in (files | {WITHHELD: root}).items():
        storage.write_bytes(storage.join(url, name), content)
    found = (re.fullmatch(r"c((?:\.\d+)+)", name) for name in storage.names_in(storage.join(url, _GRID)))
    return {tuple(map(int, match[1][1:].split("."))) for match in found if match}


def write_chunk(url: str, chunk: tuple[int, ...], grid: np.ndarray, points: np.ndarray) -> None:
    """A chunk appears whole or not at all, and the grid's comes last, so one of those that exists is done."""
    for name, index, rain in ((_POINTS, chunk[:-1], points), (_GRID, chunk, grid)):
        if rain.size:
            array = zarr.open_array(storage.join(url, name), mode="r+").with_config({"write_empty_chunks": True})
            array.blocks[index] = rain


def finish(url: str) -> None:
    storage.write_bytes(storage.join(url, ROOT), storage.read_bytes(storage.join(url, WITHHELD)))
    storage.remove(storage.join(url, WITHHELD))
