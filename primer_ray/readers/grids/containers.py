"""Getting at a file's bytes, whether it is local, remote, compressed or inside a ZIP."""

import bz2
import contextlib
import errno
import functools
import gzip
import os
import re
import tempfile
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

from fsspec.core import url_to_fs

from primer_ray.errors import InputError, RunError
from primer_ray.store import storage
from primer_ray.store.inputs import ZARR_MARKERS, file_version, is_zarr

MAX_UNPACKED_BYTES = 32 * 2**30
MAX_MEMBERS = 20_000
# Rain is mostly zeros and packs well, but not this well: past `_ANY_RATIO_BYTES`, it is a bomb.
MAX_RATIO = 200
_ANY_RATIO_BYTES = 256 * 2**20

_HEAD = 1024
_STREAMS: dict[bytes, Any] = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open}

_UNPACK = "Unpack it, and name what it holds"
_TO_GEOTIFF = "Convert it to GeoTIFF, with `gdal_translate` for instance"
_DATA_BEHIND = "Use the data that it was drawn from"
# Sound files that are not read: how each begins, what it is, and what to do.
_UNREAD_KINDS = (
    (rb"\x0e\x03\x13\x01", "HDF4", "Download it as NetCDF, or convert it with `h4toh5`"),
    (rb".{0,80}BUFR...[\x02-\x04]", "BUFR", "Convert it to a table with `bufr_dump`, or to ODIM HDF5 if it is radar"),
    (rb".{257}ustar", "a tar archive", _UNPACK),
    (rb"7z\xbc\xaf|Rar!\x1a|\xfd7zXZ|\x28\xb5\x2f\xfd|\x1f\x9d", "packed by 7-Zip, RAR, xz, zstd or compress", _UNPACK),
    (rb"\x89PNG|GIF8[79]a|\xff\xd8\xff|P5\n", "an image", _DATA_BEHIND),
    (rb"%PDF-", "a PDF", _DATA_BEHIND),
    (rb"(?i)\s*ncols\s+\d+\s+nrows", "an ESRI ASCII grid", _TO_GEOTIFF),
    (rb"EHFA_HEADER", "an ERDAS Imagine raster", _TO_GEOTIFF),
    (rb"(?i)dset\s+\S+\s*\n", "a GrADS description", "Convert it with `cdo -f nc import_binary`"),
    (rb"\x00\x00\x27\x0a\x00{20}", "a shapefile", "Export its table as CSV"),
    (rb"SQLite format 3", "a GeoPackage or SQLite database", "Export its table as CSV, or its raster as GeoTIFF"),
    (rb"AR2V\d|ARCHIVE2", "one radar's polar scans (NEXRAD Level II)", "Use a composite of rain, such as MRMS"),
    (rb"ZDSS", "a HEC-DSS database", "Export it as CSV or GeoTIFF"),
    (rb"MATLAB \d\.\d MAT|RD[XA][23]\n|X\n\x00\x00\x00[\x02\x03]", "saved by MATLAB or R", "Save it as NetCDF or CSV"),
)
_BARE_RASTERS = (".hgt", ".bil", ".flt")  # numbers alone, with nothing to know them by but their names


@dataclass(frozen=True)
class File:
    """A gridded file. `member` is its position in a ZIP, whose names are shown but never used as paths."""

    url: str
    format: str
    name: str
    packed: bool = False
    member: int | None = None

    @property
    def is_dataset(self) -> bool:
        """Whether it is NetCDF, HDF5 or Zarr, which `datasets.open_dataset` opens."""
        return self.format in ("classic", "cdf5", "hdf5", "zarr")

    @property
    def stem(self) -> str:
        """The file's own name, without its folder or archive."""
        return os.path.basename(self.name.removeprefix(self.url + " ")).strip("()'\"")


@contextlib.contextmanager
def blaming(name: str) -> Iterator[None]:
    """Report a failure as the file's fault: libraries raise all kinds of error on damaged bytes."""
    try:
        yield
    except (InputError, RunError, MemoryError):
        raise
    except Exception as error:
        if getattr(error, "errno", None) == errno.EACCES:
            raise InputError(f"{name} cannot be read: permission denied. Give yourself access.") from error
        if getattr(error, "errno", None) == errno.ENOSPC:
            raise RunError(f"The disk filled up while unpacking {name}. Point TMPDIR at a larger one.") from error
        cause = (str(error).strip() or type(error).__name__).splitlines()[0][:160]
        raise InputError(f"{name} is damaged or cut off ({cause}). Download it again.") from error


