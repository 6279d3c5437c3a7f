"""The rain fields of a NetCDF, HDF5 or Zarr file."""

import dataclasses
import math
import re
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr

from primer_ray.config import Source
from primer_ray.data.intervals import DAY, HOUR
from primer_ray.errors import InputError
from primer_ray.readers.grids import cf
from primer_ray.readers.grids.containers import File
from primer_ray.readers.grids.coordinates import find_cells
from primer_ray.readers.grids.datasets import open_dataset
from primer_ray.readers.grids.fields import NOT_A_TIME, Fields, check_size, stamps_from_start
from primer_ray.readers.grids.members import UNLABELLED
from primer_ray.readers.labels import named_length

_NUMBERED = r"(?i)(.+?)_(?:member|mem|ens)_?(\d+)"
# Labels along a dimension of members that name a statistic of them.
_NO_MEMBER = r"(ens(emble)?_?|ge)?(mean|avg|average|median|spr|spread|std|stdev|sd|min|max)|em|es|prob.*"


@dataclass(frozen=True)
class Loader:
    """Reads fields by their flat position over `time_sizes`. A variable without time repeats.

    Attributes:
        time_sizes: The dimensions of time and of an ensemble's members.
        lat_dim, lon_dim: The dimensions of the rows and of the columns.
    """

    file: File
    variable: str
    time_sizes: dict[str, int]
    lat_dim: str
    lon_dim: str

    def __call__(self, places: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        values = np.empty((len(places), len(rows), len(columns)), np.float32)
        with open_dataset(self.file) as dataset:
            arrays = [dataset.variables[name] for name in cf.summands(dataset, self.variable)]
            shape = list(self.time_sizes.values()) or [1]
            order = np.argsort(places)
            # Consecutive fields are read together: a chunk of the file often holds many.
            breaks = (np.diff(places[order]) != 1) | (places[order][1:] % shape[-1] == 0)
            for run in np.split(order, np.flatnonzero(breaks) + 1):
                *outer, first = np.unravel_index(places[run[0]], shape)
                spans = [*(slice(at, at + 1) for at in outer), slice(first, first + len(run))]
                times = dict(zip(self.time_sizes, spans, strict=False))
                parts = [self._cells(array.isel(times, missing_dims="ignore"), rows, columns) for array in arrays]
                values[run] = sum(parts[1:], parts[0])
        return values

    def _cells(self, block: xr.Variable, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        pieces = []
        # Two pieces where the columns pass the seam of a global file.
        for part in np.split(columns, np.flatnonzero(np.abs(np.diff(columns)) > 1) + 1):
            box = {
                self.lat_dim: slice(rows.min(), rows.max() + 1),
                self.lon_dim: slice(part.min(), part.max() + 1),
            }
            piece = block.isel(box).load()
            if "expver" in piece.dims and "expver" not in self.time_sizes:
                # Final (1) and preliminary (5) ERA5: each time has one, and the final comes first.
                final, preliminary = piece.isel(expver=0), piece.isel(expver=-1)
                piece = final.where(final.notnull(), preliminary)
            values = piece.transpose(..., self.lat_dim, self.lon_dim).to_numpy()
            values = values.reshape(-1, *values.shape[-2:])
            pieces.append(values[:, rows - rows.min()][:, :, part - part.min()])
        return np.concatenate(pieces, axis=2)


def _granule(dataset: xr.Dataset) -> tuple[np.datetime64, np.datetime64] | None:
    """The window in the header of a NASA file."""
    header = " ".join(str(value) for key, value in dataset.attrs.items() if key.endswith("FileHeader"))
    found = dict(re.findall(r"(Start|Stop)GranuleDateTime=([\d-]{10}T[\d:]{8})", header))
    if len(found) < 2:
        return None
    return np.datetime64(found["Start"], "s"), np.datetime64(found["Stop"], "s") + np.timedelta64(1, "s")


def _maker(dataset: xr.Dataset, rain: xr.DataArray) -> Literal["ecmwf", "ncep", "imerg"] | None:
    about = " ".join(map(str, [*dataset.attrs.values(), rain.name])).lower()
    if "imerg" in about or rain.name == "precipitationCal":
        return "imerg"
    if rain.name in ("tp", "total_precipitation") and cf.attribute(rain, "units").split(" ")[0] == "m":
        return "ecmwf"
    if re.search(r"\b(kwbc|ncep|apcp)", about):
        return "ncep"
    return "ecmwf" if "ecmf" in about or "grib_to_netcdf" in about else None


def _enclose(pairs: xr.DataArray, stamps: xr.DataArray) -> bool:
    """Tools that shift or relabel times can leave bounds behind that are empty, or no longer fit."""
    origins, ends = pairs[..., 0], pairs[..., 1]
    dates = stamps.to_numpy().astype("datetime64[D]")
    # A rain day may be filed under the midnight of the date on which it starts.
    dated = stamps.copy(data=dates == stamps.to_numpy()) & (ends - origins >= DAY) & (origins - stamps < DAY)
    return bool((ends > origins).any() and (((origins <= stamps) | dated) & (stamps <= ends)).all())


def _stated_times(rain: xr.DataArray, cell_dims: tuple[str, str], source: Source, place: str) -> xr.DataArray:
    """Stamps from `start`, along the one dimension that is left."""
    if not source.start:
        raise InputError(
            f"{place}: {rain.name} has no times. State `start` and `interval`; or, if it is a map that never "
            "changes, `kind: static`."
        )
    dims = [dim for dim in rain.dims if dim not in cell_dims and rain.sizes[dim] > 1][:1]
    stamps = stamps_from_start(source, rain.sizes[dims[0]] if dims else 1, place)
    return xr.DataArray(stamps if dims else stamps[0], dims=dims)


def _times(dataset: xr.Dataset, rain: xr.DataArray, source: Source, place: str) -> dict[str, xr.DataArray]:
    """`stamps`, `inits`, `origins` and `ends`, over the dimensions that they run along."""
    valid, init, lead = cf.time_variables(dataset, rain)
    times = dict.fromkeys(("inits", "origins", "ends"), xr.DataArray(NOT_A_TIME))
    for name in filter(None, (valid, init)):
        cf.check_zone(dataset, dataset[name], source, place)
    pairs = lengths = None
    if init:
        times["inits"] = cf.decode_times(dataset[init], dataset[init], place)
    if init and lead:
        times["stamps"] = times["inits"] + cf.decode_leads(dataset[lead], dataset[lead], place)
        if (pairs := cf.bounds(dataset, lead)) is not None:
            pairs = times["inits"] + cf.decode_leads(pairs, dataset[lead], place)
    elif valid:
        times["stamps"] = cf.decode_times(dataset[valid], dataset[valid], place)
    if pairs is None and valid and (pairs := cf.bounds(dataset, valid)) is not None:
        numbers, pairs = pairs, cf.decode_times(pairs, dataset[valid], place)
        lengths = None if cf.has_real_calendar(dataset[valid]) else cf.lengths_between(numbers, dataset[valid])
    if pairs is None and valid and not init and (start := cf.start_variable(dataset, valid)):
        starts = cf.decode_times(dataset[start], dataset[start], place)
        if np.unique(starts).size == starts.size:  # else it is the start of the whole record
            pairs = xr.concat([starts, times["stamps"]], "bound").transpose(..., "bound")

    granule = _granule(dataset)
    if pairs is not None and _enclose(pairs, times["stamps"]):
        times["origins"], times["ends"] = pairs[..., 0], pairs[..., 1] if lengths is None else pairs[..., 0] + lengths
    elif granule:
        stamps = times.setdefault("stamps", xr.DataArray(granule[0]))
        if stamps.size == 1 and stamps == granule[0]:  # a joined file keeps the header of its first part
            times["origins"], times["ends"] = map(xr.DataArray, granule)
    return times


def _is_era5(inits: np.ndarray, stamps: np.ndarray) -> bool:
    """cfgrib lays out ERA5 (12 hours from 06 and 18 UTC) and ERA5-Land (24 from 00) as forecasts."""
    hours = (inits - inits.astype("datetime64[D]")) // HOUR
    layout = set(hours), set((stamps - inits) / HOUR)
    return len(set(inits)) > 1 and layout in (({6, 18}, set(range(1, 13))), ({0}, set(range(1, 25))))


def _members(dataset: xr.Dataset, rain: xr.DataArray) -> xr.DataArray:
    """The labels of the ensemble members that the file holds, along their dimension if they have one."""
    name = cf.member_variable(dataset, rain)
    if name is None:
        return xr.DataArray(UNLABELLED)
    values = dataset[name].to_numpy()
    if values.dtype.kind == "f" and (values == np.round(values)).all():
        values = values.astype(np.int64)
    labels = [(one.decode(errors="replace") if isinstance(one, bytes) else str(one)).strip() for one in values.ravel()]
    if len(set(labels)) < len(labels) == rain.sizes.get(name) and len(set(labels)) == 1:  # a coordinate never filled in
        labels = list(map(str, range(len(labels))))
    return xr.DataArray(np.reshape(labels, values.shape), dims=dataset[name].dims)


def describe(file: File, dataset: xr.Dataset, variable: str, source: Source) -> list[Fields]:
    """The fields of a variable."""
    rain, *added = (dataset[name] for name in cf.summands(dataset, variable))
    if rain.ndim < 2 or rain.dtype.kind not in "fiu":
        raise InputError(f"{file.name}: {variable} is not a field of numbers. Correct `variable`.")
    if any((one.dims, cf.attribute(one, "units")) != (rain.dims, cf.attribute(rain, "units")) for one in added):
        raise InputError(f"{file.name}: the parts of {variable} differ in dimensions or units. Correct `variable`.")
    lat_dim, lon_dim, cells = find_cells(file, dataset, rain, source.crs)
    if lat_dim == lon_dim:
        raise InputError(
            f"{file.name}: {variable} lies on a list of points, not on a grid. Regrid it to latitude and "
            "longitude; or, if the points are gauges, state `kind: gauges`."
        )
    check_size(file.name, math.prod(cells.shape), rain.size // max(1, math.prod(cells.shape)))

    times, stamp = _times(dataset, rain, source, file.name), cf.stamp_in_words(dataset, rain)
    if "stamps" not in times:
        times["stamps"], stamp = _stated_times(rain, (lat_dim, lon_dim), source, file.name), "start"
    elif source.start:
        raise InputError(f"{file.name} has times of its own. Remove `start`; to use part of it, state `periods`.")
    ahead = source.kind == "forecast" or bool((times["stamps"] > times["inits"]).any())
    members = _members(dataset, rain)
    if members.size > 1 and not ahead and np.isnat(times["inits"]).any():
        raise InputError(
            f"{file.name}: {variable} has {members.size} values of {members.dims[0]!r} at each time and cell, and "
            "no start of a run. If it is a forecast, state `kind: forecast`; if not, save one of them, or their mean."
        )
    ahead |= members.size > 1  # a file of step 0 alone
    members = members if ahead else xr.DataArray(UNLABELLED)
    time_dims = tuple(str(dim) for dim in rain.dims if dim in (*times["stamps"].dims, *members.dims))
    statistic = cf.statistic_of_members(dataset, rain) if ahead else None
    if statistic not in (None, "mean"):
        raise InputError(
            f"{file.name}: {variable} is the {statistic} of an ensemble, and not an amount of rain. "
            "Use the members, or their mean."
        )
    for dim, size in rain.sizes.items():
        if size > 1 and dim not in (*time_dims, lat_dim, lon_dim, "expver"):
            raise InputError(
                f"{file.name}: {variable} has {size} values of {dim!r} at each time and cell. "
                "Save one of them, or their mean, as a file of its own."
            )
    template = times["stamps"].broadcast_like(members).transpose(*time_dims)
    flat: dict[str, Any] = {
        name: array.broadcast_like(template).transpose(*time_dims).to_numpy().astype("datetime64[s]").ravel()
        for name, array in times.items()
    }
    maker = _maker(dataset, rain)
    forecast = bool((flat["stamps"] > flat["inits"]).any()) or members.size > 1
    if forecast and maker == "ecmwf" and source.kind != "forecast" and _is_era5(flat["inits"], flat["stamps"]):
        forecast = False
    labels = members.broadcast_like(template).transpose(*time_dims).to_numpy().ravel()
    notes = ["Final and preliminary values (expver) were merged."] if rain.sizes.get("expver", 1) > 1 else []
    statistics = [label for label in np.unique(members).tolist() if re.fullmatch(_NO_MEMBER, label.lower())]
    places = np.flatnonzero(~np.isin(labels, statistics))
    if places.size:
        notes += [f"{label!r} is no member of the ensemble, and was passed over." for label in statistics]
    elif len(statistics) == 1 and re.search("mean|avg|average|^em", statistics[0].lower()):
        places, statistic = np.arange(len(labels)), "mean"
    else:
        raise InputError(f"{file.name} holds the {' and '.join(statistics)} of an ensemble. Use its members.")
    fields = Fields(
        file,
        variable,
        cf.attribute(rain, "units"),
        cells,
        places=places,
        load=Loader(file, variable, {dim: rain.sizes[dim] for dim in time_dims}, lat_dim, lon_dim),
        forecast=forecast,
        stamp=stamp,
        maker=maker,
        named_length=named_length(cf.label(rain)),
        members=labels[places] if ahead else None,
        is_mean=statistic == "mean",
        notes=tuple(notes),
        **{name: moments[places] for name, moments in flat.items()},
    )
    return [fields]


def describe_members(file: File, dataset: xr.Dataset, source: Source) -> list[Fields]:
    """The fields of an ensemble that has a variable for each member, like `precipitation_member01`; none if not so."""
    numbered = {name: match for name in map(str, dataset.data_vars) if (match := re.fullmatch(_NUMBERED, name))}
    stems = {
        match[1]: (cf.attribute(dataset[name], "standard_name"), cf.attribute(dataset[name], "long_name"))
        for name, match in numbered.items()
    }
    stem = source.variable or cf.choose_rain(stems, file.name)
    if stem is None or stem not in stems:
        return []
    labels = {name: str(int(match[2])) for name, match in numbered.items() if match[1] == stem}
    if stem in dataset.data_vars:  # the control
        labels[stem] = UNLABELLED
    return [
        dataclasses.replace(fields, variable=stem, members=np.full(len(fields.places), label))
        for name, label in labels.items()
        for fields in describe(file, dataset, name, source)
    ]
