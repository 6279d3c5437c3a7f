"""A real Ray Serve instance, called over HTTP and through its page."""

import io
import os
import pkgutil
import socket
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from types import SimpleNamespace

import httpx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from ray import serve as ray_serve
from ray.serve.schema import ServeDeploySchema

from analysis.benchmarks.serve import free_port, serving
from primer_ray import InputError, Model
from primer_ray.distributed import serve
from primer_ray.service.access import TOKEN_VARIABLE
from tests.browser import open_page

ROOT = Path(__file__).parents[2]
TOKEN = "sesame"
GAUGES = [{"lat": 44.52, "lon": 6.71, "value": 12.5}, {"lat": 44.11, "lon": 7.2, "value": 0.0}]


@pytest.fixture(scope="module")
def server(study):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(TOKEN_VARIABLE, TOKEN)
        with serving(f"{study.output}/primer.yaml") as running:
            yield running


@pytest.fixture
def client(server):
    headers = {"Authorization": f"Bearer {TOKEN}"}
    with httpx.Client(base_url=server[0], headers=headers, timeout=300, trust_env=False) as client:
        yield client


@pytest.fixture
def satellite(study):
    return xr.load_dataset(study.sources["satellite"].path)["precipitation"].sel(time="2021-04-25")


@pytest.fixture
def question(satellite):
    grid = {name: satellite[name].values.tolist() for name in ("lat", "lon")}
    background = grid | {"values": satellite.values.tolist(), "source": "satellite"}
    return {"time": "2021-04-25", "background": background, "gauges": GAUGES, "members": 4, "seed": 7}


@pytest.fixture
def last_forecast(study, tmp_path):
    with xr.open_dataset(study.sources["forecast"].path, decode_times=False) as runs:
        runs.isel(init_time=[-1]).to_netcdf(tmp_path / "forecast.nc")
    return tmp_path / "forecast.nc"


def test_the_model_describes_itself_to_those_with_the_token(client):
    model = client.get("/model").json()
    assert (model["interval"], model["domain"]["columns"], model["simulated"]) == ("1d", 14, True)
    assert client.get("/model", headers={"Authorization": "Bearer guess"}).status_code == 401


def test_served_members_are_those_of_the_model_in_a_notebook(client, study, question, satellite):
    expected = Model.load(study.output).sample(satellite, pd.DataFrame(GAUGES), members=4, seed=7, source="satellite")
    reply = client.post("/forecast?format=netcdf", json=question)
    served = xr.load_dataset(io.BytesIO(reply.content))["precipitation"]
    xr.testing.assert_allclose(served, expected, rtol=1e-3, atol=1e-3)
    mean = client.post("/forecast", json=question).json()["mean"]
    np.testing.assert_allclose(mean, expected.mean("member")[0], rtol=1e-3, atol=1e-3)


def test_refusals_from_the_gateway_and_from_the_replica_name_the_field(client, question):
    unknown = {"background": question["background"] | {"source": "radar"}}
    for change, field in (({"members": 0}, "members"), (unknown, "source")):
        reply = client.post("/forecast", json=question | change)
        assert (reply.status_code, reply.json()["detail"].partition(":")[0]) == (422, field)


def test_the_page_draws_an_upload_and_downloads_the_members_that_generate_wrote(server, study, last_forecast):
    with open_page(server[0], width=390) as tab:
        page = tab.page
        page.get_by_label("Token").fill(TOKEN)
        page.keyboard.press("Tab")
        tab.errors.clear()  # the 401 that made it ask
        page.get_by_label("Product").select_option("forecast")
        page.get_by_label("Members").fill("4")
        page.get_by_label("Forecast (NetCDF").set_input_files(last_forecast)
        page.get_by_role("button", name="Draw ensemble").click()
        mean = page.get_by_role("img", name="Mean, mm")
        first_day = mean.evaluate("canvas => canvas.toDataURL()", timeout=120_000)
        page.locator("#step").select_option(index=2)
        assert mean.evaluate("canvas => canvas.toDataURL()") != first_day
        assert page.locator("canvas").count() == 7
        with page.expect_download(timeout=120_000) as download:
            page.get_by_role("button", name="Download members").click()
        members = xr.load_dataarray(download.value.path(), engine="h5netcdf", decode_timedelta=True)
        assert (tab.errors, tab.scrolls_sideways()) == ([], False)

        page.get_by_text("If the file does not say").click()
        page.get_by_label("Variable").fill("<b>snow</b>")
        page.get_by_role("button", name="Draw ensemble").click()
        page.get_by_role("status").get_by_text("<b>snow</b>").wait_for()

        page.get_by_role("link", name="API reference").click()
        page.get_by_text("/forecast").first.wait_for()
        assert all(url.startswith((server[0], "blob:", "data:")) for url in tab.requests)
    stored = xr.open_zarr(f"{study.output}/ensembles/forecast.zarr", decode_timedelta=True)["precipitation"]
    xr.testing.assert_allclose(members, stored.isel(init_time=[-1]), rtol=1e-3, atol=1e-3)


def test_a_full_queue_answers_503_and_health_still_answers(client, server, question):
    replicas = [one for one in server[1].children(recursive=True) if "Forecaster" in " ".join(one.cmdline())]
    with ThreadPoolExecutor(2 * serve.QUEUE) as callers:
        try:
            for replica in replicas:
                replica.suspend()  # as if busy, so that the queue fills however fast the machine is
            calls = [callers.submit(client.post, "/forecast", json=question) for _ in range(2 * serve.QUEUE)]
            refused = next(as_completed(calls)).result()
            assert client.get("/health").json() == {"status": "ok"}
        finally:
            for replica in replicas:
                replica.resume()
    assert (refused.status_code, refused.headers["Retry-After"]) == (503, "5")
    statuses = [call.result().status_code for call in calls]
    assert set(statuses) == {200, 503}
    assert statuses.count(200) >= serve.QUEUE


def test_serve_yaml_names_a_builder_that_loads_no_weights_and_its_deployment(study, monkeypatch):
    monkeypatch.delattr(Model, "load")
    config = ServeDeploySchema.model_validate(yaml.safe_load((ROOT / "serve.yaml").read_text()))
    (application,) = config.applications
    assert config.http_options.host == "127.0.0.1"
    assert [deployment.name for deployment in application.deployments] == [serve.Forecaster.__name__]
    arguments = serve.Arguments.model_validate(application.args | {"config": f"{study.output}/primer.yaml"})
    assert isinstance(pkgutil.resolve_name(application.import_path)(arguments), ray_serve.Application)


def test_it_does_not_start_on_a_taken_port_an_open_address_or_an_untrained_model(study, tmp_path, monkeypatch):
    monkeypatch.delenv(TOKEN_VARIABLE, raising=False)
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="--port"):
        serve.serve(study, port=taken.getsockname()[1])
    with pytest.raises(InputError, match=TOKEN_VARIABLE):
        serve.serve(study, host="0.0.0.0")
    with pytest.raises(InputError, match="primer train"):
        serve.serve(study.model_copy(update={"output": str(tmp_path)}), port=free_port())


@pytest.mark.parametrize(("booked", "visible"), [([], ""), ([1], "1")])
def test_a_replica_sees_no_gpu_unless_it_booked_one(monkeypatch, booked, visible):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "1")
    monkeypatch.setattr(serve.ray, "get_gpu_ids", lambda: booked)

    def load(output):
        seen = os.environ["CUDA_VISIBLE_DEVICES"]
        return SimpleNamespace(describe=dict, seen=seen)

    monkeypatch.setattr(Model, "load", load)
    assert serve.Forecaster("run", {}).model.seen == visible
