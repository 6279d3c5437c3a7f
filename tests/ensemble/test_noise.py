import numpy as np
import pytest

from primer_ray.ensemble.evidence import Evidence
from primer_ray.ensemble.noise import MemberNoise
from primer_ray.model.metadata import Calibration

DAY = np.timedelta64(1, "D")


def noise(day, members=range(2), fit=Calibration(lag1_correlation=0.6, static_share=0.2)):  # noqa: B008
    return MemberNoise(3, members, Evidence(np.datetime64("1969-12-30") + day * DAY), DAY, fit)(100_000)


@pytest.mark.parametrize("lag", [0, 1, 2, 30])
def test_noise_has_unit_variance_and_the_stated_persistence(lag):
    assert np.mean(noise(0) * noise(lag)) == pytest.approx(0.2 + 0.8 * 0.6**lag, abs=0.015)


def test_members_are_independent_of_each_other_and_of_their_batch():
    assert np.mean(noise(0)[0] * noise(0)[1]) == pytest.approx(0, abs=0.015)
    np.testing.assert_array_equal(noise(5, range(1, 2))[0], noise(5, range(3))[1])
