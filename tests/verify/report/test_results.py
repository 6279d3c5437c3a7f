"""From a config to the content of scores.json, without the figures."""

import copy
import json
import re
import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from primer_ray.data.domain import Domain
from primer_ray.errors import InputError
from primer_ray.verify import cases
from primer_ray.verify.comparison import compare
from primer_ray.verify.configured import configured_study
from primer_ray.verify.diagnostics.climate import compare_climate
from primer_ray.verify.report.results import all_scores
from primer_ray.verify.report.summary import score_rows, summary_lines
from tests.verify.made import DAY, PERIODS, TEST, TIMES, configure, crps_by_pairs, write_store

CORRECTED = {"background": "satellite"}
FUSED = {"background": "satellite", "gauges": "gauges"}

pytestmark = pytest.mark.usefixtures("few_trees")


def scored(output, **ensembles):
    study = configured_study(configure(output, **ensembles))
    return all_scores(study, compare(study.ensembles, study.truth), list(map(compare_climate, study.priors)))


def store(output, name, values, steps=TEST, **attributes):
    write_store(output / "ensembles" / f"{name}.zarr", values, attributes=attributes, time=TIMES[steps])


@pytest.fixture(scope="module")
def output(world, tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    world.prepare(folder)
    store(folder, "ideal", world.ideal(12))
    store(folder, "dry", 0.3 * world.ideal(12), prior="satellite", stage=1)
    store(folder, "storms", world.ideal(12)[::4], slice(140, 200, 4))
    return folder


@pytest.fixture(scope="module")
def scores(output):
    return scored(output, ideal=CORRECTED, dry=CORRECTED, storms=FUSED | {"events": {"peak": 15}})


def test_scores_are_those_of_their_definitions(world, scores):
    members, observed = world.at(world.ideal(12), "test").mT, world.at(world.truth[TEST], "test")
    mean, raw = members.mean(-1), world.at(world.satellite[TEST], "test")
    heavy = max(amount for amount in (10, 20, 50, 100) if amount <= np.quantile(observed, 0.99))
    rmse = np.sqrt(np.mean((mean - observed) ** 2))
    parts = (
        stats.pearsonr(mean.ravel(), observed.ravel())[0],
        mean.std() / observed.std(),
        mean.mean() / observed.mean(),
    )
    apart = [np.sqrt(np.abs(one[:, None] - one[:, :, None])) for one in (observed, members)]
    expected = {
        "n": 600,
        "crps": crps_by_pairs(members, observed).mean(),
        "mae": np.abs(mean - observed).mean(),
        "mae_median": np.abs(np.median(members, -1) - observed).mean(),
        "tw_crps": crps_by_pairs(np.maximum(members, heavy), np.maximum(observed, heavy)).mean(),
        "crps_cells": crps_by_pairs(members, observed).mean(),
        "rmse": rmse,
        "bias": parts[2],
        "spread_skill": np.sqrt(members.var(-1, ddof=1).mean() * 13 / 12) / rmse,
        "kge": 1 - np.linalg.norm(np.subtract(parts, 1)),
        "delta_mae": np.abs(raw - observed).mean() - np.abs(mean - observed).mean(),
        "delta_crps": np.abs(raw - observed).mean() - crps_by_pairs(members, observed).mean(),
        "areal_crps": crps_by_pairs(members.mean(1), observed.mean(1)).mean(),
        "variogram": ((apart[0] - apart[1].mean(-1)) ** 2).sum() / (60 * 10 * 9),
        "wet_share": np.mean(members >= 1),
        "wet_share_gauges": np.mean(observed >= 1),
        "p999_gauges": np.quantile(observed, 0.999),
    }
    found = scores["ensembles"]["ideal"]
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-4)
    brier = np.mean(((members >= 1).mean(-1) - (observed >= 1)) ** 2)
    assert found["brier"]["skill"][0] == pytest.approx(1 - brier / (observed >= 1).var())
    summer = TIMES[TEST] >= np.datetime64("2020-06-01")
    assert found["crps_by_season"]["Jun-Aug"] == pytest.approx(crps_by_pairs(members, observed)[summer].mean())


def test_scores_do_not_depend_on_the_size_of_a_block(output, scores, monkeypatch):
    monkeypatch.setattr(cases, "BLOCK_VALUES", 30_000)
    again = scored(output, ideal=CORRECTED)
    for group, name in (("ensembles", "ideal"), ("baselines", "dressed")):
        numbers = {key: value for key, value in scores[group][name].items() if isinstance(value, float)}
        assert {key: again[group][name][key] for key in numbers} == pytest.approx(numbers, rel=1e-4)


