"""What one batch costs: the prior's denoising error, the margins' quantile error, and the fit of the field."""

import numpy as np
import torch
from torch import Tensor, nn

from primer_ray.diffusion.channels import rain_channels, score_channels
from primer_ray.diffusion.gaussian import correlation, gaussian_field
from primer_ray.diffusion.mollifier import Mollifier
from primer_ray.diffusion.objective import Noised, denoising_loss, noised
from primer_ray.diffusion.schedule import STEPS
from primer_ray.model.distribution import LENGTHS, PARAMETERS, Distribution
from primer_ray.model.margins import Sites
from primer_ray.model.network import View
from primer_ray.training.card import Card
from primer_ray.training.networks import Networks
from primer_ray.training.precision import mixed_precision

_LEVELS = 12
_CORRELATED = 48  # targets whose joint likelihood fits the correlation; its cost grows with the cube


def quantile_loss(distribution: Distribution, roots: Tensor, dry: float, power: float) -> Tensor:
    """Pinball loss at random levels, (sample, target): half the CRPS, as roots and as rain.

    The roots keep light rain right, and the rain the heavy. At a dry gauge any root below the dry level is right.
    """
    level = (torch.arange(_LEVELS, device=roots.device)[:, None, None] + torch.rand_like(roots)) / _LEVELS
    quantile = distribution.root(torch.special.ndtri(level.clamp(1e-4, 1 - 1e-4)))
    as_root = torch.where(roots > 0, roots - quantile, (dry - quantile).clamp(max=0))
    as_rain = roots ** (1 / power) - quantile.clamp(min=1e-4) ** (1 / power)
    return (level * (as_root + as_rain) + (-as_root).relu() + (-as_rain).relu()).mean(0)


def correlation_loss(distribution: Distribution, roots: Tensor, ground: Tensor, dry: float) -> Tensor:
    """Gaussian likelihood of the targets' normal scores, for each sample and target. Dry ones count for less."""
    with torch.no_grad():
        expected, revealed = distribution.expected_score(roots.nan_to_num(), dry)
        seen = revealed.sqrt() * roots.isfinite()
        scores = (expected / revealed.sqrt()).clamp(-4, 4) * roots.isfinite()
    covariance = correlation(ground, distribution.loadings) * seen[:, None] * seen[..., None]
    factor = torch.linalg.cholesky_ex(covariance + torch.diag_embed(1.01 - seen**2)).L
    whitened = torch.linalg.solve_triangular(factor, scores[..., None], upper=False)[..., 0]
    return (whitened**2 / 2 + factor.diagonal(dim1=1, dim2=2).log()).mean(1)


