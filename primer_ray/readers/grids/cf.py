"""Finding rain and its times in a dataset, by the CF conventions and by the names in common use."""

import re
from collections.abc import Mapping

import cftime
import numpy as np
import xarray as xr

from primer_ray.config import Source
from primer_ray.errors import InputError
from primer_ray.readers.labels import is_no_amount

# In order of preference: IMERG V06 has several estimates, and `precipitationCal` is the one meant for use.
_RAIN_NAMES = (
    r"precipitationcal",
    r"tp|precipitation|total_precipitation|apcp(_surface|sfc)?|total_precipitation_surface.*",
    r"precip|prcp|pr|rain|rainfall|rr|rf|ppt|pcp|prec|pre|precipitation_amount|rainfall_amount|prectotcorr",
    r"prate|tprate|mtpr|avg_tprate|cmorph|prectot",
)
_RAIN_STANDARD = r"(lwe_)?(thickness_of_)?(precipitation|rainfall)_(amount|flux|rate)"
_NO_RAIN_WITHIN = r"terrain|drain|grain|strain|ukrain"
_NOT_RAIN = r"err|qual|prob|cnt|count|flag|(?<![a-z])qc|source|time|type|anom|std|convective|large|snow|frac|water|num"
# What a variable with one of rain's short names, or rain's units, may be instead.
_OTHER_QUANTITY = (
    r"precipitable|pressure|temperature|run_?off|discharge|evapo|reflectivity"
    r"|standard[ _]deviation|uncertaint|\berror|climatology(?! project| cent)|number of"
)
_TIME_UNITS = re.compile(
    r"(?P<date>.* since +-?\d+-\d+-\d+)(?:[T ]+(?P<hour>\d\d?)(?P<rest>(?::\d+){1,2}(?:\.\d*)?)?(?!\d))?"
    r" *(?P<zone>.*)"
)
_OFFSET = r"\(?(?:Z|UTC?|GMT)? ?(?P<offset>[+-]\d\d?(?::?\d\d)?)?\)?(?: UTC)?|0?0:?00"
_GREGORIAN = np.datetime64("1582-10-15")
_REAL_CALENDARS = ("", "standard", "gregorian", "proleptic_gregorian", "julian")
_INIT_NAMES = r"init(_time)?|initial_time.*|forecast_reference_time|ref(erence)?_?time\d*|analysis_time"
_LEAD_NAMES = r"step|lead(_?time)?|forecast_(period|time\d*|hour)|prediction_timedelta"
_MEMBER_NAMES = (
    r"number|members?(_id)?|ens\d*|(ens|ensemble)_?(members?|number)?\d*|reali[sz]ations?|perturbation(_?number)?|epsd?"
)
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
    """An attribute as text; blank if it is absent."""
    return str(variable.attrs.get(name, variable.attrs.get(name.capitalize(), ""))).strip()


def named(dataset: xr.Dataset, pattern: str, standard_name: str = "") -> list[str]:
    """The variables whose name, in any case, or whose standard name matches."""
    return [
        str(name)
        for name in dataset.variables
        if re.fullmatch(pattern, str(name).lower())
        or (standard_name and re.fullmatch(standard_name, attribute(dataset[name], "standard_name")))
    ]


def choose_rain(variables: Mapping[str, tuple[str, str]], place: str) -> str | None:
    """Which of some variables is the rain, from each one's name, standard name and long name; None if none is."""
    texts = {name: f"{name} {about[1].split('@')[0]}".lower() for name, about in variables.items()}  # @ gives the level
    possible = [name for name, about in variables.items() if not is_other_quantity(name, *about)]
    rankings = [[name for name in possible if re.fullmatch(pattern, name.lower())] for pattern in _RAIN_NAMES]
    rankings.append([name for name in possible if re.fullmatch(_RAIN_STANDARD, variables[name][0])])
    rankings.append(
        [
            name
            for name in possible
            if re.search("precip|rain", re.sub(_NO_RAIN_WITHIN, "", texts[name]))
            and not re.search(_NOT_RAIN, texts[name])
        ]
    )
    found = next(filter(None, rankings), [None])
    if len(found) > 1:
        advice = ": RAINC+RAINNC is WRF's total" if {"RAINC", "RAINNC"} <= set(found) else ""
        raise InputError(f"{place}: any of {', '.join(map(str, found))} could be the rain. State `variable`{advice}.")
    return found[0]


