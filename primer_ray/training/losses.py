"""What one batch costs: the prior's denoising error, the marginals' quantile error, and the fit of the field."""

import numpy as np
import torch
from torch import Tensor, nn

from primer_ray.conditional.copula import correlation, gaussian_field
from primer_ray.conditional.marginals import Sites
from primer_ray.conditional.quantile_function import LENGTHS, PARAMETERS, QuantileFunction
from primer_ray.diffusion.channels import latent_channels, rain_channels
from primer_ray.diffusion.mollifier import Mollifier
from primer_ray.diffusion.network.point_network import View
from primer_ray.diffusion.network.precision import mixed_precision
from primer_ray.diffusion.objective import Noised, denoising_loss, noised
from primer_ray.diffusion.schedule import STEPS
from primer_ray.model.metadata import ModelMetadata
from primer_ray.model.networks import Networks

_LEVELS = 12
_CORRELATED = 48  # targets whose joint likelihood fits the correlation; its cost grows with the cube


def quantile_loss(distribution: QuantileFunction, transformed: Tensor, dry: float, power: float) -> Tensor:
    """Pinball loss at random levels, (sample, target): half the CRPS, as roots and as rain.

    The roots keep light rain right, and the rain the heavy. At a dry gauge any root below the dry level is right.
    """
    level = (torch.arange(_LEVELS, device=transformed.device)[:, None, None] + torch.rand_like(transformed)) / _LEVELS
    quantile = distribution.at(torch.special.ndtri(level.clamp(1e-4, 1 - 1e-4)))
    as_root = torch.where(transformed > 0, transformed - quantile, (dry - quantile).clamp(max=0))
    as_rain = transformed ** (1 / power) - quantile.clamp(min=1e-4) ** (1 / power)
    return (level * (as_root + as_rain) + (-as_root).relu() + (-as_rain).relu()).mean(0)


def correlation_loss(distribution: QuantileFunction, transformed: Tensor, ground: Tensor, dry: float) -> Tensor:
    """Gaussian likelihood of the targets' normal scores, for each sample and target. Dry ones count for less."""
    with torch.no_grad():
        expected, revealed = distribution.expected_latent(transformed.nan_to_num(), dry)
        seen = revealed.sqrt() * transformed.isfinite()
        latent = (expected / revealed.sqrt()).clamp(-4, 4) * transformed.isfinite()
    covariance = correlation(ground, distribution.loadings) * seen[:, None] * seen[..., None]
    factor = torch.linalg.cholesky_ex(covariance + torch.diag_embed(1.01 - seen**2)).L
    whitened = torch.linalg.solve_triangular(factor, latent[..., None], upper=False)[..., 0]
    return (whitened**2 / 2 + factor.diagonal(dim1=1, dim2=2).log()).mean(1)


