"""The occasions that are scored: steps of an analysis, or starts and lead times of a forecast."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

# Values that one block of work holds at once; this, not the number of cases, sets the memory.
BLOCK_VALUES = 4_000_000


def blocks(count: int, values_each: int) -> Iterator[slice]:
    """Slices that cover `count` items, each with as many as `BLOCK_VALUES` has room for."""
    size = max(1, BLOCK_VALUES // max(1, values_each))
    return (slice(first, first + size) for first in range(0, count, size))


def evenly(count: int, most: int) -> np.ndarray:
    """At most `most` of `count` positions, one from each of as many equal stretches.

    The place within a stretch is random, since a fixed stride could meet the same hour of each day.
    """
    if count <= most:
        return np.arange(count)
    edges = np.linspace(0, count, most + 1).astype(int)
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])


@dataclass(frozen=True, eq=False)
class Cases:
    """A list of cases, in order of time; a forecast's in order of start, then lead time.

    Attributes:
        start: Of the interval that each case is valid for, UTC, datetime64[s].
        lead: From the forecast's start to that interval's end, timedelta64[s]; zero for an analysis.
    """

    start: np.ndarray
    lead: np.ndarray
    interval: np.timedelta64

    @classmethod
    def of_steps(cls, start: np.ndarray, interval: np.timedelta64) -> Self:
        return cls(start.astype("datetime64[s]"), np.zeros(len(start), "timedelta64[s]"), interval)

    @classmethod
    def of_forecast(cls, init_time: np.ndarray, lead_time: np.ndarray, interval: np.timedelta64) -> Self:
        lead = np.tile(lead_time.astype("timedelta64[s]"), len(init_time))
        return cls(np.repeat(init_time.astype("datetime64[s]"), len(lead_time)) + lead - interval, lead, interval)

    @classmethod
    def union(cls, several: Sequence["Cases"]) -> Self:
        """Each case that is in any of these, once."""
        pairs = np.concatenate([np.c_[one.init_time.astype(int), one.lead.astype(int)] for one in several])
        init_time, lead = np.unique(pairs, axis=0).T.astype("timedelta64[s]")
        interval = several[0].interval
        return cls((np.datetime64(0, "s") + init_time + lead - interval).astype("datetime64[s]"), lead, interval)

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, chosen: np.ndarray | slice) -> Self:
        return type(self)(self.start[chosen], self.lead[chosen], self.interval)

    @property
    def is_forecast(self) -> bool:
        return bool(self.lead.any())

    @property
    def init_time(self) -> np.ndarray:
        return self.start + self.interval - self.lead

    @property
    def lead_hours(self) -> np.ndarray:
        return self.lead / np.timedelta64(1, "h")

    @property
    def day_of_year(self) -> np.ndarray:
        return (self.start - self.start.astype("datetime64[Y]")) / np.timedelta64(1, "D")

    @property
    def keys(self) -> list[tuple[int, int]]:
        return list(zip(self.start.astype(int).tolist(), self.lead.astype(int).tolist(), strict=True))

    def include(self, other: "Cases") -> bool:
        """Whether every case of `other` is among these."""
        return set(self.keys) >= set(other.keys)

    def follows(self) -> np.ndarray:
        """Whether each case is the very next step of the one before it, in the same forecast."""
        adjoining = np.diff(self.start) == self.interval
        if self.is_forecast:
            adjoining &= np.diff(self.lead) == self.interval
        return np.r_[False, adjoining]

    def uniforms(self, seed: int, stream: str, shape: tuple[int, ...]) -> np.ndarray:
        """Independent numbers in [0, 1), (case, *shape). A case gets the same ones in any company."""
        name = zlib.crc32(stream.encode())
        return np.stack(
            [np.random.default_rng([seed, name, start % 2**63, lead]).random(shape) for start, lead in self.keys]
        )