def is_other_quantity(name: str, standard_name: str, long_name: str) -> bool:
    """Whether a variable's names say that it is something else than rain."""
    # What follows these words says how the rain was estimated, and not what the variable is.
    subject = re.split(r"\b(?:with|from|using|by|based|corrected|calibrated)\b", long_name.lower())[0]
    text = f"{name.lower()} {standard_name.lower()} {subject}"
    return bool(re.search(_OTHER_QUANTITY, text)) or is_no_amount(text) or "snowfall" in standard_name


def rain_variable(dataset: xr.Dataset, stated: str | None, place: str) -> str | None:
    """The variable that holds rain, or a stated sum of them like `RAINC+RAINNC`; None if there is none."""
    if stated:
        return stated if set(summands(dataset, stated)) <= set(dataset.variables) else None
    fields = {str(name): dataset[name] for name, variable in dataset.variables.items() if variable.ndim >= 2}
    about = {name: (attribute(one, "standard_name"), attribute(one, "long_name")) for name, one in fields.items()}
    # Members come before their mean or spread, whichever has the plainer name.
    members = {name: words for name, words in about.items() if _has_members(dataset, fields[name])}
    return choose_rain(members, place) or choose_rain(about, place)


def summands(dataset: xr.Dataset, variable: str) -> list[str]:
    """The variables that a name, or a sum of names, stands for."""
    return [variable] if variable in dataset.variables else [part.strip() for part in variable.split("+")]


def refuse_radar_scans(dataset: xr.Dataset, place: str) -> None:
    """Name CfRadial and its like for what they are."""
    if "azimuth" in (str(name).lower() for name in dataset.variables) and {"range", "Gate"} & set(dataset.dims):
        raise InputError(f"{place} holds one radar's polar scans, which are not read. Use a composite of rain.")


def label(variable: xr.DataArray) -> str:
    """A variable's name, and its long name if it has one."""
    return f"{variable.name} {attribute(variable, 'long_name')}".strip()


def time_dimensions(dataset: xr.Dataset) -> set[str]:
    """The dimensions that hold times, or are named as if they did."""
    timed = [one for one in dataset.variables.values() if " since " in str(one.attrs.get("units"))]
    named = [dim for dim in dataset.dims if re.fullmatch(r".*time.*|t|days?|dates?", str(dim).lower())]
    return {*map(str, named), *(str(dim) for one in timed for dim in one.dims)}


def _split_zone(units: str) -> tuple[str, str, str]:
    """Time units in a form that cftime reads whole; their offset from UTC; and the name of a zone, which it skips."""
    parts = _TIME_UNITS.fullmatch(units)
    if not parts:
        return units, "", ""
    plain = f"{parts['date']} {parts['hour'] or 0:0>2}{parts['rest'] or ':00'}"
    numeric = re.fullmatch(_OFFSET, parts["zone"], re.IGNORECASE)
    offset = (numeric and numeric["offset"]) or ""
    return f"{plain} {offset}".strip(), offset, "" if numeric else parts["zone"]


