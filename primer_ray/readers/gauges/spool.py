"""Readings in any order, kept on local disk so that a range of times can be read back without the rest."""

import tempfile
import weakref
from collections.abc import Iterator

import numpy as np

READING = np.dtype([("key", np.int64), ("station", np.int32), ("value", np.float32)])

_RUN_READINGS = 500_000
_INDEX_STRIDE = 1024


class Spool:
    """Runs of readings sorted by key in one temporary file; in memory, only every 1,024th key."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_RUN_READINGS * READING.itemsize)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._waiting: list[np.ndarray] = []
        self._n_waiting = self._n_written = 0
        self._runs: list[tuple[int, int, np.ndarray]] = []
        self.keys = np.zeros(0, np.int64)

    def add(self, keys: np.ndarray, stations: np.ndarray, values: np.ndarray) -> None:
        """Take readings, which can be read back after the next `flush`."""
        readings = np.empty(len(keys), READING)
        readings["key"], readings["station"], readings["value"] = keys, stations, values
        self._waiting.append(readings)
        self._n_waiting += len(readings)
        if self._n_waiting >= _RUN_READINGS:
            self.flush()

    def flush(self) -> None:
        """Write the waiting readings as one run."""
        if not self._n_waiting:
            return
        # NumPy copies plain bytes several times faster than records.
        run = np.concatenate([part.view(np.uint8) for part in self._waiting]).view(READING)
        run = run.take(np.argsort(run["key"], kind="stable"))
        keys = run["key"]
        self._file.seek(0, 2)
        self._file.write(run.data.cast("B"))
        self._runs.append((self._n_written, len(run), np.r_[keys[::_INDEX_STRIDE], keys[-1]]))
        self.keys = np.union1d(self.keys, keys[np.r_[True, keys[1:] != keys[:-1]]])
        self._waiting, self._n_waiting, self._n_written = [], 0, self._n_written + len(run)

    def between(self, low: int, high: int) -> Iterator[np.ndarray]:
        """The readings with keys from `low` to `high`, both included, a run at a time."""
        for offset, length, index in self._runs:
            if index[0] <= high and low <= index[-1]:
                first = max(int(np.searchsorted(index, low)) - 1, 0) * _INDEX_STRIDE
                stop = min(int(np.searchsorted(index, high, "right")) * _INDEX_STRIDE, length)
                self._file.seek((offset + first) * READING.itemsize)
                readings = np.frombuffer(self._file.read((stop - first) * READING.itemsize), READING)
                yield readings[np.searchsorted(readings["key"], low) : np.searchsorted(readings["key"], high, "right")]

    def blocks(self) -> Iterator[np.ndarray]:
        """All readings, about a run's worth at a time: in order of keys between blocks, and in any within one."""
        size = max(1, _RUN_READINGS * len(self.keys) // max(self._n_written, 1))
        for first in range(0, len(self.keys), size):
            yield np.concatenate(list(self.between(*self.keys[first : first + size][[0, -1]])))
