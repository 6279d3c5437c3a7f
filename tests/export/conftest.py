import json
import sys

import numpy as np
import pytest
import xarray as xr
from shapely.geometry import mapping

from primer_ray.cli import main
from primer_ray.data.domain import Domain
from tests.verify.made import DAY, TIMES, write_store


class Run:
    """A folder with a config and an ensemble named `rain`, and the command line to export it."""

    domain = Domain(south=44.0, west=6.0, resolution=0.1, rows=4, columns=6)

    def __init__(self, folder, monkeypatch, capsys):
        self.folder, self._monkeypatch, self._capsys = folder, monkeypatch, capsys
        self.url = str(folder / "ensembles/rain.zarr")
        (folder / "primer.yaml").write_text("output: .\nsources: {gauges: {path: gauges.csv}}")
        monkeypatch.chdir(folder)

    def store(self, values=None, domain=None, **times):
        """Write the ensemble, by default three days of five members, and return its values."""
        if values is None:
            values = np.random.default_rng(0).gamma(1, 8, (3, 5, *self.domain.shape)).astype(np.float32)
        if np.ndim(values) == 4:
            times = times or {"time": TIMES[: len(values)]}
        write_store(self.url, values, domain or self.domain, **times)
        if "lead_time" in times:
            bounds = np.c_[times["lead_time"] - DAY, times["lead_time"]]
            xr.Dataset({"lead_time_bnds": (("lead_time", "bnds"), bounds)}).to_zarr(
                self.url, mode="a", consolidated=False
            )
        return values

    def areas(self, *features):
        """Write GeoJSON from pairs of a name, or all properties, and a shape."""
        listed = [
            {
                "type": "Feature",
                "properties": name if isinstance(name, dict) else {"name": name},
                "geometry": None if shape is None else mapping(shape),
            }
            for name, shape in features
        ]
        (self.folder / "areas.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": listed}))
        return "--areas", "areas.geojson"

    def points(self, *rows):
        (self.folder / "points.csv").write_text("\n".join(["station,lat,lon", *rows]))
        return "--points", "points.csv"

    def _call(self, to, options, status):
        self._monkeypatch.setattr(sys, "argv", ["primer", "export", "--ensemble", "rain", "--to", to, *options])
        with pytest.raises(SystemExit) as ending:
            main()
        self.said = self._capsys.readouterr().err
        assert ending.value.code == status, self.said

    def export(self, to, *options):
        self._call(to, options, 0)
        return self.folder / to

    def refusal(self, to, *options, status=2):
        """The message of an export that fails, and that must leave the folder as it was."""
        before = {path: path.is_file() and path.read_bytes() for path in self.folder.iterdir()}
        self._call(to, options, status)
        assert {path: path.is_file() and path.read_bytes() for path in self.folder.iterdir()} == before
        return self.said


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("PRIMER_CONFIG", raising=False)
    monkeypatch.setattr("primer_ray.cli.console.show_logs", lambda: None)  # so that `caplog` sees the logs
    monkeypatch.setattr("primer_ray.verify.cases.BLOCK_VALUES", 1000)  # two steps, so that every export has seams
    return Run(tmp_path, monkeypatch, capsys)
