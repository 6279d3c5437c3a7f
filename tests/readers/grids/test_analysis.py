import numpy as np
import pytest
from numpy.testing import assert_array_equal

from primer_ray.errors import InputError
from tests.files import cf_grid, read, save, showers

RAIN = showers(10)
# Four cells with no gauge, three with one, and five with enough to test on.
COUNTS = np.array([[0, 0, 0, 0], [1, 1, 1, 5], [5, 5, 5, 5]])


def analysis(folder, counts, name="gauge_count"):
    dims = ("time", "lat", "lon")[-counts.ndim :]
    return save(cf_grid(RAIN).assign({name: (dims, counts)}), folder / "a.nc")


def test_cells_with_gauges_are_stations_and_only_well_gauged_ones_are_held_out(tmp_path):
    record, values = read(analysis(tmp_path, COUNTS))
    assert record.kind == "gauges"
    assert_array_equal(values, RAIN[:, COUNTS > 0])
    assert COUNTS[COUNTS > 0][record.stations["role"] == "test"].tolist() == [5]


def test_a_value_needs_as_many_gauges_as_its_role_at_that_step(tmp_path):
    counts = np.repeat(COUNTS[None], 10, axis=0)
    counts[3], counts[4] = np.minimum(COUNTS, 2), 0
    record, values = read(analysis(tmp_path, counts, "n"), count="n")
    assert_array_equal(np.isnan(values[3]), record.stations["role"] == "test")
    assert np.isnan(values[4]).all()
    assert np.isfinite(values[5:]).all()


def test_the_user_can_ask_for_more_gauges_or_for_the_plain_grid(tmp_path):
    path = analysis(tmp_path, COUNTS)
    assert len(read(path, min_gauges={"train": 2})[0].stations) == 5
    assert_array_equal(read(path, kind="grid")[1], RAIN)


def test_a_grid_without_counts_does_not_pass_for_gauges(tmp_path):
    with pytest.raises(InputError, match="`count`"):
        read(save(cf_grid(RAIN), tmp_path / "a.nc"), kind="gauges")
