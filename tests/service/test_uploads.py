import gzip
import io

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

PLACE = {"lat": [44.05, 44.15], "lon": [6.05, 6.15, 6.25]}


def netcdf(rain, units, **coords):
    """A file in which every cell has the values `rain`, along the dimensions of `coords`."""
    values = np.multiply.outer(np.array(rain, np.float32), np.ones((2, 3), np.float32))
    field = xr.DataArray(values, coords | PLACE, attrs={"units": units})
    return bytes(field.to_dataset(name="precipitation").to_netcdf(engine="h5netcdf"))


# Running totals of 1, 3, 6 and 10 mm every 12 hours: 3 mm on the first day, 7 on the second.
FORECAST = netcdf(
    [[0.001, 0.003, 0.006, 0.010]],
    "m",
    init_time=pd.to_datetime(["2021-05-01"]),
    lead_time=pd.to_timedelta([12, 24, 36, 48], unit="h"),
)
OPTIONS = {"members": 1, "accumulation": "start", "thresholds": "2, 5"}


@pytest.mark.parametrize(
    "sending",
    [
        {"files": {"file": ("../../ifs.nc", FORECAST)}, "data": OPTIONS},
        {"content": FORECAST, "params": OPTIONS},
    ],
    ids=["form", "file alone"],
)
def test_a_forecast_is_summed_to_the_models_interval(client, sending):
    summary = client.post("/forecast", **sending).json()
    assert summary["dims"] == ["init_time", "lead_time", "lat", "lon"]
    assert (summary["init_time"], summary["lead_time"]) == (["2021-05-01T00:00:00Z"], [24, 48])
    assert np.array(summary["mean"])[0, :, 0, 0].tolist() == [3, 7]
    assert np.array(summary["exceedance"]["5"])[0, :, 0, 0].tolist() == [0, 1]


def test_a_forecast_s_members_come_with_the_bounds_of_each_lead_time(client):
    content = client.post("/forecast", content=FORECAST, params=OPTIONS | {"format": "netcdf"}).content
    bounds = xr.load_dataset(io.BytesIO(content), decode_timedelta=True)["lead_time_bnds"]
    np.testing.assert_array_equal(bounds / np.timedelta64(1, "h"), [[0, 24], [24, 48]])


SITES = 'station, lat, lon, elevation\r\n007,44.11,6.02,\r\n"Dam, east",44.02,6.29,800\r\n'
LISTED = '[{"station": "007", "lat": 44.11, "lon": 6.02}, {"station": "Dam, east", "lat": 44.02, "lon": 6.29}]'


@pytest.mark.parametrize(
    "part", [(None, LISTED), (None, SITES), ("sites.csv", SITES.encode("utf-8-sig"))], ids=["JSON", "CSV", "a file"]
)
def test_a_form_takes_points(client, part):
    points = client.post("/forecast", files={"points": part, "file": FORECAST}, data=OPTIONS).json()["points"]
    assert (points["dims"], points["station"]) == (["init_time", "lead_time", "point"], ["007", "Dam, east"])
    assert points["mean"] == [[[103, 103], [107, 107]]]


@pytest.mark.parametrize("text", [b"44.1,6.1", b"lat,lon\n44,1,6,1", b"lat,lon\nnan,6", b"[{", b"\xff", b" "])
def test_points_that_cannot_be_read_are_refused(client, text):
    reply = client.post("/forecast", files={"file": FORECAST, "points": text}, data=OPTIONS)
    assert (reply.status_code, reply.json()["detail"][:6]) == (422, "points")


def test_a_series_is_summed_into_whole_days(client):
    series = netcdf([1, 2, 4, 8], "mm", time=pd.date_range("2021-05-01T12:00", periods=4, freq="12h"))
    summary = client.post("/forecast", content=series, params={"members": 1, "stamp": "start"}).json()
    assert summary["time"] == ["2021-05-02T00:00:00Z"]
    assert summary["mean"] == [[[6] * 3] * 2]


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"time,rain\n",
        gzip.compress(FORECAST),
        FORECAST[:3000],
        b"CDF\x01junk",
        b"GRIB\0\0\0\2junk",
        b"GRIB",
    ],
    ids=["empty", "table", "archive", "cut off", "bad NetCDF", "bad GRIB", "four letters"],
)
def test_a_bad_file_is_refused_without_showing_where_it_was_kept(client, content):
    reply = client.post("/forecast", files={"file": ("rain.nc", content)})
    assert reply.status_code == 422
    assert reply.json()["detail"].startswith("file: ")
    assert "/upload" not in reply.json()["detail"]


@pytest.mark.parametrize("option", ["path", "stations", "units", "interval", "steps", "variable"])
def test_no_option_names_a_file(client, tmp_path, option):
    (tmp_path / "other.nc").write_bytes(FORECAST)
    reply = client.post("/forecast", content=FORECAST, params=OPTIONS | {option: str(tmp_path / "other.nc")})
    assert reply.status_code == 422
    assert option in reply.json()["detail"]


def test_a_file_that_links_to_another_on_the_server_is_refused(client, tmp_path):
    for name in ("private.nc", "upload.nc"):
        (tmp_path / name).write_bytes(FORECAST)
    with h5py.File(tmp_path / "upload.nc", "r+") as file:
        file["borrowed"] = h5py.ExternalLink(str(tmp_path / "private.nc"), "precipitation")
    reply = client.post("/forecast", content=(tmp_path / "upload.nc").read_bytes(), params=OPTIONS)
    assert reply.status_code == 422
    assert "another file" in reply.json()["detail"]


def test_a_form_needs_its_file(client):
    assert client.post("/forecast", files={"members": (None, "3")}).json()["detail"].startswith("file: ")
