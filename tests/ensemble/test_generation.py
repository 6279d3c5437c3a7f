import errno
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from primer_ray import InputError, RunError
from primer_ray.config import Ensemble
from primer_ray.data.prepared import Prepared
from primer_ray.ensemble import generation
from primer_ray.ensemble.events import choose_events
from primer_ray.ensemble.evidence import evidence_at
from primer_ray.ensemble.method import choose_method
from primer_ray.ensemble.sampler import load_sampler
from primer_ray.errors import plain_disk_errors
from primer_ray.model.metadata import Calibration
from primer_ray.store.paths import weights_url
from tests.runs import copy_of, members


@pytest.fixture
def config(study, tmp_path):
    return copy_of(study, tmp_path)


def write(config, name, like, mapper=map, fingerprint="a", **changes):
    spec = Ensemble.model_validate(config.ensembles[like].model_dump() | changes)
    generation.write_ensemble(config, name, spec, f"{config.output} {fingerprint}", None, mapper)
    return members(config, name)


def failing_after(count):
    def mapper(function, items):
        yield from map(function, itertools.islice(items, count))
        raise OSError(errno.ENOSPC, "No space left on device")

    return mapper


def test_stores_have_the_documented_layout(study):
    store = xr.open_zarr(f"{study.output}/ensembles/fused.zarr")
    rain = store["precipitation"]
    assert (rain.dims, rain.shape, rain.dtype) == (
        ("time", "member", "lat", "lon"),
        (12, 4, 10, 14),
        np.float32,
    )
    assert rain.min() == 0
    assert rain.attrs["units"] == "mm"
    np.testing.assert_allclose(store["lat"], 44.05 + 0.1 * np.arange(10))
    np.testing.assert_array_equal(store["time_bnds"][0], np.array(["2021-04-19", "2021-04-20"], "datetime64[ns]"))
    assert {"format_version", "config", "model"} <= set(store.attrs)
    assert members(study, "forecast").dims == ("init_time", "lead_time", "member", "lat", "lon")
    assert members(study, "forecast")["lead_time"][0] == np.timedelta64(1, "D")
    assert members(study, "climate").dims == ("member", "lat", "lon")


def test_a_store_holds_the_test_stations_and_the_user_s_points(config, tmp_path):
    prepared = Prepared(config.output)
    held_out, used = (prepared.stations("gauges", [role]) for role in ("test", "assimilate"))
    used[["station", "lat", "lon"]].head(2).to_csv(tmp_path / "sites.csv", index=False)
    write(config, "sites", "fused", points=str(tmp_path / "sites.csv"), background=["satellite", "reanalysis"])
    rain = xr.open_zarr(f"{config.output}/ensembles/sites.zarr")["point_precipitation"]
    assert rain.dims == ("time", "member", "point")
    assert rain["point"].to_numpy().tolist() == [*held_out["station"], *used["station"][:2]]
    np.testing.assert_array_equal(rain["point_lat"][: len(held_out)], held_out["lat"])
    readings = prepared.gauges("gauges", prepared.steps("test"), ["assimilate"])[:, :2]
    known = np.isfinite(readings)
    np.testing.assert_allclose(rain[:, 3, -2:].to_numpy()[known], readings[known], rtol=1e-6)
    forecast = xr.open_zarr(f"{config.output}/ensembles/forecast.zarr", decode_timedelta=True)
    assert forecast["point_precipitation"].dims == ("init_time", "lead_time", "member", "point")


@pytest.mark.parametrize("name", ["fused", "paper"])
def test_members_do_not_depend_on_workers_batching_or_other_events(config, name, monkeypatch):
    """The study was drawn in whole chunks, as Ray's workers draw it; this a member and a step at a time."""
    monkeypatch.setattr(generation, "_CHUNK_VALUES", 1)
    monkeypatch.setattr(generation, "_CHUNK_MEMBERS", 1)
    alone = write(config, "alone", name, members=3, events=["2021-04-27", "2021-04-22"])
    assert alone.sum() > 0
    xr.testing.assert_allclose(
        alone, members(config, name).sel(time=alone["time"], member=[0, 1, 2]), rtol=1e-3, atol=1e-3
    )


