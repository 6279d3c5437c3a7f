"""From a gridded series to its place in the prepared store, a block of steps at a time.

The store's ledger notes what each step was read from, so that a later run reads only the files that have changed.
"""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import zarr

from primer_ray.data.choices import Choices
from primer_ray.data.intervals import target_steps, within
from primer_ray.data.manifest import Entry, Finding, Manifest
from primer_ray.data.writing import create_series, field_digests, lengthen, series_url, time_axis
from primer_ray.errors import InputError
from primer_ray.prepare.blocks import Placed, place
from primer_ray.prepare.changes import UNSETTLED, origins, summed_by
from primer_ray.readers.grids.fields import BLOCK_VALUES
from primer_ray.readers.grids.record import GridRecord
from primer_ray.readers.grids.screening import screening_findings
from primer_ray.store import storage
from primer_ray.store.dispatch import dispatch
from primer_ray.store.ledger import Ledger, hashed, ledger_url, read_ledger, write_ledger
from primer_ray.tasks import Mapper

_COUNT = "count of "  # in a ledger, before the name of a check


@dataclass(frozen=True)
class _Block:
    """Some stretches of steps, each its first and its stop, from a range of whole chunks: no two tasks write to one.

    Attributes:
        stored: The digest of what the store holds at each step, from the first stretch on.
    """

    source: Placed
    url: str
    stretches: list[tuple[int, int]]
    start: np.datetime64
    interval: np.timedelta64
    stored: np.ndarray

    @property
    def urls(self) -> set[str]:
        return self.source.record.stack.urls

    def __call__(self) -> list[tuple[int, np.ndarray, Counter[str]]]:
        """Write them. Returns for each its first step, a digest of each step, and the counts of the checks."""
        found = [
            (first, *self.source.summed(self.start + first * self.interval, self.interval, stop - first))
            for first, stop in self.stretches
        ]
        digests = [field_digests(values) for _, values, _ in found]
        changed = {
            first + int(offset): values[offset]
            for (first, values, _), own in zip(found, digests, strict=True)
            for offset in np.flatnonzero(own != self.stored[first - self.stretches[0][0] :][: len(own)])
        }
        if changed:  # a file that has grown holds the old values too
            array, low = zarr.open_array(self.url, path="precipitation", mode="r+"), min(changed)
            block = np.array(array[low : max(changed) + 1])
            for step, field in changed.items():
                block[step - low] = field
            array[low : low + len(block)] = block
        return [(first, own, counts) for (first, _, counts), own in zip(found, digests, strict=True)]


