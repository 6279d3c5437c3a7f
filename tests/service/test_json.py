import io
import json
import re

import numpy as np
import pytest
import rasterio
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from primer_ray.service import bodies, schemas

BACKGROUND = {"lat": [44.05, 44.15], "lon": [6.05, 6.15, 6.25], "values": [[0, 1, 2], [10, 20, None]]}
POINTS = [{"station": "Río", "lat": 44.11, "lon": 6.02, "elevation": 800}, {"lat": 44.02, "lon": 6.29}]
GOOD = {"time": "2021-05-01", "background": BACKGROUND, "members": 5}


def test_the_summary_matches_a_worked_example(client):
    body = GOOD | {"quantiles": [0.25, 1], "thresholds": [2]}
    summary = client.post("/forecast", json=body).json()
    assert (summary["dims"], summary["time"]) == (["lat", "lon"], "2021-05-01T00:00:00Z")
    assert summary["mean"] == [[2, 3, 4], [12, 22, None]]
    assert summary["spread"][1] == [1.5811, 1.5811, None]  # the sample deviation of 0 to 4 is √2.5
    assert summary["quantiles"] == {"0.25": [[1, 2, 3], [11, 21, None]], "1": [[4, 5, 6], [14, 24, None]]}
    assert summary["exceedance"] == {"2": [[0.4, 0.6, 0.8], [1, 1, None]]}


def test_one_member_has_no_spread(client):
    assert client.post("/forecast", json=GOOD | {"members": 1}).json()["spread"][0] == [None] * 3


def test_a_background_from_north_to_south_lands_in_place(client):
    flipped = BACKGROUND | {"lat": BACKGROUND["lat"][::-1], "values": BACKGROUND["values"][::-1]}
    assert client.post("/forecast", json=GOOD | {"background": flipped}).json()["mean"][0] == [2, 3, 4]


def test_a_time_with_an_offset_becomes_utc(client):
    summary = client.post("/forecast", json=GOOD | {"time": "2021-05-01T08:00+08:00"}).json()
    assert summary["time"] == "2021-05-01T00:00:00Z"


@pytest.mark.parametrize(
    "wish",
    [
        {"json": GOOD | {"format": "netcdf"}},
        {"json": GOOD, "params": {"format": "netcdf"}},
        {"json": GOOD, "headers": {"Accept": "application/x-netcdf"}},
    ],
)
def test_all_members_come_as_netcdf(client, wish):
    file = xr.load_dataset(io.BytesIO(client.post("/forecast", **wish).content))
    rain = file["precipitation"]
    assert np.diff(file["time_bnds"]) == np.timedelta64(1, "D")
    assert rain.dims == ("time", "member", "lat", "lon")
    np.testing.assert_array_equal(rain.sel(lat=44.15, lon=6.05), [[10, 11, 12, 13, 14]])


def test_the_netcdf_opens_in_gdal_with_its_crs_and_in_xarray_as_one_array(client, tmp_path):
    path = tmp_path / "members.nc"
    path.write_bytes(client.post("/forecast?format=netcdf", json=GOOD).content)
    assert "crs" not in xr.load_dataarray(path).coords
    with rasterio.open(f"netcdf:{path}:precipitation") as raster:
        assert raster.crs.to_epsg() == 4326
        assert raster.read(2)[raster.index(6.19, 44.11)] == 21


def test_a_forecast_sent_without_a_lead_time_gets_a_note_on_its_spread(client):
    summary = client.post("/forecast", json=GOOD | {"background": BACKGROUND | {"source": "ifs"}}).json()
    assert "No lead time" in summary["notes"][0]


def test_silent_gauges_and_those_outside_are_left_out_and_the_latter_reported(client, ladder):
    gauges = [{"lat": lat, "lon": 6.1, "value": value} for lat, value in ((44.1, 3), (44.1, None), (50, 4))]
    summary = client.post("/forecast", json=GOOD | {"gauges": gauges}).json()
    assert ladder.gauges["value"].tolist() == [3]
    assert "1 of 3 gauges" in summary["notes"][0]


def test_a_gauge_may_give_its_elevation(client, ladder):
    gauges = [{"lat": 44.1, "lon": 6.1, "value": 3, "elevation": 1250}, {"lat": 44.1, "lon": 6.2, "value": 4}]
    client.post("/forecast", json=GOOD | {"gauges": gauges})
    np.testing.assert_array_equal(ladder.gauges[["value", "elevation"]], [[3, 1250], [4, np.nan]])


def test_several_backgrounds_reach_the_model_by_name_each_from_its_own_grid(client, ladder):
    coarse = {"lat": [43, 45], "lon": [5, 7], "values": [[7, 7], [7, 7]], "source": "era5"}
    summary = client.post("/forecast", json=GOOD | {"background": [BACKGROUND | {"source": "early"}, coarse]}).json()
    assert (list(ladder.background), ladder.options["source"]) == (["early", "era5"], None)
    assert (summary["mean"][0], summary["notes"]) == ([9, 10, 11], [])


def test_points_get_statistics_of_their_own_and_members_in_netcdf(client, ladder):
    body = GOOD | {"points": POINTS, "quantiles": [1], "thresholds": [110]}
    assert client.post("/forecast", json=body).json()["points"] == {
        "dims": ["point"],
        "station": ["Río", "2"],
        "lat": [44.11, 44.02],
        "lon": [6.02, 6.29],
        "mean": [112, 104],
        "spread": [1.5811, 1.5811],
        "quantiles": {"1": [114, 106]},
        "exceedance": {"110": [0.8, 0]},
    }
    np.testing.assert_array_equal(ladder.points["elevation"], [800, np.nan])
    rain = xr.load_dataset(io.BytesIO(client.post("/forecast?format=netcdf", json=body).content))["point_precipitation"]
    np.testing.assert_array_equal(rain.sel(point="Río"), [[110, 111, 112, 113, 114]])
    assert rain["point_lon"].values.tolist() == [6.02, 6.29]
    assert "points" not in client.post("/forecast", json=GOOD).json()


