"""What the gauges around a target say beyond their kriged mean: how far to bend it, and how wide the spread is."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from primer_ray.conditional.kriging import Kriged

_NEAREST = 6  # gauges that send a message
_MESSAGE = 32  # channels of one
STATISTICS = 3 * 6  # that `gauge_statistics` gives: six under each of three weightings


def gauge_statistics(log_range: Tensor, readings: Tensor, present: Tensor, kriged: Kriged, estimate: Tensor) -> Tensor:
    """How wet, how uneven and how unexpected the gauges around each target are, (sample, target, STATISTICS).

    They are weighted by distance at two ranges, and as the kriging weighs them.
    """
    moments = torch.stack([readings, readings**2, (readings > 0).float(), kriged.loo_residual.abs(), present], -1)
    by_distance = [(kriged.distance * (-1 / reach)).clamp(min=-30).exp() for reach in log_range.exp()]
    statistics = []
    for weights in (*by_distance, kriged.weights.relu()):
        sums = weights @ (moments * present[..., None])
        count = sums[..., 4] + 1e-4
        mean, square, wet, loo_residual = (sums[..., :4] / count[..., None]).unbind(-1)
        deviation = (square - mean**2).clamp(min=1e-4).sqrt()
        statistics += [mean, mean - estimate, deviation, wet, loo_residual, count.log() / 5]
    return torch.stack(statistics, -1)


def _rows(values: Tensor, index: Tensor) -> Tensor:
    """values[b, index[b, ...]], with a gradient that is several times cheaper than that of `gather`."""
    flat = index.flatten(1) + values.shape[1] * torch.arange(len(index), device=index.device)[:, None]
    return values.flatten(0, 1).index_select(0, flat.flatten()).view(*index.shape, -1)


class Neighbours(nn.Module):
    """Statistics of the readings under three weightings, and a learned message from each of the nearest gauges."""

    width = STATISTICS + _MESSAGE

    def __init__(self, width: int, spacing: float) -> None:
        super().__init__()
        self.log_range = nn.Parameter((torch.tensor([1.0, 4.0]) * spacing).log())
        self.sender = nn.Linear(width + 3, _MESSAGE)
        self.receiver = nn.Linear(width + 1, _MESSAGE)
        self.between = nn.Linear(5, _MESSAGE, bias=False)

    def forward(self, hidden: Tensor, ground: Tensor, readings: Tensor, kriged: Kriged, estimate: Tensor) -> Tensor:
        """(sample, target, width). `hidden` and `ground` list the gauges, then the targets; missing is NaN."""
        present, readings = readings.isfinite().float(), readings.nan_to_num()
        statistics = gauge_statistics(self.log_range, readings, present, kriged, estimate)
        return torch.cat([statistics, self._messages(hidden, ground, readings, present, kriged, estimate)], -1)

    def _messages(
        self, hidden: Tensor, ground: Tensor, readings: Tensor, present: Tensor, kriged: Kriged, estimate: Tensor
    ) -> Tensor:
        """Unlike a covariance, these know direction: a gauge upwind or across a ridge can count differently."""
        gauges = readings.shape[1]
        with torch.no_grad():
            far = kriged.distance.masked_fill(present[:, None] == 0, torch.inf)
            distance, nearest = far.topk(min(_NEAREST, gauges), largest=False)
            offset, reading = _rows(torch.cat([ground[:, :gauges], readings[..., None]], -1), nearest).split([2, 1], -1)
            offset = offset - ground[:, gauges:, None]
            apart = offset.norm(dim=-1, keepdim=True)
        weight = kriged.weights.gather(2, nearest)
        link = [
            offset / (apart + 1),
            (apart + 0.3).log(),
            weight[..., None],
            (reading - estimate[..., None, None]).abs(),
        ]
        told = torch.stack([readings, (readings > 0).float(), kriged.loo_residual], -1)
        sent = _rows(self.sender(torch.cat([hidden[:, :gauges], told], -1)), nearest)
        received = self.receiver(torch.cat([hidden[:, gauges:], estimate[..., None]], -1))
        messages = functional.gelu(sent + received[:, :, None] + self.between(torch.cat(link, -1)))
        return (messages * ((weight.relu() + 0.03) * distance.isfinite())[..., None]).sum(2)
