from types import SimpleNamespace

import numpy as np
import pytest

from primer_ray.config import load_config
from primer_ray.data.domain import Domain
from primer_ray.errors import InputError
from primer_ray.prepare.layout import extent
from primer_ray.prepare.preparation import prepare
from primer_ray.prepare.starter import starter_config
from primer_ray.store.inputs import expand
from tests.files import (
    cf_forecast,
    cf_grid,
    gfs,
    hours,
    member,
    save,
    showers,
    write,
    write_gauges,
    write_geotiff,
    write_ifs,
)

RAIN = showers(20)


def started(folder, files):
    path = folder / "primer.yaml"
    path.write_text(starter_config([str(file) for file in files], str(path)), "utf-8")
    return path


def test_a_heap_of_files_becomes_a_config_that_runs_from_wherever_it_is_moved(tmp_path):
    data = tmp_path / "here" / 'my: "rain" #1 雨'
    data.mkdir(parents=True)
    for part in range(2):
        save(cf_grid(RAIN[10 * part :][:10], step=24, first=240 * part), data / f"early_2020{part}.nc")
    save(cf_grid(RAIN, step=24), data / "final_2020.nc")
    write_ifs(data / "ifs.grib", RAIN[:2], 24)
    write_gauges(data, RAIN, hours(20, step=24))
    started(tmp_path / "here", sorted(data.iterdir()))
    (tmp_path / "here").rename(tmp_path / "there")

    config = load_config(tmp_path / "there" / "primer.yaml")
    manifest = prepare(config)
    kinds = {name: entry.kind for name, entry in manifest.sources.items()}
    assert kinds == {"early": "grid", "final": "grid", "ifs": "forecast", "gauges": "gauges"}
    assert config.sources["early"].path.endswith("early_*.nc")
    assert (config.ensembles["fused"].background, config.ensembles["fused"].gauges) == (["early", "final"], "gauges")
    assert (manifest.domain.shape, manifest.interval, manifest.steps) == ((6, 8), "1d", 20)  # a gauge in each cell
    assert config.periods.spans() == manifest.periods
    assert (config.sources["ifs"].train, config.ensembles["ifs"].events) == (False, "record")
    analysis = config.ensembles["analysis"]
    assert (analysis.background, analysis.stations, analysis.events) == (["early", "final"], "all", "record")


def test_grib_archives_become_a_source_for_each_model_and_train_without_a_grid(tmp_path):
    for init, rain in zip(hours(12, step=24), RAIN, strict=False):
        day = str(init)[:10]
        write(tmp_path / f"ens_cf_{day}.grib2", member(rain, (0, 24), 0, init))
        write(tmp_path / f"others_{day}.grib2", *(member(rain + n, (0, 24), n, init) for n in (1, 2)))
        write(tmp_path / f"gfs_{day}.grib2", gfs(rain, (0, 24), init=init))
    write_gauges(tmp_path, RAIN, hours(20, step=24))
    config = load_config(started(tmp_path, sorted(tmp_path.iterdir())))
    manifest = prepare(config)
    assert {name: manifest.sources[name].members for name in manifest.trained_forecasts()} == {"ens": 3, "gfs": 1}
    assert config.sources["gfs"].path.endswith("gfs_*.grib2")
    backgrounds = {name: spec.background for name, spec in config.ensembles.items()}
    assert backgrounds == {"ens": "ens", "gfs": "gfs", "combined": ["ens", "gfs"]}


def test_a_file_for_each_member_is_one_source_and_an_incomplete_member_is_not_split_off(tmp_path):
    ensemble = cf_forecast(showers(6).reshape(1, 2, 3, 3, 4))
    files = [
        save(ensemble.isel(member=n), tmp_path / f"{name}.nc") for n, name in enumerate(("gec00", "gep01", "gep02"))
    ]
    assert list(load_config(started(tmp_path, files)).sources) == ["forecast"]
    save(ensemble.isel(member=2, lead_time=[0]), files[2])
    with pytest.raises(InputError, match="member 2 lacks 2d"):
        started(tmp_path, files)


