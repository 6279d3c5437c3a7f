"""The Zarr store of an ensemble, which many tasks fill at once, each its own chunks.

A new ensemble is written in place, with its root withheld. A finished one is never written into by a task: what has
changed goes into a draft beside it, which then takes its place. Store and draft each have a ledger, with a digest of
the evidence of each event (a step, or a forecast's run). A chunk that exists is always what its ledger says.
"""

import itertools
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
import zarr
from zarr.storage import MemoryStore

from primer_ray.data import cf
from primer_ray.ensemble.layout import framed
from primer_ray.errors import InputError
from primer_ray.store import storage
from primer_ray.store.ensembles import ROOT, WITHHELD, attributes, draft_url
from primer_ray.store.folders import swap_in
from primer_ray.store.ledger import Ledger, hashed, ledger_url, read_ledger, write_ledger

GRID, POINTS, REAL_TIME = "precipitation", "point_precipitation", "real_time_precipitation"
_MEANINGS = {REAL_TIME: {"long_name": "rain in the interval, without the next step's background"}}
_EVENT_AXES = ("time", "init_time")
_TIMES_A_CHUNK = 4096  # fixed, so that a reader who opened the store before it grew can still read its times

# A chunk's position along each dimension before the cells or the points.
Chunk: TypeAlias = tuple[int, ...]


def _skeleton(
    coords: dict[str, xr.Variable], arrays: Mapping[str, dict[str, int]], step: np.timedelta64, about: dict[str, Any]
) -> dict[str, bytes]:
    """The files of the store before any member is drawn. `arrays` gives each one's chunk size along its dimensions."""
    frame = framed(coords, step).assign_attrs(about)
    for variable in frame.variables.values():
        if variable.dims and variable.dims[0] in _EVENT_AXES:
            variable.encoding["chunks"] = (_TIMES_A_CHUNK, *variable.shape[1:])
    files: dict[str, Any] = {}
    frame.to_zarr(MemoryStore(files), consolidated=False, zarr_format=3)
    for name, repeated in cf.repeated_attributes(frame.coords).items():
        zarr.open_array(MemoryStore(files), path=name).attrs.update(repeated)
    for name, sizes in arrays.items():
        zarr.open_group(MemoryStore(files)).create_array(
            name,
            shape=tuple(len(coords[axis]) for axis in sizes),
            chunks=tuple(sizes.values()),
            dtype="float32",
            fill_value=np.nan,
            dimension_names=list(sizes),
            attributes={**cf.RAIN, **cf.placement(sizes), **_MEANINGS.get(name, {})},
            chunk_key_encoding={"name": "default", "separator": "."},  # one listing then shows every chunk
        )
    with warnings.catch_warnings(action="ignore"):  # that consolidated metadata is not in the Zarr 3 standard yet
        zarr.consolidate_metadata(MemoryStore(files))
    return {name: content.to_bytes() for name, content in files.items()}


@dataclass(frozen=True)
class ChunkWriter:
    """What a task needs to write chunks.

    Attributes:
        url, folder: The ensemble, and where its chunks are being written: there, or in its draft.
        events_a_chunk: Along the first dimension; 0 for draws from a prior, which have no events.
        held_at: For each event, where the finished store holds it with the same evidence; -1 if it must be drawn.
    """

    url: str
    folder: str
    events_a_chunk: int
    held_at: np.ndarray

    def _events(self, chunk: Chunk) -> np.ndarray:
        size = self.events_a_chunk
        return np.arange(chunk[0] * size, min((chunk[0] + 1) * size, len(self.held_at))) if size else np.zeros(1, int)

    def to_draw(self, chunk: Chunk) -> np.ndarray:
        """The positions of the chunk's events that cannot be copied."""
        events = self._events(chunk)
        return events[self.held_at[events] < 0]

    def write(self, chunk: Chunk, drawn: Mapping[str, list[np.ndarray]]) -> None:
        """Write a chunk of each array, given its members, (member, ...), for each event of `to_draw`."""
        held_at = self.held_at[self._events(chunk)]
        for name, members in drawn.items():
            array = zarr.open_array(storage.join(self.folder, name), mode="r+")
            if not self.events_a_chunk:
                array.with_config({"write_empty_chunks": True}).blocks[chunk] = members[0]
                continue
            within = [
                slice(number * size, min((number + 1) * size, length))
                for number, size, length in zip(chunk[1:], array.chunks[1:], array.shape[1:], strict=False)
            ]
            shape = *(part.stop - part.start for part in within), *array.shape[len(chunk) :]
            rain = np.empty((len(held_at), *shape), np.float32)
            rain[held_at < 0] = np.reshape(members, (len(members), *shape))
            if (held_at >= 0).any():
                finished = zarr.open_array(storage.join(self.url, name), mode="r")
                rain[held_at >= 0] = finished.oindex[held_at[held_at >= 0], *within]
            array.with_config({"write_empty_chunks": True}).blocks[chunk] = rain


