"""What the prior's network is trained on: denoising rain, and in stage 2 the flow of latent fields."""

import numpy as np
import torch
from torch import Tensor, nn

from primer_ray.conditional.copula import gaussian_field
from primer_ray.conditional.neural_process import NeuralProcess
from primer_ray.conditional.quantile_function import LARGEST_LATENT, LENGTHS, PARAMETERS, QuantileFunction
from primer_ray.diffusion.channels import latent_channels, rain_channels
from primer_ray.diffusion.mollifier import Mollifier
from primer_ray.diffusion.network.point_network import PointNetwork, View
from primer_ray.diffusion.network.precision import mixed_precision
from primer_ray.diffusion.objective import denoising_loss, noised
from primer_ray.diffusion.schedule import STEPS
from primer_ray.model.metadata import ModelMetadata
from primer_ray.training.marginal_losses import split_batch


class PriorLosses(nn.Module):
    """The losses of each sample of a batch: `prior` and, if it has gauges, `flow`. DDP wraps this whole step.

    Args:
        climatology_factor: As `Networks` keeps it.
        marginals: Turns readings into latent values. It is already trained, and stays as it is.
    """

    def __init__(
        self, prior: PointNetwork, metadata: ModelMetadata, climatology_factor: Tensor, marginals: NeuralProcess | None
    ) -> None:
        super().__init__()
        self.prior, self.metadata, self.climatology_factor = prior, metadata, climatology_factor
        self._marginals = marginals.__call__ if marginals else None  # no submodule: nothing may train it

    def forward(self, batch: dict[str, Tensor]) -> dict[str, Tensor]:
        parts = [self._rain(batch)]
        if len(batch.get("readings", ())):  # latent fields ride along in the same call of the network
            parts.append(self._latent(batch))
        channels, velocity, mask, corner, step, source = map(torch.cat, zip(*parts, strict=True))
        view = View.of(mask, corner)
        with mixed_precision(mask.device, self.metadata.preset):
            predicted = self.prior(view.points.take(channels), view, step, source)
        error = denoising_loss(predicted, view.points.take(velocity), view.points.present)
        return dict(zip(("prior", "flow"), error.split([len(part[0]) for part in parts]), strict=False))

    def _rain(self, batch: dict[str, Tensor]) -> tuple[Tensor, ...]:
        """Noised rain: its channels, velocity, mask, corner, diffusion step and source."""
        field, corner, source = batch["field"], batch["corner"], batch["source"]
        mollify, step = Mollifier(field.isfinite()), _steps(len(field), field.device)
        rows, columns = field.shape[1:]
        places = zip(source.tolist(), corner.tolist(), strict=True)
        factor = torch.stack([self.climatology_factor[one, y : y + rows, x : x + columns] for one, (y, x) in places])
        levelled = self.metadata.transform.scaled(field, 1 / factor)
        rain = noised(mollify(levelled), mollify(torch.randn_like(field)), step)
        channels = rain_channels(rain.state, mollify, rain.alpha, rain.sigma)
        return channels, rain.velocity, mollify.mask, corner, step, source

    @torch.no_grad()
    def _latent(self, batch: dict[str, Tensor]) -> tuple[Tensor, ...]:
        """The same for the targets' latent values, in a window, noised with the copula's Gaussian field."""
        assert self._marginals
        sites, observed = split_batch(batch)
        count, shape, dry = len(observed), batch["field"].shape[1:], self.metadata.transform.dry
        cell = sites.position[:, sites.gauges :].long() - batch["around"][:, None]
        usable = observed.isfinite() & ((cell >= 0) & (cell < cell.new_tensor(shape))).all(-1)
        # Where two gauges share a cell the later one stands for it: a mean would be smoother than either.
        slot = torch.where(usable, cell[..., 0] * shape[1] + cell[..., 1], shape.numel())
        order = torch.arange(observed.shape[1], device=slot.device).expand_as(slot)
        owner = slot.new_full((count, shape.numel() + 1), -1).scatter_reduce(1, slot, order, "amax")[:, :-1]
        known, owner = (owner >= 0).view(count, *shape), owner.clamp(min=0)
        parameters = self._marginals(sites).parameters.gather(1, owner[..., None].expand(-1, -1, PARAMETERS))
        marginals = QuantileFunction(parameters.view(count, *shape, PARAMETERS))
        observed = observed.nan_to_num().gather(1, owner).view(count, *shape)

        white = torch.randn(2, count, len(LENGTHS), *shape, device=observed.device)
        noise, guess = (gaussian_field(one, marginals.loadings, self.metadata.domain.aspect) for one in white)
        # A dry site's latent value lies somewhere below the dry level: place it there by a draw of the same field.
        below = torch.special.ndtr(marginals.latent(torch.full_like(observed, dry))) * torch.special.ndtr(guess)
        latent = torch.where(observed > 0, marginals.latent(observed), torch.special.ndtri(below))
        step = _steps(count, observed.device)
        mixed = noised(latent.clamp(-LARGEST_LATENT, LARGEST_LATENT), noise, step)
        label = step.new_full((count,), len(self.metadata.sources))
        return latent_channels(mixed.state, marginals.summary), mixed.velocity, known, batch["around"], step, label


def _steps(count: int, device: torch.device) -> Tensor:
    """Spread evenly within the batch, which steadies the gradient.

    A quarter go to the noisiest twelfth of the schedule, where the largest scales are decided.
    """
    share = (torch.randperm(count) + torch.rand(count)).numpy() / count
    return torch.tensor(np.interp(share, [0, 0.75, 1], [1, STEPS * 11 / 12, STEPS]).round(), device=device).long()
