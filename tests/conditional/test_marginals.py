import numpy as np
import pytest
import torch
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

from primer_ray.conditional.kriging import MODES, Kriging
from primer_ray.conditional.neural_process import NeuralProcess
from primer_ray.conditional.quantile_function import QuantileFunction
from primer_ray.conditional.sites import Geography, Sites

SKEWED = QuantileFunction(torch.tensor([0.1, 0.1, 0.2, 0.3, 0.5, 1, 1.5, 2, 0, 0.5, 0.5, 0, 0, 0, 0]))


def test_the_map_to_roots_follows_a_worked_example_and_inverts():
    latent = torch.tensor([-2.0, 0.0, 2.0])
    torch.testing.assert_close(SKEWED.at(latent), torch.tensor([0.1 - 0.21 - 0.16 - 0.05, 0.1, 0.1 + 0.35 + 0.7 + 0.9]))
    torch.testing.assert_close(SKEWED.latent(SKEWED.at(latent)), latent)


def test_the_expected_score_of_censored_readings_matches_simulation():
    latent = torch.randn(400_000, generator=torch.Generator().manual_seed(0))
    transformed = SKEWED.at(latent).where(SKEWED.at(latent) > 0.2, 0)
    expected, revealed = SKEWED.expected_latent(transformed, dry=0.2)
    assert expected[transformed == 0][0].item() == pytest.approx(latent[transformed == 0].mean().item(), abs=0.01)
    assert revealed[0].item() == pytest.approx(expected.var().item(), abs=0.01)


@torch.no_grad()
def test_the_kriging_layer_agrees_with_scikit_learn_and_ignores_missing_gauges():
    torch.manual_seed(0)
    sites, innovation = 30 * torch.rand(1, 17, 2), torch.randn(1, 12)
    present = (torch.arange(12) < 10).float()[None]
    noise, layer = 10 * torch.rand(1, 12), Kriging(length=15)
    layer.log_blur.fill_(-torch.inf)
    kriged = layer(sites, torch.zeros(1, 17, MODES), innovation, noise, present)
    kernel = Matern(5, nu=0.5) + np.exp(-1) * Matern(15, nu=0.5)
    theirs = GaussianProcessRegressor(kernel, alpha=0.01 + np.exp(-3) * noise[0, :10].numpy(), optimizer=None)
    theirs.fit(sites[0, :10].numpy(), innovation[0, :10].numpy())
    np.testing.assert_allclose(kriged.estimate[0], theirs.predict(sites[0, 12:].numpy()), atol=0.02)


@torch.no_grad()
def test_margins_ignore_the_order_of_gauges_and_those_without_a_reading():
    torch.manual_seed(0)
    marginals = NeuralProcess(16, 15, 2, Geography((20, 30), 0.9, 2, 8)).eval()
    position, features, transformed = 20 * torch.rand(1, 9, 2), torch.rand(1, 9, 15), torch.rand(1, 6)
    transformed[0, 5] = torch.nan

    def given(gauges):
        sites = [*gauges, 6, 7, 8]
        return marginals(
            Sites(
                position[:, sites],
                features[:, sites],
                transformed[:, gauges],
                torch.tensor([[0.0, 1]]),
                torch.zeros(1, 4),
            )
        ).parameters

    torch.testing.assert_close(given([0, 1, 2, 3, 4, 5]), given([4, 2, 0, 3, 1]), atol=1e-3, rtol=1e-3)
    assert not torch.allclose(given([0, 1, 2, 3, 4]), given([0, 1]), atol=1e-2)
