"""What the prior's network is trained on: denoising rain, and in stage 2 the flow of latent fields."""

import numpy as np
import torch
from torch import Tensor, nn

from primer_ray.diffusion.channels import latent_channels, rain_channels
from primer_ray.diffusion.mollifier import Mollifier
from primer_ray.diffusion.network.point_network import PointNetwork, View
from primer_ray.diffusion.network.precision import mixed_precision
from primer_ray.diffusion.objective import denoising_loss, noised
from primer_ray.diffusion.schedule import STEPS
from primer_ray.model.metadata import ModelMetadata
from primer_ray.training.latent_fields import NormalScores


class PriorLosses(nn.Module):
    """The losses of each sample of a batch: `prior` and, in stage 2, `flow`. DDP wraps this whole step.

    Args:
        climatology_factor: As `Networks` keeps it.
        scores: Turns rain into latent values, in a stage that trains the flow.
    """

    def __init__(
        self, prior: PointNetwork, metadata: ModelMetadata, climatology_factor: Tensor, scores: NormalScores | None
    ) -> None:
        super().__init__()
        self.prior, self.metadata, self.climatology_factor = prior, metadata, climatology_factor
        self._scores = scores

    def forward(self, batch: dict[str, Tensor]) -> dict[str, Tensor]:
        parts = [self._rain(batch)]
        if len(batch.get("readings", ())):  # latent fields ride along in the same call of the network
            parts.append(self._latent(batch))
        channels, velocity, weight, corner, step, source = map(torch.cat, zip(*parts, strict=True))
        view = View.of(weight > 0, corner)
        with mixed_precision(weight.device, self.metadata.preset):
            predicted = self.prior(view.points.take(channels), view, step, source)
        error = denoising_loss(predicted, view.points.take(velocity), view.points.take(weight) * view.points.present)
        return dict(zip(("prior", "flow"), error.split([len(part[0]) for part in parts]), strict=False))

    def _rain(self, batch: dict[str, Tensor]) -> tuple[Tensor, ...]:
        """Noised rain: its channels, velocity, cells' weights, corner, diffusion step and source."""
        field, corner, source = batch["field"], batch["corner"], batch["source"]
        mollify, step = Mollifier(field.isfinite()), _steps(len(field), field.device)
        rows, columns = field.shape[1:]
        places = zip(source.tolist(), corner.tolist(), strict=True)
        factor = torch.stack([self.climatology_factor[one, y : y + rows, x : x + columns] for one, (y, x) in places])
        levelled = self.metadata.transform.scaled(field, 1 / factor)
        rain = noised(mollify(levelled), mollify(torch.randn_like(field)), step)
        channels = rain_channels(rain.state, mollify, rain.alpha, rain.sigma)
        return channels, rain.velocity, mollify.mask.float(), corner, step, source

    def _latent(self, batch: dict[str, Tensor]) -> tuple[Tensor, ...]:
        """The same for latent fields, noised with the copula's Gaussian field."""
        assert self._scores
        fields = self._scores(batch)
        step = _steps(len(fields.latent), fields.latent.device)
        mixed = noised(fields.latent, fields.noise, step)
        parts = [latent_channels(mixed.state, fields.marginals.summary), mixed.velocity, fields.weight]
        if self.training:  # mirrored at random, or the network learns a short record's storms by heart
            mirrored = [axis for axis in (1, 2) if torch.rand(()) < 0.5]
            parts = [part.flip(mirrored) for part in parts]
        return *parts, batch["around"], step, torch.full_like(step, len(self.metadata.sources))


def _steps(count: int, device: torch.device) -> Tensor:
    """Spread evenly within the batch, which steadies the gradient.

    A quarter go to the noisiest twelfth of the schedule, where the largest scales are decided.
    """
    share = (torch.randperm(count) + torch.rand(count)).numpy() / count
    return torch.tensor(np.interp(share, [0, 0.75, 1], [1, STEPS * 11 / 12, STEPS]).round(), device=device).long()
