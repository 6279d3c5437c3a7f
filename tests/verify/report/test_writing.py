import csv
import json
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
import xarray as xr

from primer_ray.data.manifest import Finding
from primer_ray.errors import InputError
from primer_ray.store import storage
from primer_ray.verify import verify
from tests.browser import open_page
from tests.verify.made import DAY, TEST, TIMES, World, configure, crps_by_pairs, write_store

MARKUP = "<img src=x onerror=alert(1)>$\\frac$"
FORMULA = '=HYPERLINK("x"),<b>1</b>'

pytestmark = pytest.mark.usefixtures("few_trees")


@pytest.fixture(scope="module")
def world():
    world = World.make()
    world.stations["station"] = [f"{MARKUP if number % 8 else FORMULA}{number}" for number in range(40)]
    return world


@pytest.fixture(scope="module")
def report(world, tmp_path_factory):
    output = tmp_path_factory.mktemp("report")
    world.prepare(output, [Finding(source="gauges", check="stuck", message=f"{MARKUP} is stuck.", dropped=3)])
    write_store(output / "ensembles/fused.zarr", world.ideal(10), time=TIMES[TEST])
    write_store(output / "ensembles/plain.zarr", 0.5 * world.ideal(10), time=TIMES[TEST])
    write_store(output / "ensembles/climate.zarr", world.satellite[TEST])
    sweep = {"tau": [0.2, 0.4, 0.6], "crps": [3, 2, 2.5], "rmse": [5, 4, 4.2], "chosen": 0.4}
    fitted = {
        "settings": {"old words": "0.4"},
        "explained": {"transform": "power 0.4"},
        "tau_sweep": {"satellite": sweep},
    }
    storage.write_json(str(output / "model/fitted.json"), fitted)
    config = configure(
        output,
        simulated=True,
        fused={"background": "satellite", "gauges": "gauges"},
        plain={"background": "satellite", "prior": "satellite"},
        climate={"prior": "satellite"},
    )
    assert verify(config) == json.loads((output / "report/scores.json").read_text())
    return output / "report"


@pytest.mark.parametrize("width", [1280, 380])
def test_the_page_draws_every_figure_with_no_error_and_no_request(report, width):
    url = (report / "index.html").as_uri()
    with open_page(url, width) as tab:
        assert tab.errors == []
        assert [request for request in tab.requests if not request.startswith("data:")] == [url]
        assert tab.page.locator("img").count() == len(list((report / "figures").iterdir()))
        assert tab.broken_images() == []
        assert not tab.scrolls_sideways()
        text = tab.page.inner_text("body")
    assert (
        text.index("The data are simulated")
        < text.index("the strongest baseline with the same evidence")
        < text.index("Scores")
    )
    assert f"{MARKUP} is stuck." in text
    assert "power 0.4" in text
    assert "old words" not in text
    assert "rival" not in text.replace("delta_rival.png", "")
    series = next(line for line in text.splitlines() if line.startswith("Series at stations"))
    assert series.count(MARKUP) + series.count(FORMULA) == 2


def test_every_figure_that_the_data_support_is_saved(report):
    expected = "mean_rain delta_raw delta_baseline delta_rival season distance member_gain pattern ranks reliability "
    expected += "spread case series intensity lagged_correlation spectrum autocorrelation"
    names = {f"fused_{name}" for name in expected.split()} | {"climate_climate", "climate_spectrum", "tau"}
    if not find_spec("pysteps"):
        names -= {"fused_spectrum", "climate_spectrum"}
    assert {file.stem for file in (report / "figures").iterdir()} >= names


def test_the_station_table_has_each_stations_scores_and_keeps_names_as_text(world, report):
    with open(report / "stations.csv", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["ensemble"] == "fused"]
    members, observed = world.at(world.ideal(10), "test").mT, world.at(world.truth[TEST], "test")
    crps = crps_by_pairs(members, observed).mean(0)
    expected = {
        "crps": crps,
        "delta_crps": np.abs(world.at(world.satellite[TEST], "test") - observed).mean(0) - crps,
        "delta_crps_prior": crps_by_pairs(0.5 * members, observed).mean(0) - crps,
    }
    for column, values in expected.items():
        assert [float(row[column]) for row in rows] == pytest.approx(values, abs=1e-5)
    assert [row["station"] for row in rows[:2]] == [f"'{FORMULA}0", f"{MARKUP}4"]