def test_with_the_flow_off_members_are_those_of_the_copula_alone(study):
    sampler = load_sampler(weights_url(study.output, 2))
    prepared, drawn = Prepared(study.output), {}
    wettest = prepared.steps("test")[prepared.background("satellite", prepared.steps("test")).mean((1, 2)).argmax()]
    fitted = {"flow": {"flow_weight": 1, "latent_mean": 0.2}, "none": {"flow_weight": 0, "latent_mean": 0}}
    for (name, settings), flow in itertools.product(fitted.items(), (True, False)):
        sampler.metadata.without_gauges = Calibration(**settings)
        method = choose_method(sampler.metadata, Ensemble(background="satellite", flow=flow))
        drawn[name, flow] = sampler.draw(evidence_at(prepared, wettest, ["satellite"]), method, range(3), 0).grid
    np.testing.assert_array_equal(drawn["flow", False], drawn["none", True])
    assert not np.allclose(drawn["flow", True], drawn["flow", False])
    with pytest.raises(InputError, match="flow: only the conditional method"):
        choose_method(sampler.metadata, Ensemble(background="satellite", method="sdedit", flow=False))


def test_a_half_written_store_cannot_be_opened_and_a_rerun_draws_only_the_rest(config, monkeypatch):
    monkeypatch.setattr(generation, "_CHUNK_VALUES", 1)
    with pytest.raises(RunError, match="disk is full"), plain_disk_errors(config.output):
        write(config, "broken", "fused", failing_after(5))
    with pytest.raises(FileNotFoundError):
        members(config, "broken")
    drawn = []
    whole = write(config, "broken", "fused", lambda job, chunks: (drawn.append(one) or job(one) for one in chunks))
    assert len(drawn) == 7
    xr.testing.assert_allclose(whole, members(config, "fused"), rtol=1e-3, atol=1e-3)


def test_a_rerun_with_other_settings_keeps_nothing_of_a_half_written_store(config, monkeypatch):
    monkeypatch.setattr(generation, "_CHUNK_VALUES", 1)
    with pytest.raises(OSError, match="No space"):
        write(config, "changed", "fused", failing_after(5))
    changed = write(config, "changed", "corrected", fingerprint="b")
    xr.testing.assert_allclose(changed, members(config, "corrected"), rtol=1e-3, atol=1e-3)


def test_a_store_that_someone_else_wrote_is_not_overwritten(config):
    xr.Dataset({"precipitation": ("x", [1.0])}).to_zarr(
        Path(config.output, "ensembles/theirs.zarr"), consolidated=False
    )
    with pytest.raises(InputError, match="not written by PRIMER"):
        write(config, "theirs", "fused")


def test_the_heaviest_events_are_the_peaks_and_then_the_wettest_of_the_rest(study):
    prepared = Prepared(study.output)
    steps = prepared.steps("test")
    rain = prepared.gauges("gauges", steps, ["train", "assimilate"])
    peaks = set(np.argsort(-np.nanmax(rain, 1))[:2])
    wettest = next(step for step in np.argsort(-np.nanmean(rain, 1)) if step not in peaks)
    chosen = choose_events(prepared, Ensemble(events={"peak": 2, "mean": 1}), prepared.times)
    assert set(chosen) == set(prepared.times[steps[[*peaks, wettest]]])


def test_forecasts_are_ranked_by_the_rain_of_their_whole_run_whatever_hour_they_start(study):
    prepared, day = Prepared(study.output), np.timedelta64(1, "D")
    steps = prepared.steps("test")
    rain = np.nanmean(prepared.gauges("gauges", steps, ["train", "assimilate"]), 1)
    starts = prepared.times[steps[:-2]] + np.timedelta64(6, "h")
    chosen = choose_events(prepared, Ensemble(events={"mean": 3}), starts, 3 * day)
    assert set(chosen) == set(starts[np.argsort(-np.convolve(rain, np.ones(3), "valid"))[:3]])


def test_gauges_of_which_none_is_to_be_assimilated_are_said_to_go_unused(config, caplog):
    table = Path(config.output, "prepared/gauges.parquet")
    pd.read_parquet(table).replace({"role": {"assimilate": "train"}}).to_parquet(table)
    xr.testing.assert_allclose(write(config, "unaided", "fused"), members(config, "corrected"), rtol=1e-3, atol=1e-3)
    assert "unaided assimilates no gauges: none has the role" in caplog.text
    assert "gauges" not in xr.open_zarr(f"{config.output}/ensembles/unaided.zarr").attrs


def test_events_by_range_include_both_ends_and_an_unknown_time_is_refused(study):
    prepared = Prepared(study.output)
    assert (
        len(choose_events(prepared, Ensemble(events={"from": "2021-04-02", "to": "2021-04-05"}), prepared.times)) == 4
    )
    with pytest.raises(InputError, match="nothing starts at 2021-04-02 06:00"):
        choose_events(prepared, Ensemble(events=["2021-04-02T06:00"]), prepared.times)
