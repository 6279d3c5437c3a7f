import numpy as np
import pytest
from numpy.testing import assert_allclose

from primer_ray.service import schemas, uploads
from tests.files import member, showers

PLACE = {"lat": [44.05, 44.15], "lon": [6.05, 6.15, 6.25]}
RAIN = showers(6, 2, 3).reshape(2, 3, 2, 3)  # lead, member, lat, lon
FORECAST = PLACE | {"lead_time": [24, 48], "values": RAIN.tolist(), "source": "ifs"}
RUN = {"init_time": "2021-05-01T20:00+08:00", "forecast": FORECAST, "members": 1}
GRIB = b"".join(
    member(total[number], (0, 24 * lead), number, **PLACE)
    for lead, total in enumerate(RAIN.cumsum(axis=0), 1)
    for number in range(3)
)


def test_members_in_json_reach_the_model_as_they_were_sent(client, ladder):
    summary = client.post("/forecast", json=RUN).json()
    assert (summary["init_time"], summary["lead_time"]) == (["2021-05-01T12:00:00Z"], [24, 48])
    assert_allclose(ladder.background.transpose("init_time", "lead_time", "member", ...), RAIN[None], rtol=1e-6)
    assert_allclose(summary["mean"][0], RAIN.mean(axis=1), atol=1e-4)
    assert ladder.options["source"] == "ifs"


def test_several_models_are_handed_over_by_name(client, ladder):
    assert client.post("/forecast", json=RUN | {"forecast": [FORECAST, FORECAST | {"source": "gefs"}]}).is_success
    assert list(ladder.background) == ["ifs", "gefs"]


def test_members_in_a_file_reach_the_model_and_count_towards_its_size_but_not_the_answers(client, ladder, monkeypatch):
    monkeypatch.setattr(schemas, "MAX_ENSEMBLE_VALUES", 12)
    assert "An ensemble of 3 members." in client.post("/forecast?members=1", content=GRIB).json()["notes"]
    assert_allclose(ladder.background, RAIN[None], atol=1e-3)
    monkeypatch.setattr(uploads, "MAX_UPLOAD_VALUES", RAIN.size - 1)
    assert "over the limit" in client.post("/forecast?members=1", content=GRIB).json()["detail"]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"lead_time": [48, 24]}, "rising order"),
        ({"lead_time": [6, 12]}, "interval of 1d"),
        ({"lead_time": [24]}, "one for each lead_time"),
        ({"values": [RAIN[0].tolist(), RAIN[1, :2].tolist()]}, "the same members"),
        ({"values": RAIN[..., :2].tolist()}, "of 3 numbers"),
        ({"values": RAIN[:, 0].tolist()}, "forecast.values.0.0.0"),
        ({"values": np.tile(RAIN, (1, 2, 1, 1)).tolist()}, "over the limit"),
    ],
)
def test_a_forecast_at_fault_is_refused_by_its_cause(client, monkeypatch, change, named):
    monkeypatch.setattr(schemas, "MAX_FORECAST_VALUES", RAIN.size)
    response = client.post("/forecast", json=RUN | {"forecast": FORECAST | change})
    assert (response.status_code, named in response.json()["detail"]) == (422, True), response.text