def _format(head: bytes) -> str | None:
    if head[:4] in (b"CDF\x01", b"CDF\x02"):
        return "classic"
    if head[:4] == b"CDF\x05":
        return "cdf5"
    if head[:4] in (b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+"):
        return "tiff"
    if re.match(rb"[A-Z%][A-Z\d]\d{15}BY", head):
        return "radolan"
    if b"\x89HDF\r\n\x1a\n" in (head[:8], head[512:520]):
        return "hdf5"
    start = head.find(b"GRIB")  # a bulletin header may come first
    return "grib" if start >= 0 and head[start + 7 : start + 8] in (b"\x01", b"\x02") else None


def _unread_kind(name: str, head: bytes, among_others: bool = False) -> InputError | None:
    """The refusal of a file that is sound, but of a kind that is not read.

    Among others in an archive only a raster counts: a workbook, or a download of tables, may come with a logo.
    """
    kinds = [(kind, remedy) for start, kind, remedy in _UNREAD_KINDS if re.match(start, head, re.DOTALL)]
    if name.lower().rstrip("')").removesuffix(".gz").endswith(_BARE_RASTERS):
        kinds.append(("a raster with no header of its own", _TO_GEOTIFF))
    kinds = [(kind, remedy) for kind, remedy in kinds if remedy == _TO_GEOTIFF or not among_others]
    return InputError(f"{name} is {kinds[0][0]}, which is not read. {kinds[0][1]}.") if kinds else None


def _unpacked_limit(url: str) -> int:
    system, path = url_to_fs(url)
    return int(min(MAX_UNPACKED_BYTES, max(_ANY_RATIO_BYTES, MAX_RATIO * system.size(path))))


def _too_large(url: str) -> InputError:
    return InputError(
        f"{url} unpacks to more than the limit ({MAX_RATIO} times its size, {MAX_UNPACKED_BYTES >> 30} GB or "
        f"{MAX_MEMBERS:,} files). If you trust it, unpack it yourself and name what it holds."
    )


def _members(url: str, archive: zipfile.ZipFile) -> list[File]:
    listed = archive.infolist()
    if len(listed) > MAX_MEMBERS or sum(info.file_size for info in listed) > _unpacked_limit(url):
        raise _too_large(url)
    files, unread = [], []
    for position, info in enumerate(listed):
        if os.path.basename(info.filename) in ZARR_MARKERS:
            raise InputError(f"{url} is a Zarr store in a ZIP. Unpack it and name the folder.")
        with archive.open(info) as stream:
            name, head = f"{url} ({info.filename!r})", stream.read(_HEAD)
        if found := _format(head):
            files.append(File(url, found, name, True, position))
        elif refusal := _unread_kind(name, head, among_others=len(listed) > 1):
            unread.append(refusal)
    if unread and not files:
        raise unread[0]
    return files


def gridded_files(url: str) -> list[File]:
    """The NetCDF, HDF5, GRIB, Zarr, GeoTIFF or RADOLAN that a path holds, known by content and not by name."""
    with blaming(url):
        if is_zarr(url):
            return [File(url, "zarr", url)]
        system, path = url_to_fs(url)
        if system.isdir(path):
            raise InputError(f"{url} is a folder but no Zarr store. Name the files in it, with a glob.")
        with system.open(path, "rb") as raw:
            head = raw.read(_HEAD)
            raw.seek(0)
            if not head:
                raise InputError(f"{url} is empty. Download or export it again.")
            if head.startswith(b"PK\x03\x04"):
                return _members(url, zipfile.ZipFile(raw))
            if unpack := _STREAMS.get(head[:3]):
                head = unpack(raw).read(_HEAD)
    if refusal := _unread_kind(url, head):
        raise refusal
    found = _format(head)
    return [File(url, found, url, packed=unpack is not None)] if found else []


@functools.lru_cache(maxsize=2)
def _scratch_copy(file: File, version: str) -> IO[bytes]:
    """Kept from one block to the next. It has no name on disk, so a killed process leaves nothing behind."""
    copy = tempfile.TemporaryFile()  # noqa: SIM115
    limit = _unpacked_limit(file.url) if file.packed else float("inf")
    system, path = url_to_fs(file.url)
    with system.open(path, "rb") as stream:
        if file.member is not None:
            archive = zipfile.ZipFile(stream)
            stream = archive.open(archive.infolist()[file.member])
        elif file.packed:
            unpack = _STREAMS[stream.read(3)]
            stream.seek(0)
            stream = unpack(stream)
        while block := stream.read(2**22):
            copy.write(block)
            if copy.tell() > limit:
                raise _too_large(file.url)
    copy.flush()
    return copy


def open_bytes(file: File) -> IO[bytes]:
    """The unpacked content, seekable. HDF5 is read by ranges; all else gets a file descriptor."""
    local = storage.local_path(file.url)
    if local and not file.packed:
        return local.open("rb")
    if file.format == "hdf5" and not file.packed:
        system, path = url_to_fs(file.url)
        return system.open(path, "rb", cache_type="blockcache", block_size=2**21)
    handle = os.fdopen(os.dup(_scratch_copy(file, file_version(file.url)).fileno()), "rb")
    os.lseek(handle.fileno(), 0, os.SEEK_SET)
    return handle