def test_each_ensemble_meets_baselines_with_its_own_evidence_and_events(scores):
    baselines = {name: list(one["rivals"]) for name, one in scores["ensembles"].items()}
    assert baselines["ideal"] == [
        "raw",
        "climatology",
        "quantile_mapping",
        "dressed",
        "forest (no gauges)",
        "boosting (no gauges)",
    ]
    again = [f"{kind} (events of storms)" for kind in ("raw", "climatology", "quantile_mapping")]
    assert baselines["storms"] == [*again, "kriging", "forest", "boosting"]
    for name, count in (("ideal", 600), ("storms", 150)):
        assert {scores["baselines"][baseline]["n"] for baseline in baselines[name]} == {count}


def test_a_baseline_prior_is_compared_on_the_ensembles_own_events(world, scores):
    members, observed = world.at(world.ideal(12)[::4], "test").mT, world.at(world.truth[TEST][::4], "test")
    gain = (crps_by_pairs(0.3 * members, observed) - crps_by_pairs(members, observed)).mean()
    assert scores["ensembles"]["storms"]["baseline_priors"] == ["dry"]
    assert scores["ensembles"]["storms"]["versus"]["dry"]["delta_crps"] == pytest.approx(gain, rel=1e-4)


def test_the_summary_opens_with_each_ensemble_against_the_baselines_that_have_its_evidence(scores):
    ideal, dry, storms, *remarks = summary_lines(scores)
    assert re.match(r"ideal: .* (dressed|forest \(no gauges\)|boosting \(no gauges\)), the strongest baseline", ideal)
    assert dry.startswith("dry: loses to")
    assert re.match("storms: loses to (kriging|forest|boosting), the strongest baseline", storms)
    assert "It beats its reference ensemble, dry" in remarks[0]
    assert "too dry" in remarks[1]
    assert "The events of storms were chosen by observed rain, which favours wet forecasts." in remarks


@pytest.mark.parametrize(("mean", "median", "told"), [(2.1, 1.9, True), (1.95, 1.9, False), (2.2, 2.1, False)])
def test_the_summary_points_to_the_median_where_only_the_mean_loses_to_the_raw_background(scores, mean, median, told):
    changed = copy.deepcopy(scores)
    changed["baselines"]["raw"]["mae"] = 2.0
    changed["ensembles"] = {"ideal": changed["ensembles"]["ideal"] | {"mae": mean, "mae_median": median}}
    assert ("use its median" in " ".join(summary_lines(changed))) == told


def test_a_percentage_has_the_interval_of_the_ratio(world, output):
    # One ensemble has half the other's error at every reading, however much the errors vary from step to step.
    for name, factor in (("near", 1.5), ("far", 2)):
        store(output, name, factor * world.truth[TEST, None])
    scores = scored(output, near=CORRECTED, far=CORRECTED)["ensembles"]
    for ours, theirs, skill in (("near", "far", 0.5), ("far", "near", -1)):
        found = scores[ours]["versus"][theirs]
        assert [found["crps_skill"], *found["crps_skill_interval"]] == pytest.approx([skill] * 3, rel=1e-4)


def test_points_are_scored_where_there_are_any_and_the_cells_beside_them(world, tmp_path):
    world.prepare(tmp_path, agency=world.at(world.truth))
    members, stations = world.ideal(4), world.stations[world.stations.role == "test"]
    exact = np.repeat(world.at(world.truth[TEST, None], "test"), 4, axis=1)
    points = stations.assign(station="agency/" + stations.station), exact
    write_store(tmp_path / "ensembles/sited.zarr", members, points=points, time=TIMES[TEST])

    scores = scored(tmp_path, sited=CORRECTED)

    cells = crps_by_pairs(world.at(members, "test").mT, exact[:, 0]).mean()
    found = scores["ensembles"]["sited"]
    assert [found[key] for key in ("crps", "crps_cells", "stations_at_points")] == pytest.approx([cells / 2, cells, 10])
    assert f"10 of them; read from its cells, its CRPS is {cells:.3f} mm" in summary_lines(scores)[1]


def test_baselines_for_several_products_are_named_after_them(world, tmp_path):
    world.prepare(tmp_path, radar=world.truth)
    store(tmp_path, "one", world.ideal(2))
    store(tmp_path, "two", world.ideal(2), background=["satellite", "radar"])
    two = scored(tmp_path, one=CORRECTED, two={"background": ["satellite", "radar"]})["ensembles"]["two"]
    assert two["background"] == ["satellite", "radar"]
    assert {"raw (satellite + radar)", "climatology", "boosting (satellite + radar)"} < set(two["rivals"])


