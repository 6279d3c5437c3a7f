"""Sorting the files that `primer init` is given into sources."""

import calendar
import dataclasses
import os
import re
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from primer_ray.config import Source
from primer_ray.errors import InputError
from primer_ray.readers import open_input
from primer_ray.readers.gauges import is_station_list
from primer_ray.readers.grids.containers import File, gridded_files
from primer_ray.readers.grids.members import IncompleteRunError
from primer_ray.readers.grids.record import GridRecord
from primer_ray.readers.grids.static import StaticMap
from primer_ray.readers.record import Record

_MONTHS = "|".join(name.lower() for name in (*calendar.month_name[1:], *calendar.month_abbr[1:]))
# What differs between the files of one product: a tile's place, numbers other than a version, and months.
_SERIAL = re.compile(rf"(?<![a-z])[ns]\d[\d_]*[ew]\d+|(?<![v\d])\d+|(?<![a-z])(?:{_MONTHS})(?![a-z])")
# What differs between the files of one ensemble: ECMWF's `cf` and `pf`, NCEP's `gec00` and `gep01`, and plain words.
_MEMBER = re.compile(r"(?<![a-z])(?:(?:ge)?[cp]\d\d+|mem(?:ber)?_?\d+|[cp]f|ctr?l|control|pert(?:urbed)?)(?![a-z])")
_RESERVED = ("fused", "corrected", "analysis", "combined", "null")  # ensembles' names, and YAML's word for nothing
_MAX_SPLIT = 8  # files with like names that may turn out to be a source each
# Any answer to these lets a file be opened, and none changes its kind or where it lies.
_STAND_INS = {"stamp": "end", "timezone": "UTC", "units": "mm", "accumulation": "none", "interval": "1h"}


@dataclass(frozen=True)
class Product:
    """Files that make one source. `problem` is what the user must state before it can be used.

    Attributes:
        untrained: Why a forecast does not train the model.
    """

    source: Source
    record: Record | StaticMap | None
    problem: str = ""
    name: str = ""
    untrained: str = ""

    @property
    def keys_to_state(self) -> list[str]:
        """The keys that the problem names, and the source does not have yet."""
        named = dict.fromkeys(re.findall(r"`(\w+)[`:]", self.problem))
        return [key for key in named if key in Source.model_fields and key not in self.source.model_fields_set]


def outline(product: Product) -> Record | StaticMap | None:
    """A record that has the product's kind and places, though not its times or amounts; None if they are unknown."""
    while product.problem:
        if not (keys := {key: _STAND_INS[key] for key in product.keys_to_state[:1] if key in _STAND_INS}):
            return None
        try:
            product = _open(**product.source.model_dump(exclude_unset=True), **keys)
        except InputError:
            return None
    return product.record


def _located(product: Product) -> int:
    return int(np.isfinite(product.record.lat).sum()) if isinstance(product.record, Record) else 0


def _open(**keys: object) -> Product:
    """Raises if no setting can help, as with a damaged file."""
    source = Source.model_validate(keys)
    try:
        product = Product(source, open_input(source))
    except InputError as error:
        product = Product(source, None, str(error))
        if not product.keys_to_state:
            raise
    if isinstance(product.record, Record) and not _located(product):
        problem = "No station has coordinates. State `stations`: a table with the columns station, lat and lon."
        return dataclasses.replace(product, problem=problem)
    return product


def _with_best_list(files: list[str], lists: list[str]) -> Product:
    """Gauges, with the station list that places most of them."""
    tried, failure = [], None
    for stations in lists:
        try:
            tried.append(_open(path=files, stations=stations))
        except InputError as error:  # the list of another network
            failure = error
    if failure and not tried and len(lists) == 1:
        raise failure
    return max(tried, key=_located) if tried else _open(path=files)


def _series_name(file: str) -> str:
    return _SERIAL.sub("#", file.lower())


def _model(file: File) -> Hashable:
    """The same for all the files of one product. A GRIB ensemble is known by its content, whatever its names."""
    name = _series_name(_MEMBER.sub("#", file.url.lower()))
    if file.format != "grib":
        return name
    from primer_ray.readers.grids.grib import origin_of  # loading ecCodes takes half a second

    origin = origin_of(file)
    return origin if origin and origin.ensemble_grid else (name, origin)


def _products(files: list[str], lists: list[str]) -> list[Product]:
    """One product; or several, if files that seemed to belong together turn out not to."""
    try:
        return [_with_best_list(files, lists)]
    except IncompleteRunError:
        raise
    except InputError:
        by_name: dict[str, list[str]] = defaultdict(list)
        for file in files:
            by_name[_series_name(file)].append(file)
        if 1 < len(by_name) <= _MAX_SPLIT and len(files) > _MAX_SPLIT:
            return [_with_best_list(group, lists) for group in by_name.values()]
        if not 1 < len(files) <= _MAX_SPLIT:
            raise
        return [_with_best_list([file], lists) for file in files]


def _name(product: Product, taken: list[str]) -> str:
    stem = os.path.splitext(os.path.basename(product.source.path[0].rstrip("/")))[0].lower()
    if isinstance(product.record, GridRecord) and product.record.n_members > 1:
        stem = _MEMBER.sub(" ", stem)
    unnamed = "forecast" if product.record and product.record.kind == "forecast" else "rain"
    base = "_".join(re.findall(r"[a-z0-9]*[a-z][a-z0-9]*", re.sub(r"[a-z]?\d{4,}", " ", stem))[:4])[:40] or unnamed
    if product.record and product.record.kind == "gauges":
        base = "gauges"
    if isinstance(product.record, StaticMap) and product.record.is_elevation:
        base = "elevation"
    if base in _RESERVED:
        base += "_rain"
    return next(name for name in (base, *(f"{base}_{n + 2}" for n in range(len(taken)))) if name not in taken)


def sort_into_products(files: list[str]) -> list[Product]:
    """Grids go together where their names differ in dates and members alone, and tables where they read as one."""
    gridded: dict[Hashable, list[str]] = defaultdict(list)
    tables: list[str] = []
    lists: list[str] = []
    for file in files:
        if held := gridded_files(file):
            gridded[_model(held[0])].append(file)
        else:
            (lists if is_station_list(file) else tables).append(file)
    products = [product for group in gridded.values() for product in _products(group, [])]
    if lists and not tables:  # they can only be for station files that lack coordinates
        if not any("stations" in product.keys_to_state for product in products):
            raise InputError(f"{lists[0]} lists stations, but no file needs it. Name the table of readings too.")
        products = [
            _with_best_list(list(one.source.path), lists) if "stations" in one.keys_to_state else one
            for one in products
        ]
    products += _products(tables, lists) if tables else []

    named: list[Product] = []
    for product in products:
        named.append(dataclasses.replace(product, name=_name(product, [one.name for one in named])))
    return named
