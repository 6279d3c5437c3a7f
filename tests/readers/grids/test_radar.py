import sys

import h5py
import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from primer_ray.errors import InputError
from tests.files import HOUR, START, read

STORED = np.array([[0, 10, 20, 30], [40, 50, 60, 70], [80, 90, 100, 255]], np.uint8)
MINUTE = HOUR // 60


def write_hdf5(path, groups, **arrays):
    with h5py.File(path, "w") as root:
        for name, attributes in groups.items():
            plain = {key: np.bytes_(value) if isinstance(value, str) else value for key, value in attributes.items()}
            root.require_group(name).attrs.update(plain)
        root.update(arrays)
    return path


def odim(path, quantity="ACRR", time="010000", start="000000", held="COMP"):
    """Cells of 1 km, of which the south-western one is centred on 50° N, 10° E."""
    projection = "+proj=laea +lat_0=50 +lon_0=10 +ellps=WGS84"
    lon, lat = pyproj.Proj(projection)([-500, 3500], [-500, 2500], inverse=True)
    times = {"startdate": "20200101", "starttime": start, "enddate": "20200101", "endtime": time}
    groups = {
        "what": {"object": held, "date": "20200101", "time": time},
        "where": {"projdef": projection, "LL_lon": lon[0], "LL_lat": lat[0], "UR_lon": lon[1], "UR_lat": lat[1]},
        "dataset1/what": {"gain": 0.1, "offset": 0.5, "nodata": 255, "undetect": 0, **times},
        "dataset1/data1/what": {"quantity": quantity},
    }
    return write_hdf5(path, groups, **{"dataset1/data1/data": STORED})


def test_odim_is_unpacked_by_what_its_dataset_states_with_its_first_row_in_the_north(tmp_path):
    record, values = read(odim(tmp_path / "a.h5"))
    assert (record.starts[0], record.ends[0]) == (START, START + HOUR)
    assert_allclose(values[0], [[0, 1.5, 2.5, 3.5], [4.5, 5.5, 6.5, 7.5], [8.5, 9.5, 10.5, np.nan]])
    assert_allclose([axis[-1, 0] for axis in record.centres()], [50, 10], atol=1e-6)


def test_a_rate_stands_for_the_time_since_the_last_and_not_for_its_scan(tmp_path):
    for minute in (15, 30, 45):
        odim(tmp_path / f"{minute}.h5", "RATE", f"00{minute}00", f"00{minute - 10:02}00")
    record, values = read(tmp_path / "*.h5")
    assert_array_equal(record.starts, START + 15 * MINUTE * np.arange(3))
    assert_allclose(values[:, 0, 1], 1.5 / 4)


@pytest.mark.parametrize(("keys", "kind"), [({"quantity": "DBZH"}, "reflectivity"), ({"held": "PVOL"}, "polar scans")])
def test_other_radar_files_are_named_for_what_they_hold(tmp_path, keys, kind):
    with pytest.raises(InputError, match=kind):
        read(odim(tmp_path / "a.h5", **keys))


def knmi(path):
    """The north-western corner of KNMI's grid, which it documents as 55.974° N, 0° E."""
    geographic = {"geo_column_offset": [0.0], "geo_row_offset": [3650.0], "geo_dim_pixel": "KM,KM"}
    geographic |= {"geo_pixel_size_x": [1.0], "geo_pixel_size_y": [-1.0]}
    groups = {
        "overview": {f"product_datetime_{at}": f"01-JAN-2020;00:0{n}:00.000" for at, n in (("start", 0), ("end", 5))},
        "geographic": geographic | {"geo_number_columns": [4], "geo_number_rows": [3]},
        "geographic/map_projection": {
            "projection_proj4_params": "+proj=stere +lat_0=90 +lon_0=0.0 +lat_ts=60.0 +a=6378.137 +b=6356.752"
        },
        "image1": {"image_geo_parameter": "ACCUMULATED_PRECIPITATION_[MM]"},
        "image1/calibration": {"calibration_formulas": "GEO=0.01*PV+0.0", "calibration_missing_data": [255]},
    }
    return write_hdf5(path, groups, **{"image1/image_data": STORED.astype(np.uint16)})


def test_knmi_is_in_hundredths_of_a_millimetre_on_an_earth_measured_in_kilometres(tmp_path):
    pytest.importorskip("pysteps")
    record, values = read(knmi(tmp_path / "a.h5"))
    assert (record.starts[0], record.ends[0]) == (START, START + 5 * MINUTE)
    assert_allclose(values[0], np.where(STORED == 255, np.nan, STORED / 100), rtol=1e-6)
    assert_allclose([axis[0, 0] for axis in record.mesh.corners(np.arange(1), np.arange(1))], [55.974, 0], atol=1e-3)


def test_without_pysteps_the_user_is_told_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pysteps.io.importers", None)
    with pytest.raises(InputError, match="pip install pysteps"):
        read(knmi(tmp_path / "a.h5"))


def radolan(path, product="RW", minutes=60):
    cells = np.zeros((900, 900), "<u2")
    cells[0, :4] = 123, 0x1000 | 45, 0x2000 | 2500, 0x8000 | 2490  # rain, rain from gauges alone, no data, clutter
    header = f"{product}010050100000120BY1620134VS 3SW   2.13.1PR E-01INT{minutes:4}GP 900x 900MS  5<boo>\x03"
    path.write_bytes(header.encode() + cells.tobytes())
    return path


@pytest.mark.parametrize(("product", "stated", "minutes"), [("RW", 60, 60), ("SF", 1440, 1440), ("W1", 1008, 10080)])
def test_radolan_runs_from_the_south_west_and_carries_flags_in_its_high_bits(tmp_path, product, stated, minutes):
    record, values = read(radolan(tmp_path / "a", product, stated))
    assert (record.ends[0], record.ends[0] - record.starts[0]) == (START + 50 * MINUTE, minutes * MINUTE)
    assert_allclose(values[0, 0, :5], [12.3, 4.5, np.nan, np.nan, 0], rtol=1e-6)
    corner = [axis[0, 0] for axis in record.mesh.corners(np.arange(1), np.arange(1))]
    assert_allclose(corner, [46.9526, 3.5889], atol=1e-4)  # as DWD documents it


def test_radolan_of_reflectivity_is_not_rain(tmp_path):
    with pytest.raises(InputError, match="reflectivity"):
        read(radolan(tmp_path / "a", "RX"))