def test_one_dry_forecast_step_of_one_member_gives_reasons_in_place_of_figures(tmp_path):
    world = World.make(stations=2)
    axes = {"init_time": TIMES[[150]], "lead_time": DAY * np.array([1])}
    nothing = np.zeros((1, 1, 10, 14))
    world.prepare(tmp_path, gauges=np.zeros((200, 2)), model=xr.DataArray(nothing, axes, (*axes, "lat", "lon")))
    write_store(tmp_path / "ensembles/dry.zarr", nothing[None], **axes)

    scores = verify(configure(tmp_path, dry={"background": "model"}))

    assert (scores["ensembles"]["dry"]["crps"], scores["ensembles"]["dry"]["bias"]) == (0, None)
    assert "dry_lead_time.png" in scores["figures"]
    assert "dry_ranks.png" not in scores["figures"]
    assert "because one member has no spread" in (tmp_path / "report/index.html").read_text()


def test_without_gauges_a_report_on_any_file_system_says_so_and_replaces_the_last(world, tmp_path):
    output = f"memory://{tmp_path.name}"
    world.prepare(output, gauges=None)
    storage.write_bytes(f"{output}/report/figures/mine.png", b"the user's")
    for name in ("old", "new"):
        write_store(f"{output}/ensembles/{name}.zarr", world.ideal(3), time=TIMES[TEST])
        scores = verify(configure(output, **{name: {"background": "satellite"}}))
    assert scores["ensembles"] == scores["baselines"] == {}
    assert b"Nothing could be scored" in storage.read_bytes(f"{output}/report/index.html")
    assert storage.names_in(f"{output}/report/figures") == ["mine.png", "new_case.png"]


def test_a_model_without_diffusion_has_its_skipped_ensembles_noted_and_no_word_of_tau(world, tmp_path):
    world.prepare(tmp_path, gauges=None)
    config = configure(tmp_path, paper={"background": "satellite", "method": "sdedit"})
    config = config.model_copy(update={"model": config.model.model_copy(update={"diffusion": False})})
    verify(config, skipped={"paper": "it needs the diffusion prior"})
    page = (tmp_path / "report/index.html").read_text()
    assert "paper was skipped: it needs the diffusion prior." in page
    assert "τ" not in page


def test_without_pysteps_the_report_is_written_and_says_how_to_get_it(world, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pysteps.utils.spectral", None)
    world.prepare(tmp_path, gauges=None)
    write_store(tmp_path / "ensembles/climate.zarr", world.satellite[TEST])
    assert verify(configure(tmp_path, climate={"prior": "satellite"}))["figures"] == ["climate_climate.png"]
    assert "conda install -c conda-forge pysteps" in (tmp_path / "report/index.html").read_text()


def test_a_users_file_is_not_overwritten(world, tmp_path):
    world.prepare(tmp_path)
    write_store(tmp_path / "ensembles/fused.zarr", world.ideal(2), time=TIMES[TEST])
    storage.write_bytes(str(tmp_path / "report/stations.csv"), b"station,lat,lon\n")
    with pytest.raises(InputError, match="would be overwritten"):
        verify(configure(tmp_path, fused={"background": "satellite"}))


@pytest.mark.parametrize(
    ("modules", "unwanted"),
    [
        ("primer_ray.verify.report.summary", {"numpy"}),
        (
            "primer_ray.verify.configured, primer_ray.verify.report.writing, primer_ray.verify.standalone",
            {"torch", "ray"},
        ),
    ],
)
def test_imports_stay_light(modules, unwanted):
    loaded = subprocess.check_output([sys.executable, "-c", f"import sys, {modules}; print(*sys.modules)"], text=True)
    assert not unwanted & set(loaded.split())
