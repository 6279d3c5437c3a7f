"""Maps as a Cloud Optimized GeoTIFF, with a band for each step and each member or statistic."""

from collections.abc import Iterator
from pathlib import Path
from xml.sax.saxutils import escape

from primer_ray.errors import InputError
from primer_ray.export.selection import Selection, time_labels
from primer_ray.export.tiff import MOST_BANDS, write_cog
from primer_ray.verify.stores import cell_edges


def _band_labels(selection: Selection) -> Iterator[tuple[str, str, dict[str, str]]]:
    """Each band's description, units and tags."""
    times = {} if selection.cases is None else time_labels(selection.cases)
    for step in range(selection.steps):
        when = {key: str(text[step]) for key, text in times.items()}
        moment = f"{when['init_time']} +{when['lead_hours']}h" if "init_time" in when else when.get("start", "")
        for number, layer in enumerate(selection.layers):
            units = selection.statistics[number].units if selection.statistics else "mm"
            what = {"statistic": layer} if selection.statistics else {"member": str(number)}
            yield f"{moment} {layer}".strip(), units, when | what


def _metadata(selection: Selection) -> Iterator[str]:
    """The labels of the file and of its bands, as the XML in which GDAL keeps them."""
    yield "<GDALMetadata>"
    for key, text in selection.provenance.items():
        yield f'<Item name="{key}">{escape(escape(text))}</Item>'  # GDAL unescapes twice
    for band, (description, units, tags) in enumerate(_band_labels(selection)):
        yield from (f'<Item name="{key}" sample="{band}">{text}</Item>' for key, text in tags.items())
        for role, text in (("description", description), ("unittype", units)):
            yield f'<Item name="{role.upper()}" sample="{band}" role="{role}">{text}</Item>'
    yield "</GDALMetadata>"


def write_geotiff(selection: Selection, path: Path) -> None:
    """Write the bands in order of time, and within a step in the order of the members or statistics."""
    bands = selection.steps * len(selection.layers)
    if bands > MOST_BANDS:
        raise InputError(
            f"{selection.steps:,} steps of {len(selection.layers)} maps are {bands:,} bands, and a GeoTIFF holds "
            f"{MOST_BANDS:,}. Ask for less with --statistic, --from and --until, or export to .nc."
        )
    maps = (layer[::-1] for _, block in selection.stream() for step in block for layer in step)
    write_cog(path, maps, *cell_edges(selection.store.lat, selection.store.lon), _metadata(selection))
