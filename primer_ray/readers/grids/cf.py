"""Finding rain, axes and times in a dataset, by the CF conventions and by the names in common use."""

import re

import cftime
import numpy as np
import xarray as xr

from primer_ray.errors import InputError
from primer_ray.readers.grids.fields import check_size

# In order of preference: IMERG V06 has several estimates, and `precipitationCal` is the one meant for use.
_RAIN_NAMES = (
    r"precipitationcal",
    r"tp|precipitation|total_precipitation|apcp(_surface|sfc)?|total_precipitation_surface.*",
    r"precip|prcp|pr|rain|rainfall|rr|rf|ppt|pcp|prec|pre|precipitation_amount|rainfall_amount|prectotcorr",
    r"prate|tprate|mtpr|avg_tprate|cmorph|prectot",
)
_RAIN_STANDARD = r"(lwe_)?(thickness_of_)?(precipitation|rainfall)_(amount|flux|rate)"
_NOT_RAIN = r"err|qual|prob|cnt|count|flag|source|time|type|anom|std|convective|large|snow|frac|water|num"
_AXES = {
    "latitude": (r"lat|lats|latitude|nav_lat|xlat", r"degrees?_?n(orth)?", "y"),
    "longitude": (r"lon|lons|long|longitude|nav_lon|xlong", r"degrees?_?e(ast)?", "x"),
}
_INIT_NAMES = r"init(_time)?|initial_time.*|forecast_reference_time|ref(erence)?_?time\d*|analysis_time"
_LEAD_NAMES = r"step|lead(_?time)?|forecast_(period|time\d*|hour)|prediction_timedelta"
_STAMP_WORDS = {
    "start": "start",
    "beginning": "start",
    "middle": "middle",
    "midpoint": "middle",
    "end": "end",
}
_WINDOW_WORDS = r"(interval|period|window|step|hour|day|accumulation)"
_LEAD_SECONDS = {"nanosecond": 1e-9, "second": 1, "s": 1, "minute": 60, "hour": 3600, "h": 3600, "day": 86400}


def attribute(variable: xr.DataArray | xr.Dataset, name: str) -> str:
    return str(variable.attrs.get(name, variable.attrs.get(name.capitalize(), ""))).strip()


def _named(dataset: xr.Dataset, pattern: str, standard_name: str = "") -> list[str]:
    return [
        str(name)
        for name in dataset.variables
        if re.fullmatch(pattern, str(name).lower())
        or (standard_name and re.fullmatch(standard_name, attribute(dataset[name], "standard_name")))
    ]


def rain_variable(dataset: xr.Dataset, stated: str | None, place: str) -> str | None:
    """The variable that holds rain; None if there is none."""
    if stated:
        return stated if stated in dataset.variables else None
    described = [
        str(name)
        for name, variable in dataset.data_vars.items()
        if re.search("precip|rain", text := f"{name} {attribute(variable, 'long_name')}".lower())
        and not re.search(_NOT_RAIN, text)
    ]
    by_name = [_named(dataset, pattern) for pattern in _RAIN_NAMES]
    for names in (*by_name, _named(dataset, "", _RAIN_STANDARD), described):
        found = [name for name in names if dataset[name].ndim >= 2]
        if len(found) > 1:
            raise InputError(f"{place}: any of {', '.join(found)} could be the rain. State `variable`.")
        if found:
            return found[0]
    return None


def is_coordinate(dataset: xr.Dataset, name: str) -> bool:
    """Whether a variable gives positions or their bounds, and is no field."""
    return bool(re.fullmatch("|".join([*(names for names, _, _ in _AXES.values()), r".*_(bnds|bounds)"]), name.lower()))


def time_dimensions(dataset: xr.Dataset) -> set[str]:
    """The dimensions that hold times, or are named as if they did."""
    timed = [one for one in dataset.variables.values() if " since " in str(one.attrs.get("units"))]
    named = [dim for dim in dataset.dims if re.fullmatch(r".*time.*|t|days?|dates?", str(dim).lower())]
    return {*map(str, named), *(str(dim) for one in timed for dim in one.dims)}


def axis(dataset: xr.Dataset, rain: xr.DataArray, which: str, place: str) -> tuple[str, np.ndarray]:
    """The dimension along which `latitude` or `longitude` runs, and its values."""
    names, units, letter = _AXES[which]
    found = _named(dataset, names, which)
    found += [str(name) for name in dataset.variables if re.fullmatch(units, attribute(dataset[name], "units"))]
    mappings = [attribute(dataset[name], "grid_mapping_name") for name in dataset.variables]
    if "latitude_longitude" in mappings:
        found += _named(dataset, letter)
    for name in found:
        variable = dataset[name]
        if not 1 <= variable.ndim <= 2 or not set(variable.dims) <= set(rain.dims):
            continue
        # Through text, so that a float32 22.05 becomes 22.05 and not 22.049999237.
        check_size(place, variable.size)
        for dim in variable.dims:
            lines = variable.transpose(..., dim).to_numpy().reshape(-1, variable.sizes[dim])
            values = lines[0].astype(str).astype(float)
            steady = np.allclose(lines, lines[0], rtol=0, atol=1e-4) and len(np.unique(values)) == len(values)
            if steady and np.abs(values).max() <= (90.001 if which == "latitude" else 720):
                return str(dim), values
    raise InputError(
        f"{place}: {rain.name} has no {which} axis in degrees, so it is not on a latitude-longitude grid. "
        "Regrid it to one, with `cdo remapcon` for instance."
    )


