import numpy as np
import pytest
from scipy import stats

from primer_ray.verify.diagnostics.climate import statistics


def test_a_planted_eof_is_found_despite_gaps(random):
    pattern = np.sin(np.linspace(0, 5, 80))
    fields = 10 + 3 * random.normal(size=(600, 1)) * pattern + random.normal(size=(600, 80))
    fields[random.random(fields.shape) < 0.05] = np.nan
    assert statistics(fields)["first_eof"] @ pattern / np.linalg.norm(pattern) > 0.99


def test_climate_statistics_are_scipys(random):
    fields = random.gamma(0.5, 4, (300, 5))
    fields[:20, 0] = np.nan
    found, expected = statistics(fields), stats.describe(fields[20:, 0], ddof=0)
    assert [found[name][0] for name in ("mean", "deviation", "maximum", "skewness")] == pytest.approx(
        [expected.mean, expected.variance**0.5, expected.minmax[1], expected.skewness]
    )
    assert found["wet_frequency"][0] == np.mean(fields[20:, 0] >= 1)
