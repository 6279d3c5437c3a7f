from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from analysis.taiwan import make_input
from primer_ray.config import load_config
from primer_ray.errors import InputError

ANALYSIS = Path(__file__).parents[2] / "analysis"


def test_the_east_asia_config_has_the_papers_events_and_gauge_counts():
    config = load_config(ANALYSIS / "east_asia" / "primer.yaml")
    for name in ("era5_corrected", "imerg_corrected", "era5_baseline", "imerg_baseline"):
        events = config.ensembles[name].events
        assert len(set(events)) == 150
        assert {event.year for event in events} == {2016}
    assert config.ensembles["imerg_baseline"].background == "imerg"
    assert config.sources["gauges"].min_gauges.model_dump() == {"train": 1, "test": 4}


def test_the_taiwan_config_reads_from_where_its_script_writes():
    config = load_config(ANALYSIS / "taiwan" / "primer.yaml")
    assert {Path(source.path).parent for source in config.sources.values()} == {ANALYSIS / "taiwan" / "inputs"}


def test_daily_rain_is_recovered_from_running_means():
    random = np.random.default_rng(0)
    rain = np.round(random.gamma(0.5, 20, (200, 6)) * (random.random((200, 6)) < 0.5), 1)
    means = pd.DataFrame(rain).rolling(3).mean().dropna().round(8).to_numpy()
    np.testing.assert_array_equal(make_input.daily_from_running_means(means), rain)


@pytest.mark.parametrize(("days", "neighbours_mm", "blanked"), [(14, 8, 14), (13, 50, 0), (14, 7, 0)])
def test_only_long_dry_runs_among_wet_neighbours_are_outages(days, neighbours_mm, blanked):
    rain = np.full((30, 9), float(neighbours_mm))
    rain[5 : 5 + days, 0] = 0
    cleaned = make_input.without_outages(rain, np.arange(18.0).reshape(9, 2))
    assert np.isnan(cleaned).sum() == np.isnan(cleaned[5:19, 0]).sum() == blanked


def test_imerg_cells_land_in_place_despite_their_swapped_headers():
    grid = make_input.imerg(pd.DataFrame({"grid_n": [1], "lat": [121.55], "lon": [25.25], "2015/1/2": [4.5]}))
    assert grid["precipitation"].sel(time="2015-01-02", lat=25.25, lon=121.55) == 4.5
    assert grid["precipitation"].count() == 1


def test_a_file_with_another_checksum_is_refused_before_anything_is_written(tmp_path):
    (tmp_path / "Gauge_data.csv").write_text("1,2,3")
    with pytest.raises(InputError, match=r"Gauge_data\.csv .* checksum"):
        make_input.make_input(tmp_path / "inputs", tmp_path)
    assert not (tmp_path / "inputs").exists()
