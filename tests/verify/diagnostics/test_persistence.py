import numpy as np
import pytest
from scipy.signal import lfilter

from primer_ray.verify.diagnostics.persistence import Persistence


def persistent(random, shape):
    return lfilter([0.6], [1, -0.8], random.normal(size=shape), axis=0)


def fed(members, observed, follows):
    persistence = Persistence(follows)
    for first in range(0, len(members), 7):
        block = slice(first, first + 7)
        persistence.add(block, members[block], observed[block])
    return persistence


def test_autocorrelation_is_that_of_the_process_across_blocks(random):
    series = persistent(random, (700, 60, 4))
    found = fed(series, series[..., 0], np.arange(700) > 0).autocorrelation()
    assert found == pytest.approx(0.8 ** np.arange(1, 11), abs=0.02)


def test_steps_are_never_joined_across_a_gap(random):
    series = persistent(random, (70, 5, 4))
    persistence = fed(series, series[..., 0], np.arange(70) % 3 > 0)
    assert np.isfinite(persistence.autocorrelation()).tolist() == [True, True] + [False] * 8
    assert np.isnan(persistence.spread_skill_of_sums())


def test_sums_show_members_that_do_not_persist_as_the_truth_does(random):
    truth, follows = persistent(random, (700, 60)), np.arange(700) > 0
    variance = (0.8 ** np.abs(np.subtract.outer(range(5), range(5)))).sum()
    coherent = fed(persistent(random, (700, 60, 20)), truth, follows)
    flickering = fed(random.normal(size=(700, 60, 20)), truth, follows)
    assert coherent.spread_skill_of_sums() == pytest.approx(1, abs=0.03)
    assert flickering.spread_skill_of_sums() == pytest.approx(np.sqrt(5 * 1.05 / (variance + 5 / 20)), abs=0.02)
