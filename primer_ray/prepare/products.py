"""Sorting the files that `primer init` is given into sources."""

import calendar
import dataclasses
import os
import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from primer_ray.config import Source
from primer_ray.errors import InputError
from primer_ray.readers import open_input
from primer_ray.readers.gauges import is_station_list
from primer_ray.readers.grids.containers import gridded_files
from primer_ray.readers.grids.static import StaticMap
from primer_ray.readers.record import Record

_MONTHS = "|".join(name.lower() for name in (*calendar.month_name[1:], *calendar.month_abbr[1:]))
# What differs between the files of one product: a tile's place, numbers other than a version, and months.
_SERIAL = re.compile(rf"(?<![a-z])[ns]\d[\d_]*[ew]\d+|(?<![v\d])\d+|(?<![a-z])(?:{_MONTHS})(?![a-z])")
_MAX_SPLIT = 8  # files with like names that may turn out to be a source each
# Any answer to these lets a file be opened, and none changes its kind or where it lies.
_STAND_INS = {"stamp": "end", "timezone": "UTC", "units": "mm", "accumulation": "none", "interval": "1h"}


@dataclass(frozen=True)
class Product:
    """Files that make one source. `problem` is what the user must state before it can be used."""

    source: Source
    record: Record | StaticMap | None
    problem: str = ""
    name: str = ""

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


def _products(files: list[str], lists: list[str]) -> list[Product]:
    """One product; or one for each file, if a few files with like names turn out not to belong together."""
    try:
        return [_with_best_list(files, lists)]
    except InputError:
        if not 1 < len(files) <= _MAX_SPLIT:
            raise
        return [_with_best_list([file], lists) for file in files]


def _name(product: Product, taken: list[str]) -> str:
    stem = os.path.splitext(os.path.basename(product.source.path[0].rstrip("/")))[0].lower()
    base = "_".join(re.findall(r"[a-z0-9]*[a-z][a-z0-9]*", re.sub(r"[a-z]?\d{4,}", " ", stem))[:4])[:40] or "rain"
    if product.record and product.record.kind == "gauges":
        base = "gauges"
    if isinstance(product.record, StaticMap) and product.record.is_elevation:
        base = "elevation"
    if base in ("fused", "corrected", "null"):  # ensembles' names, and YAML's word for nothing
        base += "_rain"
    return next(name for name in (base, *(f"{base}_{n + 2}" for n in range(len(taken)))) if name not in taken)


def sort_into_products(files: list[str]) -> list[Product]:
    """Grids go together where their names differ in dates alone, and tables where they read as one."""
    gridded: dict[str, list[str]] = defaultdict(list)
    tables: list[str] = []
    lists: list[str] = []
    for file in files:
        if gridded_files(file):
            gridded[_SERIAL.sub("#", file.lower())].append(file)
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
