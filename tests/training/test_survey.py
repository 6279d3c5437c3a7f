import numpy as np
import pytest
from scipy.spatial.distance import cdist

from primer_ray.data.transform import Transform
from primer_ray.training.survey import correlation_length


@pytest.mark.parametrize(("power", "dry"), [(0.45, 0.0), (0.55, 1.5)], ids=["wet coast", "desert"])
def test_the_transform_finds_the_power_that_made_the_rain(power, dry):
    rain = 20 * (np.random.default_rng(0).standard_normal(200_000) - dry).clip(min=0) ** (1 / power)
    assert Transform.fit(rain).power == power


def test_dry_comes_back_exactly_zero_and_missing_stays_missing():
    transform = Transform.fit(np.array([0, 0, 0.1, 0.4, 12.0, 80.0]))
    rain = np.array([0, 0.1, 170, np.nan])
    np.testing.assert_allclose(transform.rain_from_standard(transform.standard(rain) + 1e-6), rain, rtol=1e-4)


def test_the_correlation_length_of_a_made_field_is_found():
    random = np.random.default_rng(0)
    position = random.uniform(0, 40, (50, 2))
    values = random.multivariate_normal(np.zeros(50), np.exp(-cdist(position, position) / 9), 3000)
    values[random.random(values.shape) < 0.2] = np.nan
    assert correlation_length(values, position, spacing=5) == pytest.approx(9, rel=0.12)
