"""NetCDF, HDF5 and Zarr, opened as xarray datasets with their times left as numbers."""

import contextlib
import mmap
import warnings
from collections.abc import Iterator
from typing import Any

import h5py
import xarray as xr

from primer_ray.errors import InputError
from primer_ray.readers.grids.containers import File, blaming, open_bytes

MAX_DIMENSION = 5_000_000  # half a century of five minutes

# Nothing is loaded on opening, so a file that claims an absurd size is refused before it costs anything.
_LAZY: dict[str, Any] = {
    "decode_times": False,
    "decode_timedelta": False,
    "decode_coords": False,
    "create_default_indexes": False,
    "cache": False,
}


def refuse_outside_data(file: File, root: h5py.File) -> None:
    """HDF5 can draw data from any path that it names, which would let an upload read the server's files."""

    def outside(name: str, link: object) -> str | None:
        if isinstance(link, h5py.HardLink):
            item = root[name]
            return name if isinstance(item, h5py.Dataset) and (item.external or item.is_virtual) else None
        return None if isinstance(link, h5py.SoftLink) else name

    if name := root.visititems_links(outside):
        raise InputError(f"{file.name}: {name!r} points to another file. Save one that holds its own data.")


def _open(file: File, opened: contextlib.ExitStack) -> xr.Dataset:
    if file.format == "zarr":
        return xr.open_dataset(file.url, engine="zarr", **_LAZY)
    handle = opened.enter_context(open_bytes(file))
    if file.format == "classic":  # the C library reads a cut-off file as zeros; SciPy refuses it
        path = handle.name if isinstance(handle.name, str) else f"/dev/fd/{handle.name}"  # only a path is mapped
        return opened.enter_context(xr.open_dataset(path, engine="scipy", mmap=True, **_LAZY))
    if file.format == "cdf5":  # from memory, the C library does refuse to read past the end
        content = memoryview(mmap.mmap(handle.fileno(), 0, access=mmap.ACCESS_READ))
        return opened.enter_context(xr.open_dataset(content, engine="netcdf4", **_LAZY))
    with h5py.File(handle, "r") as root:
        refuse_outside_data(file, root)
        # NASA's layout: the data in a group, and the header at the root.
        group = "Grid" if isinstance(root.get("Grid"), h5py.Group) else None
        header = {"FileHeader": str(root.attrs.get("FileHeader"))} if group else {}
    dataset = xr.open_dataset(handle, engine="h5netcdf", group=group, phony_dims="access", **_LAZY)
    return opened.enter_context(dataset).assign_attrs(header)


@contextlib.contextmanager
def open_dataset(file: File) -> Iterator[xr.Dataset]:
    """Values are unpacked and fill values masked. Any failure while it is open is reported as the file's."""
    with blaming(file.name), warnings.catch_warnings(), contextlib.ExitStack() as opened:
        warnings.simplefilter("ignore")  # about several fill values, unconsolidated stores and the like
        dataset = _open(file, opened)
        for dim, size in dataset.sizes.items():
            if size > MAX_DIMENSION:
                raise InputError(
                    f"{file.name}: {dim} has {size:,} values, over the limit of {MAX_DIMENSION:,}. "
                    "Cut the file to your region and period."
                )
        yield dataset
