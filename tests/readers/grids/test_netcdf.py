import bz2
import contextlib
import gzip
import itertools
import zipfile

import fsspec
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from primer_ray.errors import InputError
from primer_ray.readers.grids.units import parse_unit
from tests.files import HOUR, LAT, LON, START, cf_grid, era5, hours, read, save, showers, write_imerg

LAND = {"lat": np.array([10.0, 10.1, 10.2]), "lon": np.array([20.0, 20.1, 20.2, 20.3])}


def since_midnight(rain):
    return rain.reshape(-1, 24, *rain.shape[1:]).cumsum(axis=1).reshape(rain.shape)


def test_old_era5_is_packed_metres_over_the_hour_that_ends_at_the_stamp(tmp_path):
    rain = showers(30)
    packing = {"tp": {"dtype": "int16", "scale_factor": 1e-6, "add_offset": 0.03, "_FillValue": -32767}}
    record, values = read(save(era5(rain, hours(30), "time"), tmp_path / "a.nc", engine="scipy", encoding=packing))
    assert (record.kind, record.starts[0], record.ends[0]) == ("grid", START - HOUR, START)
    assert_array_equal(record.lat, LAT)
    assert_allclose(values, rain, atol=1e-3)


def test_final_and_preliminary_era5_are_merged(tmp_path):
    rain = showers(6)
    whole = era5(rain, hours(6), "time")
    final = whole["time"] < hours(6)[4]
    both = xr.concat([whole.where(final), whole.where(~final)], "expver").transpose("time", "expver", ...)
    assert_allclose(read(save(both.assign_coords(expver=[1, 5]), tmp_path / "a.nc"))[1], rain, rtol=1e-6)


def test_a_zip_named_nc_is_searched_for_rain_and_nothing_is_unpacked_beside_it(tmp_path):
    rain = showers(5)
    new = era5(rain, hours(5)).assign_coords(number=0, expver=("valid_time", ["0001"] * 5))
    with zipfile.ZipFile(tmp_path / "a.nc", "w") as archive:
        archive.writestr("instant.nc", bytes(new.rename(tp="t2m").to_netcdf(engine="h5netcdf")))
        archive.writestr("../accum.nc", bytes(new.to_netcdf(engine="h5netcdf")))
    assert_allclose(read(tmp_path / "a.nc")[1], rain, rtol=1e-6)
    assert [path.name for path in tmp_path.iterdir()] == ["a.nc"]
    assert not (tmp_path.parent / "accum.nc").exists()


def test_era5_land_is_differenced_across_files_and_its_leading_midnight_is_dropped(tmp_path):
    rain = showers(72)
    totals, stamps = since_midnight(rain), hours(72, first=1)
    save(era5(totals[23:47], stamps[23:47], **LAND), tmp_path / "1.nc")
    save(era5(totals[47:], stamps[47:], **LAND), tmp_path / "2.nc")
    record, values = read(tmp_path / "*.nc")
    assert record.starts[0] == START + 24 * HOUR
    assert_allclose(values, rain[24:], atol=1e-4)


def test_hourly_amounts_on_the_grid_of_era5_land_are_not_differenced(tmp_path):
    rain = showers(48)
    assert_allclose(read(save(era5(rain, hours(48), **LAND), tmp_path / "a.nc"))[1], rain, rtol=1e-6)


@pytest.mark.parametrize(
    ("dataset", "key"),
    [
        (era5(0 * showers(48), hours(48), **LAND), "accumulation"),
        (era5(showers(48).cumsum(axis=0), hours(48)), "accumulation"),
        (era5(showers(8), hours(8, step=6)), "interval"),
        (cf_grid(showers(8), bounds=False), "stamp"),
        (cf_grid(showers(8), step=24, first=12, bounds=False), "stamp"),
        (cf_grid(showers(1), bounds=False), "interval"),
        (cf_grid(showers(8), units=""), "units"),
        (cf_grid(showers(8), units="K"), "units"),
        (cf_grid(showers(8)).rename(precipitation="t2m"), "variable"),
    ],
)
def test_what_a_file_leaves_open_is_asked_for_by_its_key(tmp_path, dataset, key):
    with pytest.raises(InputError, match=rf"a\.nc.*`{key}"):
        read(save(dataset, tmp_path / "a.nc"))


