import gzip
import zipfile

import h5py
import netCDF4
import numpy as np
import pytest

from primer_ray.config import Source
from primer_ray.errors import InputError
from primer_ray.readers.grids import containers
from primer_ray.readers.inspection import inspect
from tests.files import START, cf_grid, grib, read, save, showers, write_imerg

RAIN = showers(200)


def content(form, folder):
    if form == "grib":
        return b"".join(grib(field / 1000, (n, n + 1), marsClass="ea") for n, field in enumerate(RAIN[:7]))
    if form == "zip":
        with zipfile.ZipFile(folder / "z", "w") as archive:
            archive.writestr("a.nc", content("NETCDF4", folder))
        return (folder / "z").read_bytes()
    if form == "gzip":
        return gzip.compress(content("NETCDF3_CLASSIC", folder))
    dataset = cf_grid(RAIN)[["time_bnds", "precipitation"]]
    return save(dataset, folder / "whole", format=form, engine="netcdf4").read_bytes()


@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.995])
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4", "grib", "zip", "gzip"])
def test_a_cut_off_file_is_refused_in_one_line(tmp_path, capfd, form, kept):
    whole = content(form, tmp_path)
    (tmp_path / "cut.nc").write_bytes(whole[: int(kept * len(whole))])
    with pytest.raises(InputError, match=r"^\S*cut\.nc[^\n]*(empty|cut off)[^\n]*$"):
        inspect(Source(path=str(tmp_path / "cut.nc")))
    assert not capfd.readouterr().err


@pytest.mark.parametrize("junk", [b"<html><body>401 Unauthorized</body></html>", b"\x89PNG\r\n" + bytes(range(256))])
def test_a_file_of_another_kind_is_refused_alone_or_in_a_glob(tmp_path, junk):
    (tmp_path / "2.nc").write_bytes(junk)
    save(cf_grid(RAIN), tmp_path / "1.nc")
    for path in ("2.nc", "*.nc"):
        with pytest.raises(InputError, match=r"2\.nc"):
            read(tmp_path / path)


@pytest.mark.parametrize("path", ["absent.nc", "absent/*.nc", "."])
def test_a_path_with_no_file_is_refused(tmp_path, path):
    with pytest.raises(InputError, match="no such file"):
        read(tmp_path / path)


@pytest.mark.parametrize(
    ("dataset", "cause"),
    [
        (cf_grid(RAIN).expand_dims(member=2), "2 values of 'member'"),
        (cf_grid(RAIN, lat=[1e5, 2e5, 3e5]), "no latitude axis"),
        (cf_grid(RAIN).drop_vars(["time", "time_bnds"]), "no times"),
        (cf_grid(RAIN, units="m"), "rain.* ever measured.*`units`"),
        (cf_grid(RAIN * np.nan), "every value of precipitation is missing"),
    ],
)
def test_a_file_that_cannot_be_rain_on_a_grid_is_refused_with_the_cause(tmp_path, dataset, cause):
    with pytest.raises(InputError, match=cause):
        inspect(Source(path=str(save(dataset, tmp_path / "a.nc"))))


@pytest.mark.parametrize("octet", [25, 60], ids=["unit of time", "length of the grid section"])
def test_grib_with_a_corrupt_header_is_refused(tmp_path, octet):
    message = bytearray(grib(RAIN[0], 12))
    message[octet] = 195
    (tmp_path / "a").write_bytes(message)
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path / "a")


def test_amounts_stated_to_be_running_totals_are_refused(tmp_path):
    with pytest.raises(InputError, match="Correct `accumulation`"):
        inspect(Source(path=str(save(cf_grid(RAIN), tmp_path / "a.nc")), accumulation="daily"))


def test_files_on_two_grids_are_refused(tmp_path):
    save(cf_grid(RAIN[:2]), tmp_path / "1.nc")
    save(cf_grid(RAIN[:2], first=2, lat=[11, 11.25, 11.5]), tmp_path / "2.nc")
    with pytest.raises(InputError, match=r"2\.nc is on another grid"):
        read(tmp_path / "*.nc")


@pytest.mark.parametrize("side", [20_000, 2_000_000_000])
def test_a_small_file_that_claims_a_huge_grid_is_refused(tmp_path, side):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for name, size in {"time": 1, "lat": side, "lon": 20_000}.items():
            file.createDimension(name, size)
            file.createVariable(name, "f8", (name,), chunksizes=(min(size, 20_000),))[:20_000] = np.linspace(
                0, 80, min(size, 20_000)
            )
        file.createVariable("tp", "f4", ("time", "lat", "lon"), chunksizes=(1, 100, 100))
    with pytest.raises(InputError, match="over the limit"):
        read(tmp_path / "a.nc")


@pytest.mark.parametrize("form", ["zip", "gzip"])
def test_an_archive_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch, form):
    monkeypatch.setattr(containers, "MAX_UNPACKED_BYTES", 5000)
    (tmp_path / "a").write_bytes(content(form, tmp_path))
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read(tmp_path / "a")


@pytest.mark.parametrize("way", ["link", "storage", "virtual"])
def test_hdf5_that_draws_on_another_file_is_refused(tmp_path, way):
    other = str(write_imerg(tmp_path / "other.h5", RAIN[0], START))
    with h5py.File(write_imerg(tmp_path / "a.h5", RAIN[0], START), "a") as root:
        if way == "link":
            root["Grid/more"] = h5py.ExternalLink(other, "Grid/precipitation")
        elif way == "storage":
            root.create_dataset("Grid/more", (4,), "f4", external=[(other, 0, 16)])
        else:
            layout = h5py.VirtualLayout((3,), "f4")
            layout[:] = h5py.VirtualSource(other, "Grid/lat", (3,))
            root.create_virtual_dataset("Grid/more", layout)
    with pytest.raises(InputError, match="'Grid/more' points to another file"):
        read(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("name", "start", "kind"),
    [
        ("a.hdf", b"\x0e\x03\x13\x01", "HDF4"),
        ("a.bin", b"BUFR\x00\x01\x00\x04", "BUFR"),
        ("a.tgz", bytes(257) + b"ustar", "tar archive"),
        ("a.asc", b"NCOLS 4\r\nNROWS 3\r\n", "ESRI ASCII grid"),
        ("N46E007.hgt", b"\x01\xf4" * 9, "raster with no header"),
    ],
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_sound_file_that_is_not_read_is_named_for_what_it_is(tmp_path, name, start, kind, pack):
    (tmp_path / name).write_bytes(pack(start + bytes(100)))
    with pytest.raises(InputError, match=f"{kind}.*which is not read"):
        read(tmp_path / name)
