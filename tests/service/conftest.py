import numpy as np
import pytest
import xarray as xr
from fastapi.testclient import TestClient

from primer_ray.data.domain import Domain
from primer_ray.service.answers import answer
from primer_ray.service.app import create_app


class Ladder:
    """Stands in for a model: member k is the background plus k mm, so every statistic is known.

    Several backgrounds add up, a forecast counts as its members' mean, and a point gets 100 mm more than its cell.
    """

    domain = Domain(south=44.0, west=6.0, resolution=0.1, rows=2, columns=3)
    interval = "1d"

    def describe(self):
        return {"sources": {"ifs": "forecast"}}

    def sample(self, background, gauges, *, points, members, **options):
        self.background, self.gauges, self.points, self.options = background, gauges, points, options
        if isinstance(background, dict):
            background = sum(background.values())
        if "member" in background.dims:
            background = background.mean("member")
        if "time" in background.coords and "time" not in background.dims:
            background = background.expand_dims("time")
        ensemble = background + xr.DataArray(np.arange(members, dtype=np.float32), dims="member")
        ensemble = ensemble.transpose(..., "member", "lat", "lon")
        if points is None:
            return ensemble
        where = {f"point_{axis}": ("point", points[axis].to_numpy()) for axis in ("lat", "lon")}
        cells = ensemble.values[..., *self.domain.cell(points["lat"], points["lon"])]
        return xr.Dataset(
            {"precipitation": ensemble, "point_precipitation": ((*ensemble.dims[:-2], "point"), cells + 100)},
            where | {"point": points["station"].to_numpy()},
        )


@pytest.fixture
def ladder():
    return Ladder()


@pytest.fixture
def connect(ladder):
    async def ask(question):
        return answer(ladder, question)

    return lambda token=None, url="http://127.0.0.1:8000": TestClient(create_app({}, ask, token), url)


@pytest.fixture
def client(connect):
    return connect()
