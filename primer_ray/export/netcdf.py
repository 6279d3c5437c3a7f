"""Maps or series as NetCDF-4 under the CF conventions, on the dimensions of the store."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from primer_ray.data import cf
from primer_ray.export.places import SeriesPlaces
from primer_ray.export.selection import Selection

# A chunk is what a reader must unpack to get any one value. At about this size it packs well and reads quickly.
_CHUNK_VALUES = 100_000
# Chunks are written once and in order, so the library's far larger cache would only fill up as the record grows.
_CACHE_BYTES = 1_000_000


def _time_axes(selection: Selection) -> dict[str, np.ndarray]:
    if (cases := selection.cases) is None:
        return {}
    if cases.is_forecast:
        return {"init_time": np.unique(cases.init_time), "lead_time": np.unique(cases.lead)}
    return {"time": cases.start}


def _place_coordinates(places: SeriesPlaces) -> dict[str, xr.Variable]:
    return {
        "name": xr.Variable("place", places.names, {"long_name": "name of the area or point"}),
        "place_lat": xr.Variable("place", places.lat, cf.COORDINATES["point_lat"]),
        "place_lon": xr.Variable("place", places.lon, cf.COORDINATES["point_lon"]),
    }


def _variables(selection: Selection, placement: dict[str, str]) -> dict[str, dict[str, str]]:
    """The name and attributes of each variable of values."""
    found = {}
    for statistic in selection.statistics:
        about = {"long_name": f"{cf.RAIN['long_name']}: {statistic.meaning}", "units": statistic.units}
        if statistic.units == "mm":
            about = cf.RAIN | placement | about
        else:  # a chance is no sum over time
            about |= {key: text for key, text in placement.items() if key != "cell_methods"}
        found[statistic.name.replace(".", "_")] = about  # CF allows no point in a name
    return found or {"precipitation": cf.RAIN | placement}


def _chunks(sizes: dict[str, int]) -> list[int]:
    """Whole maps or all places, for as many members and then steps as fit. A forecast's chunks hold one step."""
    chunks: list[int] = []
    for name, size in reversed(sizes.items()):
        if name in ("member", "time"):
            chunks.append(min(size, max(1, _CHUNK_VALUES // math.prod(chunks))))
        else:
            chunks.append(1 if name in ("init_time", "lead_time") else size)
    return chunks[::-1]


def _put(variable: netCDF4.Variable, block: slice, values: np.ndarray) -> None:
    """Write a block of steps, which are counted through a forecast's starts and then its lead times."""
    if "time" in variable.dimensions:
        variable[block] = values
    elif "lead_time" in variable.dimensions:
        for step, one in enumerate(values, block.start):
            variable[divmod(step, variable.shape[1])] = one
    else:
        variable[:] = values[0]


@contextmanager
def _created(path: Path) -> Iterator[netCDF4.Dataset]:
    try:
        with netCDF4.Dataset(path, "w") as file:
            yield file
    except RuntimeError as error:  # all that the library says of a full disk is "NetCDF: HDF error"
        if not str(error).startswith("NetCDF"):
            raise
        raise OSError(str(error)) from error


def write_netcdf(selection: Selection, path: Path) -> None:
    """Write the members as `precipitation`, or a variable for each statistic."""
    store, places = selection.store, selection.places
    axes: dict[str, Any] = _time_axes(selection) | (
        {} if selection.statistics else {"member": np.arange(store.members)}
    )
    where = _place_coordinates(places) if places else {"lat": store.lat, "lon": store.lon}
    frame = cf.frame(axes | where, np.timedelta64(0, "s") if selection.cases is None else selection.cases.interval)
    if "valid_time" in frame:  # checkers take bounds on two dimensions for the corners of cells, and want three
        frame = frame.drop_vars(frame["valid_time"].attrs.pop("bounds"))
    frame.attrs |= selection.provenance | {"history": "written by primer export"}
    sizes = {name: frame.sizes[name] for name in [*axes, *(["place"] if places else where)]}
    placement = cf.placement(sizes)
    if places:
        placement["coordinates"] = " ".join([*placement.get("coordinates", "").split(), *where])

    with _created(path) as file:
        cf.write_netcdf(file, frame)
        variables = []
        for name, attributes in _variables(selection, placement).items():
            variable = file.createVariable(
                name, "f4", tuple(sizes), compression="zlib", complevel=1, chunksizes=_chunks(sizes), fill_value=np.nan
            )
            variable.set_var_chunk_cache(_CACHE_BYTES)
            variable.setncatts(attributes)
            variables.append(variable)
        for block, values in selection.stream():
            for variable, own in zip(
                variables, values.swapaxes(0, 1) if selection.statistics else [values], strict=True
            ):
                _put(variable, block, own)