def decode_times(variable: xr.DataArray, like: xr.DataArray, place: str) -> xr.DataArray:
    """Numbers as UTC times, to the nearest minute; bounds take the units that they lack from `like`."""
    units = attribute(variable, "units") or attribute(like, "units")
    calendar = attribute(like, "calendar").lower() or "standard"
    numbers = variable.to_numpy()
    try:
        if not np.isfinite(numbers).all():
            raise ValueError("some times are missing")
        if units.startswith("nanoseconds"):
            numbers, units = numbers // 1000, units.replace("nano", "micro", 1)
        # Dates are taken as labelled: IMERG calls its calendar julian, and means the usual one.
        dates = np.ravel(cftime.num2date(numbers.astype(float), units, calendar))
        times = np.array([date.isoformat() for date in dates], "datetime64[s]")
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"{place}: {variable.name} ({units!r}, calendar {calendar}) does not give real dates: {error}. "
            "Rewrite it in units like 'hours since 2000-01-01', on the standard calendar."
        ) from error
    rounded = (times + np.timedelta64(30, "s")).astype("datetime64[m]").astype("datetime64[s]")
    return xr.DataArray(rounded.reshape(numbers.shape), dims=variable.dims)


def decode_leads(variable: xr.DataArray, like: xr.DataArray, place: str) -> xr.DataArray:
    units = (attribute(variable, "units") or attribute(like, "units")).lower()
    seconds = _LEAD_SECONDS.get(units) or _LEAD_SECONDS.get(units.removesuffix("s"))
    if not seconds:
        raise InputError(f"{place}: lead times in {variable.name} have units {units!r}. Set them to 'hours'.")
    leads = np.round(variable.to_numpy().astype(float) * seconds / 60).astype(np.int64) * 60
    return xr.DataArray(leads.astype("timedelta64[s]"), dims=variable.dims)


def time_variables(dataset: xr.Dataset, rain: xr.DataArray) -> tuple[str | None, str | None, str | None]:
    """The names of the valid time, the start of the run and the lead time, where there are such."""
    along = [str(name) for name in dataset.variables if set(dataset[name].dims) <= set(rain.dims)]
    times = [name for name in along if " since " in attribute(dataset[name], "units")]
    leads = [name for name in _named(dataset, _LEAD_NAMES, "forecast_period") if name in along]
    lead = next((name for name in leads if name not in times), None)
    inits = [name for name in _named(dataset, _INIT_NAMES, "forecast_reference_time") if name in times]
    if lead and not inits and "time" in times and not set(dataset[lead].dims) & set(dataset["time"].dims):
        inits = ["time"]
    valid = [name for name in times if name not in inits and dataset[name].ndim < rain.ndim - 1]
    valid.sort(key=lambda name: (name != "valid_time", name not in rain.dims, name != "time"))
    if not valid and not lead:  # a lone axis is the valid time, whatever it is called
        return next(iter(inits), None), None, None
    return next(iter(valid), None), next(iter(inits), None), lead


def bounds(dataset: xr.Dataset, name: str) -> xr.DataArray | None:
    """The two bounds of a coordinate, along the last dimension. Subsets often name bounds that they lack."""
    own = dataset[name].dims
    for candidate in (attribute(dataset[name], "bounds"), f"{name}_bnds", f"{name}_bounds"):
        if candidate in dataset.variables and set(own) < set(dataset[candidate].dims):
            pairs = dataset[candidate].transpose(*own, ...)
            if pairs.shape[len(own) :] == (2,):
                return pairs
    return None


def stamp_in_words(dataset: xr.Dataset, rain: xr.DataArray) -> str | None:
    """`start`, `middle` or `end`, if the time's own description says `end of the interval` or the like."""
    valid = time_variables(dataset, rain)[0]
    about = " ".join(attribute(dataset[valid], key) for key in ("long_name", "comment", "description")) if valid else ""
    found = re.findall(rf"\b({'|'.join(_STAMP_WORDS)})( time)? of (the |each )?(\w+ )?{_WINDOW_WORDS}", about.lower())
    meant = {_STAMP_WORDS[words[0]] for words in found}
    return meant.pop() if len(meant) == 1 else None
