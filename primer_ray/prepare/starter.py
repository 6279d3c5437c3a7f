"""A first config for a user's files."""

import contextlib
import dataclasses
import datetime as dt
import glob
import logging
import math
import os
import re
import textwrap
from collections.abc import Callable, Collection, Iterable

import numpy as np
import yaml

from primer_ray.config import Config, Ensemble
from primer_ray.data.domain import Domain
from primer_ray.data.intervals import spell, usual
from primer_ray.data.manifest import Manifest, default_ensembles
from primer_ray.data.regrid import spacing
from primer_ray.errors import InputError, NoOverlapError
from primer_ray.prepare.archives import why_not_an_archive, why_not_in_the_periods
from primer_ray.prepare.layout import plan
from primer_ray.prepare.layout.extent import choose_domain, refined
from primer_ray.prepare.products import Product, outline, sort_into_products
from primer_ray.readers.grids.record import GridRecord
from primer_ray.readers.grids.static import StaticMap
from primer_ray.readers.record import Record
from primer_ray.store import storage
from primer_ray.store.inputs import expand

logger = logging.getLogger(__name__)

_ANALYSIS_MEMBERS = 20  # it covers about five times the steps of the test period, and a first run is on a laptop


def _quoted(text: str) -> str:
    """As YAML, on one line."""
    return yaml.safe_dump(text, default_style='"', allow_unicode=True, width=float("inf")).strip()


def _comment(text: str, indent: str = "") -> list[str]:
    """Text from a file cannot break out of it."""
    plain = "".join(letter if letter.isprintable() else " " for letter in text)
    return [f"{indent}# {line}" for line in textwrap.wrap(plain, 100, break_long_words=False, break_on_hyphens=False)]


def _to_do(problem: str, indent: str = "") -> list[str]:
    logger.warning("The config needs your attention before it runs. %s", problem)
    return _comment(f"FILL IN: {problem}", indent)


def _relative(url: str, config_path: str) -> str:
    local, config = storage.local_path(url), storage.local_path(config_path)
    if not (local and config):
        return _quoted(url)
    path = os.path.relpath(local, config.parent)
    return _quoted(f"./{path}" if path.startswith("~") else path)


def _path_lines(files: list[str], config_path: str) -> list[str]:
    """A glob, if one matches these files and no others."""
    if len(files) == 1:
        return [f"    path: {_relative(files[0], config_path)}"]
    head = os.path.commonprefix(files)  # noqa: RUF071 (by characters is what a glob needs)
    tail = os.path.commonprefix([file[len(head) :][::-1] for file in files])[::-1]  # noqa: RUF071
    # The wider first, so that next year's files match too.
    for stem in dict.fromkeys([re.sub(r"(\d{4}[\d_.-]*|\d+)$", "", head), head.rstrip("0123456789")]):
        pattern = stem + "/".join("*" * (1 + files[0][len(stem) : len(files[0]) - len(tail)].count("/"))) + tail
        with contextlib.suppress(InputError):  # a server that lists no files
            if not glob.has_magic(head + tail) and set(expand(pattern)) == set(files):
                return [f"    path: {_relative(pattern, config_path)}  # {len(files):,} files"]
    return ["    path:", *(f"      - {_relative(file, config_path)}" for file in files)]


