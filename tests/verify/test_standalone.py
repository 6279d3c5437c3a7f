import json
import sys

import numpy as np
import pandas as pd
import pytest

from analysis import verify_stores
from primer_ray.config import Source
from primer_ray.errors import InputError
from primer_ray.verify.standalone import standalone_study
from tests.verify.made import DAY, TEST, TIMES, crps_by_pairs, write_store


def table(world, folder, readings, times, columns=("station", "lat", "lon", "role")):
    pd.DataFrame(readings, pd.Index(times, name="time"), world.stations.station).to_csv(folder / "rain.csv")
    world.stations[list(columns)].to_csv(folder / "places.csv", index=False)
    return Source(path=str(folder / "rain.csv"), stations=str(folder / "places.csv"), stamp="start")


def test_the_script_compares_stores_on_the_steps_that_they_share(world, tmp_path, monkeypatch, capsys):
    gauges = table(world, tmp_path, world.at(world.truth) / 25.4, TIMES)
    members = world.ideal(6)
    points = world.stations.assign(station="gauges/" + world.stations.station), 2 * world.at(members)
    ours = write_store(tmp_path / "ours.zarr", members, points=points, time=TIMES[TEST])
    theirs = write_store(tmp_path / "theirs.zarr", world.satellite[170:, None], time=TIMES[170:])
    options = ["--gauges", gauges.path, "--stations", gauges.stations, "--set", "units=inch"]
    monkeypatch.setattr(sys, "argv", ["", ours, "--baseline", theirs, *options, "--output", str(tmp_path / "out")])

    verify_stores.main()

    scores = json.loads((tmp_path / "out/scores.json").read_text())
    expected = crps_by_pairs(2 * world.at(members[30:], "test").mT, world.at(world.truth[170:], "test")).mean()
    assert scores["ensembles"]["ours"]["crps"] == pytest.approx(expected, rel=1e-4)
    assert "ours_delta_baseline.png" in scores["figures"]
    printed = capsys.readouterr().out
    assert "theirs, the best of the others" in printed.splitlines()[0]
    assert "ours: 30 steps that other stores lack are not scored." in printed


def test_shorter_steps_are_summed_and_a_day_with_a_bad_part_is_missing(world, tmp_path):
    readings = np.tile(np.arange(16.0)[:, None], 40)
    readings[5, 0] = -7
    gauges = table(world, tmp_path, readings, TIMES[0] + DAY // 4 * np.arange(16), ["station", "lat", "lon"])
    steps = [0, 1, 3, 9]
    study = standalone_study([write_store(tmp_path / "a.zarr", world.ideal(2, steps), time=TIMES[steps])], gauges)

    np.testing.assert_array_equal(
        study.truth.read(TIMES[steps])[:, :2].T, [[6, np.nan, 54, np.nan], [6, 22, 54, np.nan]]
    )
    assert len(study.truth.sites) == 40
    assert "No station has the role `test`" in study.notes[0]
    assert "negative readings at S00" in study.notes[1]


@pytest.mark.parametrize(
    ("times", "interval", "message"),
    [(TIMES[:5], DAY // 24, "do not add up"), (TIMES[:5] + 900 * DAY, DAY, "Use gauges of the same time")],
)
def test_gauges_that_cannot_verify_a_store_are_refused(world, tmp_path, times, interval, message):
    gauges = table(world, tmp_path, world.at(world.truth), TIMES)
    url = write_store(tmp_path / "a.zarr", world.ideal(2, slice(5)), interval=interval, time=times)
    with pytest.raises(InputError, match=message):
        standalone_study([url], gauges)
