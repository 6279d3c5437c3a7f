import numpy as np
import pytest
import xarray as xr

from primer_ray.config import Source
from primer_ray.errors import InputError
from primer_ray.readers.inspection import inspect
from tests.files import cf_grid, save


def test_the_summary_is_in_mm_and_passes_over_empty_steps(tmp_path):
    rates = np.array([[[np.nan, np.nan]], [[1, np.nan]], [[2, 6]]])
    dataset = cf_grid(rates, step=3, lat=[5.0], lon=[359.0, 0.0], units="mm/h")
    assert inspect(Source(path=str(save(dataset, tmp_path / "a.nc")))) == {
        "kind": "grid",
        "variable": "precipitation",
        "native_units": "mm/h",
        "first_start": "2020-01-01T03:00:00Z",
        "first_end": "2020-01-01T06:00:00Z",
        "n_steps": 2,
        "n_sites": 2,
        "lat_min": 5,
        "lat_max": 5,
        "lon_min": -1,
        "lon_max": 0,
        "mean_mm": 9,
        "max_mm": 18,
        "n_missing": 1,
        "notes": ["Values are rates; each was multiplied by the length of its step."],
    }


def summary(dataset, tmp_path, **stated):
    return inspect(Source(path=str(save(dataset, tmp_path / "a.nc")), **stated))


def counter(steps, absent):
    """Running totals that start at 500 mm and rise by 2 mm an hour in 12 cells, with one field absent."""
    return cf_grid(500 + np.full((steps, 3, 4), 2.0).cumsum(axis=0)).drop_isel(time=absent)


def test_the_rain_in_a_gap_of_a_grids_totals_needs_the_users_word(tmp_path):
    with pytest.raises(InputError, match=r"lose 20\.0% of its rain.*after a gap.*`max_loss`"):
        summary(counter(11, absent=5), tmp_path, accumulation="start")
    told = summary(counter(11, absent=5), tmp_path, accumulation="start", max_loss=0.21)
    assert (told["dropped_mm"], told["dropped_share"]) == (48, 0.2)
    assert any("after a gap" in note and "48.0 mm" in note for note in told["notes"])


def test_a_small_gap_is_only_reported(tmp_path):
    assert summary(counter(401, absent=5), tmp_path, accumulation="start")["dropped_share"] == 0.005


def test_what_the_checks_drop_from_a_grid_is_accounted_for(tmp_path):
    rain = np.ones((6, 3, 4))
    rain[0, 0, :2] = 5000, -3
    overlapping = cf_grid(np.full((1, 3, 4), 4.0), first=-1, step=4)
    told = summary(xr.concat([overlapping, cf_grid(rain)], "time"), tmp_path)
    assert told["dropped_mm"] == 5000 + 48
    for why, amount in (("ever measured", "5,000.0 mm"), ("overlap", "48.0 mm"), ("codes for no value", ": 1.")):
        assert any(why in note and amount in note for note in told["notes"])


def test_flags_stated_for_a_grid_are_not_passed_over(tmp_path):
    with pytest.raises(InputError, match="flags are not read"):
        summary(cf_grid(np.ones((2, 3, 4))), tmp_path, flagged="qc=1")
