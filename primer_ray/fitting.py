"""Training a model from xarray and pandas objects, in this process: no config file, and no Ray.

The objects are written to a scratch folder and take the same road as files do, so they get the same checks.
"""

import shutil
import tempfile
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import ValidationError

from primer_ray.config import Config
from primer_ray.config.loading import explain
from primer_ray.data import cf
from primer_ray.data.domain import edges
from primer_ray.data.intervals import spell
from primer_ray.ensemble.arguments import check_steps, check_units, reading_table, renamed
from primer_ray.ensemble.model import UNNAMED, Background, Model
from primer_ray.errors import InputError
from primer_ray.steps import Steps
from primer_ray.training.loop import train_here

_OWN_NAMES = ("gauges", "elevation")


def _step(backgrounds: Mapping[str, xr.DataArray]) -> np.timedelta64:
    """The shortest time between steps, which all the products must share."""
    steps = {}
    for name, background in backgrounds.items():
        axes = ("init_time", "lead_time") if "lead_time" in background.dims else ("time",)
        if not {*axes, "lat", "lon"} <= set(background.dims) & set(background.coords):
            raise InputError(f"background: it needs the axes {', '.join(axes)}, lat and lon, not {background.dims}.")
        times = background[axes[-1]].to_numpy()
        if times.dtype.kind != ("M" if axes == ("time",) else "m"):
            raise InputError(f"background: {axes[-1]} must hold datetime64 values (timedelta64 for a lead time).")
        gaps = np.diff(np.unique(times)) if len(times) > 1 or axes == ("time",) else times
        if not len(gaps):
            raise InputError("background: it has a single time. Give the whole record to train on.")
        steps[name] = gaps.min().astype("timedelta64[s]")
    if len(set(steps.values())) > 1:
        found = ", ".join(f"{name} {spell(step)}" for name, step in steps.items())
        raise InputError(f"background: the products' steps differ ({found}). Sum them all to the longest.")
    return next(iter(steps.values()))


def _write_background(background: xr.DataArray, step: np.timedelta64, path: Path) -> dict[str, Any]:
    check_units(background, spell(step))
    coords = {axis: (axis, background[axis].to_numpy(), cf.COORDINATES.get(str(axis))) for axis in background.dims}
    rain = background.dims, background.to_numpy(), cf.RAIN
    cf.frame(coords, step).assign(precipitation=rain).to_netcdf(path)
    return {"path": str(path)} | ({"train": True} if "lead_time" in background.dims else {})


def _write_gauges(table: pd.DataFrame, step: np.timedelta64, folder: Path) -> dict[str, Any]:
    """A gauge without a `station` goes by its position."""
    names = table["station"] if "station" in table else table["lat"].astype(str) + " " + table["lon"].astype(str)
    table = table.assign(station=names.astype(str))
    stations = table[["station", "lat", "lon", "elevation"]].dropna(axis=1, how="all")
    places = stations.drop_duplicates(["station", "lat", "lon"])
    if len(moved := places.loc[places["station"].duplicated(), "station"]):
        raise InputError(f"gauges: {moved.iloc[0]!r} stands in two places. Give each place a name of its own.")
    stations.groupby("station", as_index=False).first().to_parquet(folder / "stations.parquet")
    table[["station", "time", "value"]].to_parquet(folder / "gauges.parquet", index=False)
    files = {"path": str(folder / "gauges.parquet"), "stations": str(folder / "stations.parquet")}
    return files | {"variable": "value", "units": "mm", "stamp": "start", "timezone": "UTC", "interval": spell(step)}


def _write_elevation(elevation: xr.DataArray, path: Path) -> dict[str, Any]:
    elevation = renamed(elevation.squeeze(drop=True))
    if set(elevation.dims) != {"lat", "lon"}:
        raise InputError(f"elevation: it needs the axes lat and lon alone, not {elevation.dims}.")
    coords = {axis: (axis, elevation[axis].to_numpy(), cf.COORDINATES[str(axis)]) for axis in elevation.dims}
    about = {"units": elevation.attrs.get("units", "m")}
    xr.DataArray(elevation.to_numpy(), coords, elevation.dims, "elevation", about).to_netcdf(path)
    return {"path": str(path)}


