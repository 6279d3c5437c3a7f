import numpy as np
import pytest
from scipy import integrate, optimize, stats

from primer_ray.verify.baselines.emos import CensoredGamma, Design


def gamma(shape, scale, shift):
    return CensoredGamma(*np.array([[shape * scale], [np.sqrt(shape) * scale], [shift]]))


@pytest.mark.parametrize(
    ("shape", "scale", "shift", "reading"), [(0.3, 4, 0.2, 0), (0.3, 4, 0.2, 7), (2.5, 1.5, 2, 0.4), (40, 0.5, 1, 30)]
)
def test_the_crps_is_the_integral_that_defines_it(shape, scale, shift, reading):
    chance = stats.gamma(shape, -shift, scale).cdf
    below = integrate.quad(lambda rain: chance(rain) ** 2, 0, reading)[0]
    above = integrate.quad(lambda rain: (1 - chance(rain)) ** 2, reading, np.inf)[0]
    assert gamma(shape, scale, shift).crps(np.array([reading]))[0] == pytest.approx(below + above, rel=1e-6)


def test_an_unshifted_exponential_has_its_closed_form():
    scale, reading = 3.0, 2.0
    expected = reading + 2 * scale * np.exp(-reading / scale) - 1.5 * scale
    assert gamma(1, scale, 1e-12).crps(np.array([reading]))[0] == pytest.approx(expected)


def test_quantiles_are_the_gammas_less_the_shift_and_never_negative():
    levels = np.linspace(0, 0.999, 30)
    expected = np.maximum(stats.gamma.ppf(levels, 0.6, -0.5, 4), 0)
    assert gamma(0.6, 4, 0.5).quantiles(levels[None])[0] == pytest.approx(expected)


def test_the_gradient_is_that_of_the_loss(random):
    design = Design(random.random((200, 3)), random.random((200, 1)), random.dirichlet([1, 1], 200))
    start = design.start_and_bounds()[0]
    coefficients, observed = start * random.uniform(0.7, 1.4, len(start)), np.maximum(random.normal(size=200), 0)
    expected = optimize.approx_fprime(coefficients, lambda near: design.loss(near, observed)[0], 1e-6)
    assert design.loss(coefficients, observed)[1] == pytest.approx(expected, abs=1e-4)
