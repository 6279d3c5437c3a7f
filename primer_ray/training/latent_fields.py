"""What the flow learns from: real rain as fields of latent values, each beside a Gaussian field of the copula."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from primer_ray.conditional.copula import gaussian_field
from primer_ray.conditional.neural_process import NeuralProcess
from primer_ray.conditional.quantile_function import LARGEST_LATENT, LENGTHS, PARAMETERS, QuantileFunction
from primer_ray.model.metadata import ModelMetadata
from primer_ray.training.marginal_losses import split_batch

_DRY_WEIGHT = 0.002  # added to each chance of rain: a cell that is sure to be dry must stay a point, but never shows
_FITTING_STEPS = 100


@dataclass(frozen=True)
class LatentFields:
    """A batch of windows, each (sample, row, column).

    Attributes:
        latent: Of the real rain, and `noise`, a draw of the copula.
        weight: How much a cell counts: more the likelier it is to be wet, and zero where there is no target.
    """

    latent: Tensor
    noise: Tensor
    weight: Tensor
    marginals: QuantileFunction


class NormalScores:
    """Turns the targets of a batch into latent values, by a network that is already trained and stays as it is.

    The marginals describe gauges. A grid that did not teach them may be wetter or less variable, so `fit` finds the
    mean and deviation that make its latent values standard normal. The flow then learns its texture alone.
    """

    def __init__(self, network: NeuralProcess, metadata: ModelMetadata) -> None:
        self._network, self._metadata = network, metadata
        self.mean, self.deviation = 0.0, 1.0

    @torch.no_grad()
    def _on_window(self, batch: dict[str, Tensor]) -> tuple[QuantileFunction, Tensor, Tensor]:
        """Each cell's distribution and transformed rain, and whether it has any."""
        sites, observed = split_batch(batch)
        count, (rows, columns) = len(observed), self._metadata.window
        cell = sites.position[:, sites.gauges :].long() - batch["around"][:, None]
        usable = observed.isfinite() & ((cell >= 0) & (cell < cell.new_tensor([rows, columns]))).all(-1)
        # Where two gauges share a cell the later one stands for it: a mean would be smoother than either.
        slot = torch.where(usable, cell[..., 0] * columns + cell[..., 1], rows * columns)
        order = torch.arange(observed.shape[1], device=slot.device).expand_as(slot)
        owner = slot.new_full((count, rows * columns + 1), -1).scatter_reduce(1, slot, order, "amax")[:, :-1]
        known, owner = (owner >= 0).view(count, rows, columns), owner.clamp(min=0)
        parameters = self._network(sites).parameters.gather(1, owner[..., None].expand(-1, -1, PARAMETERS))
        rain = observed.nan_to_num().gather(1, owner).view_as(known)
        return QuantileFunction(parameters.view(count, rows, columns, PARAMETERS)), rain, known

    def _raw(self, marginals: QuantileFunction, rain: Tensor) -> Tensor:
        """The latent value of a wet cell; of a dry one, the level that it lies below."""
        latent = marginals.latent(rain.clamp(min=self._metadata.transform.dry))
        return latent.clamp(-LARGEST_LATENT, LARGEST_LATENT)

    def fit(self, batches: Iterable[dict[str, Tensor]]) -> None:
        """By the likelihood of a censored normal distribution (Tobin 1958, doi 10.2307/1907382)."""
        found = [
            (self._raw(marginals, rain)[known], rain[known] > 0)
            for marginals, rain, known in map(self._on_window, batches)
        ]
        latent, wet = (torch.cat(part) for part in zip(*found, strict=True))
        if wet.sum() < 2:
            return
        mean, log_deviation = (latent.new_zeros((), requires_grad=True) for _ in range(2))
        optimiser = torch.optim.Rprop([mean, log_deviation], 0.1)
        for _ in range(_FITTING_STEPS):
            optimiser.zero_grad()
            standard = (latent - mean) / log_deviation.exp()
            torch.where(wet, standard**2 / 2 + log_deviation, -torch.special.log_ndtr(standard)).mean().backward()
            optimiser.step()
        self.mean, self.deviation = mean.item(), max(log_deviation.exp().item(), 0.1)

    @torch.no_grad()
    def __call__(self, batch: dict[str, Tensor]) -> LatentFields:
        marginals, rain, known = self._on_window(batch)
        white = torch.randn(2, len(rain), len(LENGTHS), *rain.shape[1:], device=rain.device)
        noise, guess = (gaussian_field(one, marginals.loadings, self._metadata.domain.aspect) for one in white)
        latent, level = ((self._raw(marginals, one) - self.mean) / self.deviation for one in (rain, 0 * rain))
        dry = torch.special.ndtr(level)
        # A dry cell's latent value lies somewhere below the dry level: place it there by a draw of the same field.
        latent = torch.where(rain > 0, latent, torch.special.ndtri(dry * torch.special.ndtr(guess)))
        weight = (1 - dry + _DRY_WEIGHT).sqrt() * known
        return LatentFields(latent.clamp(-LARGEST_LATENT, LARGEST_LATENT), noise, weight, marginals)
