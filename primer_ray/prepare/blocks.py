"""What grids and forecasts share on their way to the store: cutting to the domain, summing, checking."""

import dataclasses
from collections import Counter
from dataclasses import dataclass

import numpy as np

from primer_ray.data.domain import Domain
from primer_ray.data.intervals import sum_into, target_steps
from primer_ray.data.mesh import Remapping, remapping
from primer_ray.data.regrid import Regridding, regridding
from primer_ray.errors import InputError
from primer_ray.readers.grids.fields import BLOCK_VALUES
from primer_ray.readers.grids.record import GridRecord


@dataclass(frozen=True)
class Placed:
    """A record cut to a domain.

    Attributes:
        lat, lon: The cells that it is stored on.
        way: From cells of latitude and longitude to the domain.
        remap: From a projected, rotated or curvilinear grid to such cells, which comes first.
    """

    record: GridRecord
    way: Regridding
    lat: np.ndarray
    lon: np.ndarray
    remap: Remapping | None = None

    @property
    def values_a_field(self) -> int:
        return self.record.n_sites

    def select(self, which: np.ndarray | slice) -> "Placed":
        return dataclasses.replace(self, record=self.record.select(which))

    def summed(self, start: np.datetime64, interval: np.timedelta64, n_steps: int) -> tuple[np.ndarray, Counter[str]]:
        """Sums over `n_steps` intervals from `start`, (step, lat, lon), and the counts of the checks."""
        record, batch = self.record, max(1, BLOCK_VALUES // self.values_a_field)
        targets = target_steps(record.starts, record.ends, start, interval)
        totals = np.full((n_steps, len(self.lat), len(self.lon)), np.nan, np.float32)
        counts: Counter[str] = Counter()
        low, last = np.searchsorted(targets, [0, n_steps])
        while low < last:  # a batch, and on to the end of its last interval
            high = np.searchsorted(targets, targets[min(low + batch, last) - 1], "right")
            parts = []
            for first in range(low, high, batch):
                values, seen = record.screened(first, min(first + batch, high))
                values = self.remap(values)[:, self.way.rows[:, None], self.way.columns] if self.remap else values
                parts.append(values if self.way.coarse else self.way(values))
                counts += seen
            first, stop = targets[low], targets[high - 1] + 1
            totals[first:stop] = sum_into(
                np.concatenate(parts),
                record.starts[low:high],
                record.ends[low:high],
                start + first * interval,
                interval,
                stop - first,
            )
            low = high
        return totals, counts


def place(name: str, record: GridRecord, domain: Domain) -> Placed:
    """Find the part of a record that lies on the domain, and the way there. `name` is for a message."""
    if record.mesh:
        remap = remapping(record.mesh, domain)
        way = regridding(remap.target.lat, remap.target.lon, domain) if remap else None
    else:
        remap, way = None, regridding(record.lat, record.lon, domain)
    if way is None:
        raise InputError(
            f"{name} (latitude {record.lat[0]:g} to {record.lat[-1]:g}, longitude {record.lon[0]:g} to "
            f"{record.lon[-1]:g}) does not overlap the domain (latitude {domain.lat[0]:g} to "
            f"{domain.lat[-1]:g}, longitude {domain.lon[0]:g} to {domain.lon[-1]:g}). Use a file that "
            "covers it, or correct `domain`."
        )
    lat, lon = (way.lat, way.lon) if way.coarse else (domain.lat, domain.lon)
    if remap:
        return Placed(record.crop(remap.rows, remap.columns), way, lat, lon, remap)
    return Placed(record.crop(way.rows, way.columns), way, lat, lon)
