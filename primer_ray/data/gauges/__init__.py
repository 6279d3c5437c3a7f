"""From a gauge record to its place in the prepared store."""

import hashlib

import numpy as np

from primer_ray import storage
from primer_ray.config import Config
from primer_ray.config.section import duration
from primer_ray.data.intervals import sum_into
from primer_ray.data.manifest import Entry, Finding, Manifest
from primer_ray.data.readers.record import GaugeRecord
from primer_ray.data.writing import create_series
from primer_ray.mapper import Mapper


def prepare_gauges(
    name: str, record: GaugeRecord, layout: Manifest, config: Config, mapper: Mapper
) -> tuple[Entry, list[Finding]]:
    stations = record.stations.copy()
    stations["role"] = stations["role"].replace("", "assimilate")
    stations["row"], stations["column"] = layout.domain.cell(stations["lat"], stations["lon"])
    url = storage.join(config.output, "prepared", name)
    start, interval = np.datetime64(layout.start, "s"), np.timedelta64(duration(layout.interval), "s")
    values = record.read(0, len(record.starts))
    values = sum_into(values, record.starts, record.ends, start, interval, layout.steps)
    create_series(url + ".zarr", layout, {"station": stations["station"].to_numpy(str)})[:] = values
    storage.write_bytes(url + ".parquet", stations.to_parquet())
    digest = hashlib.sha256(values[:, stations["role"] != "test"].tobytes()).hexdigest()[:16]
    return Entry(kind="gauges", digest=digest, fitting_digest=digest), []