class Revision:
    """The work that brings one store up to date, whether it is absent, half written or behind its inputs.

    Args:
        url: The store.
        coords: Those of the grid come first, in the order of its dimensions.
        chunks: The grid's.
        step: The length of an interval.
        about: The attributes, with a `fingerprint`.
        basis: Changes with all that every event depends on, such as the model.
        digests: Of each event's evidence; a single one if there are no events.
        real_time: The points have a second array, `REAL_TIME`.

    Attributes:
        chunks: All that the ensemble has.
        remaining: Those that tasks must write, with `writer`, before `finish` is called.
    """

    def __init__(
        self,
        url: str,
        coords: dict[str, xr.Variable],
        chunks: tuple[int, ...],
        step: np.timedelta64,
        about: dict[str, Any],
        basis: str,
        digests: np.ndarray,
        real_time: bool = False,
    ) -> None:
        grid = dict(zip(coords, chunks, strict=False))
        leading, axis = dict(list(grid.items())[:-2]), next(iter(grid))
        at_points = [POINTS, *[REAL_TIME] * real_time] if "point" in coords else []
        self.arrays = {name: leading | {"point": len(coords["point"])} for name in at_points} | {GRID: grid}
        self._files = _skeleton(coords, self.arrays, step, about)
        self._root = self._files.pop(ROOT)
        self._url, self._events_a_chunk = url, chunks[0] if axis in _EVENT_AXES else 0
        others = {name: one.values.tolist() for name, one in coords.items() if name not in _EVENT_AXES}
        events = coords[axis].values if self._events_a_chunk else np.zeros(1, int)
        self._ledger: Ledger = {
            "basis": np.array(storage.fingerprint(basis, self.arrays, others)),
            "events": events.astype("datetime64[s]"),
            "digests": digests,
        }
        counts = [math.ceil(len(coords[name]) / size) for name, size in leading.items()]
        self.chunks: list[Chunk] = list(itertools.product(*map(range, counts)))

        _require_ours(url)
        finished, drafted = storage.exists(storage.join(url, ROOT)), storage.exists(draft_url(url))
        self._before = self._ledger_of(url) if finished else {}
        before = self._before.get("events", events[:0])
        self._grows = bool(self._before) and np.array_equal(before, self._ledger["events"][: len(before)])
        present = self._present(url) if self._before else set()
        self._kept = present & self._agreeing(self._before) if self._grows else set()
        self._folder = draft_url(url) if finished or drafted else url
        self._is_unchanged = len(self._kept) == len(self.chunks) and not drafted
        self._done = set() if self._is_unchanged else self._take_up()
        self.remaining = [chunk for chunk in self.chunks if chunk not in self._kept and chunk not in self._done]
        self.writer = ChunkWriter(url, self._folder, self._events_a_chunk, self._held_at(present))

    def _ledger_of(self, folder: str) -> Ledger:
        """Empty unless it has this one's basis."""
        ledger = read_ledger(ledger_url(folder))
        return ledger if ledger and ledger["basis"] == self._ledger["basis"] else {}

    def _names(self, chunk: Chunk) -> list[str]:
        """Its file in each array."""
        return [
            f"{name}/c." + ".".join(map(str, chunk + (0,) * (len(sizes) - len(chunk))))
            for name, sizes in self.arrays.items()
        ]

    def _listing(self, folder: str) -> set[str]:
        return {f"{name}/{file}" for name in self.arrays for file in storage.names_in(storage.join(folder, name))}

    def _present(self, folder: str) -> set[Chunk]:
        """The chunks that a folder has in every array, also beyond this ensemble's last event."""
        listing, depth = self._listing(folder), len(self.chunks[0])
        numbers = (name.split(".")[1:] for name in listing if name.startswith(f"{GRID}/c."))
        found = {tuple(map(int, parts[:depth])) for parts in numbers if all(map(str.isdigit, parts))}
        return {chunk for chunk in found if listing.issuperset(self._names(chunk))}

    def _agreeing(self, ledger: Ledger) -> set[Chunk]:
        """The chunks to which another ledger gives the same events, with the same evidence."""
        if not (ledger and self._events_a_chunk):
            return set(self.chunks if ledger else ())
        ours, theirs = (
            np.add.reduceat(hashed(one["events"], one["digests"]), range(0, len(one["events"]), self._events_a_chunk))
            for one in (self._ledger, ledger)
        )
        return {chunk for chunk in self.chunks if chunk[0] < len(theirs) and ours[chunk[0]] == theirs[chunk[0]]}

    def _held_at(self, present: set[Chunk]) -> np.ndarray:
        if not (self._before and self._events_a_chunk):
            return np.full(len(self._ledger["events"]), -1)
        events, digests = self._before["events"], self._before["digests"]
        found = np.searchsorted(events, self._ledger["events"]).clip(max=len(events) - 1)
        same = (events[found] == self._ledger["events"]) & (digests[found] == self._ledger["digests"])
        numbers, counts = np.unique([chunk[0] for chunk in present], return_counts=True)
        whole = numbers[counts == sum(chunk[0] == 0 for chunk in self.chunks)]
        return np.where(same & np.isin(found // self._events_a_chunk, whole), found, -1)

    def _take_up(self) -> set[Chunk]:
        """Clear the folder of all but the chunks that an interrupted run left and that still hold. Returns those."""
        folder = self._folder
        done = self._present(folder) & self._agreeing(self._ledger_of(folder))
        # In this order, a kill at any point leaves a folder that is ours, unreadable, and true to its ledger.
        storage.write_bytes(storage.join(folder, WITHHELD), self._root)
        storage.remove(storage.join(folder, ROOT))
        for name in set(storage.names_in(folder)) - {WITHHELD, *(self.arrays if done else ())}:
            storage.remove(storage.join(folder, name))
        self._clear(folder, done)
        write_ledger(ledger_url(folder), self._ledger)
        for name, content in self._files.items():
            storage.write_bytes(storage.join(folder, name), content)
        return done

    def _clear(self, folder: str, chunks: set[Chunk]) -> None:
        """Remove other chunks from the arrays of rain, and the scraps of any write that was cut short."""
        for name in self._listing(folder) - {name for chunk in chunks for name in self._names(chunk)} - {*self._files}:
            if (url := storage.join(folder, name)) != ledger_url(folder):
                storage.remove(url)

    def finish(self) -> None:
        """Make the result the store that readers open."""
        url, folder = self._url, self._folder
        if self._is_unchanged:
            storage.write_bytes(storage.join(url, ROOT), self._root)
            return
        storage.write_bytes(storage.join(folder, ROOT), self._root)
        storage.remove(storage.join(folder, WITHHELD))
        if folder != url:
            if not swap_in(folder, url, (name for chunk in self._kept - self._done for name in self._names(chunk))):
                self._copy_in()
            storage.remove(ledger_url(folder))  # first: it may now be the old store's, and is about to lose chunks
            storage.remove(folder)

    def _copy_in(self) -> None:
        """A file at a time, where folders cannot be swapped. A store that only grows can be read throughout."""
        url = self._url
        if self._grows:
            digests = self._before["digests"]
            unsettled = np.where(digests == self._ledger["digests"][: len(digests)], digests, np.uint64(0))
            write_ledger(ledger_url(url), self._before | {"digests": unsettled})
        else:
            storage.write_bytes(storage.join(url, WITHHELD), self._root)
            storage.remove(storage.join(url, ROOT))
            for name in set(storage.names_in(url)) - {WITHHELD}:
                storage.remove(storage.join(url, name))
        for name in (name for chunk in self.chunks if chunk not in self._kept for name in self._names(chunk)):
            storage.copy(storage.join(self._folder, name), storage.join(url, name))
        for name in sorted(self._files, key=lambda name: name.endswith(ROOT)):  # values before the shapes
            storage.write_bytes(storage.join(url, name), self._files[name])
        storage.write_bytes(storage.join(url, ROOT), self._root)
        write_ledger(ledger_url(url), self._ledger)
        storage.remove(storage.join(url, WITHHELD))


def _require_ours(url: str) -> None:
    names = [name for name in storage.names_in(url) if not name.startswith(f".{WITHHELD}")]
    if names and "fingerprint" not in attributes(url, WITHHELD) | attributes(url):
        raise InputError(f"{url} was not written by PRIMER, and is left as it is. Move it, or rename the ensemble.")
