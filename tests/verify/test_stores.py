from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from primer_ray.data.domain import Domain
from primer_ray.errors import InputError
from primer_ray.verify.sites import Sites
from primer_ray.verify.stores import Store
from tests.verify.made import DAY, TIMES, write_store

ACROSS_180 = Domain(south=22, west=179.8, resolution=0.1, rows=3, columns=4)
VALUES = np.arange(48).reshape(2, 2, 3, 4)


def rewritten(folder, change):
    original = write_store(folder / "original.zarr", VALUES, ACROSS_180, time=TIMES[:2])
    dataset = xr.open_zarr(original, chunks=None, consolidated=False).drop_encoding()
    change(dataset).to_zarr(folder / "changed.zarr", consolidated=False)
    return str(folder / "changed.zarr")


@pytest.mark.parametrize(
    "change",
    [
        lambda same: same,
        lambda store: store.transpose("lon", "member", "time", ...),
        lambda store: store.isel(time=[1, 0]),
        lambda store: store.assign_coords(lat=store.lat.astype("float32"), lon=store.lon.astype("float32")),
    ],
    ids=["as documented", "transposed", "backwards in time", "single precision"],
)
def test_a_station_reads_its_cell_and_on_an_edge_the_one_to_the_north_east(tmp_path, change):
    store = Store(rewritten(tmp_path, change))
    sites = Sites(np.array(["inside", "corner", "off"]), np.array([22.05, 22.2, 22.3]), np.array([179.85, -179.9, 180]))
    members = store.draw(store.cases, sites)
    np.testing.assert_array_equal(members[:, :2], VALUES[..., [0, 2], [0, 3]].mT)
    assert np.isnan(members[:, 2]).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda store: store.rename(precipitation="rain"), "needs `precipitation`"),
        (lambda store: store.isel(member=0), "needs `precipitation`"),
        (lambda store: store.isel(lat=slice(None, None, -1)), "`lat` does not ascend"),
        (lambda store: store.isel(time=[0, 0]), "`time` is absent, repeats"),
        (lambda store: store.drop_vars("lon"), "`lon` is absent"),
        (lambda store: store.drop_vars("time_bnds"), "interval is not stated"),
        (lambda store: store.assign(precipitation=store.precipitation.assign_attrs(units="m")), "is in 'm'"),
        (lambda store: store.assign(point_precipitation=store.precipitation[..., 0]), "must lie on"),
        (lambda store: store.assign_attrs(format_version=2), "format version 2"),
    ],
)
def test_a_store_that_could_be_misread_is_refused(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        Store(rewritten(tmp_path, change))


@pytest.mark.parametrize("times", [{"time": TIMES[:2]}, {"init_time": TIMES[:1], "lead_time": DAY * np.array([1, 2])}])
def test_a_station_reads_the_point_with_its_id_and_position_and_otherwise_its_cell(tmp_path, times):
    places = pd.DataFrame(
        [("twice", 22.06, 180.1), ("twice", 22.05, -179.85), ("moved", 22.06, 180.15), ("gappy", 22.05, 180.15)],
        columns=["station", "lat", "lon"],
    )
    amounts = 100.0 + np.arange(16).reshape(2, 2, 4)
    amounts[0, 1, 3] = np.nan
    leading = [len(axis) for axis in times.values()]
    points = places, amounts.reshape(*leading, 2, 4)
    store = Store(
        write_store(tmp_path / "a.zarr", VALUES.reshape(*leading, 2, 3, 4), ACROSS_180, points=points, **times), DAY
    )
    sites = Sites(np.array(["twice", "moved", "other", "gappy"]), np.full(4, 22.05), np.full(4, 180.15))

    twice, moved, other, gappy = store.draw(store.cases, sites).transpose(1, 0, 2).tolist()

    cell = VALUES[..., 0, 3].tolist()
    assert twice == amounts[..., 1].tolist()
    assert moved == other == cell
    assert gappy == [cell[0], amounts[1, :, 3].tolist()]


def test_a_store_of_another_interval_is_refused(tmp_path):
    with pytest.raises(InputError, match="one length is needed"):
        Store(write_store(tmp_path / "daily.zarr", VALUES, ACROSS_180, time=TIMES[:2]), DAY // 24)


def test_an_unfinished_or_absent_store_is_refused(tmp_path):
    url = write_store(tmp_path / "half.zarr", VALUES, ACROSS_180, time=TIMES[:2])
    Path(url, "zarr.json").unlink()
    with pytest.raises(InputError, match="unfinished"):
        Store(url)
    with pytest.raises(InputError, match="no such store"):
        Store(str(tmp_path / "absent.zarr"))


def test_a_damaged_chunk_is_reported(tmp_path):
    store = Store(write_store(tmp_path / "cut.zarr", VALUES, ACROSS_180, time=TIMES[:2]))
    Path(store.url, "precipitation/c/0/0/0/0").write_bytes(b"cut off")
    with pytest.raises(InputError, match=r"cut\.zarr is damaged"):
        store.fields(store.cases)
