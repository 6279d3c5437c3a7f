import numpy as np
import pytest
import xarray as xr

from primer_ray.config import Source
from primer_ray.errors import InputError
from primer_ray.readers.gauges.netcdf import holds_stations, open_station_netcdf
from tests.readers.gauges.records import series, starts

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
