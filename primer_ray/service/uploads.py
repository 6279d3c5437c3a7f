"""An uploaded file as a background on the model's cells."""

import re
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

from primer_ray.config import Source
from primer_ray.data.domain import Domain
from primer_ray.data.intervals import spell
from primer_ray.errors import InputError
from primer_ray.prepare.blocks import place
from primer_ray.prepare.forecasts import forecast_on_domain
from primer_ray.readers import open_source
from primer_ray.readers.grids.record import GridRecord
from primer_ray.readers.grids.screening import screening_findings
from primer_ray.service.schemas import MAX_ENSEMBLE_VALUES, MAX_UPLOAD_VALUES, Reading, Upload

# Archives and tables, which the readers also take, are kept from them here: they can unpack to any size.
_SIGNATURE = re.compile(rb"CDF[\x01\x02\x05]|\x89HDF\r\n\x1a\n|GRIB...[\x01\x02]", re.DOTALL)
_EPOCH = np.datetime64(0, "s")


def _series_on_domain(record: GridRecord, domain: Domain, length: np.timedelta64) -> xr.DataArray:
    """A file with times but no start of a run, summed into intervals, (time, lat, lon)."""
    first = record.starts[0]
    if record.ends[0] - first != length:  # shorter steps add up to whole hours or days of UTC
        first += (_EPOCH - first) % length
    count = int((record.ends[-1] - first) // length)
    if count < 1:
        raise InputError(f"its steps fill no interval of {spell(length)}. Send every step of at least one.")
    if count * domain.rows * domain.columns > MAX_ENSEMBLE_VALUES:
        raise InputError(f"its {count:,} steps are over the limit for one call. Send a shorter period.")
    source = place(record.name, record, domain)
    values, counts = source.summed(first, length, count)
    screening_findings(record.name, record, counts)
    coords = {"time": first + length * np.arange(count), "lat": domain.lat, "lon": domain.lon}
    series = xr.DataArray(source.way(values) if source.way.coarse else values, coords)
    return series.dropna("time", how="all")


def _read(source: Source, domain: Domain, length: np.timedelta64) -> tuple[xr.DataArray, list[str]]:
    record = open_source(source)
    if not isinstance(record, GridRecord):
        raise InputError("it holds stations. Send a grid, or send gauges as JSON.")
    if len(record.starts) * record.n_members * len(record.lat) * len(record.lon) > MAX_UPLOAD_VALUES:
        raise InputError(f"it is over the limit of {MAX_UPLOAD_VALUES:,} values. Send a smaller area, or fewer steps.")
    on_domain = forecast_on_domain if record.kind == "forecast" else _series_on_domain
    background = on_domain(record, domain, length)
    if not background.count():
        raise InputError(f"it has no whole interval of {spell(length)} with a value in the model's domain.")
    return background, record.notes


def read_upload(upload: Upload, domain: Domain, length: np.timedelta64) -> tuple[xr.DataArray, list[str]]:
    """Read an uploaded forecast or series. The sender has no say in the name or place that it is kept under.

    Args:
        upload: The file, and how to read it.
        domain: The model's cells.
        length: The model's interval, to which the file's steps are summed.

    Returns:
        The background in mm per interval, and the reader's notes on what it assumed.
    """
    if not _SIGNATURE.match(upload.content):
        raise InputError("file: neither NetCDF nor GRIB. If it is an archive, unpack it first.")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "upload")
        path.write_bytes(upload.content)

        def without_path(text: str) -> str:
            return text.replace(str(path), "the upload")

        reading = upload.options.model_dump(include=set(Reading.model_fields), exclude_none=True)
        try:
            background, notes = _read(Source(path=str(path), **reading), domain, length)
        except InputError as error:
            raise InputError(f"file: {without_path(str(error))}") from error
    return background, [without_path(note) for note in notes]
