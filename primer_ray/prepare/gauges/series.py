"""The passes over a prepared gauge series. Each holds one block of steps at a time."""

import hashlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import zarr

from primer_ray.data.intervals import sum_into, target_steps
from primer_ray.data.limits import Limits
from primer_ray.prepare.gauges.runs import Run, faulty_runs
from primer_ray.readers.record import GaugeRecord
from primer_ray.store.ledger import hashed

_BLOCK_VALUES = 750_000


def _open(url: str) -> zarr.Array:
    return zarr.open_array(url, path="precipitation", mode="r+")


def blocks(array: zarr.Array) -> list[tuple[int, int]]:
    """Ranges of steps made of whole chunks, so that no two tasks write the same chunk."""
    size = array.chunks[0] * max(1, _BLOCK_VALUES // (array.chunks[0] * array.shape[1]))
    return [(first, min(first + size, array.shape[0])) for first in range(0, array.shape[0], size)]


def fill(
    array: zarr.Array, record: GaugeRecord, kept: np.ndarray, times: np.ndarray, interval: np.timedelta64
) -> Limits:
    """Sum the kept stations' possible readings into the steps that start at `times`."""
    limits = Limits.of(len(kept))
    targets = target_steps(record.starts, record.ends, times[0], interval)
    parts = max(1, interval // (record.ends - record.starts).min())
    size = max(1, _BLOCK_VALUES // (parts * len(record.stations)))
    for first, stop in blocks(array):
        sums = np.full((stop - first, len(kept)), np.nan, np.float32)
        for step in range(first, stop, size):
            count = min(size, stop - step)
            low, high = np.searchsorted(targets, [step, step + count])
            if low < high:
                starts, ends = record.starts[low:high], record.ends[low:high]
                values = limits.screen(record.read(low, high)[:, kept], ends - starts)
                sums[step - first :][:count] = sum_into(values, starts, ends, times[step], interval, count)
        array[first:stop] = sums
    return limits


def find_runs(url: str, witnesses: np.ndarray, interval: np.timedelta64, span: tuple[int, int]) -> list[Run]:
    """The faulty runs within a range of steps, judged by that range alone."""
    array = _open(url)
    ranges = [(max(first, span[0]), min(stop, span[1])) for first, stop in blocks(array)]
    values = (np.asarray(array[first:stop]) for first, stop in ranges if first < stop)
    return faulty_runs(values, span[0], witnesses, interval)


@dataclass(frozen=True)
class Block:
    """Steps `first` to `stop`, and the faulty runs in them.

    Attributes:
        fitted: Which of the steps lie in the training or validation period.
        saw: The readings that a trained model saw, (step, station), packed in bits; None if there is no model.
    """

    first: int
    stop: int
    runs: list[Run]
    fitted: np.ndarray
    saw: np.ndarray | None


class Digests(NamedTuple):
    """Of each step of a block.

    Attributes:
        fitting: Of the stations that train, without what a trained model did not see; empty if all are missing.
        whole: Of every reading, with its station; zero if there is none.
        held_back: A model trained now would see other readings in this block.
    """

    fitting: list[bytes]
    whole: np.ndarray
    held_back: bool


def finish(url: str, fitting: np.ndarray, stations: np.ndarray, block: Block) -> Digests:
    """Blank the runs in one block. `fitting` says which stations train, and `stations` is a digest of each."""
    array = _open(url)
    read = np.array(array[block.first : block.stop])
    checked = read.copy()
    for run in block.runs:
        checked[max(run.first - block.first, 0) : run.stop - block.first, run.station] = np.nan
    values = seen = checked
    if block.saw is not None:
        saw = np.unpackbits(block.saw, axis=1, count=len(stations)).astype(bool)
        values = np.where(saw, read, checked)  # a late reading does not turn one that was trained on into a fault
        seen = np.where(saw | ~block.fitted[:, None], values, np.float32(np.nan))
    if block.runs:
        array[block.first : block.stop] = values
    # NaN and zero each have several bit patterns.
    plain = np.nan_to_num(seen[:, fitting], nan=-1) + np.float32(0)
    return Digests(
        [hashlib.sha256(step.tobytes()).digest() if (step >= 0).any() else b"" for step in plain],
        hashed(stations, values + np.float32(0)).sum(axis=1, where=np.isfinite(values)),
        bool((np.isnan(seen) != np.isnan(checked))[:, fitting].any()),
    )
