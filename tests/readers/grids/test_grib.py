import zipfile

import eccodes
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from primer_ray.errors import InputError
from tests.files import HOUR, LAT, START, gfs, grib, hours, read, showers, write

RAIN = showers(4)
TOTALS = RAIN.cumsum(axis=0)


def test_era5_is_a_grid_of_single_hours_among_other_fields_and_leaves_no_index(tmp_path):
    rain = RAIN.copy()
    rain[1, 0, 0] = np.nan
    messages = [grib(field / 1000, (5 + n, 6 + n), START - 6 * HOUR, marsClass="ea") for n, field in enumerate(rain)]
    record, values = read(write(tmp_path / "a", grib(rain[0] + 280, 0, paramId=167), *messages[::-1]))
    assert record.kind == "grid"
    assert_array_equal(record.ends, hours(4))
    assert_array_equal(record.lat, LAT)
    assert_allclose(values, rain, atol=1e-4)
    assert [path.name for path in tmp_path.iterdir()] == ["a"]


def test_era5_land_sums_from_midnight_whatever_its_step_ranges_say(tmp_path):
    yesterday = grib(TOTALS[-1] / 1000, (23, 24), START - 24 * HOUR, marsClass="l5")
    today = [grib(total / 1000, (n, n + 1), marsClass="l5") for n, total in enumerate(TOTALS)]
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.grib", b"".join([yesterday, *today]))
    record, values = read(tmp_path / "a.zip")
    assert_array_equal(record.starts, hours(4))
    assert_allclose(values, RAIN, atol=1e-4)


def test_monthly_means_of_era5_are_metres_a_day(tmp_path):
    message = grib(np.full((3, 4), 0.002), (0, 24), np.datetime64("2020-02-01"), marsClass="ea", marsStream="moda")
    record, values = read(write(tmp_path / "a", message))
    assert record.ends[0] == np.datetime64("2020-03-01")
    assert_allclose(values, 58, rtol=1e-5)


@pytest.mark.parametrize("window", [lambda step: step, lambda step: (0, step)], ids=["instant", "accum"])
def test_ifs_sums_from_the_start_with_or_without_step_zero(tmp_path, window):
    messages = [grib(total / 1000, window(12 * (n + 1))) for n, total in enumerate(TOTALS)]
    for first in (b"", grib(0 * RAIN[0], window(0))):
        record, values = read(write(tmp_path / "a", first, *messages))
        assert record.kind == "forecast"
        assert_array_equal(record.starts, hours(4, step=12))
        assert_allclose(values, RAIN, atol=1e-4)


def test_a_global_grid_that_starts_at_180_is_put_in_order(tmp_path):
    record, values = read(write(tmp_path / "a", gfs(RAIN[0], (0, 6), lon=[180, 270, 0, 90])))
    assert_array_equal(record.lon, [-180, -90, 0, 90])
    assert_allclose(values[0], RAIN[0], atol=1e-4)


