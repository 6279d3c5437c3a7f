"""Gauge tables."""

import numpy as np
import pandas as pd

from primer_ray.config import Source
from primer_ray.data.readers.record import GaugeRecord


class _Wide(GaugeRecord):
    def __init__(self, source: Source, files: list[str]) -> None:
        table = pd.concat(pd.read_csv(file, index_col=0, parse_dates=True) for file in files)
        self.kind, self.variable, self.native_units, self.notes = "gauges", "rain", "mm", []
        self.starts = table.index.to_numpy("datetime64[s]")
        self.ends = self.starts + np.diff(self.starts).min()
        self.stations = pd.DataFrame({"station": table.columns, "lat": np.nan, "lon": np.nan, "role": ""})
        if source.stations:
            self.stations = self.stations[["station"]].merge(read_stations(source.stations), how="left")
        self.lat, self.lon = self.stations["lat"].to_numpy(), self.stations["lon"].to_numpy()
        self._values = table.to_numpy(np.float32)

    def read(self, first: int, stop: int) -> np.ndarray:
        return self._values[first:stop]


def open_table(source: Source, files: list[str]) -> GaugeRecord:
    return _Wide(source, files)


def read_stations(url: str) -> pd.DataFrame:
    table = pd.read_csv(url, dtype={"station": str})
    return table.reindex(columns=["station", "lat", "lon", "role"]).fillna({"role": ""})


def is_station_list(url: str) -> bool:
    return url.endswith(".csv") and {"station", "lat", "lon"} <= set(pd.read_csv(url, nrows=1).columns)