def check_zone(dataset: xr.Dataset, time: xr.DataArray, source: Source, place: str) -> None:
    """Stop where times are in a zone that is only named. Such names are not unique: CST is three zones."""
    _, offset, zone = _split_zone(attribute(time, "units"))
    if re.search("[1-9]", offset):
        if source.timezone and source.timezone.upper() != "UTC":
            raise InputError(f"{place} gives its own offset from UTC, {offset}. Remove `timezone`.")
        return
    attributes = (attribute(holder, key) for holder in (time, dataset) for key in ("time_zone", "timezone"))
    stated = next(filter(None, attributes), "")
    if not re.fullmatch(r"(Z|UTC?|GMT)?( ?[+-]?0+:?0*)?|Etc/UTC", stated, re.IGNORECASE):
        zone = zone or stated
    long_name = attribute(time, "long_name").lower()
    if re.search(r"\blocal (standard )?time", long_name) and "day" not in long_name:  # days are taken as dated
        zone = zone or "local time"
    if zone and not source.timezone:
        raise InputError(f"{place} gives its times in {zone!r}. State `timezone`, like UTC+9 or Asia/Tokyo.")


def has_real_calendar(time: xr.DataArray) -> bool:
    """False for the calendars of climate models, which leave days out."""
    return attribute(time, "calendar").lower() in _REAL_CALENDARS


def lengths_between(pairs: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """The time between each pair of bounds on their own calendar, in which 28 February may be followed by 1 March."""
    units = _split_zone(attribute(pairs, "units") or attribute(like, "units"))[0]
    dates = np.asarray(cftime.num2date(pairs.to_numpy().astype(float), units, attribute(like, "calendar").lower()))
    minutes = np.array(dates[..., 1] - dates[..., 0], "timedelta64[s]") / np.timedelta64(60, "s")
    return xr.DataArray((60 * minutes.round().astype(np.int64)).astype("timedelta64[s]"), dims=pairs.dims[:-1])


def _as_labelled(numbers: np.ndarray, units: str, calendar: str) -> np.ndarray:
    """Dates are taken as labelled: IMERG calls its calendar julian, and means the usual one."""

    def one_by_one(some: np.ndarray) -> np.ndarray:
        return np.array([date.isoformat() for date in cftime.num2date(some, units, calendar)], "datetime64[us]")

    if len(numbers) > 2 and np.ptp(numbers) and calendar in ("standard", "gregorian", "proleptic_gregorian"):
        first, last = one_by_one(np.array([numbers.min(), numbers.max()]))
        if first >= _GREGORIAN:  # no day is skipped between the two
            milliseconds = (numbers - numbers.min()) / np.ptp(numbers) * ((last - first) / np.timedelta64(1, "ms"))
            return (first + milliseconds.round().astype("timedelta64[ms]")).astype("datetime64[s]")
    return one_by_one(numbers).astype("datetime64[s]")


def decode_times(variable: xr.DataArray, like: xr.DataArray, place: str) -> xr.DataArray:
    """Numbers as UTC times, to the nearest minute; bounds take the units that they lack from `like`."""
    units = _split_zone(attribute(variable, "units") or attribute(like, "units"))[0]
    calendar = attribute(like, "calendar").lower() or "standard"
    numbers = variable.to_numpy()
    try:
        if not np.isfinite(numbers).all():
            raise ValueError("some times are missing")
        if units.startswith("nanoseconds"):
            numbers, units = numbers // 1000, units.replace("nano", "micro", 1)
        times = _as_labelled(numbers.astype(float).ravel(), units, calendar)
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"{place}: {variable.name} ({units!r}, calendar {calendar}) does not give real dates: {error}. "
            + (
                "Rewrite it in units like 'hours since 2000-01-01', on the standard calendar."
                if has_real_calendar(like)
                else "Convert it to the standard calendar, as xarray's `convert_calendar` does."
            )
        ) from error
    rounded = (times + np.timedelta64(30, "s")).astype("datetime64[m]").astype("datetime64[s]")
    return xr.DataArray(rounded.reshape(numbers.shape), dims=variable.dims)


def decode_leads(variable: xr.DataArray, like: xr.DataArray, place: str) -> xr.DataArray:
    """Numbers as lead times, to the nearest minute."""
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
    leads = [name for name in named(dataset, _LEAD_NAMES, "forecast_period") if name in along]
    lead = next((name for name in leads if name not in times), None)
    inits = [name for name in named(dataset, _INIT_NAMES, "forecast_reference_time") if name in times]
    if lead and not inits and "time" in times and not set(dataset[lead].dims) & set(dataset["time"].dims):
        inits = ["time"]
    valid = [name for name in times if name not in inits and dataset[name].ndim < rain.ndim - 1]
    valid.sort(key=lambda name: (name != "valid_time", name not in rain.dims, name != "time"))
    if not valid and not lead:  # a lone axis is the valid time, whatever it is called
        return next(iter(inits), None), None, None
    return next(iter(valid), None), next(iter(inits), None), lead