def test_monthly_means_of_era5_are_refused_until_stated_and_then_follow_the_calendar(tmp_path):
    months = np.arange("2020-01", "2020-04", dtype="datetime64[M]").astype("datetime64[s]")
    path = save(era5(np.ones((3, 3, 4)), months), tmp_path / "a.nc")
    with pytest.raises(InputError, match="`units: m/day`"):
        read(path)
    assert_allclose(read(path, units="m/day", interval="month")[1][:, 0, 0], [31, 29, 31], rtol=1e-6)


@pytest.mark.parametrize(("variable", "epoch"), [("precipitation", "1980-01-06"), ("precipitationCal", "1970-01-01")])
def test_imerg_half_hours_are_rates_that_start_at_the_stamp(tmp_path, variable, epoch):
    rain = showers(3)
    rain[0, 1, 2] = np.nan
    starts = START + np.array([0, 1, 3]) * HOUR // 2
    for name, field, start in zip("cba", rain, starts, strict=True):
        write_imerg(tmp_path / f"{name}.HDF5", field, start, variable, epoch)
    record, values = read(tmp_path / "*.HDF5")
    assert_array_equal([record.starts, record.ends], [starts, starts + HOUR // 2])
    assert_allclose(values, rain)
    assert any("30min in all are absent" in note for note in record.notes)


@pytest.mark.parametrize("steps", [1, 3])
def test_daily_rates_as_in_chirps_and_imerg_start_at_the_stamp(tmp_path, steps):
    rain = showers(steps)
    dataset = cf_grid(rain, step=24, units="mm/day", bounds=False).rename(precipitation="precip")
    encoding = {"time": {"dtype": "float32", "units": "days since 1980-1-1"}}
    record, values = read(save(dataset, tmp_path / "a.nc", encoding=encoding))
    assert (record.starts[0], record.ends[0]) == (START, START + 24 * HOUR)
    assert_array_equal(values, rain)


@pytest.mark.parametrize("order", list(itertools.permutations(("time", "lat", "lon"))))
def test_dimensions_may_come_in_any_order(tmp_path, order):
    rain = showers(5)
    assert_array_equal(read(save(cf_grid(rain).transpose(*order, ...), tmp_path / "a.nc"))[1], rain)


@pytest.mark.parametrize(
    ("stored", "ascending"),
    [
        ([358, 359, 0, 1], [-2, -1, 0, 1]),
        ([178, 179, -180, -179], [178, 179, 180, 181]),
        ([250, 251, 252, 253], [-110, -109, -108, -107]),
    ],
)
def test_longitudes_ascend_across_any_meridian(tmp_path, stored, ascending):
    rain = showers(2)
    record, values = read(save(cf_grid(rain, lon=stored).sortby("lon"), tmp_path / "a.nc"))
    assert_array_equal(record.lon, ascending)
    assert_array_equal(values, rain)


@pytest.mark.parametrize("form", ["zarr2", "zarr3", "cdf5", "gzip", "bzip2", "remote", "remote classic", "folder"])
def test_every_container_gives_the_same_rain(tmp_path, form):
    rain, path = showers(4), tmp_path / "a [1]"
    dataset = cf_grid(rain)
    if form.startswith("zarr"):
        dataset.to_zarr(path, zarr_format=int(form[-1]), consolidated=False)
    elif form == "cdf5":
        dataset.to_netcdf(path, format="NETCDF3_64BIT_DATA", engine="netcdf4")
    elif form in ("gzip", "bzip2"):
        path.write_bytes((gzip if form == "gzip" else bz2).compress(dataset.to_netcdf(engine="scipy")))
    elif form == "folder":
        path.mkdir()
        dataset.to_netcdf(path / "a.nc")
    else:
        content = dataset.to_netcdf(engine="scipy" if "classic" in form else "h5netcdf")
        fsspec.filesystem("memory").pipe_file(f"/{tmp_path.name}/a.nc", bytes(content))
        path = f"memory://{tmp_path.name}/*.nc"
    assert_array_equal(read(path)[1], rain)


@pytest.mark.parametrize(
    ("units", "mm_in_3h"),
    [
        ("kg m-2 s-1", 10800),
        ("kg m**-2", 1),
        ("kg/m^2/s", 10800),
        ("mm/hr", 3),
        ("mm h-1", 3),
        ("mm d-1", 0.125),
        ("mm/3h", 1),
        ("m of water equivalent", 1000),
        ("inches", 25.4),
        ("0.1 mm", 0.1),
        ("m s-1", 1.08e7),
    ],
)
def test_units_become_millimetres(units, mm_in_3h):
    assert parse_unit(units, "here").to_mm(np.array([3 * HOUR])) == pytest.approx([mm_in_3h])


def test_codes_are_missing_and_packing_noise_is_dry(tmp_path):
    rain = showers(2)
    rain[0, 0] = [-999, 9.97e36, 77, -1e-4]
    values = read(save(cf_grid(rain), tmp_path / "a.nc"), missing=[77])[1]
    assert_array_equal(values[0, 0], [np.nan, np.nan, np.nan, 0])


def test_a_stamp_is_placed_by_the_words_of_the_file_or_by_lying_between_hours(tmp_path):
    dataset = cf_grid(showers(3), bounds=False)
    centred = dataset.assign_coords(time=hours(3) + HOUR // 2)
    assert read(save(centred, tmp_path / "a.nc"))[0].starts[0] == START
    dataset["time"].attrs["long_name"] = "End of the accumulation period"
    assert read(save(dataset, tmp_path / "b.nc"))[0].starts[0] == START - HOUR


def test_bounds_that_no_longer_hold_their_stamps_are_not_trusted(tmp_path):
    dataset = cf_grid(showers(3))
    dataset["time_bnds"] = dataset["time_bnds"] + 8 * HOUR
    with pytest.raises(InputError, match="`stamp`"):
        read(save(dataset, tmp_path / "a.nc"))
    daily = cf_grid(showers(3), step=24)
    daily["time_bnds"] = daily["time_bnds"] + 9 * HOUR
    assert read(save(daily, tmp_path / "b.nc"))[0].starts[0] == START + 9 * HOUR


def test_a_daily_grid_can_be_on_a_local_rain_day(tmp_path):
    path = save(cf_grid(showers(3), step=24, bounds=False), tmp_path / "a.nc")
    record = read(path, timezone="UTC+10", day_starts="09:00", stamp="end")[0]
    assert (record.starts[0], record.ends[0]) == (START - 25 * HOUR, START - HOUR)


def test_a_repeated_time_is_used_once_unless_its_values_differ(tmp_path):
    rain = showers(6)
    save(cf_grid(rain[:4]), tmp_path / "1.nc")
    save(cf_grid(rain[3:], first=3), tmp_path / "2.nc")
    record, values = read(tmp_path / "*.nc")
    assert_array_equal(values, rain)
    assert any("1 time(s) come twice" in note for note in record.notes)
    save(cf_grid(rain[3:] + 1, first=3), tmp_path / "2.nc")
    with pytest.raises(InputError, match=r"1\.nc and .*2\.nc.*different values"):
        read(tmp_path / "*.nc")


def test_a_step_that_overlaps_others_is_left_out_and_reported(tmp_path):
    rain = showers(6)
    save(cf_grid(rain), tmp_path / "1.nc")
    save(cf_grid(showers(1, seed=1), first=-1, step=4), tmp_path / "2.nc")
    record, values = read(tmp_path / "*.nc")
    assert_array_equal(values, rain)
    assert any("overlap" in note for note in record.notes)


def forecast(values, name, units, **attributes):
    """As cfgrib lays one out, with steps of 3 hours."""
    steps = 3 * HOUR * np.arange(1, values.shape[1] + 1)
    coords = {"time": hours(len(values), step=12), "step": steps, "latitude": LAT, "longitude": LON}
    dataset = xr.Dataset({name: (tuple(coords), values, {"units": units})}, coords, attributes)
    return dataset.assign_coords(valid_time=dataset["time"] + dataset["step"])


@pytest.mark.parametrize("style", ["IFS", "GFS", "amounts", "rates"])
def test_forecasts_in_netcdf_are_taken_out_of_accumulation(tmp_path, style):
    rain = showers(16).reshape(2, 8, 3, 4)
    buckets = rain.reshape(2, 4, 2, 3, 4).cumsum(axis=2).reshape(rain.shape)
    dataset = {
        "IFS": forecast(rain.cumsum(axis=1) / 1000, "tp", "m"),
        "GFS": forecast(buckets, "tp", "kg m**-2", GRIB_centre="kwbc"),
        "amounts": forecast(rain, "precipitation", "mm"),
        "rates": forecast(rain / 10800, "prate", "kg m-2 s-1"),
    }[style]
    record, values = read(save(dataset, tmp_path / "a.nc"))
    assert record.kind == "forecast"
    assert_array_equal(record.starts[record.inits == START], hours(8, step=3))
    assert_allclose(values[np.lexsort((record.starts, record.inits))], rain.reshape(16, 3, 4), atol=1e-4)


def test_a_run_saved_by_valid_time_starts_at_its_dry_step_zero(tmp_path):
    rain = showers(4)
    totals = np.r_[0 * rain[:1], rain.cumsum(axis=0)]
    record, values = read(save(era5(totals, hours(5, step=6), "time"), tmp_path / "a.nc"), kind="forecast")
    assert set(record.inits) == {START}
    assert_allclose(values, rain, atol=1e-4)


def test_the_members_of_a_forecast_are_averaged(tmp_path):
    rain = showers(16).reshape(2, 8, 3, 4)
    members = xr.concat([forecast(scale * rain.cumsum(axis=1) / 1000, "tp", "m") for scale in (1, 3)], "number")
    record, values = read(save(members, tmp_path / "a.nc"))
    assert_allclose(values[np.lexsort((record.starts, record.inits))], 2 * rain.reshape(16, 3, 4), atol=1e-3)


@pytest.mark.parametrize("lead", [4, 5], ids=["where GFS restarts", "within a bucket"])
def test_running_totals_that_fall_in_a_few_cells_are_taken_for_neither_amounts_nor_buckets(tmp_path, lead):
    totals = showers(16).reshape(2, 8, 3, 4).cumsum(axis=1) + 5
    totals[:, lead:, 0] -= 5 + totals[:, lead, None, 0] - totals[:, lead - 1, None, 0]
    with pytest.raises(InputError, match="`accumulation`"):
        read(save(forecast(totals, "tp", "kg m**-2", GRIB_centre="kwbc"), tmp_path / "a.nc"))


def test_days_that_only_rise_are_not_taken_for_amounts(tmp_path):
    rain = showers(8)
    path = save(cf_grid(rain.cumsum(axis=0), step=24, bounds=False), tmp_path / "a.nc")
    with pytest.raises(InputError, match="`accumulation`"):
        read(path)
    assert_allclose(read(path, accumulation="start")[1], rain[1:], atol=1e-4)


def test_totals_that_are_longer_than_their_spacing_are_not_counted_several_times(tmp_path):
    rain = showers(9)
    path = save(cf_grid(rain, step=6, bounds=False).rename(precipitation="total_precipitation_24hr"), tmp_path / "a.nc")
    with pytest.raises(InputError, match="`interval: 1d`"):
        read(path, stamp="end")
    record, values = read(path, stamp="end", interval="1d")
    assert_array_equal(record.ends, hours(3, step=24))
    assert_array_equal(values, rain[::4])


@pytest.mark.parametrize(
    ("name", "long_name", "is_rain"),
    [
        ("precip", "Precipitation anomaly", False),
        ("pr", "Precipitable water", False),
        ("rf", "Surface runoff", False),
        ("q", "Deep drainage", False),
        ("h", "Terrain height", False),
        ("pr", "Rainfall corrected with a climatology", True),
        ("Precipitation_surface", "Precipitation @ Ground or water surface", True),
    ],
)
def test_a_variable_in_mm_is_rain_only_if_its_description_agrees(tmp_path, name, long_name, is_rain):
    dataset = cf_grid(showers(3)).rename(precipitation=name)
    dataset[name].attrs["long_name"] = long_name
    with contextlib.nullcontext() if is_rain else pytest.raises(InputError, match="known as rain"):
        assert read(save(dataset, tmp_path / "a.nc"))[0].variable == name


def with_times(rain, numbers, units, rain_units="mm", **attributes):
    """With bounds from each number to the next."""
    dataset = cf_grid(rain, units=rain_units).assign(time_bnds=(("time", "nv"), np.c_[numbers, numbers + 1]))
    return dataset.assign_coords(time=("time", numbers + 0.5, {"units": units, **attributes}))


def test_the_day_before_an_absent_leap_day_is_one_day_long(tmp_path):
    dataset = with_times(np.ones((3, 3, 4)), np.arange(3), "days since 2020-02-27", "mm/day", calendar="noleap")
    record, values = read(save(dataset, tmp_path / "a.nc"))
    assert_array_equal(record.starts, np.array(["2020-02-27", "2020-02-28", "2020-03-01"], "datetime64[s]"))
    assert_array_equal(values, 1)


@pytest.mark.parametrize(
    ("rest", "hour"),
    [("00:00:00 +09:00", -9), ("00:00 UTC+9", -9), ("0:0:0.0 -6:00", 6), ("00:00:00Z", 0), ("UTC", 0), ("09", 9)],
)
def test_an_offset_or_an_hour_in_the_time_units_is_honoured(tmp_path, rest, hour):
    dataset = with_times(showers(3), np.arange(3), f"hours since 2020-01-01 {rest}")
    assert read(save(dataset, tmp_path / "a.nc"))[0].starts[0] == START + hour * HOUR


@pytest.mark.parametrize(("rest", "attributes"), [(" 00:00:00 JST", {}), ("", {"time_zone": "JST"})])
def test_a_zone_that_is_only_named_is_asked_for(tmp_path, rest, attributes):
    path = save(with_times(showers(3), np.arange(3), f"hours since 2020-01-01{rest}", **attributes), tmp_path / "a.nc")
    with pytest.raises(InputError, match=r"JST.*`timezone`"):
        read(path)
    assert read(path, timezone="Asia/Tokyo")[0].starts[0] == START - 9 * HOUR


def test_an_offset_is_not_applied_twice(tmp_path):
    path = save(with_times(showers(3), np.arange(3), "hours since 2020-01-01 00:00 +09:00"), tmp_path / "a.nc")
    with pytest.raises(InputError, match="Remove `timezone`"):
        read(path, timezone="Asia/Tokyo")


def test_a_file_with_no_times_takes_them_from_start(tmp_path):
    rain = showers(3)
    path = save(cf_grid(rain, bounds=False).drop_vars("time"), tmp_path / "a.nc")
    record, values = read(path, start="2020-01-01T06:00", interval="6h")
    assert_array_equal(record.starts, hours(3, first=6, step=6))
    assert_array_equal(values, rain)


def test_a_sum_that_gives_its_start_beside_its_end_needs_no_stamp(tmp_path):
    dataset = cf_grid(showers(1), bounds=False).isel(time=0).assign(start_time=START - HOUR // 6)
    record = read(save(dataset, tmp_path / "a.nc"))[0]
    assert (record.starts[0], record.ends[0]) == (START - HOUR // 6, START)