class Losses(nn.Module):
    """The losses of each sample of a batch, by name. A module, so that DDP can wrap the whole step."""

    def __init__(self, networks: Networks, metadata: ModelMetadata) -> None:
        super().__init__()
        self.networks, self.metadata = networks, metadata

    def forward(self, batch: dict[str, Tensor]) -> dict[str, Tensor]:
        count, losses = len(batch["field"]), dict[str, Tensor]()
        mask, corner, source = batch["field"].isfinite(), batch["corner"], batch["source"]
        step = _steps(count, mask.device)
        mollify = Mollifier(mask)
        rows, columns = mask.shape[1:]
        places = zip(source.tolist(), corner.tolist(), strict=True)
        climatology_factor = torch.stack(
            [self.networks.climatology_factor[one, y : y + rows, x : x + columns] for one, (y, x) in places]
        )
        rain = noised(
            mollify(self.metadata.transform.scaled(batch["field"], 1 / climatology_factor)),
            mollify(torch.randn_like(batch["field"])),
            step,
        )
        channels, velocity = rain_channels(rain.state, mollify, rain.alpha, rain.sigma), rain.velocity

        if self.metadata.conditional:
            losses, distribution = self._marginals(batch)
            # A few fields of normal scores ride along in the same call of the network.
            few = max(count // 4, 1)
            later = _steps(few, mask.device)
            latent, summary, known = self._latent_fields(batch, distribution, later, mask.shape[1:])
            mask, corner = torch.cat([mask, known]), torch.cat([corner, batch["around"][:few]])
            source = torch.cat([source, source.new_full((few,), len(self.metadata.sources))])
            step, velocity = torch.cat([step, later]), torch.cat([velocity, latent.velocity])
            channels = torch.cat([channels, latent_channels(latent.state, summary)])

        view = View.of(mask, corner)
        with mixed_precision(mask.device, self.metadata.preset):
            predicted = self.networks.prior(view.points.take(channels), view, step, source)
        error = denoising_loss(predicted, view.points.take(velocity), view.points.present)
        losses["prior"] = error[:count]
        return losses | {"scores": error[count:]} if self.metadata.conditional else losses

    def _marginals(self, batch: dict[str, Tensor]) -> tuple[dict[str, Tensor], QuantileFunction]:
        given, transform = int(batch["given"]), self.metadata.transform
        centres, transformed = batch["position"][:, given:].floor() + 0.5, batch["transformed"][:, given:]
        position = torch.cat([batch["position"][:, :given], centres], 1)
        sites = Sites(
            position, batch["features"], batch["transformed"][:, :given], batch["background"], batch["calendar"]
        )
        distribution = self.networks.marginals(sites)
        errors = (
            quantile_loss(distribution, transformed.nan_to_num(), transform.dry, transform.power)
            * transformed.isfinite()
        )
        first = QuantileFunction(distribution.parameters[:, :_CORRELATED])
        ground = centres[:, :_CORRELATED] * centres.new_tensor([1, self.metadata.domain.aspect])
        return {
            "marginals": errors.mean(1) * batch["weight"],
            "correlation": correlation_loss(first, transformed[:, :_CORRELATED], ground, transform.dry),
        }, distribution

    @torch.no_grad()
    def _latent_fields(
        self, batch: dict[str, Tensor], distribution: QuantileFunction, step: Tensor, shape: torch.Size
    ) -> tuple[Noised, Tensor, Tensor]:
        """The targets' normal scores in a window, noised; the marginals' summary there; and where they are known."""
        few, given, dry = len(step), int(batch["given"]), self.metadata.transform.dry
        transformed = batch["transformed"][:few, given:]
        cell = batch["position"][:few, given:].long() - batch["around"][:few, None]
        usable = transformed.isfinite() & ((cell >= 0) & (cell < cell.new_tensor(shape))).all(-1)
        # Where two gauges share a cell the later one stands for it: a mean would be smoother than either.
        slot = torch.where(usable, cell[..., 0] * shape[1] + cell[..., 1], shape.numel())
        order = torch.arange(transformed.shape[1], device=slot.device).expand_as(slot)
        owner = slot.new_full((few, shape.numel() + 1), -1).scatter_reduce(1, slot, order, "amax")[:, :-1]
        known, owner = (owner >= 0).view(few, *shape), owner.clamp(min=0)
        parameters = distribution.parameters[:few].gather(1, owner[..., None].expand(-1, -1, PARAMETERS))
        marginals = QuantileFunction(parameters.view(few, *shape, PARAMETERS))
        transformed = transformed.nan_to_num().gather(1, owner).view(few, *shape)

        white = torch.randn(2, few, len(LENGTHS), *shape, device=transformed.device)
        noise, guess = (gaussian_field(one, marginals.loadings, self.metadata.domain.aspect) for one in white)
        # A dry gauge's score lies somewhere below the dry level: place it there by a draw of the same field.
        below = torch.special.ndtr(marginals.latent(torch.full_like(transformed, dry))) * torch.special.ndtr(guess)
        latent = torch.where(transformed > 0, marginals.latent(transformed), torch.special.ndtri(below)).clamp(-4, 4)
        return noised(latent, noise, step), marginals.summary, known


def _steps(count: int, device: torch.device) -> Tensor:
    """Spread evenly within the batch, which steadies the gradient.

    A quarter go to the noisiest twelfth of the schedule, where the largest scales are decided.
    """
    share = (torch.randperm(count) + torch.rand(count)).numpy() / count
    return torch.tensor(np.interp(share, [0, 0.75, 1], [1, STEPS * 11 / 12, STEPS]).round(), device=device).long()
