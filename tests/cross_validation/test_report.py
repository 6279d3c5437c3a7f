import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from primer_ray import load_config
from primer_ray.cross_validation.report import cross_validated
from primer_ray.cross_validation.roles import ROLES
from primer_ray.data.prepared import Prepared
from primer_ray.simulation import simulate
from primer_ray.steps import Steps
from primer_ray.verify.baselines import boosting, forest
from primer_ray.verify.report import gallery
from tests.runs import blank_figures, modified
from tests.verify.made import crps_by_pairs

SETTINGS = [
    "model.diffusion=false",
    "train.stage2.steps=2",
    "ensembles.corrected={background: satellite, members: 4, events: {peak: 3}}",
    "ensembles.fused={background: satellite, gauges: gauges, members: 4, stations: all, events: record}",
    "ensembles.forecast={background: forecast, members: 4}",
]
GAUGES = "inputs/simulated_gauges.csv"


class InThisProcess:
    """An engine without Ray. Ctrl-C comes once so many of the folds' tasks are done."""

    def __init__(self, stop_after=None):
        self.stop_after = stop_after

    def map(self, function, items, gpu=False):
        for count, item in enumerate(items):
            if count == self.stop_after and hasattr(item, "fold"):
                raise KeyboardInterrupt
            yield function(item)

    def close(self):
        pass


def run(folder, stop_after=None):
    config = load_config(Path(folder) / "primer.yaml", SETTINGS)
    return config, cross_validated(Steps(config), 2, InThisProcess(stop_after))


def stored(config, name):
    return xr.open_zarr(f"{config.output}/cross_validation/{name}.zarr", chunks=None, decode_timedelta=True).load()


def readings(folder):
    return pd.read_csv(Path(folder) / GAUGES, index_col="time", parse_dates=True)


@pytest.fixture(scope="module", autouse=True)
def cheaply():
    with pytest.MonkeyPatch.context() as patch, blank_figures():
        patch.setattr(forest, "TREES", 4)
        patch.setattr(boosting, "MOST_TREES", 2)
        yield


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """One station of the region reads nothing but zeros in training: an outage, if its neighbours say so."""
    folder = tmp_path_factory.mktemp("folds")
    simulate(str(folder), "miniature")
    table = readings(folder)
    table.loc[:"2021-03-31", "SIM00002"] = 0
    table.to_csv(folder / GAUGES)
    return run(folder)


def test_every_station_is_scored_once_from_the_members_of_its_own_fold(first):
    config, scores = first
    store, table = stored(config, "fused"), readings(config.output)["2021-04-19":"2021-04-30"]
    assert list(store["point"].values) == list(table.columns)
    assert store["point_precipitation"].dims == ("time", "member", "point")
    crps = crps_by_pairs(store["point_precipitation"].values.mT, table.to_numpy(np.float32))
    assert scores["ensembles"]["fused"]["crps"] == pytest.approx(np.nanmean(crps), rel=1e-5)
    assert scores["ensembles"]["fused"]["n"] == scores["baselines"]["forest"]["n"] == table.count().sum()
    rows = pd.read_csv(f"{config.output}/cross_validation/stations.csv").query("ensemble == 'fused'")
    np.testing.assert_allclose(rows["crps"], np.nanmean(crps, axis=0), rtol=1e-4, atol=1e-6)
    assert list(rows["fold"]) == list(store["fold"].values)
    for number in (1, 2):
        own = xr.open_zarr(f"{config.output}/cross_validation/folds/{number}-of-2/ensembles/fused.zarr", chunks=None)
        joined = store["point_precipitation"].isel(point=store["fold"].values == number)
        np.testing.assert_array_equal(joined, own["point_precipitation"])


def test_the_analysis_is_scored_in_real_time_too(first):
    config, scores = first
    early, table = stored(config, "fused")["real_time_precipitation"], readings(config.output)["2021-04-19":]
    crps = np.nanmean(crps_by_pairs(early.values.mT, table.to_numpy(np.float32)))
    assert scores["ensembles"]["fused"]["real_time"]["crps"] == pytest.approx(crps, rel=1e-5)
    assert scores["ensembles"]["fused"]["crps"] != pytest.approx(crps, rel=1e-5)