def member_variable(dataset: xr.Dataset, rain: xr.DataArray) -> str | None:
    """The dimension of an ensemble's members, or the coordinate that labels them, which may be a scalar."""
    found = [
        name
        for name, one in dataset.variables.items()
        if one.ndim <= 1
        and set(one.dims) <= set(rain.dims)
        and (
            re.fullmatch(_MEMBER_NAMES, str(name).lower())
            or str(one.attrs.get("standard_name")) == "realization"
            or str(one.attrs.get("_CoordinateAxisType")) == "Ensemble"
        )
    ]
    found += [dim for dim in rain.dims if re.fullmatch(_MEMBER_NAMES, str(dim).lower())]
    # A scalar may be left over from the control, beside the dimension along which the members were joined.
    return max(map(str, found), key=lambda name: dataset[name].size, default=None)


def _has_members(dataset: xr.Dataset, rain: xr.DataArray) -> bool:
    name = member_variable(dataset, rain)
    return name is not None and dataset[name].size > 1


def statistic_of_members(dataset: xr.Dataset, rain: xr.DataArray) -> str | None:
    """`mean`, `spread` or the like, if a forecast says that it is such a statistic of an ensemble."""
    if method := re.search(rf"\b(?:{_MEMBER_NAMES}): (?P<name>\w+)", attribute(rain, "cell_methods").lower()):
        return None if method["name"] == "point" else method["name"].replace("_", " ")
    coordinates = [*map(str, rain.dims), *attribute(rain, "coordinates").split()]
    if level := next((name for name in coordinates if name in ("percentile", "quantile", "threshold")), None):
        return "probability" if level == "threshold" else level
    if _has_members(dataset, rain):
        return None
    words = label(rain).lower().replace("_", " ")
    if described := re.search(r"\b(?:ens|ensemble) ?(mean|median)|\b(spread)\b", words):
        return described[1] or described[2]
    return {"em": "mean", "es": "spread"}.get(attribute(rain, "GRIB_dataType"))


def bounds(dataset: xr.Dataset, name: str) -> xr.DataArray | None:
    """The two bounds of a coordinate, along the last dimension. Subsets often name bounds that they lack."""
    own = dataset[name].dims
    for candidate in (attribute(dataset[name], "bounds"), f"{name}_bnds", f"{name}_bounds"):
        if candidate in dataset.variables and set(own) < set(dataset[candidate].dims):
            pairs = dataset[candidate].transpose(*own, ...)
            if pairs.shape[len(own) :] == (2,):
                return pairs
    return None


def start_variable(dataset: xr.Dataset, valid: str) -> str | None:
    """The variable that says when each sum began, as beside the Bureau of Meteorology's `valid_time`."""
    found = [name for name in named(dataset, "start_time|time_start") if " since " in attribute(dataset[name], "units")]
    return next((name for name in found if name != valid and dataset[name].dims == dataset[valid].dims), None)


def stamp_in_words(dataset: xr.Dataset, rain: xr.DataArray) -> str | None:
    """`start`, `middle` or `end`, if the time's own description says `end of the interval` or the like."""
    valid = time_variables(dataset, rain)[0]
    about = " ".join(attribute(dataset[valid], key) for key in ("long_name", "comment", "description")) if valid else ""
    found = re.findall(rf"\b({'|'.join(_STAMP_WORDS)})( time)? of (the |each )?(\w+ )?{_WINDOW_WORDS}", about.lower())
    meant = {_STAMP_WORDS[words[0]] for words in found}
    return meant.pop() if len(meant) == 1 else None
