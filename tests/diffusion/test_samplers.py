"""With a Gaussian prior the denoiser and every posterior are known in closed form."""

import pytest
import torch

from primer_ray.conditional.copula import correlation, gaussian_field
from primer_ray.conditional.flow import latent_field
from primer_ray.diffusion.inpainting import inpainting
from primer_ray.diffusion.mollifier import Mollifier
from primer_ray.diffusion.objective import clean_estimate, noised
from primer_ray.diffusion.samplers import Ancestral, Multistep
from primer_ray.diffusion.schedule import ALPHA, SIGMA
from primer_ray.diffusion.sdedit import sdedit

MEMBERS = 12_000
MEAN = torch.tensor([0.5, -0.3, 0.2, 0.8])
COVARIANCE = 0.8 * 0.6 ** (torch.arange(4)[:, None] - torch.arange(4)).abs()
MOLLIFY = Mollifier(torch.ones(1, 4, dtype=torch.bool))
SMOOTHING = MOLLIFY(torch.eye(4)[:, None])[:, 0]


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def noise():
    return MOLLIFY(torch.randn(MEMBERS, 1, 4))


def gain(step):
    state = ALPHA[step] ** 2 * COVARIANCE + SIGMA[step] ** 2 * SMOOTHING.T @ SMOOTHING
    return ALPHA[step] * COVARIANCE @ torch.linalg.inv(state)


def denoiser(state, step):
    return MEAN + (state - ALPHA[step] * MEAN) @ gain(step).T


def assert_distributed(members, mean, covariance, within):
    torch.testing.assert_close(members[:, 0].mean(0), mean, atol=within, rtol=0)
    torch.testing.assert_close(members[:, 0].T.cov(), covariance, atol=within, rtol=0)


@pytest.mark.parametrize("sampler", [Ancestral(), Multistep(48), Multistep(48, churn=3)], ids=str)
def test_draws_from_the_prior_have_its_mean_and_covariance(sampler):
    assert_distributed(sdedit(sampler, denoiser, torch.zeros(1, 4), 1, noise), MEAN, COVARIANCE, 0.05)


@pytest.mark.parametrize("sampler", [Ancestral(), Multistep()], ids=str)
def test_sdedit_has_the_closed_form_mean_and_covariance(sampler):
    background, weight = torch.tensor([2.0, 1.0, -1.0, 0.0]), gain(600)
    mean = MEAN + ALPHA[600] * weight @ (background - MEAN)
    from_start = SIGMA[600] ** 2 * weight @ SMOOTHING.T @ SMOOTHING @ weight.T
    covariance = from_start + COVARIANCE - ALPHA[600] * weight @ COVARIANCE
    assert_distributed(sdedit(sampler, denoiser, background[None], 0.6, noise), mean, covariance, 0.04)


@pytest.mark.parametrize(
    ("sampler", "within"),
    [(Multistep(1000, churn=30), 0.035), (Ancestral(5), 0.08), (Multistep(32, 5), 0.11)],
    ids=str,
)
def test_inpainting_has_the_conditional_mean_and_covariance(sampler, within):
    """It is exact only in the limit of resampling. The gauge moves its neighbours' mean by 0.78."""
    readings = torch.tensor([[torch.nan, 1.0, torch.nan, torch.nan]])
    slope = COVARIANCE[1] / COVARIANCE[1, 1]
    members = sdedit(sampler, inpainting(denoiser, readings, MOLLIFY), torch.zeros(1, 4), 1, noise)
    assert_distributed(members, MEAN + slope * (1 - MEAN[1]), COVARIANCE - slope.outer(COVARIANCE[1]), within)


@pytest.mark.parametrize(("sampler", "calls"), [(Ancestral(), 600), (Ancestral(5), 2600), (Multistep(), 16)], ids=str)
def test_samplers_take_the_stated_number_of_calls(sampler, calls):
    steps = []
    sdedit(sampler, lambda state, step: steps.append(step) or state, torch.zeros(1), 0.6, lambda: torch.zeros(1))
    assert len(steps) == calls


def test_the_training_target_gives_back_the_clean_field():
    clean = torch.randn(1, 3, 5)
    mixed = noised(clean, torch.randn(1, 3, 5), torch.tensor([370]))
    torch.testing.assert_close(clean_estimate(mixed.state, mixed.velocity, 370), clean)


def test_the_gaussian_field_has_the_stated_correlation_and_unit_variance():
    loadings = torch.rand(3, 4, 6).softmax(-1).sqrt()
    members = gaussian_field(torch.randn(40_000, 6, 3, 4), loadings, aspect=0.5).flatten(1)
    ground = torch.cartesian_prod(torch.arange(3.0), 0.5 * torch.arange(4.0))
    stated = correlation(ground[None], loadings.view(1, 12, 6))[0]
    torch.testing.assert_close(stated.diag(), torch.ones(12))
    torch.testing.assert_close(members.T.cov(), stated, atol=0.03, rtol=0)


def test_the_flow_of_normal_scores_reaches_a_gaussian_target():
    mean, variance = 0.3, 0.8

    def velocity(state, step):
        alpha, sigma = ALPHA[step], SIGMA[step]
        return alpha * sigma * (1 - variance) / (alpha**2 * variance + sigma**2) * (state - alpha * mean) - sigma * mean

    scores = latent_field(velocity, torch.randn(100_000), flow_weight=1)
    assert scores.mean() == pytest.approx(mean, abs=0.025)
    assert scores.var() == pytest.approx(variance, abs=0.035)


def test_draws_from_pure_noise_keep_the_variance_of_a_whole_domains_mean():
    """Over 300 cells that rise and fall together, that mean has a variance of 300 in units of the noise."""

    def estimate(state, step):
        return 300 * ALPHA[step] / (300 * ALPHA[step] ** 2 + SIGMA[step] ** 2) * state

    members = sdedit(Multistep(48), estimate, torch.zeros(1), 1, lambda: torch.randn(MEMBERS))
    assert members.var().item() == pytest.approx(300, rel=0.08)
