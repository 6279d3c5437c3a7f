import numpy as np
import pytest
from scipy.signal import lfilter

from primer_ray.verify.bootstrap import mean_interval, ratio_interval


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


def test_the_interval_of_a_ratio_covers_it_about_95_times_in_100(random):
    storms = random.gamma(0.3, 10, (400, 1, 200))
    errors = storms * random.gamma(4, 1, (400, 2, 200)) * [[0.5], [1]]
    low, high = np.transpose([ratio_interval(*pair) for pair in errors])
    assert 0.91 <= np.mean((low <= 0.5) & (high >= 0.5)) <= 0.98


def test_a_steady_ratio_is_sure_however_much_the_storms_vary(random):
    theirs = random.gamma(0.1, 10, 30)
    assert ratio_interval(theirs / 2, theirs) == pytest.approx((0.5, 0.5))


def test_a_ratio_that_rests_on_one_step_has_no_interval():
    assert ratio_interval(np.ones(30), np.eye(30)[0]) is None


@pytest.mark.parametrize(("stations", "between_stations"), [(12, 0.5), (300, 2)])
def test_with_the_stations_resampled_too_the_interval_covers_the_mean_of_other_networks(stations, between_stations):
    random, hits = np.random.default_rng(0), []
    for _ in range(200):
        effects = 0.5 * random.normal(size=(60, 1)) + between_stations * random.normal(size=stations)
        values = 3 + effects + random.normal(size=effects.shape)
        by_step, by_station = ((values.sum(axis), np.ones_like(values).sum(axis)) for axis in (1, 0))
        hits.append([low <= 3 <= high for low, high in (mean_interval(*by_step), mean_interval(*by_step, by_station))])
    weather_alone, both = np.mean(hits, axis=0)
    assert weather_alone < 0.8
    assert 0.91 <= both <= 0.99


def test_one_station_gives_no_interval_over_stations():
    assert mean_interval(np.arange(30.0), np.ones(30), (np.array([435.0, 0]), np.array([30, 0]))) is None
