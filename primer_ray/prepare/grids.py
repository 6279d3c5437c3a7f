"""From a gridded series to its place in the prepared store, a block of steps at a time."""

import hashlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import zarr

from primer_ray.data.intervals import target_steps, within
from primer_ray.data.manifest import Entry, Finding, Manifest
from primer_ray.data.writing import create_series, series_url, time_axis
from primer_ray.errors import InputError
from primer_ray.prepare.blocks import Placed, place
from primer_ray.readers.grids.fields import BLOCK_VALUES
from primer_ray.readers.grids.record import GridRecord
from primer_ray.readers.grids.screening import screening_findings
from primer_ray.store import storage
from primer_ray.store.dispatch import dispatch
from primer_ray.tasks import Mapper


@dataclass(frozen=True)
class _Block:
    """Steps `first` to `stop` of the store: whole chunks, so that no two tasks write to one."""

    source: Placed
    url: str
    first: int
    stop: int
    start: np.datetime64
    interval: np.timedelta64

    @property
    def urls(self) -> set[str]:
        return self.source.record.stack.urls

    def __call__(self) -> tuple[dict[int, str], Counter[str]]:
        """Write the block. Returns a digest of each step that has a value, and the counts of the checks."""
        values, counts = self.source.summed(self.start, self.interval, self.stop - self.first)
        zarr.open_array(self.url, path="precipitation", mode="r+")[self.first : self.stop] = values
        present = np.flatnonzero(np.isfinite(values).any(axis=(1, 2))).tolist()
        return {self.first + step: hashlib.sha256(values[step].tobytes()).hexdigest()[:16] for step in present}, counts


def _blocks(source: Placed, url: str, chunk: int, layout: Manifest) -> Iterator[_Block]:
    times, interval = time_axis(layout)
    targets = target_steps(source.record.starts, source.record.ends, times[0], interval)
    values_a_step = source.values_a_field * np.bincount(targets - targets.min()).max()
    size = chunk * max(1, BLOCK_VALUES // (chunk * values_a_step))
    for first in range(0, layout.steps, size):
        stop = min(first + size, layout.steps)
        low, high = np.searchsorted(targets, [first, stop])
        if low < high:
            yield _Block(source.select(slice(low, high)), url, first, stop, times[first], interval)


def prepare_grid(
    name: str, record: GridRecord, layout: Manifest, output: str, mapper: Mapper
) -> tuple[Entry, list[Finding]]:
    """Write `prepared/NAME.zarr`, and return its entry in the manifest with what the checks found."""
    source, url = place(f"sources.{name}", record, layout.domain), series_url(output, name)
    array = create_series(url, layout, {"lat": source.lat, "lon": source.lon})
    digests: dict[int, str] = {}
    counts: Counter[str] = Counter()
    for block_digests, block_counts in dispatch(_blocks(source, url, array.chunks[0], layout), mapper):
        digests |= block_digests
        counts += block_counts
    findings = screening_findings(name, record, counts)

    times = time_axis(layout)[0]
    if not digests:
        raise InputError(
            f"sources.{name} ({record.starts[0]} to {record.ends[-1]}) has no whole step of "
            f"{layout.interval} with a value in the domain from {times[0]} to {times[-1]}. Check `periods`, "
            "`interval` and `domain`."
        )
    if absent := sorted(set(range(layout.steps)) - set(digests)):
        message = (
            f"{len(absent):,} of {layout.steps:,} steps are absent or incomplete, the first at "
            f"{times[absent[0]]}. They stay missing."
        )
        findings.append(Finding(source=name, check="absent times", message=message))

    def digest(wanted: np.ndarray) -> str:
        steps = [(times[step], value) for step, value in digests.items() if wanted[step]]
        return storage.fingerprint(layout.domain, layout.interval, source.lat.tolist(), source.lon.tolist(), steps)

    fitting = [digest(within(times, layout.periods[period])) for period in ("train", "validate")]
    entry = Entry(
        kind="grid",
        coarse=source.way.coarse,
        digest=digest(np.ones(layout.steps, bool)),
        fitting_digest=storage.fingerprint(fitting),
    )
    return entry, findings