def _blocks(
    source: Placed, url: str, layout: Manifest, files: np.ndarray, stale: np.ndarray, stored: np.ndarray
) -> Iterator[_Block]:
    """The stale steps, in stretches that each come from the same files, and so will go stale together."""
    times, interval = time_axis(layout)
    targets = target_steps(source.record.starts, source.record.ends, times[0], interval)
    values_a_step = source.values_a_field * np.bincount(targets - targets.min()).max()
    chunk = zarr.open_array(url, path="precipitation", mode="r").chunks[0]
    size = chunk * max(1, BLOCK_VALUES // (chunk * values_a_step))
    for first in (size * np.unique(np.flatnonzero(stale) // size)).tolist():
        stop = min(first + size, layout.steps)
        marks = hashed(files[first:stop], stale[first:stop])
        edges = [first, *(first + 1 + np.flatnonzero(marks[1:] != marks[:-1])).tolist(), stop]
        stretches = [stretch for stretch in itertools.pairwise(edges) if stale[stretch[0]]]
        parts = np.arange(*np.searchsorted(targets, [first, stop]))
        needed = source.select(parts[stale[targets[parts]]])
        yield _Block(needed, url, stretches, times[0], interval, stored[stretches[0][0] : stop])


def _take_up(url: str, source: Placed, layout: Manifest) -> Ledger:
    """The store's ledger, with both as long as the time axis. A store that cannot just grow is replaced.

    It holds for each step its `keys` and `digests`, and in `stretches` the first of the steps that it was read with.
    The counts of the checks stand at that first step.
    """
    axes = source.record.lat, source.record.lon, source.lat, source.lon
    frame = storage.fingerprint(layout.domain, layout.interval, layout.start, [axis.tolist() for axis in axes])
    ledger = read_ledger(ledger_url(url))
    if ledger and str(ledger.pop("frame")) == frame and len(ledger["keys"]) <= layout.steps:
        lengthen(url, "time", time_axis(layout)[0])
    else:
        create_series(url, layout, {"lat": source.lat, "lon": source.lon})
        ledger = {"keys": np.zeros(0, np.uint64), "digests": np.zeros(0, np.uint64), "stretches": np.zeros(0, int)}
    known = len(ledger["keys"])
    ledger = {key: np.pad(column, (0, layout.steps - known)) for key, column in ledger.items()}
    ledger["stretches"][known:] = np.arange(known, layout.steps)
    return ledger | {"frame": np.array(frame)}


def _update(url: str, source: Placed, layout: Manifest, versions: Mapping[str, str], mapper: Mapper) -> Ledger:
    """Read the steps whose files have changed, and return the store's new ledger."""
    (times, interval), record = time_axis(layout), source.record
    targets = target_steps(record.starts, record.ends, times[0], interval)
    files, keys = (summed_by(targets, one, layout.steps) for one in origins(record, versions))
    ledger = _take_up(url, source, layout)
    stale = np.isin(ledger["stretches"], ledger["stretches"][ledger["keys"] != keys])
    write_ledger(ledger_url(url), ledger | {"keys": np.where(stale, UNSETTLED, keys)})
    if not stale.any():
        return ledger
    for key in (key for key in ledger if key.startswith(_COUNT)):
        ledger[key][stale] = 0
    stored = np.where(ledger["keys"] == UNSETTLED, UNSETTLED, ledger["digests"])
    for first, digests, counts in itertools.chain(
        *dispatch(_blocks(source, url, layout, files, stale, stored), mapper)
    ):
        ledger["digests"][first : first + len(digests)] = digests
        ledger["stretches"][first : first + len(digests)] = first
        for check, count in counts.items():
            if _COUNT + check not in ledger:
                ledger[_COUNT + check] = np.zeros(layout.steps, int)
            ledger[_COUNT + check][first] = count
    write_ledger(ledger_url(url), ledger | {"keys": keys})
    return ledger


def _entry(name: str, source: Placed, layout: Manifest, digests: np.ndarray, choices: Choices | None) -> Entry:
    times, present = time_axis(layout)[0], digests > 0

    def digest(wanted: np.ndarray) -> str:
        chosen = wanted & present
        texts = (f"{one:016x}" for one in digests[chosen].tolist())
        steps = list(zip(np.datetime_as_string(times[chosen]).tolist(), texts, strict=True))
        return storage.fingerprint(layout.domain, layout.interval, source.lat.tolist(), source.lon.tolist(), steps)

    train, validate, test = (within(times, layout.periods[period]) for period in ("train", "validate", "test"))
    saw = choices.saw(name, times) if choices else present
    beside = np.pad(train | validate | test, 1)
    return Entry(
        kind="grid",
        coarse=source.way.coarse,
        digest=digest(present),
        fitting_digest=storage.fingerprint([digest(train & saw), digest(validate & saw)]),
        scored_digest=digest(beside[:-2] | beside[1:-1] | beside[2:]),
        held_back=bool(((train | validate) & present & ~saw).any()),
    )


def prepare_grid(
    name: str,
    record: GridRecord,
    layout: Manifest,
    output: str,
    mapper: Mapper,
    versions: Mapping[str, str],
    choices: Choices | None,
) -> tuple[Entry, list[Finding]]:
    """Bring `prepared/NAME.zarr` up to date, and return its entry in the manifest with what the checks found."""
    source = place(f"sources.{name}", record, layout.domain)
    ledger = _update(series_url(output, name), source, layout, versions, mapper)
    counts = {key.removeprefix(_COUNT): int(one.sum()) for key, one in ledger.items() if key.startswith(_COUNT)}
    findings = screening_findings(name, record, Counter(counts))

    times, absent = time_axis(layout)[0], np.flatnonzero(ledger["digests"] == 0)
    if len(absent) == layout.steps:
        raise InputError(
            f"sources.{name} ({record.starts[0]} to {record.ends[-1]}) has no whole step of "
            f"{layout.interval} with a value in the domain from {times[0]} to {times[-1]}. Check `periods`, "
            "`interval` and `domain`."
        )
    if len(absent):
        message = (
            f"{len(absent):,} of {layout.steps:,} steps are absent or incomplete, the first at "
            f"{times[absent[0]]}. They stay missing."
        )
        findings.append(Finding(source=name, check="absent times", message=message))
    return _entry(name, source, layout, ledger["digests"], choices), findings
