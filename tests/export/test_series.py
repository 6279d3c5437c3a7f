"""Series for catchments and points."""

import logging

import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import shapely
import xarray as xr
from rasterio import Affine
from rasterio.features import rasterize
from shapely import LineString, Polygon, box

from primer_ray.data.domain import Domain
from primer_ray.store import storage
from tests.verify.made import DAY, TIMES

BASIN = Polygon([(6.03, 44.02), (6.57, 44.11), (6.31, 44.38), (6.22, 44.17)], [box(6.3, 44.12, 6.36, 44.2).exterior])
TWO_CELLS = box(6.0, 44.0, 6.2, 44.1)


def read(path):
    return pd.read_csv(path, dtype={"name": str})


def write_layer(path, shape, crs, **options):
    moved = shapely.transform(
        shape, pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform, interleaved=False
    )
    wkb, names = shapely.to_wkb([moved]), [np.array(["Río"], object)]
    pyogrio.raw.write(path, wkb, names, ["NAME"], crs=f"EPSG:{crs}", geometry_type="Polygon", **options)


def test_a_catchment_s_mean_agrees_with_gdal_s_on_a_hundred_times_finer_grid(run):
    members = run.store()
    rows = read(run.export("basins.csv", *run.areas(("basin", BASIN), ("two", TWO_CELLS))))
    assert list(rows) == ["name", "start", "end", *(f"member_{number}" for number in range(5))]
    assert rows.iloc[5, :3].tolist() == ["two", "2020-01-03T00:00:00Z", "2020-01-04T00:00:00Z"]
    inside = rasterize([BASIN], (400, 600), transform=Affine(0.001, 0, 6, 0, 0.001, 44))
    weights = inside * np.cos(np.radians(np.linspace(44.0005, 44.3995, 400)))[:, None]
    expected = (members.repeat(100, 2).repeat(100, 3) * weights).sum((2, 3)) / weights.sum()
    np.testing.assert_allclose(rows[rows["name"] == "basin"].iloc[:, 3:], expected, rtol=1e-3)


def test_an_area_s_spread_is_that_of_the_members_own_means(run):
    members = np.zeros((1, 2, 4, 6))
    members[0, :, 0, :2] = [[0, 20], [20, 0]]  # each cell is uncertain, and their mean is not
    run.store(members)
    rows = read(run.export("basin.csv", *run.areas(("two", TWO_CELLS)), "--statistic", "spread,q0.9,p10"))
    assert rows.iloc[0, 3:].to_dict() == {"spread": 0, "q0.9": 10, "p10": 0}


@pytest.mark.parametrize(("file", "crs"), [("basin.shp", 32632), ("basin.gpkg", 3035), ("basin.gpkg", 4326)])
def test_polygons_are_read_in_any_format_and_crs(run, file, crs):
    run.store()
    expected = read(run.export("expected.csv", *run.areas(("Río", BASIN))))
    write_layer(file, shapely.segmentize(BASIN, 0.01), crs)
    pd.testing.assert_frame_equal(read(run.export("found.csv", "--areas", file)), expected, atol=2e-3)


def test_the_polygons_and_the_export_may_lie_in_a_bucket(run):
    run.store()
    expected = run.export("expected.csv", *run.areas(("basin", BASIN))).read_bytes()
    storage.write_bytes("memory://export/areas.geojson", storage.read_bytes("areas.geojson"))
    run.export("memory://export/found.csv", "--areas", "memory://export/areas.geojson")
    assert storage.read_bytes("memory://export/found.csv") == expected


def test_a_projected_outline_may_cross_180_degrees(run):
    run.store([[[[10, 20, 40, 80]]]], Domain(south=-17, west=178, resolution=1, rows=1, columns=4))
    write_layer("fiji.gpkg", box(179.9, -16.6, 180.1, -16.5), 32760)
    assert read(run.export("fiji.csv", "--areas", "fiji.gpkg"))["member_0"][0] == pytest.approx(30, abs=0.01)


def test_one_of_several_layers_must_be_chosen(run):
    members = run.store()
    write_layer("both.gpkg", BASIN, 4326, layer="basins")
    write_layer("both.gpkg", box(6, 44, 6.1, 44.1), 4326, layer="lakes")
    assert "basins, lakes. Choose one with --layer" in run.refusal("out.csv", "--areas", "both.gpkg")
    rows = read(run.export("out.csv", "--areas", "both.gpkg", "--layer", "lakes"))
    np.testing.assert_allclose(rows.iloc[:, 3:], members[..., 0, 0], atol=1e-4)


def test_names_come_from_the_chosen_property_and_stay_text_in_a_spreadsheet(run):
    run.store()
    names = ["=1+1", "@home", 'Upper "A", east', "007"]
    areas = run.areas(*(({"name": name, "id": number}, BASIN) for number, name in enumerate(names)))
    assert read(run.export("out.csv", *areas))["name"][:4].tolist() == ["'=1+1", "'@home", *names[2:]]
    assert read(run.export("out.csv", *areas, "--name", "id"))["name"][:4].tolist() == ["0", "1", "2", "3"]
    assert read(run.export("out.csv", *run.areas(({}, BASIN))))["name"][0] == "areas"


