"""Updating a store: what is drawn again, what a reader sees meanwhile, and what a kill leaves."""

import numpy as np
import pytest
import xarray as xr

from primer_ray.ensemble.store import GRID, POINTS, Revision
from primer_ray.export.snapshot import Snapshot
from primer_ray.store import folders, storage
from primer_ray.store.ensembles import draft_url
from primer_ray.verify.cases import Cases
from tests.kills import states_of

DAY = np.timedelta64(86400, "s")
START = np.datetime64("2021-05-01", "s")
STRIDE = 7  # of the moments at which a kill is tried; 1 tries them all
OLD = {0: 1, 1: 2, 2: 3, 3: 4, 4: 5}  # each day's evidence
NEW = OLD | {1: 20, 4: 50, 5: 6, 6: 7}


def update(url, evidence, basis="model", stop_after=None):
    """Every member of a day is its evidence. Chunks hold two days and one of two members. Returns the days drawn."""
    days, values = np.array(list(evidence)), np.array(list(evidence.values()))
    axes = {"time": START + DAY * days, "member": [0, 1], "lat": [44.05], "lon": [6.05, 6.15], "point": [0]}
    coords = {name: xr.Variable(name, axis) for name, axis in axes.items()}
    revision = Revision(str(url), coords, (2, 1, 1, 2), DAY, {"fingerprint": str(evidence)}, basis, values.astype("u8"))
    drawn = set()
    for chunk in revision.remaining[:stop_after]:
        events = revision.writer.to_draw(chunk)
        drawn |= set(days[events])
        shapes = {POINTS: (1, 1), GRID: (1, 1, 2)}
        revision.writer.write(chunk, {name: [np.full(shapes[name], one) for one in values[events]] for name in shapes})
    if stop_after is None:
        revision.finish()
    return drawn


def held(url, arrays=(GRID, POINTS), **options):
    """For each day, the distinct values of all its members."""
    store = xr.open_zarr(url, chunks=None, **options)
    values = np.hstack([store[name].to_numpy().reshape(store.sizes["time"], -1) for name in arrays])
    return {(time - START) // DAY: set(row) for time, row in zip(store["time"].to_numpy(), values, strict=True)}


def as_held(evidence):
    return {day: {value} for day, value in evidence.items()}


@pytest.mark.parametrize("place", ["disk", "object store"])
@pytest.mark.parametrize(
    ("evidence", "basis", "drawn"),
    [
        (NEW, "model", {1, 4, 5, 6}),
        ({-1: 9} | OLD, "model", {-1}),
        ({1: 2, 2: 3, 4: 5}, "model", set()),
        (OLD, "another model", set(OLD)),
    ],
    ids=["late and new", "earlier", "fewer", "another model"],
)
def test_only_events_with_other_evidence_are_drawn_wherever_the_rest_now_lie(tmp_path, place, evidence, basis, drawn):
    url = f"{'memory://' * (place != 'disk')}{tmp_path}/rain.zarr"
    update(url, OLD)
    assert update(url, evidence, basis) == drawn
    assert held(url) == as_held(evidence)
    assert not storage.exists(draft_url(url))


def test_a_first_drawing_that_was_interrupted_keeps_its_chunks_though_the_inputs_have_grown(tmp_path):
    update(tmp_path / "rain.zarr", OLD, stop_after=4)
    assert update(tmp_path / "rain.zarr", NEW) == {0, 1, 4, 5, 6}
    assert held(tmp_path / "rain.zarr") == as_held(NEW)


def test_a_reader_who_opened_the_store_before_it_grew_reads_on(tmp_path):
    update(tmp_path / "rain.zarr", OLD)
    reader = xr.open_zarr(tmp_path / "rain.zarr", chunks=None)
    update(tmp_path / "rain.zarr", NEW)
    assert reader[GRID][:, 0, 0, 0].to_numpy().tolist() == [1, 20, 3, 4, 50]
    assert reader["time_bnds"][-1, 1] == START + 5 * DAY


@pytest.mark.parametrize("can_swap", [True, False], ids=["swapped", "a file at a time"])
def test_at_every_moment_each_step_is_old_or_new_and_a_kill_loses_nothing(tmp_path, monkeypatch, can_swap):
    if not can_swap:
        monkeypatch.setattr(folders, "_exchange", lambda *_: False)
    update(tmp_path / "run/rain.zarr", OLD)
    with states_of(tmp_path / "run", tmp_path) as states:
        update(tmp_path / "run/rain.zarr", NEW)
    urls = [state / "rain.zarr" for state in states]
    seen = [held(url) for url in urls]
    if not can_swap:
        assert all(values <= {OLD.get(day), NEW[day]} for one in seen for day, values in one.items())
    elif folders.swap_in(*(str(tmp_path / name) for name in ("0", "0")), []):  # this file system can
        assert all(one in (as_held(OLD), as_held(NEW)) for one in seen)
    assert (seen[0], seen[-1]) == (as_held(OLD), as_held(NEW))

    drawn = []
    for number, url in list(enumerate(urls))[::STRIDE]:
        evidence = OLD if number % 2 else NEW  # the inputs may be put back as they were
        days = update(url, evidence)
        assert held(url) == as_held(evidence)
        drawn += [len(days)] * (evidence is NEW)
    assert drawn == sorted(drawn, reverse=True)
    assert drawn[0] == 4
    assert drawn[-1] == 0


@pytest.mark.parametrize(
    ("evidence", "basis", "unharmed"),
    [(NEW, "model", {0, 2, 3}), ({-1: 9} | OLD, "model", set()), (OLD, "another model", set())],
    ids=["late and new", "earlier", "another model"],
)
def test_an_export_can_tell_which_steps_an_update_has_left_in_place(tmp_path, evidence, basis, unharmed):
    update(tmp_path / "rain.zarr", OLD)
    snapshot = Snapshot.of(str(tmp_path / "rain.zarr"))
    update(tmp_path / "rain.zarr", evidence, basis)
    assert {day for day in OLD if snapshot.still_holds(Cases.of_steps(START + DAY * np.array([day]), DAY))} == unharmed
