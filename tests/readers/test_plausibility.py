"""Simulated series that are rain, however odd, and that are not."""

import numpy as np
import pandas as pd
import pytest

from primer_ray.config import Source
from primer_ray.errors import InputError
from primer_ray.readers.inspection import inspect

random = np.random.default_rng(0)
N = 400
RAIN = (random.gamma(0.8, 10, N) * (random.random(N) < 0.45)).round(1)
SEASON = np.sin(np.arange(N) / 58)


def summary(tmp_path, columns, step="D", **stated):
    frame = pd.DataFrame(columns)
    frame.set_index(pd.date_range("1990", periods=len(frame), freq=step, name="date")).to_csv(tmp_path / "a.csv")
    return inspect(Source(path=str(tmp_path / "a.csv"), **stated))


@pytest.mark.parametrize(
    ("mm", "step"),
    [
        pytest.param(np.zeros(N), "D", id="no rain at all"),
        pytest.param(np.where(np.arange(N) == 9, 0.3, 0), "D", id="one wet day"),
        pytest.param(np.where(RAIN > 5, random.choice([0.1, 0.2, 0.4], N), 0), "D", id="a desert with drizzle"),
        pytest.param((0.1 + random.gamma(1.5, 22, N)).round(1), "D", id="a coast with 12 m a year and no dry day"),
        pytest.param(random.gamma(5, 40, N).round(), "MS", id="monthly sums"),
        pytest.param(RAIN.round(), "D", id="whole millimetres"),
        pytest.param((RAIN[:30] * 3).round(), "D", id="a monsoon month in whole millimetres"),
        pytest.param(np.abs(SEASON[:15] * 3).round(2)[np.argsort(RAIN[:15])], "D", id="two weeks of a model's drizzle"),
        pytest.param(np.r_[0, 1:18, 9, 0], "h", id="a storm that builds for hours"),
        pytest.param(np.r_[[0] * 30, 1, 2, 3, [0] * 30] + 1e-4, "h", id="a shower in a packed grid"),
        pytest.param(np.r_[RAIN[:50], [7.0] * 350], "D", id="a stuck gauge"),
    ],
)
def test_odd_rain_passes_with_no_name_and_no_units(tmp_path, mm, step):
    assert summary(tmp_path, {"A": mm}, step, stamp="start")["mean_mm"] == pytest.approx(mm.mean())


@pytest.mark.parametrize(
    ("values", "step", "message"),
    [
        pytest.param(18 + 5 * SEASON + random.normal(0, 2, N), "D", "not behave like rain", id="temperature"),
        pytest.param(9 * SEASON + random.normal(0, 2, N), "D", "not behave like rain", id="frost"),
        pytest.param(np.convolve(RAIN**2, 0.9 ** np.arange(80))[:N] / 99 + 1, "D", "not behave", id="a river"),
        pytest.param(random.normal(740, 2, N), "MS", "not behave like rain", id="monthly pressure"),
        pytest.param(RAIN.cumsum(), "D", "`accumulation`", id="a counter"),
        pytest.param(RAIN.cumsum() / 9 + random.normal(0, 0.3, N), "h", "`accumulation`", id="a weighing gauge"),
        pytest.param(RAIN.reshape(-1, 8).cumsum(axis=1).ravel(), "3h", "`accumulation`", id="totals of each day"),
        pytest.param((RAIN / 25.4).round(2), "D", "`units` to inch", id="inches"),
        pytest.param(RAIN / 1000, "D", "`units` to m ", id="metres"),
        pytest.param((RAIN * 10).round(), "D", "`units` to 0.1mm", id="tenths"),
        pytest.param((RAIN[:30] / 25.4).round(2), "D", "`units` to inch", id="a month of inches"),
        pytest.param((RAIN[:60] * 10).round(), "D", "`units` to 0.1mm", id="two months of tenths"),
        pytest.param((RAIN[:90] * 2).round() * 2, "D", "`units` to 0.1mm", id="tenths from tips of 0.2 mm"),
        pytest.param((RAIN[:90].round() * 2.54).round(), "D", "`units` to 0.1mm", id="tenths from tips of 0.01 inch"),
        pytest.param(RAIN * 60.1, "D", "more rain than was ever measured", id="too much"),
    ],
)
def test_what_is_not_rain_in_mm_is_refused_until_the_user_says_so(tmp_path, values, step, message):
    with pytest.raises(InputError, match=message):
        summary(tmp_path, {"A": values}, step, stamp="start")
    assert summary(tmp_path, {"A": values}, step, stamp="start", units="mm", accumulation="none")["n_sites"] == 1


def test_whole_numbers_that_may_be_tenths_are_noted(tmp_path):
    assert any("0.1mm" in note for note in summary(tmp_path, {"rain": RAIN.round()})["notes"])
    assert not any("0.1mm" in note for note in summary(tmp_path, {"rain": RAIN})["notes"])


def test_a_name_that_also_means_pressure_is_no_evidence(tmp_path):
    with pytest.raises(InputError, match="not behave like rain"):
        summary(tmp_path, {"PR": 100 + SEASON})


def test_a_column_that_is_called_rain_may_be_wet_for_ever(tmp_path):
    assert summary(tmp_path, {"rain": 5 + SEASON})["n_steps"] == N


def test_one_odd_gauge_in_a_network_is_named_in_a_note(tmp_path):
    columns = {f"S{i}": np.roll(RAIN, i) for i in range(5)} | {"Weir": RAIN.cumsum() / 10}
    assert any("running total does at Weir" in note for note in summary(tmp_path, columns)["notes"])


def test_inspect_says_how_much_rain_was_dropped_and_why(tmp_path):
    told = summary(tmp_path, {"rain": [1, 30, 9], "flag": ["good", "suspect", ""]})
    assert (told["dropped_mm"], told["dropped_share"]) == (30, 0.75)
    assert any("flagged" in note and "30.0 mm" in note for note in told["notes"])
