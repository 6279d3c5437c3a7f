"""Writing a Cloud Optimized GeoTIFF one band at a time, in memory that does not grow with the bands.

GDAL holds some kilobytes for every band of a raster that it writes, and an ensemble has tens of thousands. So the file
is laid out here, by TIFF 6.0, BigTIFF, GeoTIFF 1.1 (OGC 19-008r4) and Cloud Optimized GeoTIFF (OGC 21-026): the
directories of all levels first, and then their tiles, from the smallest overview to the whole map.
"""

import array
import math
import shutil
import struct
import tempfile
import zlib
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

MOST_BANDS = 65_535  # TIFF counts them in 16 bits
_USUAL_TILE, _TILE_UNIT = 512, 16
_CLASSIC_BYTES = 2**32  # a larger file must be a BigTIFF
_TYPES = {"|S1": 2, "<u2": 3, "<u4": 4, "<f8": 12, "<u8": 16}
# GDAL's note at the head of a file, by which it knows this layout. Each tile lies between a leader and a trailer.
_LAYOUT = (
    b"LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_LEADER = _TRAILER = 4
# Three keys: the model is geographic, a pixel is an area, and the system is EPSG:4326.
_WGS84_KEYS = (1, 1, 0, 3, 1024, 0, 1, 2, 1025, 0, 1, 1, 2048, 0, 1, 4326)

Tags = dict[int, np.ndarray]


def _shorts(*values: int, repeats: int = 1) -> np.ndarray:
    return np.tile(np.array(values, "<u2"), repeats)


def _averaged(band: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The mean of the known values under each of fewer cells."""
    sums = np.stack([np.nan_to_num(band), np.isfinite(band)]).astype(float)
    for axis, size in enumerate(shape, 1):
        sums = np.add.reduceat(sums, np.arange(size) * sums.shape[axis] // size, axis)
    return np.divide(sums[0], sums[1], out=np.full(shape, np.nan), where=sums[1] > 0)


class _Level:
    """The map, or one overview of it. Its packed tiles wait in a temporary file until their places are known."""

    def __init__(self, shape: tuple[int, int], side: int, spool: IO[bytes]) -> None:
        self.shape, self.side, self.spool = shape, side, spool
        self.lengths = array.array("L")

    def add(self, band: np.ndarray) -> None:
        values, side = band if band.shape == self.shape else _averaged(band, self.shape), self.side
        for row in range(0, self.shape[0], side):
            for column in range(0, self.shape[1], side):
                tile, part = np.full((side, side), np.nan, "<f4"), values[row : row + side, column : column + side]
                tile[: part.shape[0], : part.shape[1]] = part
                packed = zlib.compress(tile.tobytes())
                self.spool.write(struct.pack("<I", len(packed)) + packed + packed[-_TRAILER:])
                self.lengths.append(len(packed))

    def tags(self, bands: int, start: int, is_overview: bool, pointer: str) -> Tags:
        """Its directory, if its tiles are to lie from `start` on."""
        lengths = np.array(self.lengths, np.int64)
        offsets = start + np.cumsum(lengths + _LEADER + _TRAILER) - lengths - _TRAILER
        return {
            254: np.array([is_overview], "<u4"),  # NewSubfileType
            256: np.array([self.shape[1]], "<u4"),  # ImageWidth
            257: np.array([self.shape[0]], "<u4"),  # ImageLength
            258: _shorts(32, repeats=bands),  # BitsPerSample
            259: _shorts(8),  # Compression: deflate
            262: _shorts(1),  # PhotometricInterpretation: grey
            277: _shorts(bands),  # SamplesPerPixel
            284: _shorts(2 if bands > 1 else 1),  # PlanarConfiguration: each band has tiles of its own
            322: _shorts(self.side),  # TileWidth
            323: _shorts(self.side),  # TileLength
            324: offsets.astype(pointer),  # TileOffsets
            325: lengths.astype("<u4"),  # TileByteCounts
            338: _shorts(0, repeats=bands - 1),  # ExtraSamples: of no special meaning
            339: _shorts(3, repeats=bands),  # SampleFormat: floating point
            42113: np.frombuffer(b"nan\0", "S1"),  # GDAL_NODATA
        }


def _head(directories: list[Tags], pointer: str) -> list[bytes | np.ndarray]:
    """All that comes before the tiles, in parts: the header, the directories, and values too long to lie in those."""
    big = pointer == "<u8"
    number, count = struct.Struct("<Q" if big else "<I"), struct.Struct("<Q" if big else "<H")
    magic = b"II+\0\x08\0\0\0" if big else b"II*\0"
    note = b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n%s" % (len(_LAYOUT), _LAYOUT)
    note += b"\0" * (len(note) % 2)  # everything starts at an even place
    directories = [{code: tags[code] for code in sorted(tags) if tags[code].size} for tags in directories]
    sizes = [count.size + len(tags) * (4 + 2 * number.size) + number.size for tags in directories]
    *starts, end = np.cumsum([len(magic) + number.size + len(note), *sizes]).tolist()
    parts: list[bytes | np.ndarray] = [magic + number.pack(starts[0]) + note]
    apart: list[bytes | np.ndarray] = []
    for tags, following in zip(directories, [*starts[1:], 0], strict=True):
        parts.append(count.pack(len(tags)))
        for code, values in tags.items():
            if values.nbytes <= number.size:
                content = values.tobytes().ljust(number.size, b"\0")
            else:
                content = number.pack(end)
                apart += [values, b"\0" * (values.nbytes % 2)]
                end += values.nbytes + values.nbytes % 2
            parts.append(struct.pack("<HH", code, _TYPES[values.dtype.str]) + number.pack(values.size) + content)
        parts.append(number.pack(following))
    return parts + apart


def _laid_out(levels: list[_Level], bands: int, about: Tags) -> list[memoryview]:
    """The head of a classic TIFF, or of a BigTIFF if the file needs one."""
    sizes = [level.spool.tell() for level in levels]

    def head(pointer: str, length: int) -> list[memoryview]:
        tags = [level.tags(bands, length + sum(sizes[at + 1 :]), at > 0, pointer) for at, level in enumerate(levels)]
        parts = _head([tags[0] | about, *tags[1:]], pointer)
        return [memoryview(part) if isinstance(part, bytes) else part.data for part in parts]

    lengths = {pointer: sum(part.nbytes for part in head(pointer, 0)) for pointer in ("<u4", "<u8")}
    pointer = "<u4" if lengths["<u4"] + sum(sizes) < _CLASSIC_BYTES else "<u8"
    return head(pointer, lengths[pointer])


def write_cog(
    path: Path, bands: Iterable[np.ndarray], lat: np.ndarray, lon: np.ndarray, metadata: Iterable[str]
) -> None:
    """Write float32 bands in WGS 84, with NaN for no value and with overviews down to the size of one tile.

    Args:
        path: The file.
        bands: Each (row, column), from north to south.
        lat, lon: The edges of the cells, ascending and even.
        metadata: GDAL's XML on the file and its bands, in pieces.
    """
    rows, columns = len(lat) - 1, len(lon) - 1
    side = min(_USUAL_TILE, _TILE_UNIT * math.ceil(max(rows, columns) / _TILE_UNIT))
    factors = 2 ** np.arange(max(0, math.ceil(math.log2(max(rows, columns) / side))) + 1)
    with ExitStack() as stack:
        # Beside the file, since the system's temporary folder may be small or in memory.
        spools = (stack.enter_context(tempfile.TemporaryFile(dir=path.parent)) for _ in factors)
        shapes = ((math.ceil(rows / factor), math.ceil(columns / factor)) for factor in factors)
        levels, count = [_Level(shape, side, spool) for shape, spool in zip(shapes, spools, strict=True)], 0
        for band in bands:
            count += 1
            for level in levels:
                level.add(band)
        text = bytearray()
        for piece in metadata:
            text += piece.encode()
        text.append(0)
        about = {
            33550: np.round([np.ptp(lon) / columns, np.ptp(lat) / rows, 0], 12).astype("<f8"),  # ModelPixelScale
            33922: np.round([0, 0, 0, lon[0], lat[-1], 0], 10).astype("<f8"),  # ModelTiepoint
            34735: _shorts(*_WGS84_KEYS),  # GeoKeyDirectory
            42112: np.frombuffer(text, "S1"),  # GDAL_METADATA
        }
        with path.open("wb") as file:
            file.writelines(_laid_out(levels, count, about))
            for level in reversed(levels):
                level.spool.seek(0)
                shutil.copyfileobj(level.spool, file)