def test_the_mean_field_is_that_of_all_members_and_steps(world, output):
    study = configured_study(configure(output, ideal=CORRECTED))
    (grid,) = compare(study.ensembles, study.truth)[0].grids.values()
    assert grid.mean.values == pytest.approx(world.ideal(12).mean((0, 1)), rel=1e-4)


def test_the_scores_of_the_first_release_can_still_be_summarised():
    with tarfile.open(Path(__file__).parents[2] / "stored/format-1.tar.xz") as archive:
        scores = json.load(archive.extractfile(next(one for one in archive if one.name.endswith("report/scores.json"))))
    assert re.match(r"fused: .* 95% interval \S+ mm to \S+ mm", summary_lines(scores)[1])
    assert len(score_rows(scores)) == 1 + len(scores["ensembles"]) + len(scores["baselines"])


def test_the_table_has_every_method_once(scores):
    header, *rows = score_rows(scores)
    assert sorted(row[0] for row in rows) == sorted([*scores["ensembles"], *scores["baselines"]])
    crps = {row[0]: row[header.index("CRPS")] for row in rows}
    assert crps["raw"] == f"{scores['baselines']['raw']['crps']:.3f}"


def test_a_gap_in_one_ensemble_is_left_out_for_all_and_reported(world, tmp_path):
    readings, members = world.at(world.truth).copy(), world.ideal(4)
    readings[140, 0] = members[:2, 3] = np.nan
    world.prepare(tmp_path, gauges=readings)
    store(tmp_path, "gappy", members)

    scores = scored(tmp_path, gappy=CORRECTED)

    assert {one["n"] for one in (*scores["ensembles"].values(), *scores["baselines"].values())} == {580}
    assert scores["samples"]["gappy"]["missing"] == {"gappy": 19}
    assert any(line.startswith("19 of the 599 readings") for line in summary_lines(scores))


def test_events_outside_the_test_period_are_not_scored(world, output):
    store(output, "early", world.ideal(4, slice(135, 145)), slice(135, 145))
    scores = scored(output, early=CORRECTED)
    assert scores["ensembles"]["early"]["n"] == 50
    assert "early: 5 of its 10 steps lie outside the test period and are not scored." in summary_lines(scores)
    assert "too few steps to say how sure" in summary_lines(scores)[0]


def test_the_test_stations_of_every_gauge_source_are_used(world, tmp_path):
    world.prepare(tmp_path, agency=2 * world.at(world.truth))
    store(tmp_path, "both", world.ideal(4))
    members, observed = world.at(world.ideal(4), "test"), world.at(world.truth[TEST], "test")
    found = scored(tmp_path, both=FUSED)["ensembles"]["both"]
    assert (found["n"], found["bias"]) == pytest.approx((1200, members.mean() / observed.mean() / 1.5), rel=1e-5)


def test_a_forecast_is_scored_by_lead_time_at_the_step_that_ends_there(world, tmp_path):
    starts = np.arange(150, 190, 2)
    axes = {"init_time": TIMES[starts], "lead_time": DAY * np.array([1, 2, 3])}
    valid = world.truth[starts[:, None] + np.arange(3)]
    error = np.array([1, 2, 3])[:, None, None]
    world.prepare(tmp_path, model=xr.DataArray(valid + 2 * error, axes, (*axes, "lat", "lon")))
    write_store(tmp_path / "ensembles/ahead.zarr", np.stack([valid + error] * 2, axis=2), **axes)

    scores = scored(tmp_path, ahead={"background": "model", "gauges": "gauges"})

    by_lead = scores["ensembles"]["ahead"]["by_lead"]
    assert by_lead["lead_hours"] == [24, 48, 72]
    assert by_lead["crps"] + by_lead["raw_crps"] == pytest.approx([1, 2, 3, 2, 4, 6], rel=1e-5)
    assert list(scores["baselines"]) == ["raw", "climatology"]
    assert any("too few steps with gauge readings" in note for note in scores["notes"])


