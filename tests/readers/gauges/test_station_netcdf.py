import numpy as np
import pytest
import xarray as xr

from primer_ray.config import Source
from primer_ray.errors import InputError
from primer_ray.readers.gauges.netcdf import holds_stations, open_station_netcdf
from tests.readers.gauges.records import notes, series, starts

HOURS, MM = {"units": "hours since 2020-01-01"}, {"units": "mm"}
PLACES = {
    "name": ("station", np.array(["007", "B"], "S"), {"cf_role": "timeseries_id"}),
    "lat": ("station", np.float32([22.1, 23])),
    "lon": ("station", [120.0, 121]),
}
RAIN = np.array([[1, 2, 3], [4, 5, np.nan]])
ORTHOGONAL = xr.Dataset({"rain": (("station", "time"), RAIN, MM), **PLACES}, {"time": ("time", [1, 2, 3], HOURS)})
FORMS = {
    "orthogonal": ORTHOGONAL,
    "time first": ORTHOGONAL.transpose("time", ...),
    "time descending": ORTHOGONAL.isel(time=[2, 1, 0]),
    "rate": ORTHOGONAL.assign(rain=(("station", "time"), RAIN / 3600, {"units": "kg m-2 s-1"})),
    "incomplete": xr.Dataset(
        {
            "rain": (("station", "obs"), RAIN, MM),
            "time": (("station", "obs"), [[1, 2, 3], [1, 2, np.nan]], HOURS),
            **PLACES,
        }
    ),
    "contiguous ragged": xr.Dataset(
        {
            "rain": ("obs", [1.0, 2, 3, 4, 5], MM),
            "time": ("obs", [1, 2, 3, 1, 2], HOURS),
            "row_size": ("station", [3, 2], {"sample_dimension": "obs"}),
            **PLACES,
        }
    ),
    "indexed ragged": xr.Dataset(
        {
            "rain": ("obs", [1.0, 4, 2, 5, 3], MM),
            "time": ("obs", [1, 1, 2, 2, 3], HOURS),
            "owner": ("obs", [0, 1, 0, 1, 0], {"instance_dimension": "station"}),
            **PLACES,
        }
    ),
}


@pytest.fixture
def opened(tmp_path):
    def opened(*datasets, **settings):
        files = [str(tmp_path / f"{i}.nc") for i in range(len(datasets))]
        for dataset, file in zip(datasets, files, strict=True):
            dataset.to_netcdf(file)
        return open_station_netcdf(Source(path=files, **settings), files)

    return opened


@pytest.mark.parametrize("form", FORMS)
def test_every_cf_form_gives_the_same_readings(opened, form):
    record = opened(FORMS[form], stamp="end")
    assert holds_stations(FORMS[form])
    assert series(record) == {"007": [1, 2, 3], "B": [4, 5, None]}
    assert (starts(record)[0], list(record.lat)) == ("2020-01-01T00:00", [22.1, 23])


def test_files_of_one_station_are_joined(opened):
    record = opened(ORTHOGONAL.isel(station=0), ORTHOGONAL.isel(station=1), stamp="end")
    assert series(record) == {"007": [1, 2, 3], "B": [4, 5, None]}


def test_the_stamp_comes_from_bounds_or_is_asked_for(opened):
    bounded = ORTHOGONAL.assign(time_bnds=(("time", "nv"), [[0, 1], [1, 2], [2, 3]]))
    assert starts(opened(bounded))[0] == "2020-01-01T00:00"
    with pytest.raises(InputError, match="`stamp`"):
        opened(ORTHOGONAL)


def test_a_further_dimension_is_refused(opened):
    with pytest.raises(InputError, match="Reduce it to time and station"):
        opened(ORTHOGONAL.assign(rain=ORTHOGONAL["rain"].expand_dims(member=2)), stamp="end")


def test_a_grid_holds_no_stations():
    assert not holds_stations(xr.Dataset({"rain": (("lat", "lon"), RAIN)}, {"lat": [1, 2], "lon": [1, 2, 3]}))


def with_flags(codes, name="checks", **attributes):
    rain = ORTHOGONAL["rain"].assign_attrs(ancillary_variables="checks")
    return ORTHOGONAL.assign({"rain": rain, name: (("time", "station"), np.transpose(codes), attributes)})