def _domain(background: xr.DataArray, resolution: float) -> dict[str, Any]:
    lat, lon = (edges(np.sort(background[axis].to_numpy()), resolution)[[0, -1]] for axis in ("lat", "lon"))
    return {"lat": lat.clip(-90, 90).round(6).tolist(), "lon": lon.round(6).tolist(), "resolution": resolution}


def _config(
    folder: Path, background: Background, gauges: pd.DataFrame, elevation: xr.DataArray | None, resolution: float | None
) -> dict[str, Any]:
    """Write the objects into the folder, and return the keys of a config that reads them."""
    if isinstance(background, xr.Dataset):
        raise InputError("background: this is a dataset. Pick its variable of rain, as in data['precipitation'].")
    given = background if isinstance(background, Mapping) else {UNNAMED: background}
    if not given or any(name in given for name in _OWN_NAMES):
        raise InputError(f"background: give at least one product, and name none {' or '.join(_OWN_NAMES)}.")
    backgrounds = {name: renamed(one) for name, one in given.items()}
    step, first = _step(backgrounds), next(iter(backgrounds.values()))
    if "time" not in gauges:
        raise InputError("gauges: add a `time` column, with the start of each reading's interval in UTC.")
    table = reading_table(gauges, step)
    if "time" in first.dims:
        check_steps(table["time"], first["time"].to_numpy(), step)

    sources = {
        name: _write_background(one, step, folder / f"{n}.nc") for n, (name, one) in enumerate(backgrounds.items())
    }
    sources["gauges"] = _write_gauges(table, step, folder)
    if elevation is not None:
        sources["elevation"] = _write_elevation(elevation, folder / "elevation.nc")
    # Nothing is tested here, so every station trains, and the test period is cut down to the last step.
    last = table.dropna(subset="value")["time"].max().isoformat()
    keys = {"sources": sources, "interval": spell(step), "holdout": 0, "periods": {"test": [last, last]}}
    return keys | ({} if resolution is None else {"domain": _domain(first, resolution)})


def fit(
    background: Background,
    gauges: pd.DataFrame,
    *,
    elevation: xr.DataArray | None = None,
    resolution: float | None = None,
    diffusion: bool = False,
    seed: int = 0,
) -> Model:
    """Train a model on a gridded product and rain gauges.

    The last part of the record calibrates it, and the rest trains it. No station is held out, so to see how well
    it does, use `primer cross-validate`.

    Args:
        background: mm per interval, on `time` (each interval's start, UTC), `lat` and `lon`. Or past forecasts, on
            `init_time`, `lead_time` (each interval's end) and perhaps `member`. Or several products by name.
        gauges: A row for each reading: `time`, `lat`, `lon`, `value` in mm over the same intervals and, if known,
            `station` and `elevation` in metres.
        elevation: A terrain map in metres, on a `lat` and `lon` of its own.
        resolution: Of the model's cells, in degrees. By default they are the finest product's.
        diffusion: Train the diffusion prior too, as `primer run` does without `--quick`. That takes longer, and
            pays where there is a fine grid to learn texture from.
        seed: The same seed gives the same model.

    Returns:
        The model, whose `sample` takes objects of the same form. `Model.save` keeps it.

    Example:
        ```python
        model = primer_ray.fit(background, gauges)
        members = model.sample(background.sel(time="2019-08"), gauges)
        model.save("taiwan")
        ```
    """
    folder = Path(tempfile.mkdtemp(prefix="primer-"))
    try:
        (inputs := folder / "inputs").mkdir()
        keys = _config(inputs, background, gauges, elevation, resolution)
        try:
            config = Config.model_validate(
                keys | {"output": str(folder), "seed": seed, "model": {"diffusion": diffusion}}
            )
        except ValidationError as error:
            raise InputError(explain(error)) from error
        Steps(config, train_prior=train_here).train_model()
        for used in (inputs, folder / "prepared"):
            shutil.rmtree(used)
        model = Model.load(folder)
    except BaseException:
        shutil.rmtree(folder)
        raise
    weakref.finalize(model, shutil.rmtree, folder, ignore_errors=True)  # `save` copies its files
    return model
