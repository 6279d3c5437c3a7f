"""The routes before a trained model, where the other tests have a stand-in."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from primer_ray import Model

GRID = {"lat": [44.25, 44.75], "lon": [6.35, 7.05]}
PRODUCTS = {"satellite": [[3.0, 9.0], [12.0, 20.0]], "reanalysis": [[8.0, 8.0], [6.0, 30.0]]}
GAUGES = [{"lat": 44.5, "lon": 6.5, "value": 14.5, "elevation": 1000}, {"lat": 44.7, "lon": 6.9, "value": 3}]
POINTS = [{"lat": 44.51, "lon": 6.52, "elevation": 900}, {"lat": 44.7, "lon": 7.0}]


@pytest.fixture
def ladder(tmp_path):
    """Takes the stand-in's place behind the client."""
    shutil.unpack_archive(Path(__file__).parents[1] / "stored/format-1.tar.xz", tmp_path)
    return Model.load(tmp_path)


def test_several_backgrounds_elevations_and_points_give_what_they_do_in_a_notebook(client, ladder):
    listed = [GRID | {"values": values, "source": name} for name, values in PRODUCTS.items()]
    body = {"time": "2021-04-20", "background": listed, "gauges": GAUGES, "points": POINTS, "members": 4}
    summary = client.post("/forecast", json=body).json()
    day = np.datetime64("2021-04-20", "s")
    named = {name: xr.DataArray(values, GRID).assign_coords(time=day) for name, values in PRODUCTS.items()}
    expected = ladder.sample(named, pd.DataFrame(GAUGES), points=pd.DataFrame(POINTS), members=4).mean("member")
    assert expected["point_precipitation"].min() > 0
    np.testing.assert_allclose(summary["points"]["mean"], expected["point_precipitation"][0], atol=1e-3)
    np.testing.assert_allclose(summary["mean"], expected["precipitation"][0], atol=1e-3)
