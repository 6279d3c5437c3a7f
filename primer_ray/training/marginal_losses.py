"""What the marginals are trained on: the CRPS at the target gauges, and the likelihood of their correlation."""

import torch
from torch import Tensor

from primer_ray.conditional.copula import correlation
from primer_ray.conditional.neural_process import NeuralProcess
from primer_ray.conditional.quantile_function import LARGEST_LATENT, QuantileFunction
from primer_ray.conditional.sites import Sites
from primer_ray.data.transform import Transform

_LEVELS = 12  # of the quantiles at which the loss is taken
_CORRELATED = 48  # targets whose joint likelihood fits the correlation; its cost grows with the cube


def split_batch(batch: dict[str, Tensor]) -> tuple[Sites, Tensor]:
    """A batch of `ContextTargetSampler` as what the marginals see, and the targets' readings that they do not."""
    context, observed = batch["readings"].tensor_split([int(batch["context"])], 1)
    return Sites(batch["position"], batch["features"], context, batch["products"], batch["calendar"]), observed


def quantile_loss(distribution: QuantileFunction, observed: Tensor, transform: Transform) -> Tensor:
    """The pinball loss at random levels, (sample, target), zero where there is no reading.

    Its mean over all levels is half the CRPS (Gneiting and Ranjan 2011, doi 10.1198/jbes.2010.08110). It is taken
    of the transformed rain, which keeps light rain right, and of the rain itself, which keeps the heavy.
    At a dry gauge any quantile below the dry level is right.
    """
    known, observed = observed.isfinite(), observed.nan_to_num()
    level = (torch.arange(_LEVELS, device=observed.device)[:, None, None] + torch.rand_like(observed)) / _LEVELS
    quantile = distribution.at(torch.special.ndtri(level.clamp(1e-4, 1 - 1e-4)))
    transformed = torch.where(observed > 0, observed - quantile, (transform.dry - quantile).clamp(max=0))
    rain = observed ** (1 / transform.power) - quantile.clamp(min=1e-4) ** (1 / transform.power)
    return (level * (transformed + rain) + (-transformed).relu() + (-rain).relu()).mean(0) * known


def correlation_loss(distribution: QuantileFunction, observed: Tensor, ground: Tensor, dry: float) -> Tensor:
    """The negative Gaussian log-likelihood of the targets' latent values, (sample). Dry ones count for less."""
    with torch.no_grad():
        expected, revealed = distribution.expected_latent(observed.nan_to_num(), dry)
        seen = revealed.sqrt() * observed.isfinite()
        latent = (expected / revealed.sqrt()).clamp(-LARGEST_LATENT, LARGEST_LATENT) * observed.isfinite()
    covariance = correlation(ground, distribution.loadings) * seen[:, None] * seen[..., None]
    factor = torch.linalg.cholesky_ex(covariance + torch.diag_embed(1.01 - seen**2)).L
    whitened = torch.linalg.solve_triangular(factor, latent[..., None], upper=False)[..., 0]
    return (whitened**2 / 2 + factor.diagonal(dim1=1, dim2=2).log()).mean(1)


def network_losses(network: NeuralProcess, batch: dict[str, Tensor], transform: Transform) -> dict[str, Tensor]:
    """The batch's mean `marginals` and `correlation` losses."""
    sites, observed = split_batch(batch)
    distribution = network(sites)
    first = QuantileFunction(distribution.parameters[:, :_CORRELATED])
    position = sites.position[:, sites.gauges :][:, :_CORRELATED]
    ground = position * position.new_tensor([1, network.geography.aspect])
    return {
        "marginals": (quantile_loss(distribution, observed, transform).mean(1) * batch["weight"]).mean(),
        "correlation": correlation_loss(first, observed[:, :_CORRELATED], ground, transform.dry).mean(),
    }
