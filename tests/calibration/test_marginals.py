import numpy as np
import properscoring
import pytest
import torch

from primer_ray.calibration.marginals import (
    USUAL,
    belief_in,
    fit_corrections,
    fit_persistence,
    fit_pool,
    quantiles,
)
from primer_ray.calibration.validation_set import quantile_crps
from primer_ray.conditional.quantile_function import PARAMETERS, SLOPES, QuantileFunction, quadrature
from primer_ray.data.storms import count_storms
from primer_ray.data.transform import Transform

TRANSFORM = Transform(power=0.5, scale=10, trace=0.05, mean=0, deviation=1, record=500)


def test_the_crps_by_quadrature_agrees_with_the_closed_form():
    observed = torch.tensor([-1.0, 0.3, 2.5])
    expected = properscoring.crps_gaussian(observed.numpy(), mu=0, sig=1)
    np.testing.assert_allclose(quantile_crps(quadrature()[0].expand(-1, 3), observed), expected, atol=0.01)


@pytest.mark.parametrize(("storms", "expected"), [(1e5, (1.3, 1.2)), (0.05, (1, 1))], ids=["many storms", "none"])
def test_a_planted_spread_and_bias_are_found_given_enough_storms(storms, expected):
    torch.manual_seed(0)
    parameters = torch.zeros(20_000, PARAMETERS)
    parameters[:, 0], parameters[:, 1 : 1 + SLOPES] = 2 * torch.rand(20_000), 0.3
    marginals = QuantileFunction(parameters)
    observed = 1.2 * TRANSFORM.rain_from_transformed(marginals.inflated(1.3).at(torch.randn(20_000)).numpy())
    fit = fit_corrections(marginals, torch.from_numpy(observed), TRANSFORM, belief_in(storms, 10_000))
    assert (fit.spread_inflation, fit.bias_factor) == pytest.approx(expected, abs=0.06)


def test_a_planted_persistence_is_found():
    random = np.random.default_rng(0)
    passing = random.standard_normal((300, 600))
    for step in range(1, 300):
        passing[step] = 0.6 * passing[step - 1] + 0.8 * passing[step]
    latent, ones = 0.2**0.5 * random.standard_normal(600) + 0.8**0.5 * passing, np.ones_like(passing)
    assert fit_persistence(latent, ones, ones, np.arange(300)) == pytest.approx((0.6, 0.2), abs=0.04)


def normal(median, slope):
    parameters = torch.zeros(len(median), PARAMETERS)
    parameters[:, 0], parameters[:, 1 : 1 + SLOPES] = median, slope
    return parameters


@pytest.mark.parametrize(("storms", "expected"), [(1e5, (0, 0, 1)), (0.01, USUAL[True].shares)], ids=["many", "none"])
def test_the_pool_goes_to_the_method_that_is_right_given_enough_storms(storms, expected):
    torch.manual_seed(0)
    median = 1 + torch.rand(3000)
    methods = torch.stack([normal(median + error * torch.randn(3000), 0.1) for error in (1, 1, 0)], 1)
    observed = TRANSFORM.rain_from_transformed((median + 0.1 * torch.randn(3000)).numpy())
    assert fit_pool(
        methods, torch.from_numpy(observed), TRANSFORM, USUAL[True], belief_in(storms, 10_000)
    ).shares == pytest.approx(expected, abs=0.01)


def test_two_storms_that_were_ten_times_too_wet_change_the_mean_by_little():
    torch.manual_seed(0)
    marginals = QuantileFunction(normal(torch.rand(20_000) - 0.5, 0.4))
    observed = 0.1 * TRANSFORM.rain_from_transformed(marginals.at(torch.randn(20_000)).numpy())
    fit = fit_corrections(marginals, torch.from_numpy(observed), TRANSFORM, belief_in(2, 10_000))
    after = fit.bias_factor * quantiles(marginals.inflated(fit.spread_inflation, fit.wet_offset), TRANSFORM)
    ratio = (quadrature()[2] @ after).mean() / (quadrature()[2] @ quantiles(marginals, TRANSFORM)).mean()
    assert 0.85 < ratio < 1


def test_the_hours_of_one_day_count_as_one_storm_however_many_gauges_read_them():
    hours = np.datetime64("2021-01-01T00") + np.arange(240)
    rain = np.zeros((240, 50))
    rain[24:48] = rain[120:144] = 3
    assert count_storms(hours, rain) == pytest.approx(2)
