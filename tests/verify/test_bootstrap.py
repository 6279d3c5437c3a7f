import numpy as np
import pytest
from scipy.signal import lfilter

from primer_ray.verify.bootstrap import mean_interval


@pytest.mark.parametrize(("steps", "persistence"), [(365, 0), (365, 0.7), (40, 0.3)])
def test_the_interval_covers_the_true_mean_about_95_times_in_100(steps, persistence):
    random = np.random.default_rng(0)
    series = 3 + lfilter([1], [1, -persistence], random.normal(size=(1000, steps + 50)))[:, 50:]
    counts = random.integers(40, 60, steps)
    low, high = np.transpose([mean_interval(one * counts, counts) for one in series])
    assert 0.91 <= np.mean((low <= 3) & (high >= 3)) <= 0.98


def test_the_interval_holds_up_when_a_few_storms_decide_the_mean():
    series = np.random.default_rng(0).gamma(0.15, 1 / 0.15, (500, 365))
    low, high = np.transpose([mean_interval(one, np.ones(365)) for one in series])
    assert 0.91 <= np.mean((low <= 1) & (high >= 1)) <= 0.98


def test_too_few_steps_with_readings_give_no_interval():
    assert mean_interval(np.arange(100.0), np.arange(100) < 9) is None