@pytest.mark.parametrize(
    ("features", "message"),
    [
        ([("river", LineString([(6, 44), (6.2, 44.2)])), ("lost", None)], "enclose no area: river, lost"),
        ([("bow", Polygon([(6, 44), (6.2, 44.2), (6.2, 44), (6, 44.2)]))], "bow (Self-intersection[6.1 44.1])"),
        ([("far", box(44, 6, 44.2, 6.2)), ("half", box(5.9, 44, 6.1, 44.1))], "far (0%), half (50%)"),
        ([("good", TWO_CELLS)], "several polygons are named good"),
        ([(None, TWO_CELLS)], "have no 'name': number 2"),
        ([("metres", box(3e5, 49e5, 4e5, 50e5)), ("swapped", box(23, 120, 24, 121))], "latitude: metres, swapped."),
    ],
)
def test_bad_polygons_are_named(run, features, message):
    run.store()
    assert message in run.refusal("out.csv", *run.areas(("good", BASIN), *features))


def test_an_outline_that_touches_itself_at_a_corner_is_mended(run, caplog):
    members = run.store()
    corners = [(0, 0), (1, 0), (1, 1), (2, 1), (2, 2), (1, 2), (1, 1), (0, 1)]
    traced = Polygon([(6 + east / 10, 44 + north / 10) for east, north in corners])
    rows = read(run.export("out.csv", *run.areas(("traced", traced))))
    np.testing.assert_allclose(rows.iloc[:, 3:], (members[..., 0, 0] + members[..., 1, 1]) / 2, rtol=2e-3)
    assert "touch themselves: traced" in caplog.text


def test_a_step_with_too_few_values_is_blank_and_reported(run, caplog):
    members = run.store()
    members[1, 0, 0, 1] = np.nan
    run.store(members)
    areas = run.areas(("two", TWO_CELLS))
    assert read(run.export("out.csv", *areas))["member_4"].isna().tolist() == [False, True, False]
    assert "two (1 of 3)" in caplog.text
    rows = read(run.export("out.csv", *areas, "--min-cover", "0.5"))
    np.testing.assert_allclose(rows.iloc[1, 3:].astype(float), members[1, :, 0, 0], atol=1e-4)


@pytest.mark.parametrize("times", [{"time": TIMES[:3]}, {"init_time": TIMES[:1], "lead_time": DAY * np.arange(1, 4)}])
def test_a_point_gets_the_store_s_own_at_that_position_and_otherwise_its_cell(run, caplog, times):
    caplog.set_level(logging.INFO, "primer_ray")
    steps = tuple(len(axis) for axis in times.values())
    members = run.store()
    run.store(members.reshape(*steps, 5, 4, 6), **times)
    exact = np.arange(30, dtype=np.float32).reshape(3, 5, 2)
    held = {"point": np.array(["dam", "S1"], object), "point_lat": ("point", [44.01, 44.32])}
    xr.Dataset(
        {"point_precipitation": ((*times, "member", "point"), exact.reshape(*steps, 5, 2))},
        held | {"point_lon": ("point", np.float32([6.01, 6.43]))},
    ).to_zarr(run.url, mode="a", consolidated=False)
    rows = read(run.export("out.csv", *run.points("dam,44.2,6.55", "weir,44.32,6.43"))).filter(like="member")
    np.testing.assert_allclose(rows[0::2], members[..., 2, 5], atol=1e-4)  # on an edge, the cell to the north
    np.testing.assert_array_equal(rows[1::2], exact[..., 1])
    assert "exact position of: weir." in caplog.text
    assert "cell that holds: dam." in caplog.text


def test_a_point_outside_the_domain_is_named(run):
    run.store()
    assert ": swapped (lat 6.2, lon 44.2)." in run.refusal("out.csv", *run.points("in,44.2,6.2", "swapped,6.2,44.2"))


def test_a_forecast_s_rows_say_which_forecast_they_are_from(run):
    members = run.store()
    run.store(members[None], init_time=TIMES[:1], lead_time=DAY * np.arange(1, 4))
    rows = read(run.export("out.csv", *run.points("a,44.05,6.05"), "--statistic", "median"))
    assert rows.iloc[2].to_dict() == {
        "name": "a",
        "start": "2020-01-03T00:00:00Z",
        "end": "2020-01-04T00:00:00Z",
        "init_time": "2020-01-01T00:00:00Z",
        "lead_hours": 72,
        "median": pytest.approx(np.median(members[2, :, 0, 0]), abs=1e-4),
    }


def test_series_also_go_to_netcdf(run):
    members = run.store()
    rain = xr.load_dataset(run.export("out.nc", *run.points("=a,44.05,6.05", "Río,44.35,6.15")))["precipitation"]
    assert (rain.dims, rain["name"].values.tolist()) == (("time", "member", "place"), ["=a", "Río"])
    np.testing.assert_array_equal(rain, members[..., [0, 3], [0, 1]])