def test_every_schema_that_the_api_reference_names_is_in_it(client):
    reference = client.get("/openapi.json")
    named = set(re.findall(r'"\$ref":"([^"]*)"', reference.text))
    assert "#/components/schemas/Point" in named
    assert named <= {f"#/components/schemas/{name}" for name in reference.json()["components"]["schemas"]}


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"members": 0}, "members"),
        ({"members": schemas.MAX_MEMBERS + 1}, "members"),
        ({"member": 3}, "did you mean 'members'"),
        ({"seed": -1}, "seed"),
        ({"time": "yesterday"}, "time"),
        ({"time": "0001-01-01T00:00+08:00"}, "time"),
        ({"quantiles": [50]}, "quantiles.0"),
        ({"thresholds": [float("nan")]}, "thresholds.0"),
        ({"background": None}, "background"),
        ({"background": "/etc/hostname"}, "background"),
        ({"background": BACKGROUND | {"path": "rain.nc"}}, "unknown key 'path'"),
        ({"background": BACKGROUND | {"source": "../rain.nc"}}, "background.source"),
        ({"background": BACKGROUND | {"values": [[0, 1, 2], [3, -9999, 5]]}}, "background.values.1.1"),
        ({"background": BACKGROUND | {"values": [[0, 1, 2], [3, 4095, 5]]}}, "4095 is no amount of rain"),
        ({"background": BACKGROUND | {"values": [[0, 1], [2, 3], [4, 5]]}}, "values needs 2 rows"),
        ({"background": BACKGROUND | {"values": [[None] * 3] * 2}}, "background: no value"),
        ({"background": BACKGROUND | {"lon": [6.05, 6.25, 6.15]}}, "background.lon"),
        ({"background": BACKGROUND | {"lat": [10.05, 10.15]}}, "background: no value"),
        ({"gauges": [{"lat": 44.1, "lon": 6.1}]}, "gauges.0.value"),
        ({"gauges": [{"lat": 6.1, "lon": 44.1, "value": 1}]}, "swapped"),
        ({"gauges": [{"lat": 44.1, "lon": 6.1, "value": 1, "elevation": -9999}]}, "gauges.0.elevation"),
        ({"background": [BACKGROUND, BACKGROUND | {"source": "era5"}]}, "a `source` of its own"),
        ({"background": [BACKGROUND | {"values": [[0, 1, 2], [3, -1, 5]]}]}, "background.0.values.1.1"),
        ({"background": [BACKGROUND | {"lat": [10.05, 10.15]}]}, "background.0: no value"),
        ({"background": [BACKGROUND] * (schemas.MAX_BACKGROUNDS + 1)}, "at most 8"),
        ({"points": [*POINTS, {"station": "far", "lat": 6.1, "lon": 44.1}]}, "): far."),
        ({"points": POINTS[:1] * 2}, "several are named 'Río'"),
        ({"points": POINTS[1:] * (schemas.MAX_POINTS + 1)}, "at most 1000"),
    ],
)
def test_bad_input_is_refused_by_name(client, change, named):
    reply = client.post("/forecast", content=json.dumps(GOOD | change), headers={"Content-Type": schemas.JSON})
    assert reply.status_code == 422
    assert named in reply.json()["detail"]


@pytest.mark.parametrize(
    ("body", "media_type", "status"),
    [
        (b"{", schemas.JSON, 400),
        (b"[" * 100_000, schemas.JSON, 400),
        (b"[]", schemas.JSON, 422),
        (b"rain", "text/plain", 415),
        (b"rain", bodies.FORM, 400),
        (b"rain", f"{bodies.FORM}; boundary=x", 400),
    ],
    ids=["cut off", "nested", "a list", "text", "no boundary", "no parts"],
)
def test_a_body_that_cannot_be_read_is_refused(client, body, media_type, status):
    assert client.post("/forecast", content=body, headers={"Content-Type": media_type}).status_code == status


@pytest.mark.parametrize("body", [b" " * 2000, iter([b" " * 600] * 2)], ids=["stated length", "chunked"])
def test_a_body_over_the_limit_is_refused(client, monkeypatch, body):
    monkeypatch.setattr(bodies, "MAX_BODY_BYTES", 1000)
    assert client.post("/forecast", content=body, headers={"Content-Type": schemas.JSON}).status_code == 413


@pytest.mark.parametrize(("limit", "named"), [("MAX_ENSEMBLE_VALUES", "members"), ("MAX_SUMMARY_VALUES", "format")])
def test_an_answer_over_a_limit_is_refused(client, monkeypatch, limit, named):
    monkeypatch.setattr(schemas, limit, 29)
    assert client.post("/forecast", json=GOOD).json()["detail"].startswith(named)


ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=2),
    max_leaves=6,
)


@settings(derandomize=True, deadline=None, max_examples=200, suppress_health_check=list(HealthCheck))
@given(key=st.sampled_from([*schemas.Evidence.model_fields, *schemas.Background.model_fields]), value=ANY_JSON)
def test_no_value_of_any_field_is_a_server_error(client, key, value):
    change = {"background": BACKGROUND | {key: value}} if key in schemas.Background.model_fields else {key: value}
    reply = client.post("/forecast", content=json.dumps(GOOD | change), headers={"Content-Type": schemas.JSON})
    assert reply.status_code in (200, 422)
