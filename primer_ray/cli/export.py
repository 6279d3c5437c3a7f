"""The `primer export` command. It imports the writers only when it runs, which keeps `primer --help` quick."""

import datetime as dt
from typing import Annotated

import typer
from pydantic import TypeAdapter, ValidationError

from primer_ray.cli.commands import ConfigPath, Overrides
from primer_ray.config import Config, load_config
from primer_ray.config.section import Moment
from primer_ray.errors import InputError
from primer_ray.store import storage
from primer_ray.store.ensembles import ensemble_url


def _moment(flag: str, text: str | None) -> dt.date | None:
    try:
        return None if text is None else TypeAdapter(Moment).validate_python(text)
    except ValidationError as error:
        raise InputError(f"{flag}: {error.errors()[0]['ctx']['error']}.") from error


def _stored_ensemble(config: Config, name: str) -> str:
    folders = storage.names_in(storage.join(config.output, "ensembles"))
    stored = [folder.removesuffix(".zarr") for folder in folders if folder.endswith(".zarr")]
    if name not in stored:
        others = f"It has {', '.join(stored)}. Choose one of those, or run" if stored else "Run"
        raise InputError(f"{config.output} holds no ensemble named {name!r}. {others} `primer run CONFIG` to draw it.")
    return ensemble_url(config.output, name)


def _refuse_to_replace_inputs(target: str, config: Config, *others: str | None) -> None:
    """An export replaces an earlier one, but a slip of the hand must not cost the user their data."""
    inputs = [*others, *(ensemble.points for ensemble in (config.ensembles or {}).values())]
    for source in config.sources.values():
        inputs += [source.stations, *([source.path] if isinstance(source.path, str) else source.path)]
    if (path := storage.local_path(target)) is None:
        return
    if path.is_dir():
        raise InputError(f"--to {target} is a folder. Name a file.")
    for local in (storage.local_path(url) for url in inputs if url and "://" not in url):
        if local and (path.resolve() == local.resolve() or path.match(str(local))):
            raise InputError(f"--to {target} would be one of the inputs ({local}). Choose another name or folder.")


def export(
    ensemble: Annotated[str, typer.Option(metavar="NAME", help="the ensemble to export")],
    to: Annotated[str, typer.Option(metavar="FILE", help="NetCDF (.nc), GeoTIFF (.tif) or CSV (.csv)")],
    config: ConfigPath = "primer.yaml",
    statistic: Annotated[
        list[str] | None,
        typer.Option(metavar="LIST", help="instead of the members: mean,median,spread,q0.9,p10 (chance of over 10 mm)"),
    ] = None,
    areas: Annotated[
        str | None, typer.Option(metavar="FILE", help="a series for each polygon: GeoJSON, GeoPackage or shapefile")
    ] = None,
    name: Annotated[str | None, typer.Option(metavar="PROPERTY", help="names the polygons  [default: name]")] = None,
    layer: Annotated[str | None, typer.Option(metavar="NAME", help="of the polygons, if there are several")] = None,
    min_cover: Annotated[
        float | None,
        typer.Option(metavar="SHARE", min=0, max=1, help="of a polygon that must have values  [default: 0.9]"),
    ] = None,
    points: Annotated[
        str | None, typer.Option(metavar="FILE", help="a series for each point: a table of station, lat, lon")
    ] = None,
    first: Annotated[
        str | None, typer.Option("--from", metavar="TIME", help="the first step or forecast, by its start in UTC")
    ] = None,
    last: Annotated[
        str | None, typer.Option("--until", metavar="TIME", help="the last; a date means all of it")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Write an ensemble as NetCDF, GeoTIFF or CSV: maps, or series for catchments or points."""
    from primer_ray.export import writing

    settings = load_config(config, overrides or ())
    _refuse_to_replace_inputs(to, settings, areas, points)
    written = writing.export(
        _stored_ensemble(settings, ensemble),
        to,
        statistics=",".join(statistic) if statistic else None,
        areas=areas,
        name=name,
        layer=layer,
        min_cover=min_cover,
        points=points,
        first=_moment("--from", first),
        last=_moment("--until", last),
    )
    print(f"Wrote {to}" + (", from simulated data" if written.store.simulated else ""))
