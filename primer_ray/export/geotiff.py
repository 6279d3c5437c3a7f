"""Maps as a Cloud Optimized GeoTIFF (OGC 21-026), with a band for each step and each member or statistic.

GDAL makes that layout only by copying a finished raster. So the maps are first streamed to a plain file of numbers,
which a VRT (GDAL's description of a raster, in XML) then presents as one.
"""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from xml.sax.saxutils import escape

import rasterio
import rasterio.shutil

from primer_ray.data.cf import WGS84
from primer_ray.errors import InputError
from primer_ray.export.selection import Selection, time_labels
from primer_ray.verify.stores import cell_edges

_MOST_BANDS = 65_535  # TIFF counts them in 16 bits
_NUMBER_BYTES = 4
_TRAILER_BYTES = 4  # which GDAL puts after each tile
# A tile holds every band, and is held whole to be written or read. So tiles shrink, from GDAL's usual side to the
# least that TIFF allows, until one is no larger than this.
_TILE_BYTES = 2_000_000
_TILE_SIDES = (512, 256, 128, 64, 32, 16)
# Each number is read once, so GDAL's usual cache, a twentieth of the machine's memory, would only fill up.
_CACHE_BYTES = 8_000_000


def _metadata(items: dict[str, str]) -> str:
    listed = "".join(f'<MDI key="{key}">{escape(text)}</MDI>' for key, text in items.items())
    return f"<Metadata>{listed}</Metadata>"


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


def _vrt(selection: Selection, numbers: str) -> Iterator[str]:
    """The XML that describes the file named `numbers`, which holds one band after another from north to south."""
    lat, lon = cell_edges(selection.store.lat, selection.store.lon)
    rows, columns = len(lat) - 1, len(lon) - 1
    transform = lon[0], (lon[-1] - lon[0]) / columns, 0, lat[-1], 0, (lat[0] - lat[-1]) / rows
    yield f'<VRTDataset rasterXSize="{columns}" rasterYSize="{rows}"><SRS>{WGS84}</SRS>'
    yield f"<GeoTransform>{', '.join(f'{number:.12g}' for number in transform)}</GeoTransform>"
    yield _metadata(selection.provenance)
    for band, (description, units, tags) in enumerate(_band_labels(selection)):
        yield (
            f'<VRTRasterBand dataType="Float32" subClass="VRTRawRasterBand"><NoDataValue>nan</NoDataValue>'
            f"<Description>{description}</Description><UnitType>{units}</UnitType>{_metadata(tags)}"
            f'<SourceFilename relativeToVRT="1">{numbers}</SourceFilename>'
            f"<ImageOffset>{band * rows * columns * _NUMBER_BYTES}</ImageOffset></VRTRasterBand>"
        )
    yield "</VRTDataset>"


def _is_whole(path: Path) -> bool:
    """Whether every tile lies in the file. When the disk fills up, GDAL can cut the file short and raise nothing."""
    size = path.stat().st_size
    with rasterio.open(path) as raster:
        for (row, column), _ in raster.block_windows(1):
            offset, length = (
                int(raster.get_tag_item(f"BLOCK_{item}_{column}_{row}", "TIFF", 1) or 0) for item in ("OFFSET", "SIZE")
            )
            if not offset or not length or offset + length + _TRAILER_BYTES > size:
                return False
    return True


def _copy_as_cog(source: Path, path: Path, **options: object) -> None:
    # GDAL writes tiles of any size that TIFF allows, but its check of the options warns of those under 128.
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_VALIDATE_CREATION_OPTIONS=False):
        try:
            rasterio.shutil.copy(source, path, driver="COG", compress="deflate", bigtiff="if_safer", **options)
            whole = _is_whole(path)
        except Exception as error:  # GDAL's errors have no public class
            raise OSError(f"GDAL says: {error}") from error
    if not whole:
        raise OSError("the file was cut short")


def write_geotiff(selection: Selection, path: Path) -> None:
    """Write the bands in order of time, and within a step in the order of the members or statistics."""
    bands = selection.steps * len(selection.layers)
    if bands > _MOST_BANDS:
        raise InputError(
            f"{selection.steps:,} steps of {len(selection.layers)} maps are {bands:,} bands, and a GeoTIFF holds "
            f"{_MOST_BANDS:,}. Ask for less with --statistic, --from and --until, or export to .nc."
        )
    longest = max(len(selection.store.lat), len(selection.store.lon))
    side = next((side for side in _TILE_SIDES if side**2 * bands * _NUMBER_BYTES <= _TILE_BYTES), _TILE_SIDES[-1])
    halvings = math.ceil(math.log2(longest / _TILE_SIDES[0]))  # overviews, until one is as small as a usual tile
    overviews: dict[str, object] = (
        {"overview_count": halvings, "resampling": "average"} if halvings > 0 else {"overviews": "none"}
    )
    # Beside the file, since the system's temporary folder may be small or in memory.
    with tempfile.TemporaryDirectory(prefix=f"{path.name}.", dir=path.parent) as folder:
        numbers, description = Path(folder, "bands.raw"), Path(folder, "bands.vrt")
        with numbers.open("wb") as file:
            for _, values in selection.stream():
                file.write(values[..., ::-1, :].astype("float32", order="C").data)
        with description.open("w", encoding="utf-8") as text:
            text.writelines(_vrt(selection, numbers.name))
        _copy_as_cog(description, path, blocksize=side, **overviews)
