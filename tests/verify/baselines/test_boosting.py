import numpy as np
import pytest
from scipy import stats

from primer_ray.verify.baselines.boosting import LEVELS, interpolated_quantiles


def test_quantiles_of_a_normal_distribution_give_that_distribution_even_if_they_cross():
    levels = np.array([[0.001, 0.05, 0.2, 0.5, 0.9, 0.9999]])
    crossed = stats.norm.ppf(LEVELS, 3, 2)[None, [1, 0, 2, 3, 4]]
    assert interpolated_quantiles(crossed, levels) == pytest.approx(stats.norm.ppf(levels, 3, 2))
