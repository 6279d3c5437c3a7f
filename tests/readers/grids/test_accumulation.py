import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from primer_ray.readers.grids.accumulation import NOTHING, differences, in_sequence, one_for_each_lead
from tests.files import HOUR, START

seeded = settings(derandomize=True, deadline=None, max_examples=150)


@st.composite
def totals(draw):
    """Hourly rain, and windows (origin, end) of totals that restart: lost, repeated or shuffled."""
    rain = np.array(draw(st.lists(st.integers(0, 50), min_size=1, max_size=30)))
    buckets = draw(st.lists(st.integers(1, 30), min_size=1, max_size=2))
    every = [((end - 1) // size * size, end) for size in buckets for end in range(1, len(rain) + 1)]
    return (
        rain,
        np.array(draw(st.permutations(every) | st.lists(st.sampled_from(every), min_size=1))),
        len(every),
    )


def steps_of(windows):
    return differences(np.full(len(windows), START), *(START + HOUR * windows.T))[0]


def hours_of(steps):
    return list(zip((steps.starts - START) // HOUR, (steps.ends - START) // HOUR, strict=True))


@seeded
@given(totals())
def test_every_step_holds_exactly_the_rain_between_its_bounds(case):
    rain, windows, _ = case
    fields = np.array([rain[origin:end].sum() for origin, end in windows])
    steps = steps_of(windows)
    found = fields[steps.plus] - np.where(steps.minus == NOTHING, 0, fields[steps.minus])
    assert found.tolist() == [rain[start:end].sum() for start, end in hours_of(steps)]


@seeded
@given(totals())
def test_no_hour_is_counted_twice_and_with_no_field_lost_each_is_counted_once(case):
    rain, windows, count = case
    for steps in (one_for_each_lead(steps_of(windows)), in_sequence(steps_of(windows))[0]):
        counted = [hour for start, end in hours_of(steps) for hour in range(start, end)]
        assert counted == sorted(set(counted))
        if len(np.unique(windows, axis=0)) == count:
            assert counted == list(range(len(rain)))