@pytest.mark.parametrize(("runs", "days", "trains"), [(57, 60, True), (20, 20, False), (40, 200, False)])
def test_beside_a_grid_only_an_archive_that_covers_much_of_the_record_trains(tmp_path, runs, days, trains):
    rain = showers(days)
    save(cf_forecast(rain[:runs, None, None]), tmp_path / "model.nc")
    save(cf_grid(rain, step=24), tmp_path / "satellite.nc")
    write_gauges(tmp_path, rain, hours(days, step=24))
    assert load_config(started(tmp_path, sorted(tmp_path.iterdir()))).sources["model"].train == trains


def test_a_glob_never_takes_in_a_file_that_was_not_named(tmp_path):
    files = [save(cf_grid(RAIN, first=20 * part), tmp_path / f"rain{part}.nc") for part in range(3)]
    config = load_config(started(tmp_path, files[:2]))
    assert expand(config.sources["rain0"].path) == [str(file) for file in files[:2]]


def test_the_key_to_fill_in_is_named_and_filling_it_in_is_enough(tmp_path):
    path = started(tmp_path, [save(cf_grid(RAIN, bounds=False), tmp_path / "rain.nc")])
    assert "FILL IN" in path.read_text()
    path.write_text(path.read_text().replace("# stamp:", "stamp: start"))
    assert prepare(load_config(path)).steps == 20


def test_text_from_a_file_stays_in_its_comment(tmp_path):
    dataset = cf_grid(RAIN, units="mm").rename(precipitation="rain\u2028seed: 7")
    assert load_config(started(tmp_path, [save(dataset, tmp_path / "a.nc", engine="h5netcdf")])).seed == 0


def test_files_that_no_setting_can_mend_are_refused(tmp_path):
    (tmp_path / "empty.nc").touch()
    with pytest.raises(InputError, match="is empty"):
        started(tmp_path, [tmp_path / "empty.nc"])
    apart = [save(cf_grid(RAIN, lat=[n, n + 1, n + 2]), tmp_path / name) for n, name in ((0, "a"), (40, "b"))]
    with pytest.raises(InputError, match="does not overlap"):
        started(tmp_path, apart)


def test_tiles_of_terrain_become_one_source_and_halve_the_cells_of_a_coarse_grid(tmp_path):
    hill = np.full((1, 20, 20), 500, np.int16)
    tiles = [
        write_geotiff(tmp_path / f"dem_N10{name}.tif", hill, west, 11, 0.05)
        for name, west in (("E020", 20), ("W019", 19))
    ]
    config = load_config(started(tmp_path, [save(cf_grid(RAIN), tmp_path / "rain.nc"), *tiles]))
    manifest = prepare(config)
    assert {name: entry.kind for name, entry in manifest.sources.items()} == {"rain": "grid", "elevation": "static"}
    assert (manifest.domain.resolution, manifest.domain.shape) == (0.125, (6, 8))
    assert manifest.sources["rain"].coarse
    assert prepare(config.model_copy(update={"domain": None})).domain.resolution == 0.25


@pytest.mark.parametrize(("apart", "most_cells", "resolution"), [(0.1, 1000, 0.05), (0.1, 100, 0.125), (1, 1000, 0.25)])
def test_cells_are_about_half_as_wide_as_gauges_lie_apart_within_a_limit(monkeypatch, apart, most_cells, resolution):
    monkeypatch.setattr(extent, "_MOST_REFINED_CELLS", most_cells)
    lat, lon = np.random.default_rng(0).uniform(0, 30 * apart, (2, 900))
    finer = extent.refined(Domain(0, 0, 0.25, 4, 4), [SimpleNamespace(lat=lat, lon=lon)])
    assert (finer.resolution, finer.rows * finer.resolution) == (resolution, 1)


def test_a_key_left_to_fill_in_holds_back_the_times_but_not_the_domain_or_the_backgrounds(tmp_path):
    files = [save(cf_grid(RAIN, bounds=name == "b", units=""), tmp_path / f"{name}.nc") for name in "ab"]
    config = load_config(started(tmp_path, files))
    assert (config.domain.resolution, config.ensembles["corrected"].background) == (0.25, ["a", "b"])
    assert (config.interval, config.periods.spans(), config.sources["a"].units) == (None, {}, None)