def test_the_raw_baseline_is_the_background_at_each_station(first):
    config, scores = first
    prepared = Prepared(config.output)
    steps, stations = prepared.steps("test"), prepared.stations("gauges", ROLES)
    raw = prepared.background("satellite", steps)[:, stations["row"], stations["column"]]
    error = np.abs(raw - prepared.gauges("gauges", steps, ROLES))
    assert scores["baselines"]["raw"]["mae"] == pytest.approx(np.nanmean(error), rel=1e-5)


def test_forecasts_and_chosen_events_are_scored_and_what_needs_the_diffusion_is_named(first):
    config, scores = first
    assert stored(config, "forecast")["point_precipitation"].dims == ("init_time", "lead_time", "member", "point")
    assert scores["ensembles"]["forecast"]["by_lead"]["lead_hours"] == [24, 48, 72]
    assert scores["samples"]["corrected"]["steps"] == 3
    assert scores["samples"]["corrected"]["chosen_by_rain"]
    assert {"fused_delta_raw.png", "fused_mean_rain.png", "forecast_horizon.png"} <= set(scores["figures"])
    assert any(note.startswith("paper was skipped") for note in scores["notes"])
    assert any(note.startswith("fused assimilates 30 stations, and in a fold about 15") for note in scores["notes"])


def test_the_page_shows_no_areal_score_since_each_fold_knows_the_others_readings(first):
    page = Path(first[0].output, "cross_validation/index.html").read_text()
    assert "areal crps</th>" not in page.lower()
    for table in page.split("<table>")[1:3]:
        header, row = table.split("</tr>")[:2]
        assert header.count("<th>") == 1 + row.count("<td")


def test_a_second_call_writes_nothing(first):
    config, scores = first
    before = modified(config, "cross_validation/**/*")
    assert run(config.output)[1] == scores
    assert modified(config, "cross_validation/**/*") == before


def test_a_folds_own_past_readings_leave_its_members_unchanged_even_across_a_stop(first, tmp_path, monkeypatch):
    """They turn dry with one flood. That would change the transform, the gains, and the verdict on the outage."""
    monkeypatch.setattr(gallery, "comparison_exhibits", lambda *_: {})
    config, _ = first
    folds = stored(config, "fused")["fold"].to_pandas()
    other = folds["SIM00002"]
    own = folds.index[folds != other]
    shutil.copytree(f"{config.output}/inputs", tmp_path / "inputs")
    shutil.copy(f"{config.output}/primer.yaml", tmp_path)
    table = readings(tmp_path)
    table.loc[:"2021-04-18", own] = np.resize([0.0, 0.2, 0.0, 0.0], (108, len(own)))
    table.loc["2021-04-10", own[0]] = 250
    table.to_csv(tmp_path / GAUGES)

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, stop_after=1)
    weights = tmp_path / "cross_validation/folds/1-of-2/model/marginals.safetensors"
    trained = weights.stat().st_mtime_ns
    changed, _ = run(tmp_path)
    assert weights.stat().st_mtime_ns == trained

    def has_outage(output):
        prepared = Prepared(output)
        return np.isnan(prepared.values("gauges", prepared.steps("train"))[:, 1]).all()

    assert has_outage(config.output)
    assert not has_outage(changed.output)
    assert has_outage(f"{changed.output}/cross_validation/folds/{3 - other}-of-2")
    for name in ("fused", "corrected", "forecast"):
        before, after = (stored(one, name)["point_precipitation"] for one in (config, changed))
        xr.testing.assert_identical(before.sel(point=own), after.sel(point=own))
        assert not before.drop_sel(point=own).equals(after.drop_sel(point=own))
    for array in Path(config.output).glob(f"cross_validation/folds/{3 - other}-of-2/baselines/*.zarr/*/c/0/0/0"):
        assert array.read_bytes() == (tmp_path / array.relative_to(config.output)).read_bytes()
