import datetime as dt
import pickle
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from primer_ray.config import Config
from primer_ray.data import writing
from primer_ray.data.domain import Domain
from primer_ray.data.manifest import Entry, Manifest
from primer_ray.errors import InputError
from primer_ray.prepare.gauges import prepare_gauges, series
from primer_ray.readers.gauges import open_table
from primer_ray.store.fingerprints import of_part
from primer_ray.store.paths import MARGINALS

DAYS = pd.date_range("2020-01-01", periods=200, name="date")
TEST_FROM = 150
IDS = [f"S{i:02}" for i in range(12)]
PERIODS = {"train": [(DAYS[0], DAYS[TEST_FROM - 1])], "test": [(DAYS[TEST_FROM], DAYS[-1])]}


class Outcome(NamedTuple):
    rain: pd.DataFrame
    stations: pd.DataFrame
    entry: Entry
    dropped: dict


def as_trained_on(outcome):
    return outcome.entry.model_dump(exclude={"scored_digest", "whole_digest"})


def elsewhere(function, items):
    """A mapper whose tasks are pickled and run twice, as on a cluster that loses a machine."""
    for item in items:
        task, argument = pickle.loads(pickle.dumps((function, item)))
        task(argument)
        yield task(argument)


@pytest.fixture
def rain():
    """About 10 mm a day, on half of the days."""
    random = np.random.default_rng(0)
    amounts = random.gamma(2, 10, (200, 12)).round(1) * (random.random((200, 1)) < 0.5)
    return pd.DataFrame(amounts, DAYS, IDS)


@pytest.fixture
def stations():
    roles = ["test"] * 3 + ["train"] * 5 + [""] * 4
    return pd.DataFrame({"station": IDS, "lat": 23.05 + 0.02 * np.arange(12), "lon": 120.55, "role": roles})


@pytest.fixture
def prepared(tmp_path, monkeypatch):
    # Small chunks and blocks, so that runs cross their edges.
    monkeypatch.setattr(writing, "CHUNK_VALUES", 400)
    monkeypatch.setattr(series, "_BLOCK_VALUES", 500)

    def prepared(rain, stations, seed=0, **stated):
        rain.to_csv(tmp_path / "rain.csv")
        stations.to_csv(tmp_path / "list.csv", index=False)
        source = {"path": str(tmp_path / "rain.csv"), "stations": str(tmp_path / "list.csv"), **stated}
        config = Config(output=str(tmp_path), sources={"g": source}, seed=seed, holdout=0.25)
        layout = Manifest(
            inputs="",
            domain=Domain(23, 120, 0.1, 10, 10),
            interval="1d",
            start=dt.datetime(2020, 1, 1),
            steps=len(DAYS),
            periods=PERIODS,
            sources={},
        )
        record = open_table(config.sources["g"], [source["path"]])
        entry, findings = prepare_gauges("g", record, layout, config, elsewhere)
        return Outcome(
            xr.open_zarr(tmp_path / "prepared/g.zarr", chunks=None, consolidated=False)["precipitation"].to_pandas(),
            pd.read_parquet(tmp_path / "prepared/g.parquet").set_index("station"),
            entry,
            {finding.check: finding.dropped for finding in findings},
        )

    return prepared


def test_clean_readings_and_real_extremes_are_all_kept(prepared, rain, stations):
    rain.iloc[20, 4], rain.iloc[21, 5] = 1400, 3000
    outcome = prepared(rain, stations)
    np.testing.assert_allclose(outcome.rain, rain, rtol=1e-6)
    assert outcome.dropped == {"extreme values": 0}
    assert outcome.stations.loc["S11", ["role", "row", "column"]].tolist() == ["assimilate", 2, 5]


def test_hours_are_summed_and_an_incomplete_day_is_missing(prepared, stations):
    hours = pd.date_range("2020-01-01", periods=96, freq="h", name="time")
    hourly = pd.DataFrame({"S00": np.arange(96.0), "S01": 0.5}, hours).drop(hours[30])
    hourly.loc[hours[60], "S01"] = -2
    outcome = prepared(hourly, stations, stamp="start")
    expected = [[23 * 12, 12], [np.nan, np.nan], [(48 + 71) * 12, np.nan], [(72 + 95) * 12, 12]]
    np.testing.assert_array_equal(outcome.rain[:4], expected)
    assert outcome.dropped == {"roles": 0, "absent times": 0, "negative values": 1}


@pytest.mark.parametrize(
    ("check", "days", "value"),
    [
        ("negative values", slice(30, 31), -2),
        ("impossible values", slice(30, 31), 5000),
        ("stuck gauges", slice(30, 38), 12.5),
        ("outages stored as zeros", slice(30, 80), 0),
    ],
)
def test_a_fault_is_dropped_and_nothing_else(prepared, rain, stations, check, days, value):
    rain.iloc[days.start - 1, 4] = rain.iloc[days.stop, 4] = 3
    rain.iloc[days, 4] = value
    outcome = prepared(rain, stations)
    rain.iloc[days, 4] = np.nan
    np.testing.assert_allclose(outcome.rain, rain, rtol=1e-6)
    assert outcome.dropped == {check: days.stop - days.start}


