"""The command as a whole: what it refuses, what it leaves behind, and what it needs."""

import errno
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from primer_ray.export import geotiff
from primer_ray.export.selection import Selection


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["rain.xlsx"], "End it in .nc, .tif or .csv"),
        (["rain.csv"], "Give --areas or --points"),
        (["rain.tif", "--points", "points.csv"], "a GeoTIFF holds maps"),
        (["rain.csv", "--points", "points.csv", "--areas", "a.json"], "both given"),
        (["rain.csv", "--areas", "none.gpkg"], "none.gpkg: there is no such file"),
        (["rain.csv", "--areas", "primer.yaml"], "Cannot read primer.yaml"),
        (["rain.nc", "--name", "id"], "Give --areas"),
        (["rain.nc", "--statistic", "mean,max"], "'max' is not known"),
        (["rain.nc", "--statistic", "q90"], "q0.9 is the 90th percentile"),
        (["rain.nc", "--from", "May"], "--from: 'May' is not a date"),
        (["rain.nc", "--from", "2021-01-01"], "from 2020-01-01T00:00:00 to 2020-01-03T00:00:00"),
        (["rain.nc", "--ensemble", "../rain"], "It has rain."),
        (["primer.yaml/rain.nc"], "Cannot write primer.yaml/rain.nc"),
        (["points.csv", "--points", "points.csv"], "one of the inputs"),
        (["gauges.csv", "--points", "points.csv"], "one of the inputs"),
    ],
)
def test_a_request_that_cannot_be_met_gets_its_cause(run, arguments, message):
    run.store()
    run.points("a,44.05,6.05")
    assert message in run.refusal(*arguments)


def test_more_bands_than_a_geotiff_holds_are_refused(run, monkeypatch):
    run.store()
    monkeypatch.setattr(geotiff, "MOST_BANDS", 14)
    assert "are 15 bands" in run.refusal("rain.tif")


@pytest.mark.parametrize("name", ["rain.nc", "rain.tif", "rain.csv"])
def test_a_failure_half_way_leaves_the_earlier_file_and_nothing_else(run, name):
    run.store(np.ones((6, 5, 4, 6)))
    options = run.points("a,44.05,6.05") if name == "rain.csv" else ()
    run.export(name, *options)
    Path(run.url, "precipitation/c/1/0/0/0").write_bytes(b"torn")
    assert "is damaged" in run.refusal(name, *options)


def test_a_geotiff_that_fills_the_disk_is_not_kept(run, monkeypatch):
    def on_a_full_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    run.store()
    monkeypatch.setattr(shutil, "copyfileobj", on_a_full_disk)
    assert "Check that there is room" in run.refusal("rain.tif", status=1)


def redrawing(run, monkeypatch, times):
    """Have the store drawn again, with all members 1, then 2 and so on, as each of the first exports ends."""
    versions = list(range(times, 0, -1))

    def while_redrawn(selection, stream=Selection.stream):
        yield from stream(selection)
        if versions:
            version = versions.pop()
            run.store(attributes={"fingerprint": str(version)}, values=np.full((30, 4, 6), version))

    run.store()
    monkeypatch.setattr(Selection, "stream", while_redrawn)


def test_an_export_starts_again_if_the_ensemble_is_drawn_again_meanwhile(run, monkeypatch):
    redrawing(run, monkeypatch, times=1)
    np.testing.assert_array_equal(xr.load_dataset(run.export("rain.nc"))["precipitation"], np.ones((30, 4, 6)))


def test_an_ensemble_that_keeps_changing_is_not_exported(run, monkeypatch):
    redrawing(run, monkeypatch, times=2)
    assert "drawn again during the export" in run.refusal("rain.nc", status=1)


def test_a_run_in_format_1_is_exported_with_neither_torch_nor_ray(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "stored/format-1.tar.xz", tmp_path)
    script = """if True:
        import sys
        from primer_ray.cli import app
        assert not {"xarray", "rasterio"} & set(sys.modules)
        for name in sys.argv[1:]:
            app(["export", "primer.yaml", "--ensemble", name, "--to", f"{name}.nc"], standalone_mode=False)
        assert not {"torch", "ray"} & set(sys.modules)
    """
    names = ["fused", "forecast", "climate"]
    subprocess.run([sys.executable, "-c", script, *names], cwd=tmp_path, check=True)
    for name in names:
        stored = xr.open_zarr(tmp_path / f"ensembles/{name}.zarr", decode_timedelta=True)["precipitation"]
        exported = xr.load_dataset(tmp_path / f"{name}.nc")
        xr.testing.assert_equal(exported["precipitation"].reset_coords(drop=True), stored)
        assert exported.title.endswith("from simulated data")