class Losses(nn.Module):
    """The losses of each sample of a batch, by name. A module, so that DDP can wrap the whole step."""

    def __init__(self, networks: Networks, card: Card) -> None:
        super().__init__()
        self.networks, self.card = networks, card

    def forward(self, batch: dict[str, Tensor]) -> dict[str, Tensor]:
        count, losses = len(batch["field"]), dict[str, Tensor]()
        mask, corner, source = batch["field"].isfinite(), batch["corner"], batch["source"]
        step = _steps(count, mask.device)
        mollify = Mollifier(mask)
        rows, columns = mask.shape[1:]
        places = zip(source.tolist(), corner.tolist(), strict=True)
        relief = torch.stack([self.networks.relief[one, y : y + rows, x : x + columns] for one, (y, x) in places])
        rain = noised(
            mollify(self.card.transform.scaled(batch["field"], 1 / relief)),
            mollify(torch.randn_like(batch["field"])),
            step,
        )
        channels, velocity = rain_channels(rain.state, mollify, rain.alpha, rain.sigma), rain.velocity

        if self.card.conditional:
            losses, distribution = self._margins(batch)
            # A few fields of normal scores ride along in the same call of the network.
            few = max(count // 4, 1)
            later = _steps(few, mask.device)
            scores, summary, known = self._score_fields(batch, distribution, later, mask.shape[1:])
            mask, corner = torch.cat([mask, known]), torch.cat([corner, batch["around"][:few]])
            source = torch.cat([source, source.new_full((few,), len(self.card.sources))])
            step, velocity = torch.cat([step, later]), torch.cat([velocity, scores.velocity])
            channels = torch.cat([channels, score_channels(scores.state, summary)])

        view = View.of(mask, corner)
        with mixed_precision(mask.device, self.card.preset):
            predicted = self.networks.prior(view.points.take(channels), view, step, source)
        error = denoising_loss(predicted, view.points.take(velocity), view.points.present)
        losses["prior"] = error[:count]
        return losses | {"scores": error[count:]} if self.card.conditional else losses

    def _margins(self, batch: dict[str, Tensor]) -> tuple[dict[str, Tensor], Distribution]:
        given, transform = int(batch["given"]), self.card.transform
        centres, roots = batch["position"][:, given:].floor() + 0.5, batch["roots"][:, given:]
        position = torch.cat([batch["position"][:, :given], centres], 1)
        sites = Sites(position, batch["features"], batch["roots"][:, :given], batch["background"], batch["calendar"])
        distribution = self.networks.margins(sites)
        errors = quantile_loss(distribution, roots.nan_to_num(), transform.dry, transform.power) * roots.isfinite()
        first = Distribution(distribution.parameters[:, :_CORRELATED])
        ground = centres[:, :_CORRELATED] * centres.new_tensor([1, self.card.domain.aspect])
        return {
            "margins": errors.mean(1) * batch["weight"],
            "correlation": correlation_loss(first, roots[:, :_CORRELATED], ground, transform.dry),
        }, distribution

    @torch.no_grad()
    def _score_fields(
        self, batch: dict[str, Tensor], distribution: Distribution, step: Tensor, shape: torch.Size
    ) -> tuple[Noised, Tensor, Tensor]:
        """The targets' normal scores in a window, noised; the margins' summary there; and where they are known."""
        few, given, dry = len(step), int(batch["given"]), self.card.transform.dry
        roots = batch["roots"][:few, given:]
        cell = batch["position"][:few, given:].long() - batch["around"][:few, None]
        usable = roots.isfinite() & ((cell >= 0) & (cell < cell.new_tensor(shape))).all(-1)
        # Where two gauges share a cell the later one stands for it: a mean would be smoother than either.
        slot = torch.where(usable, cell[..., 0] * shape[1] + cell[..., 1], shape.numel())
        order = torch.arange(roots.shape[1], device=slot.device).expand_as(slot)
        owner = slot.new_full((few, shape.numel() + 1), -1).scatter_reduce(1, slot, order, "amax")[:, :-1]
        known, owner = (owner >= 0).view(few, *shape), owner.clamp(min=0)
        parameters = distribution.parameters[:few].gather(1, owner[..., None].expand(-1, -1, PARAMETERS))
        margins = Distribution(parameters.view(few, *shape, PARAMETERS))
        roots = roots.nan_to_num().gather(1, owner).view(few, *shape)

        white = torch.randn(2, few, len(LENGTHS), *shape, device=roots.device)
        noise, guess = (gaussian_field(one, margins.loadings, self.card.domain.aspect) for one in white)
        # A dry gauge's score lies somewhere below the dry level: place it there by a draw of the same field.
        below = torch.special.ndtr(margins.score(torch.full_like(roots, dry))) * torch.special.ndtr(guess)
        scores = torch.where(roots > 0, margins.score(roots), torch.special.ndtri(below)).clamp(-4, 4)
        return noised(scores, noise, step), margins.summary, known


def _steps(count: int, device: torch.device) -> Tensor:
    """Spread evenly within the batch, which steadies the gradient.

    A quarter go to the noisiest twelfth of the schedule, where the largest scales are decided.
    """
    share = (torch.randperm(count) + torch.rand(count)).numpy() / count
    return torch.tensor(np.interp(share, [0, 0.75, 1], [1, STEPS * 11 / 12, STEPS]).round(), device=device).long()