def test_a_deserts_dry_spells_and_a_week_of_drizzle_stay(prepared, rain, stations):
    rain[:] = 0
    rain.iloc[70, :3] = rain.iloc[80, 5:8] = 150  # storms that hit a few gauges
    rain.iloc[100:107, 4] = 0.2
    assert prepared(rain, stations).dropped == {}


def test_a_test_station_is_no_evidence_about_others(prepared, rain, stations):
    stations["role"] = ["test"] * 9 + ["train"] * 3
    rain.iloc[30:80, 11] = 0  # wet test stations all around, and too few others to tell
    before = prepared(rain, stations)
    rain.iloc[:, :9] = 0
    after = prepared(rain, stations)
    assert before.rain.iloc[:, 9:].equals(after.rain.iloc[:, 9:])
    assert as_trained_on(before) == as_trained_on(after) == as_trained_on(prepared(rain.iloc[:, 1:], stations))
    assert before.entry.scored_digest != after.entry.scored_digest


@pytest.mark.parametrize(("value", "days_before"), [(0, 10), (12.5, 3)])
def test_the_test_period_is_no_evidence_about_others(prepared, rain, stations, value, days_before):
    rain.iloc[TEST_FROM - days_before : TEST_FROM, 4] = value
    before = prepared(rain, stations)
    rain.iloc[TEST_FROM:, 4] = value
    after = prepared(rain, stations)
    assert after.rain.iloc[TEST_FROM:, 4].isna().all()
    assert before.rain[:TEST_FROM].equals(after.rain[:TEST_FROM])
    assert before.entry.fitting_digest == after.entry.fitting_digest
    assert before.entry.digest != after.entry.digest


def test_the_fitting_digest_follows_values_places_and_roles(prepared, rain, stations):
    moved, recast = stations.copy(), stations.copy()
    moved.loc[4, "lat"], recast.loc[4, "role"] = 23.5, "assimilate"
    changed = rain.copy()
    changed.iloc[5, 4] += 0.1
    cases = [(rain, stations), (changed, stations), (rain, moved), (rain, recast)]
    assert len({prepared(*case).entry.fitting_digest for case in cases}) == 4


def test_the_holdout_depends_on_neither_order_nor_seed(prepared, rain, stations):
    stations = stations.drop(columns="role")
    one, other = prepared(rain, stations), prepared(rain.iloc[::-1, ::-1], stations[::-1], seed=7)
    assert one.stations["role"].value_counts().to_dict() == {"assimilate": 9, "test": 3}
    assert one.stations.equals(other.stations)
    assert one.entry == other.entry


def test_misplaced_stations_are_left_out_and_reported(prepared, rain, stations):
    stations.loc[0, ["lat", "lon"]] = 120.5, 23.5
    stations.loc[1, "lat"] = 40
    outcome = prepared(rain, stations.drop(2))
    assert list(outcome.rain) == list(outcome.stations.index) == IDS[3:]
    assert set(outcome.dropped) == {"swapped coordinates", "outside the domain", "no coordinates"}


def test_a_network_with_no_place_in_the_domain_is_refused(prepared, rain, stations):
    with pytest.raises(InputError, match="look swapped"):
        prepared(rain, stations.rename(columns={"lat": "lon", "lon": "lat"}))
    with pytest.raises(InputError, match="no station has coordinates"):
        prepared(rain, stations.assign(station="other " + stations["station"]))


def test_heights_are_stored_and_have_a_digest_of_their_own(prepared, rain, stations):
    listed = stations.assign(elev_ft=1000.0)
    without, kept = prepared(rain, stations), prepared(rain, listed)
    assert "elevation" not in without.stations
    assert kept.stations["elevation"].tolist() == pytest.approx([304.8] * 12)
    assert as_trained_on(kept) | {"heights_digest": ""} == as_trained_on(without) != as_trained_on(kept)
    moved_test_stations = listed.assign(elev_ft=np.where(listed["role"] == "test", 5.0, 1000.0))
    assert as_trained_on(prepared(rain, moved_test_stations)) == as_trained_on(kept)


@pytest.mark.parametrize("with_terrain", [False, True])
def test_heights_refit_the_marginals_only_beside_terrain_and_never_stage_1(tmp_path, with_terrain):
    config = Config(output=str(tmp_path), sources={"g": {"path": "g.csv"}})

    def fingerprints(heights):
        sources = {"g": Entry(kind="gauges", digest="a", heights_digest=heights)}
        sources |= {"dem": Entry(kind="static", digest="b")} if with_terrain else {}
        layout = {"domain": Domain(23, 120, 0.1, 10, 10), "interval": "1d", "start": DAYS[0], "steps": len(DAYS)}
        manifest = Manifest(inputs="", periods=PERIODS, sources=sources, **layout)
        return np.array([of_part(config, manifest, part) for part in (1, MARGINALS)])

    assert list(fingerprints("") != fingerprints("c")) == [False, with_terrain]
