import numpy as np

from primer_ray.config import Source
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
