import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from primer_ray.data.intervals import sum_into
from tests.files import HOUR, START, hours

DAY = 24 * HOUR


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.dictionaries(st.integers(-3, 20), st.integers(0, 99) | st.just(np.nan), min_size=1),
    st.sampled_from([1, 2, 3, 6]),
)
def test_sums_agree_with_pandas_and_an_incomplete_one_is_missing(readings, size):
    series = pd.Series(readings, dtype=float).sort_index()
    expected = series.groupby(series.index // size).sum(min_count=size).reindex(range(5))
    starts = START + HOUR * series.index.to_numpy()
    assert_array_equal(sum_into(series.to_numpy(), starts, starts + HOUR, START, size * HOUR, 5), expected)


@pytest.mark.parametrize(("offset", "expected"), [(9, [1, 2, 3]), (-8, [1, 2, 3]), (16, [np.nan, 1, 2])])
def test_an_offset_day_goes_to_the_day_that_it_overlaps_most(offset, expected):
    starts = hours(3, offset, 24)
    assert_array_equal(sum_into(np.array([1, 2, 3]), starts, starts + DAY, START, DAY, 3), expected)


def test_a_day_of_23_hours_counts_but_23_of_24_hours_do_not():
    assert sum_into(np.ones(1), hours(1), hours(1, 23), START, DAY, 1) == [1]
    assert np.isnan(sum_into(np.ones(23), hours(23), hours(23, 1), START, DAY, 1)).all()


def test_a_step_is_never_split_and_a_repeat_does_not_fill_a_gap():
    assert np.isnan(sum_into(np.ones(1), hours(1), hours(1, 6), START, 3 * HOUR, 2)).all()
    starts = hours(3)[[0, 0, 2]]
    assert np.isnan(sum_into(np.ones(3), starts, starts + HOUR, START, 3 * HOUR, 1)).all()
