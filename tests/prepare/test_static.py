import numpy as np
import pyproj
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from primer_ray.config import Source
from primer_ray.data.domain import Domain
from primer_ray.data.prepared import Prepared
from primer_ray.data.static import StaticField
from primer_ray.errors import InputError
from primer_ray.prepare import static
from primer_ray.prepare.preparation import prepare
from primer_ray.readers import open_input
from primer_ray.readers.grids import static as reader
from primer_ray.readers.inspection import inspect
from tests.files import cf_grid, config_of, save, showers, write_geotiff, write_ifs

DOMAIN = Domain(9.875, 19.875, 0.25, 3, 4)  # that of `cf_grid`
LAT, LON = np.arange(8.05, 13, 0.1), np.arange(18.05, 23, 0.1)


def slope(lat, lon):
    return 100 * (lat - 7) + 30 * (lon - 17)


def terrain(name="elevation", units="m", lat=LAT, lon=LON, scale=1):
    return xr.Dataset(
        {name: (("lat", "lon"), scale * slope(lat[:, None], lon), {"units": units})}, {"lat": lat, "lon": lon}
    )


def prepared(folder, source, name="map", domain=DOMAIN):
    """The stored field, its entry in the manifest, and the findings."""
    opened = open_input(config_of(folder, {name: source}).sources[name], name)
    entry, findings = static.prepare_static(name, opened, domain, str(folder))
    store = zarr.open_group(folder / "prepared" / f"{name}.zarr", mode="r")
    field = StaticField(store["lat"][:], store["lon"][:], store["values"][:], store["values"].attrs["is_elevation"])
    return field, entry, findings


@pytest.mark.parametrize(
    "dataset",
    [
        terrain().isel(lat=slice(None, None, -1)).transpose(),
        terrain(units="ft", scale=1 / 0.3048),
        terrain("z", "m**2 s**-2", scale=9.80665).expand_dims(time=np.array(["2001-01-01"], "datetime64[s]")),
    ],
    ids=["metres", "feet", "geopotential"],
)
def test_terrain_keeps_its_cells_around_the_domain(tmp_path, dataset):
    field = prepared(tmp_path, dataset)[0]
    assert field.is_elevation
    assert_allclose([field.lat[[0, -1]], field.lon[[0, -1]]], [[9.05, 11.45], [19.05, 21.75]])
    assert_allclose(field.values, slope(field.lat[:, None], field.lon), rtol=1e-6)


@pytest.mark.parametrize(("name", "is_elevation"), [("height", True), ("wave_height", False), ("terrain_slope", False)])
def test_not_every_map_in_metres_is_terrain(tmp_path, name, is_elevation):
    assert open_input(Source(path=str(save(terrain(name), tmp_path / "a.nc")))).is_elevation == is_elevation


def test_a_global_map_is_joined_across_its_seam(tmp_path):
    lon = np.arange(0.5, 360)
    world = xr.Dataset({"forest": (("lat", "lon"), np.tile(lon, (50, 1)))}, {"lat": LAT, "lon": lon})
    field = prepared(tmp_path, world, domain=Domain(10, -0.5, 0.25, 3, 4))[0]
    assert not field.is_elevation
    assert_array_equal(field.values[0], field.lon % 360)
    assert field.lon[0] < -1.25 < 1.25 < field.lon[-1]


def test_fine_tiles_are_averaged_in_blocks_a_few_rows_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(static, "_FINEST", 0.05)
    monkeypatch.setattr(reader, "BLOCK_VALUES", 3000)
    heights = np.random.default_rng(0).integers(100, 2000, (100, 200)).astype(np.int16)
    for west, tile in zip((19.5, 20.5), np.hsplit(heights, 2), strict=True):
        write_geotiff(tmp_path / f"{west}.tif", tile[None], west, 10.75, 0.01)
    field = prepared(tmp_path, tmp_path / "*.tif", "elevation")[0]
    assert field.is_elevation
    assert_allclose(field.values, heights.reshape(20, 5, 40, 5).mean(axis=(1, 3)), rtol=1e-6)