@pytest.mark.parametrize(
    ("dataset", "stated"),
    [
        (with_flags([[0, 4, 1], [2, 0, 0]], flag_values=[0, 1, 2, 4], flag_meanings="ok no_error gap_filled bad"), {}),
        (with_flags([[0, 3, 1], [1, 0, 0]], flag_masks=[1, 2], flag_meanings="estimated multi_day_total"), {}),
        (with_flags([[0, 6, 3], [1, 0, 0]], flag_masks=[3, 3], flag_values=[2, 3], flag_meanings="suspect ok"), {}),
        (with_flags([["G", "X", ""], ["G", "G", ""]], flag_values="G, X", flag_meanings="good not_valid"), {}),
        (with_flags([["ok", "suspect", ""], ["ok", "ok", ""]], "rain_qc"), {}),
        (with_flags([[1, 3, 1], [1, 1, np.nan]], "days_of_accumulation"), {}),
        (with_flags([[0, 9, 1], [0, 0, np.nan]]), {"flagged": "checks=9"}),
    ],
)  # fmt: skip
def test_flagged_readings_are_dropped_and_accounted_for(opened, dataset, stated):
    record = opened(dataset, stamp="end", **stated)
    assert series(record) == {"007": [1, None, 3], "B": [4, 5, None]}
    assert [loss.mm for loss in record.losses] == [2]


def test_flags_without_meanings_are_pointed_out(opened):
    assert "set `flagged`" in notes(opened(with_flags([[0, 9, 1], [0, 0, 0]], "rain_flag"), stamp="end"))


def placed(y, x, names=("y", "x"), mapping=None, **attributes):
    dataset = ORTHOGONAL.drop_vars(["lat", "lon"])
    dataset = dataset.assign({name: ("station", [at, at], attributes) for name, at in zip(names, (y, x), strict=True)})
    return dataset.assign(crs=((), 0, mapping)) if mapping else dataset


POLE = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}


@pytest.mark.parametrize(
    ("dataset", "crs", "place"),
    [  # A UTM zone's origin is on the equator and its central meridian; a rotated one is 90° from the pole.
        (placed(0, 5e5), "EPSG:32633", (0, 15)),
        (placed(1e7, 5e5, ("lat", "lon")), "EPSG:32733", (0, 15)),
        (placed(0, 500, mapping={"crs_wkt": "EPSG:32633"}, units="km"), None, (0, 15)),
        (placed(0, 0, mapping={"grid_mapping_name": "rotated_latitude_longitude", **POLE}), None, (50, 10)),
    ],
)
def test_projected_stations_are_placed_in_degrees(opened, dataset, crs, place):
    record = opened(dataset, stamp="end", crs=crs)
    assert holds_stations(dataset)
    assert (record.lat[0], record.lon[0]) == pytest.approx(place, abs=1e-6)


def at_times(hours, rain="rain", attributes=MM, starts=None, **about_time):
    dataset = xr.Dataset(
        {rain: (("station", "time"), [np.arange(len(hours)) + 1.0] * 2, attributes), **PLACES},
        {"time": ("time", list(hours), HOURS | about_time)},
    )
    return dataset if starts is None else dataset.assign(time_bnds=(("time", "nv"), np.c_[starts, hours]))


SIX_HOURLY = np.arange(24, 60, 6)


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        (placed(5e6, 5e5), "`crs`"),
        (placed(5e6, 5e5, ("lat", "lon")), "`crs`"),
        (at_times(SIX_HOURLY, "precip_24h"), "over 24 hours"),
        (at_times(SIX_HOURLY, starts=SIX_HOURLY - 24), "they overlap"),
        (at_times(SIX_HOURLY, starts=0 * SIX_HOURLY), "`accumulation`"),
        (at_times([1, 2, 3, 6, 9], starts=[0, 1, 2, 3, 6]), "from 1h to 3h. Set `interval`"),
        (at_times(SIX_HOURLY, "rain_rate", {}), "is a rate"),
        (at_times(SIX_HOURLY, attributes={"long_name": "chance of rain"}), r"no rain among rain \(chance of rain\)"),
        (at_times(SIX_HOURLY).assign_attrs(time_zone="IST"), "`timezone`"),
        (at_times([24 * 58, 24 * 59], calendar="360_day"), "360_day.*standard calendar"),
    ],
)
def test_what_could_be_misread_is_refused_by_its_cause(opened, dataset, message):
    with pytest.raises(InputError, match=message):
        opened(dataset)


def test_bounds_show_totals_of_several_days_and_running_totals(opened):
    assert series(opened(at_times([24, 48, 120, 144], starts=[0, 24, 48, 120])))["B"] == [1, 2, 4]
    assert series(opened(at_times([1, 2, 3], starts=[0, 0, 0]), accumulation="start"))["B"] == [None, 1, 1]


@pytest.mark.parametrize(
    ("name", "attributes", "mm"),
    [("precip_inches", {}, 25.4), ("prcp", {"long_name": "Rain (tenths of mm)"}, 0.1), ("rr", {"unit": "cm"}, 10)],
)
def test_units_may_be_in_the_names(opened, name, attributes, mm):
    assert series(opened(at_times([0, 24], name, attributes)))["B"][0] == mm
