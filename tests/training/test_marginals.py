import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from primer_ray import Model, load_config
from primer_ray.calibration.marginals import USUAL
from primer_ray.data.prepared import Prepared
from primer_ray.prepare.preparation import prepare
from primer_ray.simulation import REGIONS, simulate
from primer_ray.store.paths import MARGINALS
from primer_ray.training.context_target import ContextTargetSampler
from primer_ray.training.plan import plan_marginals, plan_stage
from primer_ray.training.stage import publish, train_marginals

DOMAIN = REGIONS["miniature"].domain


def height(lat, lon):
    """Ridges too close together for the gauges to trace by their positions."""
    return 1000 + 1000 * np.sin(25 * lon + 9 * lat)


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    """For a region in which the ridges get four times the valleys' rain."""
    folder = tmp_path_factory.mktemp("ridges")
    path = simulate(str(folder), "miniature")
    stations = pd.read_csv(folder / "inputs/simulated_stations.csv", index_col="station")
    rain = pd.read_csv(folder / "inputs/simulated_gauges.csv", index_col="time")
    (rain * 2 ** (height(stations["lat"], stations["lon"]) / 1000 - 1)).round(1).to_csv(folder / "rain.csv")
    axes = xr.Dataset(coords={"lat": np.arange(43.8, 45.2, 0.01), "lon": np.arange(5.8, 7.6, 0.01)})
    height(axes["lat"], axes["lon"]).assign_attrs(units="m").rename("elevation").to_netcdf(folder / "terrain.nc")
    changes = [f"sources.gauges.path={folder}/rain.csv", f"sources.terrain.path={folder}/terrain.nc"]
    config = load_config(path, [*changes, "sources.forecast=null", "ensembles=null", "train=null"])
    prepare(config)
    found = plan_marginals(config, "ridges")
    metadata = found.metadata.model_copy(update={"folds": 2, "without_gauges": USUAL[False]})
    return dataclasses.replace(found, metadata=metadata, steps=40, kriging_steps=40)


def test_a_killed_training_keeps_its_finished_folds_and_the_model_learns_the_terrain(plan, tmp_path):
    def killed(function, tasks):
        yield function(tasks[0])
        raise KeyboardInterrupt

    def counted(function, tasks):
        assert [number for _, number in tasks] == [1]
        return map(function, tasks)

    with pytest.raises(KeyboardInterrupt):
        train_marginals(plan, killed, lambda _, metadata: metadata)
    train_marginals(plan, counted, lambda _, metadata: metadata)
    publish(plan.output, MARGINALS)

    model = Model.load(shutil.copytree(Path(plan.output, "model"), tmp_path / "model").parent)  # without the map's file
    sites = pd.DataFrame(np.random.default_rng(0).uniform([44.1, 6.1], [44.9, 7.3], (300, 2)), columns=["lat", "lon"])
    background = xr.DataArray(np.full(DOMAIN.shape, 8.0), {"lat": DOMAIN.lat, "lon": DOMAIN.lon})
    drawn = model.sample(background.assign_coords(time=np.datetime64("2021-04-22")), members=200, points=sites)
    rain, high = drawn["point_precipitation"][0].mean("member"), height(sites["lat"], sites["lon"]).to_numpy() > 1000
    assert rain[high].mean() > 1.3 * rain[~high].mean()


def test_a_fold_is_validated_at_just_the_stations_that_it_never_learned_to_predict(plan):
    prepared, random = Prepared(plan.output), np.random.default_rng(0)

    def targets(period, fold):
        batches = [ContextTargetSampler(prepared, plan.metadata, period, fold)(32, random) for _ in range(4)]
        scored = (
            one["position"][:, one["context"] :][np.isfinite(one["readings"][:, one["context"] :])] for one in batches
        )
        return set(map(tuple, np.concatenate(list(scored))))

    learned, held_out = targets("train", 0), targets("validate", 0)
    assert held_out == set(map(tuple, prepared.positions("gauges"))) - learned != set()
    assert not held_out & targets("validate", 1)


def test_without_gauges_nothing_reads_the_terrain_and_the_model_does_not_ask_for_it(plan, tmp_path):
    changes = [f"output={tmp_path}", f"sources.terrain.path={plan.output}/terrain.nc", "ensembles=null"]
    config = load_config(f"{plan.output}/primer.yaml", [*changes, "sources.gauges=null", "sources.forecast=null"])
    prepare(config)
    assert plan.metadata.static == {"terrain": True}
    assert plan_stage(config, 2, "").metadata.static == {}