def test_a_projected_map_is_put_on_latitudes_and_longitudes(tmp_path):
    x, y = 200_000 + 2000 * (np.arange(250) + 0.5), 900_000 + 2000 * (np.arange(250) + 0.5)
    lon, lat = pyproj.Proj("EPSG:32634")(*np.meshgrid(x, y), inverse=True)
    path = write_geotiff(tmp_path / "dem.tif", slope(lat, lon)[None], 200_000, 1_400_000, 2000, "EPSG:32634")
    field = prepared(tmp_path, path)[0]
    assert_allclose(field.values, slope(field.lat[:, None], field.lon), atol=1.5)  # within a cell


def test_a_void_in_the_hills_is_filled_and_the_sea_is_not(tmp_path):
    dataset = terrain()
    heights = dataset["elevation"].data
    heights[:, :15], heights[:, 15], heights[22, 25] = -9999, 2, -32768
    field = prepared(tmp_path, dataset)[0]
    assert_array_equal(np.isnan(field.values), np.tile(field.lon < 19.5, (len(field.lat), 1)))
    assert field.values[np.abs(field.lat - LAT[22]).argmin(), np.abs(field.lon - LON[25]).argmin()] > 400


@pytest.mark.parametrize(
    ("dataset", "cause"),
    [
        (terrain(lat=LAT + 20), "does not overlap the domain"),
        (terrain(scale=np.nan), "no value in the domain"),
        (terrain(scale=30), "which no ground does.*`units`"),
        (terrain("a").assign(b=terrain()["elevation"]), "holds the maps a, b.*`variable`"),
        (terrain("precip", "mm"), "no times.*`kind: static`"),
    ],
)
def test_a_map_that_cannot_be_used_is_refused_with_the_cause(tmp_path, dataset, cause):
    with pytest.raises(InputError, match=cause):
        prepared(tmp_path, dataset)


def test_a_map_that_covers_part_of_the_domain_is_reported(tmp_path):
    findings = prepared(tmp_path, terrain(lon=LON[:24]))[2]
    assert any("COVERS 50%" in finding.message for finding in findings)


@pytest.mark.parametrize(("name", "wet"), [("chirps.tif", 1), ("altiplano_20200101_00z.tif", 1), ("a.tif", 0)])
def test_rain_that_lacks_its_time_is_a_static_field_only_if_the_user_says_so(tmp_path, name, wet):
    rain = wet + showers(1, 10, 10)
    path = str(write_geotiff(tmp_path / name, rain))
    with pytest.raises(InputError, match="`kind: static`"):
        inspect(Source(path=path))
    summary = inspect(Source(path=path, kind="static"))
    assert (summary["kind"], summary["n_sites"], summary["mean"]) == ("static", 100, pytest.approx(rain.mean()))


def test_the_digest_follows_the_values_near_the_domain_alone(tmp_path):
    def digest(row):
        dataset = terrain()
        dataset["elevation"][row, 25] += 1
        return prepared(tmp_path, dataset)[1].fitting_digest

    assert digest(0) == digest(1) != digest(22)


def test_a_map_has_no_say_in_the_layout_and_is_no_background_nor_is_a_forecast_one_of_several(tmp_path):
    sources = {"rain": cf_grid(showers(10)), "map": terrain(), "ifs": write_ifs(tmp_path / "ifs", showers(2), 1)}
    manifest = prepare(config_of(tmp_path, sources))
    assert (manifest.domain, manifest.steps, manifest.sources["map"].kind) == (DOMAIN, 10, "static")
    assert Prepared(str(tmp_path / "run")).static("map").is_elevation
    for background, cause in ((["rain", "ifs"], "ifs is a forecast"), ("map", "map was read as static")):
        with pytest.raises(InputError, match=cause):
            manifest.check_ensembles(config_of(tmp_path, sources, ensembles={"a": {"background": background}}))