def _source_lines(product: Product, config_path: str) -> list[str]:
    lines = [f"  {product.name}:"]
    if isinstance(record := product.record, StaticMap):
        lines += [line for text in (f"Static: {record.variable}.", *record.notes) for line in _comment(text, "    ")]
    elif record:
        about = (
            f"{record.kind.capitalize()}: {record.variable} in {record.native_units}, in steps of "
            f"{spell(usual(record.ends - record.starts))} from {record.starts[0]} to {record.ends.max()} UTC."
        )
        if isinstance(record, GridRecord) and record.kind == "forecast":
            about += f" {len(np.unique(record.inits)):,} run(s), out to {spell((record.ends - record.inits).max())}."
        lines += [line for text in (about, *record.notes) for line in _comment(text, "    ")]
    lines += _path_lines(list(product.source.path), config_path)
    if product.source.stations:
        lines.append(f"    stations: {_relative(product.source.stations, config_path)}")
    if product.source.train:
        lines.append("    train: true  # an archive: its past runs train the model")
    elif product.untrained:
        lines += _comment(f"It is corrected without `train: true`: {product.untrained}.", "    ")
    if product.problem:
        lines += _to_do(product.problem, "    ") + [f"    # {key}:" for key in product.keys_to_state]
    return lines


def _span(first: dt.datetime, last: dt.datetime) -> str:
    if (first.time(), last.time()) == (dt.time.min, dt.time(23, 59, 59)):
        return f"[{first.date()}, {last.date()}]"
    return f"[{first.isoformat()}, {last.isoformat()}]"


def _domain_lines(coarse: Domain, records: Collection[Record], maps: Iterable[StaticMap]) -> list[str]:
    """The grids' own cells, or finer ones where the gauges or the terrain allow."""
    domain, gauges = coarse, [record for record in records if record.kind == "gauges"]
    if len(gauges) < len(records):
        sizes = [min(spacing(*one.tiles[0].cells.span())) for one in maps if one.is_elevation]
        domain = refined(coarse, gauges, min(sizes, default=math.inf))
    finer = f"  # finer than the grids' {coarse.resolution:g}, as the gauges or the terrain allow"
    north = domain.south + domain.rows * domain.resolution
    east = domain.west + domain.columns * domain.resolution
    return [
        f"domain:  # cell edges in degrees: {domain.rows} by {domain.columns} cells",
        f"  lat: [{domain.south}, {min(round(north, 8), 90)}]",
        f"  lon: [{domain.west}, {round(east - 360 * (east > 360), 8)}]",
        f"  resolution: {domain.resolution}{finer * (domain != coarse)}",
    ]


def _time_lines(layout: Manifest) -> list[str]:
    periods = {name: ", ".join(_span(*span) for span in spans) for name, spans in layout.periods.items()}
    return [
        f"interval: {layout.interval}  # or any multiple of it",
        *(line for found in layout.findings for line in _comment(f"{found.source}: {found.message}")),
        "",
        "# To have `primer run --retrain` learn from later steps too, move the periods or delete them.",
        "periods:  # UTC; both ends are included",
        *(f"  {name}: {f'[{text}]' if len(layout.periods[name]) > 1 else text}" for name, text in periods.items()),
    ]


def _ensembles(kinds: dict[str, str], trained: list[str]) -> dict[str, Ensemble]:
    """The default ones with all the grids as their background, the analysis, and the archives read together."""
    grids = [name for name, kind in kinds.items() if kind == "grid"]
    ensembles = default_ensembles(kinds)
    if trained and not grids:
        del ensembles["fused"]  # forecasts were asked for, not maps from the gauges alone
    for name in ("fused", "corrected"):
        if name in ensembles and len(grids) > 1:
            ensembles[name] = ensembles[name].model_copy(update={"background": grids})
    if "fused" in ensembles:
        whole = {"stations": "all", "events": "record", "members": _ANALYSIS_MEMBERS}
        ensembles["analysis"] = ensembles["fused"].model_copy(update=whole)
    for name in (name for name, kind in kinds.items() if kind == "forecast" and name not in trained):
        ensembles[name] = Ensemble(background=name, events="record")  # its runs need not lie in the test period
    if len(trained) > 1:
        ensembles["combined"] = Ensemble(background=trained)
    return ensembles