def test_gfs_is_differenced_within_its_buckets_across_files(tmp_path):
    write(tmp_path / "f000", gfs(RAIN[0], 0, parameterCategory=0, parameterNumber=0))
    for n, window in enumerate([(0, 3), (0, 6), (6, 9), (6, 12)]):
        bucket = RAIN[window[0] // 3 : n + 1].sum(axis=0)
        write(tmp_path / f"f{window[1]:03}", gfs(bucket, window), gfs(TOTALS[n], (0, window[1])))
    (tmp_path / "f003.idx").write_text("1:0:d=2020010100:APCP")
    record, values = read(tmp_path / "f*")
    assert_array_equal(record.starts, hours(4, step=3))
    assert_allclose(values, RAIN, atol=1e-4)
    assert_allclose(read(tmp_path / "f*", steps="6-9")[1], RAIN[1:3], atol=1e-4)
    assert_allclose(read(tmp_path / "f012")[1][0], RAIN[2:].sum(axis=0), atol=1e-4)


def test_gfs_taken_once_a_day_uses_its_running_totals(tmp_path):
    ends = 24 * np.arange(1, 5)
    buckets = [gfs(field / 4, (end - 6, end)) for field, end in zip(RAIN, ends, strict=True)]
    totals = [gfs(total, (0, end)) for total, end in zip(TOTALS, ends, strict=True)]
    assert_allclose(read(write(tmp_path / "a", *buckets, *totals))[1], RAIN, atol=1e-4)


def test_mean_rates_over_buckets_become_amounts(tmp_path):
    rates = [gfs(TOTALS[n] / (n + 1) / 10800, (0, 3 * n + 3), parameterNumber=7, stepType="avg") for n in range(2)]
    assert_allclose(read(write(tmp_path / "a", *rates))[1], RAIN[:2], atol=1e-3)


def test_a_grid_that_changes_with_lead_time_is_refused_with_the_steps_to_keep(tmp_path):
    coarse = gfs(RAIN[2, ::2], (6, 9), lat=LAT[::2])
    path = write(tmp_path / "a", gfs(TOTALS[0], (0, 3)), gfs(TOTALS[1], (0, 6)), coarse)
    with pytest.raises(InputError, match="`steps: 3-6`"):
        read(path)
    assert_allclose(read(path, steps="3-6")[1], RAIN[:2], atol=1e-4)


def test_steps_may_be_in_minutes(tmp_path):
    record = read(write(tmp_path / "a", gfs(RAIN[0], ("15m", "45m"))))[0]
    assert (record.starts[0], record.ends[0]) == (START + HOUR // 4, START + 3 * HOUR // 4)


def test_an_ensemble_is_read_as_the_mean_of_its_members_whatever_files_they_come_in(tmp_path):
    for member in range(3):
        totals = enumerate((member + 1) * TOTALS / 1000, 1)
        write(tmp_path / f"{member}.grib", *(grib(total, (0, 6 * lead), number=member) for lead, total in totals))
    record, values = read(tmp_path / "*.grib")
    assert_allclose(values, 2 * RAIN, atol=1e-3)
    assert any("3 members" in note for note in record.notes)
    write(tmp_path / "3.grib", grib(TOTALS[0] / 1000, (0, 6), number=3))
    with pytest.raises(InputError, match="do not all have the same lead times"):
        read(tmp_path / "*.grib")


@pytest.mark.parametrize(("template", "word"), [(9, "probability"), (10, "percentile")])
def test_a_statistic_filed_under_rain_is_not_rain(tmp_path, template, word):
    statistic = gfs(10 * RAIN[0], (0, 6), productDefinitionTemplateNumber=template)
    with pytest.raises(InputError, match=word):
        read(write(tmp_path / "a", statistic))
    assert_allclose(read(write(tmp_path / "b", statistic, gfs(RAIN[1], (0, 6))))[1][0], RAIN[1], atol=1e-4)


@pytest.mark.parametrize(("number", "minutes", "share"), [(9, 60, 1), (41, 1440, 1), (1, 2, 1 / 30)])
def test_mrms_covers_the_time_before_its_stamp_and_minus_three_is_no_coverage(tmp_path, number, minutes, share):
    field = RAIN[0].copy()
    field[0, 0] = -3
    keys = {"centre": 161, "discipline": 209, "parameterCategory": 6, "parameterNumber": number}
    record, values = read(write(tmp_path / "a", gfs(field, 0, **keys)))
    assert (record.kind, record.starts[0], record.ends[0]) == ("grid", START - minutes * HOUR // 60, START)
    assert_allclose(values[0], np.where(field < 0, np.nan, share * field), atol=1e-4)


FIRST_POINT = {"latitudeOfFirstGridPointInDegrees": 40.0, "longitudeOfFirstGridPointInDegrees": 250.0}
STEPS = {"Nx": 4, "Ny": 3, "DxInMetres": 30_000, "DyInMetres": 20_000, "jScansPositively": 1}
GRIDS = {
    "lambert": FIRST_POINT
    | STEPS
    | {"LaDInDegrees": 25, "LoVInDegrees": 265, "Latin1InDegrees": 25, "Latin2InDegrees": 25},
    "polar_stereographic": FIRST_POINT | STEPS | {"LaDInDegrees": 60, "orientationOfTheGridInDegrees": 255},
    "mercator": FIRST_POINT
    | {"Ni": 4, "Nj": 3, "DiInMetres": 30_000, "DjInMetres": 20_000, "jScansPositively": 1, "LaDInDegrees": 20},
    "lambert_azimuthal_equal_area": FIRST_POINT
    | {"Nx": 4, "Ny": 3, "Dx": 30_000_000, "Dy": 20_000_000, "jScansPositively": 1}
    | {"standardParallelInDegrees": 45, "centralLongitudeInDegrees": 260},
    "rotated_ll": {"latitudeOfSouthernPoleInDegrees": -40, "longitudeOfSouthernPoleInDegrees": 10},
}


def regridded(kind, **keys):
    """A message of RAIN[0] on another grid, and the places of its values as ecCodes works them out."""
    handle = eccodes.codes_new_from_message(gfs(RAIN[0], (0, 1)))
    steps = {"iDirectionIncrementInDegrees": 0.25, "jDirectionIncrementInDegrees": 0.25} if "rot" in kind else {}
    for key, value in {"gridType": kind, "shapeOfTheEarth": 6, **GRIDS[kind], **steps, **keys}.items():
        eccodes.codes_set(handle, key, value)
    eccodes.codes_set_values(handle, RAIN[0].ravel().astype(float))
    places = [eccodes.codes_get_array(handle, key).reshape(3, 4) for key in ("latitudes", "longitudes")]
    message = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return message, places


@pytest.mark.parametrize("kind", GRIDS)
def test_projected_and_rotated_cells_lie_where_eccodes_puts_them(tmp_path, kind):
    message, (lat, lon) = regridded(kind)
    record, values = read(write(tmp_path / "a", message))
    assert_allclose(record.centres(), [lat, (lon + 180) % 360 - 180], atol=1e-4)
    assert_allclose(values[0], RAIN[0], atol=1e-4)


def test_stage_iv_is_a_series_and_rows_may_run_to_and_fro(tmp_path):
    message = regridded("lambert", generatingProcessIdentifier=182, alternativeRowScanning=1)[0]
    record, values = read(write(tmp_path / "a", message))
    assert record.kind == "grid"
    assert_allclose(values[0], [RAIN[0, 0], RAIN[0, 1, ::-1], RAIN[0, 2]], atol=1e-4)
