"""From a prepared store with a coarse grid and a fine one, to the scores of whole fields and their report."""

import json

import numpy as np
import pytest
import xarray as xr

from primer_ray.data.manifest import manifest_url, read_manifest
from primer_ray.data.prepared import Prepared
from primer_ray.data.writing import series_url
from primer_ray.store import storage
from primer_ray.verify import verify
from primer_ray.verify.baselines.background import Product
from primer_ray.verify.cases import Cases
from primer_ray.verify.configured import configured_study
from primer_ray.verify.fields import comparison, study
from primer_ray.verify.fields.comparison import INTERPOLATION, RAINFARM, compare_fields
from primer_ray.verify.fields.downscaling import CoarseField
from primer_ray.verify.fields.study import Scene
from primer_ray.verify.report.summary import summary_lines
from tests.verify.made import DAY, DOMAIN, TIMES, configure, crps_by_pairs, write_store

pytest.importorskip("pysteps")

STEPS = slice(140, 152)
PAIRS = DOMAIN.lat.reshape(-1, 2).mean(1), DOMAIN.lon.reshape(-1, 2).mean(1)


def coarsened(fields):
    return fields.reshape(*fields.shape[:-2], 5, 2, 7, 2).mean((-3, -1))


def prepare(world, output, coarse, centres=PAIRS, **sources):
    """No gauges; `radar` on the domain's cells, and `satellite` on coarser ones."""
    world.prepare(output, gauges=None, **{"radar": world.truth} | sources)
    rain = xr.DataArray(coarse.astype(np.float32), {"lat": centres[0], "lon": centres[1]}, ("time", "lat", "lon"))
    rain.to_dataset(name="precipitation").to_zarr(series_url(str(output), "satellite"), mode="w", consolidated=False)
    manifest = read_manifest(str(output))
    manifest.sources["satellite"].coarse = True
    storage.write_json(manifest_url(str(output)), manifest.model_dump(mode="json"))


def configured(output, members, **backgrounds):
    for name in backgrounds:
        write_store(output / f"ensembles/{name}.zarr", members, time=TIMES[STEPS])
    return configure(output, **{name: {"background": background} for name, background in backgrounds.items()})


def compared(output, members):
    return compare_fields(configured_study(configured(output, members, ours="satellite")).fields)


def coarse_field(output, window=np.s_[0:10, 0:14]):
    scene = Scene(Cases.of_steps(TIMES[140:141], DAY), window)
    return CoarseField.read(Product(Prepared(str(output)), "satellite"), scene)


def test_a_fine_grid_scores_only_the_ensembles_that_were_given_coarser_ones(world, tmp_path):
    prepare(world, tmp_path, coarsened(world.truth))
    config = configured(
        tmp_path, world.ideal(2, STEPS), ours="satellite", copy="radar", both=["satellite", "radar"], also=["satellite"]
    )
    assert [(one.reference.name, one.names) for one in configured_study(config).fields] == [("radar", "ours, also")]


@pytest.mark.parametrize("window", [np.s_[0:10, 0:14], np.s_[3:8, 5:10]])
def test_interpolation_gives_back_a_plane_from_cells_that_do_not_nest(world, tmp_path, window):
    lat, lon = 9.9 + 0.25 * np.arange(6), 20.05 + 0.35 * np.arange(5)
    prepare(world, tmp_path, np.tile(lat[:, None] + 2 * lon, (len(TIMES), 1, 1)), (lat, lon))
    expected = (DOMAIN.lat[:, None] + 2 * DOMAIN.lon)[window]
    assert coarse_field(tmp_path, window).interpolated()[0] == pytest.approx(expected)


@pytest.mark.parametrize("even", [False, True])
def test_rainfarm_keeps_each_coarse_mean_and_leaves_numpys_generator_alone(world, tmp_path, even):
    coarse = coarsened(np.ones_like(world.truth) if even else world.truth)
    prepare(world, tmp_path, coarse)
    before = np.random.get_state()[1].copy()
    members = coarse_field(tmp_path).downscaled(2, seed=1)
    assert coarsened(members) == pytest.approx(coarse[[140, 140]], rel=1e-5)
    assert not np.allclose(*members)
    assert (np.random.get_state()[1] == before).all()


def test_tiles_add_up_to_the_whole_and_a_gap_in_any_grid_is_left_out_for_all(world, tmp_path, monkeypatch):
    radar, coarse, members = world.truth.copy(), coarsened(world.truth) + 1, world.ideal(3, STEPS)
    radar[140, :3], radar[141], coarse[142, 0, 0], members[3, 1, 9] = np.nan, np.nan, np.nan, np.nan
    prepare(world, tmp_path, coarse, radar=radar)
    expected = crps_by_pairs(np.moveaxis(members, 1, -1), radar[STEPS])
    expected[2, :2, :2] = np.nan
    monkeypatch.setattr(study, "TILE_SIDE", 7)

    scores = compared(tmp_path, members)[0][0].scores()

    assert (scores["steps"], scores["scenes"], scores["n"]) == (11, 44, np.isfinite(expected).sum())
    assert scores["ensembles"]["ours"]["crps"] == pytest.approx(np.nanmean(expected))


def test_the_background_alone_chooses_the_scenes_and_their_cells_are_bounded(world, tmp_path, monkeypatch):
    coarse = coarsened(world.truth) + 1
    coarse[140:146] = 0
    prepare(world, tmp_path, coarse, radar=0 * world.truth)
    monkeypatch.setattr(study, "MOST_CELLS", 3 * DOMAIN.rows * DOMAIN.columns)
    starts = [scene.case.start[0] for scene in compared(tmp_path, world.ideal(2, STEPS))[0][0].scenes]
    assert len(starts) == 3
    assert min(starts) >= TIMES[146]


def test_notes_say_what_could_not_be_done(world, tmp_path, monkeypatch):
    monkeypatch.setattr(comparison, "rainfarm", lambda: None)
    prepare(world, tmp_path, coarsened(world.truth), gappy=np.nan * world.truth)
    (scored,), notes = compared(tmp_path, world.ideal(2, STEPS))
    assert list(scored.by_scene) == ["ours", INTERPOLATION]
    assert "could not be scored against gappy" in notes[0]
    assert "pysteps is not installed" in notes[1]


def test_the_report_scores_fields_with_no_gauges_and_the_truth_itself_is_perfect(world, tmp_path):
    prepare(world, tmp_path, coarsened(world.truth))
    scores = verify(configured(tmp_path, world.truth[STEPS, None], ours="satellite"))

    (entry,) = json.loads((tmp_path / "report/scores.json").read_text())["fields"]
    ours = entry["ensembles"]["ours"]
    assert (ours["crps"], ours["crps_of_peaks"], ours["roughness"], ours["wet_area"]) == (0, 0, [1, 1], 1)
    assert np.array(ours["fss"]) == pytest.approx(1)
    assert ours["spectrum"] == entry["spectrum"]
    assert entry["baselines"][RAINFARM]["bias"] == pytest.approx(1)
    assert entry["baselines"][INTERPOLATION]["roughness"][0] < 0.9
    assert "against radar, it beats" in summary_lines(scores)[0]
    assert "could learn from radar" in summary_lines(scores)[1]
    assert scores["figures"] == [f"ours_fields_radar_{one}.png" for one in ("widespread", "showers", "spectrum", "fss")]
    assert "Whole fields against radar: ours" in (tmp_path / "report/index.html").read_text()
