import numpy as np
from scipy.ndimage import gaussian_filter

from primer_ray.calibration.flow import surest_gain, texture_errors


def test_speckle_with_the_right_marginals_loses_on_peaks_and_differences_alone():
    random = np.random.default_rng(0)
    smooth = gaussian_filter(random.standard_normal((30, 20, 20, 9)), (0, 2, 2, 0), mode="wrap")
    smooth = (smooth / smooth.std()).reshape(30, 400, 9)
    cells, speckle = np.argwhere(np.ones((20, 20))), random.standard_normal((30, 400, 8))
    right, wrong = (texture_errors(one, smooth[..., 0], cells, 25).sum(1) for one in (smooth[..., 1:], speckle))
    assert 0.97 < wrong[0] / right[0] < 1.03
    assert (wrong[1:] > 1.2 * right[1:]).all()


def test_the_usual_weight_stands_against_a_gain_within_the_noise_and_yields_to_a_steady_one():
    plain = np.ones((3, 40))
    lucky, steady = plain + np.resize([0.3, -0.32], 40), plain - 0.005
    assert surest_gain(np.stack([plain, lucky]), usual=0) == 0
    assert surest_gain(np.stack([plain, lucky]), usual=1) == 1
    assert surest_gain(np.stack([plain, lucky, steady]), usual=0) == 2