def _study_lines(kinds: dict[str, str], config: Config) -> list[str]:
    lines = [
        f"holdout: {config.holdout}  # share of stations kept for testing, where no `role` column says which",
        f"model: {{preset: {config.model.preset}}}  # tiny, small (a laptop), base (one GPU) or paper",
        "",
        "ensembles:  # `background` is the grids or forecasts to correct, and `gauges` the readings to agree with",
    ]
    for name, ensemble in _ensembles(kinds, [name for name in kinds if config.sources[name].train]).items():
        keys = ensemble.model_dump(exclude_defaults=True) | {"members": ensemble.members}
        if name == "analysis":
            lines.append(
                "  # The record to use: every step and every station. It has no test stations, so is not scored."
            )
        lines.append(f"  {name}: {yaml.safe_dump(keys, default_flow_style=True, sort_keys=False, width=200).strip()}")
    return lines


def _config(products: list[Product]) -> Config:
    return Config.model_validate({"output": "runs", "sources": {one.name: one.source for one in products}})


def _with_archives(products: list[Product], records: dict[str, Record]) -> list[Product]:
    """The same products, with `train` on each forecast that the model can learn from."""

    def judged(product: Product, objection: Callable[[GridRecord], str]) -> Product:
        record = records.get(product.name)
        if product.untrained or not (isinstance(record, GridRecord) and record.kind == "forecast"):
            return product
        reason = objection(record)
        source = product.source.model_copy(update={"train": not reason})
        return dataclasses.replace(product, source=source, untrained=reason)

    products = [judged(one, lambda record: why_not_an_archive(record, records)) for one in products]
    if sum(one.source.train for one in products) < 2 or any(one.problem for one in products):
        return products
    try:
        layout = plan(_config(products), records)
    except InputError:  # it is reported with the rest of the config
        return products
    return [judged(one, lambda record: why_not_in_the_periods(record, layout)) for one in products]


def _worked_out(products: list[Product], opened: dict[str, Record | StaticMap | None]) -> list[str]:
    """The rest of the config, as far as it can be known before the user has filled in what is marked."""
    config = _config(products)
    records = {name: one for name, one in opened.items() if isinstance(one, Record)}
    series = {name: one for name, one in records.items() if one.kind != "forecast" or config.sources[name].train}
    unfinished = any(product.problem for product in products)
    if None in opened.values() or (unfinished and not series):
        return _comment(
            "Once every source can be read, `domain`, `interval` and `periods` are worked out on each run, and the "
            "first grid is the background. State `domain` for cells finer than the grids', as terrain or dense gauges "
            "allow, and `ensembles` to list several grids in `background`. Give an archive of forecasts `train: true`."
        )
    try:
        if unfinished:
            domain = choose_domain(None, series)
            times = _comment("Once every source can be read, `interval` and `periods` are worked out on each run.")
        else:
            layout = plan(config, records)
            domain, times = layout.domain, _time_lines(layout)
    except NoOverlapError:
        raise
    except InputError as error:
        return _to_do(str(error))
    maps = [one for one in opened.values() if isinstance(one, StaticMap)]
    kinds: dict[str, str] = {name: record.kind for name, record in records.items()}
    return [*_domain_lines(domain, series.values(), maps), *times, "", *_study_lines(kinds, config)]


def starter_config(files: list[str], config_path: str) -> str:
    """Commented YAML, to be saved at `config_path`. What a file leaves unsaid is marked FILL IN."""
    products = sort_into_products(expand(files))
    opened = {product.name: outline(product) for product in products}
    known = {one.name: opened[one.name] or one.record for one in products}  # gauges with no place still have times
    products = _with_archives(products, {name: one for name, one in known.items() if isinstance(one, Record)})
    stem = os.path.splitext(os.path.basename(config_path))[0]
    lines = [
        "# Written by `primer init`. Check what it says of each source, then `primer run` this file.",
        f"output: {_quoted(f'runs/{stem}')}  # paths are relative to this file",
        "",
        "sources:",
        *(line for product in products for line in _source_lines(product, config_path)),
        "",
        *_worked_out(products, opened),
    ]
    return "\n".join(lines) + "\n"
