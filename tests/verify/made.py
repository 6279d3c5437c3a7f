"""Prepared stores and ensemble stores made from arrays, with no reader and no model."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

from primer_ray.config import Config, Ensemble
from primer_ray.data.domain import Domain
from primer_ray.data.manifest import Entry, Manifest, manifest_url
from primer_ray.data.prepared import Prepared
from primer_ray.data.static import StaticField
from primer_ray.store import storage
from primer_ray.verify.baselines import Baselines
from primer_ray.verify.gauges import prepared_gauges

DAY = np.timedelta64(86400, "s")
DOMAIN = Domain(south=10, west=20, resolution=0.1, rows=10, columns=14)
TIMES = np.datetime64("2020-01-01", "s") + DAY * np.arange(200)
PERIODS = {"train": slice(0, 110), "validate": slice(110, 140), "test": slice(140, 200)}
TEST = PERIODS["test"]


def write_store(url, values, domain=DOMAIN, interval=DAY, attributes=None, points=None, **times):
    """An ensemble store; `times` are its leading coordinates: `time`, or `init_time` and `lead_time`.

    `points` is a table of station, lat and lon, and their values (..., member, point).
    """
    rain = xr.Variable((*times, "member", "lat", "lon"), np.asarray(values, np.float32), {"units": "mm"})
    dataset = xr.Dataset({"precipitation": rain}, {**times, "lat": domain.lat, "lon": domain.lon}, attributes)
    if "time" in times and interval is not None:
        dataset["time_bnds"] = ("time", "bounds"), np.c_[times["time"], times["time"] + interval]
    if points:
        places, amounts = points
        dataset["point_precipitation"] = (*times, "member", "point"), np.asarray(amounts, np.float32), {"units": "mm"}
        coordinates = {"point": places.station, "point_lat": places.lat, "point_lon": places.lon}
        dataset = dataset.assign_coords({name: ("point", column.to_numpy()) for name, column in coordinates.items()})
    chunks = (*[4] * len(times), *rain.shape[-3:])
    dataset.to_zarr(str(url), mode="w", consolidated=False, encoding={"precipitation": {"chunks": chunks}})
    return str(url)


def write_prepared(output, sources, stations, domain=DOMAIN, times=TIMES, periods=PERIODS, findings=()):
    """`sources` holds arrays (time, lat, lon) or (time, station), a forecast as a DataArray, or terrain."""
    entries = {}
    for name, values in sources.items():
        if isinstance(values, StaticField):
            field = xr.Variable(("lat", "lon"), values.values, {"is_elevation": values.is_elevation})
            dataset = xr.Dataset({"values": field}, {"lat": values.lat, "lon": values.lon})
            dataset.to_zarr(f"{output}/prepared/{name}.zarr", mode="w", consolidated=False)
            entries[name] = Entry(kind="static", digest="")
            continue
        kind = {2: "gauges", 3: "grid", 4: "forecast"}[values.ndim]
        rain = xr.DataArray(values, dims={"gauges": ("time", "station"), "grid": ("time", "lat", "lon")}.get(kind))
        if kind == "gauges":
            storage.write_bytes(f"{output}/prepared/{name}.parquet", stations.to_parquet())
        else:
            rain = rain.assign_coords(lat=domain.lat, lon=domain.lon)
        dataset = rain.astype(np.float32).to_dataset(name="precipitation")
        dataset.to_zarr(f"{output}/prepared/{name}.zarr", mode="w", consolidated=False)
        entries[name] = Entry(kind=kind, digest="", fitting_digest="")
    manifest = Manifest(
        inputs="",
        domain=domain,
        interval=f"{(times[1] - times[0]) // np.timedelta64(1, 'h')}h".replace("24h", "1d"),
        start=times[0].astype(dt.datetime),
        steps=len(times),
        periods={name: [tuple(times[part][[0, -1]].tolist())] for name, part in periods.items()},
        sources=entries,
        findings=list(findings),
    )
    storage.write_json(manifest_url(str(output)), manifest.model_dump(mode="json"))


def smooth_noise(random, *leading):
    """Standard normal fields that are correlated over a few cells."""
    noise = gaussian_filter(random.normal(size=(*leading, *DOMAIN.shape)), 2, mode="wrap", axes=(-2, -1))
    return noise / noise.std()


def rain_from(latent):
    return (6 * np.maximum(latent, 0) ** 2).astype(np.float32)


@dataclass
class World:
    """Rain is a function of `signal` plus noise. The satellite sees the signal alone, and reads low."""

    signal: np.ndarray
    truth: np.ndarray
    stations: pd.DataFrame

    @classmethod
    def make(cls, stations=40):
        random = np.random.default_rng(1)
        signal = smooth_noise(random, len(TIMES))
        truth = rain_from(signal + 0.6 * smooth_noise(random, len(TIMES)))
        row, column = np.divmod(random.permutation(DOMAIN.rows * DOMAIN.columns)[:stations], DOMAIN.columns)
        table = {
            "station": [f"S{number:02}" for number in range(stations)],
            "lat": DOMAIN.lat[row] + 0.02,
            "lon": DOMAIN.lon[column] - 0.03,
            "role": np.resize(["test", "assimilate", "assimilate", "train"], stations),
        }
        return cls(signal, truth, pd.DataFrame(table | {"row": row, "column": column}))

    @property
    def satellite(self):
        return 0.5 * rain_from(self.signal)

    def at(self, fields, role=None):
        chosen = self.stations if role is None else self.stations[self.stations.role == role]
        return fields[..., chosen.row, chosen.column]

    def ideal(self, members, steps=TEST):
        """Draws from the very distribution that the truth came from, given the signal."""
        signal = self.signal[steps]
        return rain_from(signal[:, None] + 0.6 * smooth_noise(np.random.default_rng(2), len(signal), members))

    def prepare(self, output, findings=(), **sources):
        sources = {"satellite": self.satellite, "gauges": self.at(self.truth)} | sources
        present = {name: values for name, values in sources.items() if values is not None}
        write_prepared(output, present, self.stations, findings=findings)


def configure(output, simulated=False, **ensembles):
    names = {"satellite", "gauges"} | {name for one in ensembles.values() for name in Ensemble(**one).backgrounds}
    sources = {name: {"path": name} for name in names}
    return Config(output=str(output), sources=sources, ensembles=ensembles, simulated=simulated)


def drawn(output, gauges="gauges", role="test", seed=0, only=None, backgrounds=("satellite",)):
    """The members of each kind of baseline over the test period, at the stations of a role."""
    prepared = Prepared(str(output))
    baselines, sites = Baselines(prepared, backgrounds, gauges, seed), prepared_gauges(prepared, [role]).sites
    return {kind: baselines.draw(kind, baselines.background.cases("test"), sites) for kind in only or baselines.kinds}


def crps_by_pairs(members, observed):
    """The fair CRPS as it is defined, over all pairs of members."""
    size, members = members.shape[-1], members.astype(float)
    apart = np.abs(members[..., None] - members[..., None, :]).sum((-2, -1))
    return np.abs(members - observed[..., None]).mean(-1) - apart / (2 * size * (size - 1))