def test_the_report_says_from_which_day_a_forecast_has_no_skill(world, tmp_path):
    """Beyond its skilful lead times, the forecast is that of a day a long way off."""
    starts, leads = np.arange(196), np.arange(1, 5)
    axes = {"init_time": TIMES[starts], "lead_time": leads * DAY}
    valid = starts[:, None] + leads - 1
    world.prepare(tmp_path, model=xr.DataArray(world.satellite[valid], axes, [*axes, "lat", "lon"]))
    skilful = {"none": 0, "two": 2, "every": 4}
    for name, days in skilful.items():
        members = world.ideal(12, slice(None))[np.where(leads <= days, valid, valid - 100)[140:]]
        write_store(tmp_path / f"ensembles/{name}.zarr", members, **axes | {"init_time": TIMES[140:196]})
    scores = scored(tmp_path, **{name: {"background": "model"} for name in skilful})
    ours, climate = scores["ensembles"]["two"]["by_lead"], scores["baselines"]["climatology"]["by_lead"]
    assert ours["climatology_skill"] == pytest.approx(1 - np.divide(ours["crps"], climate["crps"]))
    assert [one["by_lead"]["no_skill_from_hours"] for one in scores["ensembles"].values()] == [24, 72, None]
    told = "From day 1 on it has none", "From day 3 on it has none", "longest lead time"
    assert all(words in line for words, line in zip(told, summary_lines(scores)[3:6], strict=True))
    assert all(len(one["by_lead"]["crps"]) == 4 for one in scores["baselines"].values())

    unproven = scores["ensembles"]["none"]["by_lead"]
    unproven["climatology_skill"][0], unproven["climatology_skill_interval"][0] = 0.495, [-0.04, 0.62]
    line = summary_lines(scores)[3]
    assert "is 49.5% at day 1" in line
    assert "may be chance" in line
    assert "has none" not in line


def test_an_ensemble_that_assimilates_every_station_is_not_scored(output):
    scores = scored(output, ideal=FUSED | {"stations": "all"}, dry=CORRECTED)
    assert list(scores["ensembles"]) == ["dry"]
    assert not scores["ensembles"]["dry"]["versus"]
    assert scores["notes"][0].startswith("ideal is not scored: it assimilates every station")


def test_in_real_time_neither_the_ensemble_nor_its_baselines_know_the_next_step(world, tmp_path):
    """The satellite is a step late, so only its next step tells of the rain."""
    world.prepare(tmp_path, satellite=np.roll(world.satellite, 1, axis=0))
    fields, url = world.ideal(8), tmp_path / "ensembles/late.zarr"
    points = world.at(fields, "test")
    write_store(url, fields, points=(world.stations.query("role == 'test'"), points), time=TIMES[TEST])
    early = xr.Dataset({"real_time_precipitation": (("time", "member", "point"), points[::-1])})
    early.to_zarr(url, mode="a", consolidated=False)
    scores = scored(tmp_path, late=CORRECTED)
    found, baselines = scores["ensembles"]["late"]["real_time"], scores["baselines"]
    observed = world.at(world.truth[TEST], "test")
    assert found["crps"] == pytest.approx(crps_by_pairs(points[::-1].mT, observed).mean(), rel=1e-5)
    assert found["rivals"]["raw"]["crps"] == pytest.approx(baselines["raw"]["crps"])
    assert found["rivals"]["forest"]["crps"] > 1.1 * baselines["forest"]["crps"]
    assert found["rivals"]["forest"]["crps_skill"] == pytest.approx(
        1 - found["crps"] / found["rivals"]["forest"]["crps"]
    )
    assert summary_lines(scores)[1].startswith("late: in real time, without the next step's background, it ")


def test_draws_are_compared_with_the_training_period_of_their_source(world, output):
    train = PERIODS["train"]
    write_store(output / "ensembles/same.zarr", 2 * world.satellite[train])
    write_store(output / "ensembles/other.zarr", world.truth[TEST])
    priors = scored(output, same={"prior": "satellite"}, other={"prior": "gauges"})["priors"]
    fitting = (world.stations.role != "test").to_numpy()
    means = (world.at(world.truth[period]).mean(0)[fitting] for period in (train, TEST))
    for name in ("mean", "deviation", "maximum", "skewness", "first_eof"):
        assert priors["same"]["correlations"][name] == pytest.approx(1)
    assert priors["other"]["correlations"]["mean"] == pytest.approx(stats.pearsonr(*means)[0], rel=1e-4)


def test_a_store_on_other_cells_is_refused(world, output):
    shifted = Domain(south=10.1, west=20, resolution=0.1, rows=10, columns=14)
    write_store(output / "ensembles/moved.zarr", world.ideal(2), shifted, time=TIMES[TEST])
    with pytest.raises(InputError, match="not on the cells of the prepared domain"):
        scored(output, moved=CORRECTED)


def test_an_ensemble_with_no_values_gets_a_reason_and_no_score(world, output):
    store(output, "void", np.nan * world.ideal(2))
    scores = scored(output, void={"gauges": "gauges"})
    assert scores["ensembles"] == scores["baselines"] == {}
    assert summary_lines(scores)[0].startswith("600 of the 600 readings for void are left out")
